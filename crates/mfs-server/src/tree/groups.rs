//! Keeps file groups, through saves that give a member a new id.

use std::collections::HashSet;

use mfs_proto::limits::{MAX_GROUP_FILES, MAX_GROUPS, MAX_GROUPS_PER_FILE};
use mfs_proto::{Failure, FileId, GroupEdit, GroupId, Kind, Members, Name};

use super::Tree;
use crate::error::{Result, invalid};
use crate::records::Membership;

/// A page of paths is cut off after this much.
const PAGE_BYTES: usize = 64 << 10;

/// An edit that is refused changes nothing.
pub(crate) fn edit(
    tree: &mut Tree,
    group: GroupId,
    edit: GroupEdit,
) -> Result<Result<(), Failure>> {
    let exists = tree.catalog.db().has_group(group)?;
    match edit {
        GroupEdit::Create(..) if exists => Ok(Ok(())),
        GroupEdit::Create(name, files) => create(tree, group, &name, &files),
        GroupEdit::Add(_) if !exists => Ok(Err(Failure::NotFound)),
        GroupEdit::Add(files) => add(tree, group, &files),
        GroupEdit::Remove(files) if files.len() > MAX_GROUP_FILES => Ok(Err(too_many_files())),
        GroupEdit::Remove(files) => remove(tree, group, files).map(Ok),
        GroupEdit::Delete => {
            let members = tree.catalog.db().members(group, 0)?;
            remove(tree, group, members.into_iter().map(|(id, _)| id))?;
            tree.catalog.db().delete_group(group).map(Ok)
        }
    }
}

pub(crate) fn members(tree: &mut Tree, group: GroupId, skip: u32) -> Result<Members> {
    let (mut page, mut bytes) = (Members::default(), 0);
    for ((id, _), number) in tree.catalog.db().members(group, skip)?.into_iter().zip(skip..) {
        if bytes > PAGE_BYTES {
            page.next = Some(number);
            break;
        }
        if let Some(place) = tree.shown(id)?.and_then(|file| file.names.into_iter().next()) {
            let path = tree.path(&place)?;
            bytes += path.iter().map(|name| name.as_bytes().len() + 1).sum::<usize>();
            page.paths.push(path);
        }
    }
    Ok(page)
}

/// A file has taken the name of one that had these memberships.
pub(super) fn inherit(tree: &mut Tree, id: FileId, memberships: Vec<Membership>) -> Result<()> {
    for membership in memberships {
        let file = tree.file(id)?;
        let is_member = file.memberships.iter().any(|it| it.group == membership.group);
        if file.kind == Kind::File
            && !is_member
            && file.memberships.len() < MAX_GROUPS_PER_FILE
            && tree.catalog.db().has_group(membership.group)?
        {
            enrol(tree, &[(id, membership)])?;
        }
    }
    Ok(())
}

fn create(
    tree: &mut Tree,
    group: GroupId,
    name: &Name,
    files: &[FileId],
) -> Result<Result<(), Failure>> {
    let groups = tree.catalog.db().groups()?;
    if groups.iter().any(|other| other.name == *name) {
        return Ok(Err(invalid("there is a group of that name already")));
    }
    if groups.len() >= MAX_GROUPS {
        return Ok(Err(invalid(&format!("there can be at most {MAX_GROUPS} groups"))));
    }
    let added = add(tree, group, files)?;
    if added.is_ok() {
        tree.catalog.db().create_group(group, name)?;
    }
    Ok(added)
}

fn add(tree: &mut Tree, group: GroupId, files: &[FileId]) -> Result<Result<(), Failure>> {
    let members = tree.catalog.db().members(group, 0)?;
    let next_position = members.last().map_or(0, |(_, position)| position + 1);
    let mut known: HashSet<FileId> = members.into_iter().map(|(id, _)| id).collect();
    let newcomers = Vec::from_iter(files.iter().copied().filter(|id| known.insert(*id)));
    if known.len() > MAX_GROUP_FILES {
        return Ok(Err(too_many_files()));
    }
    for &id in &newcomers {
        let objection = match tree.shown(id)? {
            None => Failure::NotFound,
            Some(file) if file.kind != Kind::File => invalid("only regular files can be members"),
            Some(file) if file.memberships.len() < MAX_GROUPS_PER_FILE => continue,
            Some(_) => invalid(&format!("a file can be in at most {MAX_GROUPS_PER_FILE} groups")),
        };
        return Ok(Err(objection));
    }
    let memberships = (next_position..).map(|position| Membership { group, position });
    enrol(tree, &Vec::from_iter(newcomers.into_iter().zip(memberships))).map(Ok)
}

fn enrol(tree: &mut Tree, members: &[(FileId, Membership)]) -> Result<()> {
    for &(id, membership) in members {
        tree.edit(id, |file| file.memberships.push(membership))?;
    }
    tree.catalog.db().index_members(members)
}

fn remove(tree: &mut Tree, group: GroupId, files: impl IntoIterator<Item = FileId>) -> Result<()> {
    for id in files {
        if tree.catalog.find(id)?.is_some() {
            tree.edit(id, |file| file.memberships.retain(|it| it.group != group))?;
        }
        tree.catalog.db().unindex_member(group, id)?;
    }
    Ok(())
}

fn too_many_files() -> Failure {
    invalid(&format!("a group can have at most {MAX_GROUP_FILES} files"))
}
