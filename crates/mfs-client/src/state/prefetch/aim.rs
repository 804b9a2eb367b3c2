//! Fills a group's queue with what comes after the last thing that a program asked for.

use mfs_proto::{FileId, Name};

use super::order::{self, Order};
use super::{Group, Hint, Members, Target};
use crate::state::{Step, Tree};

/// A program that gets past this many sets the group going again.
const MAX_TARGETS: usize = 4096;

/// Sorting more names than this would hold up programs' calls.
const MAX_SORTED: usize = 10_000;

pub fn targets(tree: &Tree, group: &mut Group) -> Step<Vec<Target>> {
    let recent = Vec::from(group.recent.clone());
    let Some(&latest) = recent.first() else { return Ok(Vec::new()) };
    let nodes = match (group.hint, &group.members) {
        (Hint::Named(_), Members::Known(paths, _)) => return members_after(tree, paths, &recent),
        (Hint::Named(_), _) => Vec::new(),
        (Hint::Companions, _) => {
            let next = tree.node(latest)?.companion.clone();
            return Ok(Vec::from_iter(next.map(|it| Target::Companion(it, 0, MAX_TARGETS as u32))));
        }
        (Hint::Directory(root) | Hint::Walk(root) | Hint::Tree(root), _) => {
            rest_of_walk(tree, group, root, &recent)?
        }
    };
    Ok(nodes.into_iter().take(MAX_TARGETS).map(|id| Target::Node(id, 0)).collect())
}

/// What a group wants of a directory, in its order.
pub fn children(tree: &Tree, group: &Group, directory: FileId) -> Step<Vec<FileId>> {
    let mut children = group.order.sort(&entries(tree, group.hint, directory, None)?);
    children.truncate(MAX_TARGETS);
    Ok(children)
}

/// What is beneath the latest, then what follows it, and what follows each directory above it.
fn rest_of_walk(
    tree: &Tree,
    group: &mut Group,
    root: FileId,
    recent: &[FileId],
) -> Step<Vec<FileId>> {
    let (mut rest, mut current) = (vec![recent[0]], recent[0]);
    rest.retain(|_| matches!(group.hint, Hint::Walk(_)));
    for (level, place) in tree.ancestry(current)?.into_iter().enumerate() {
        let entries = entries(tree, group.hint, place.directory, Some(&place.name))?;
        let siblings = match level {
            0 => {
                let (order, siblings) = Order::guess(&entries, recent);
                group.order = order;
                siblings
            }
            _ => group.order.sort(&entries),
        };
        rest.extend(order::after(siblings, &current));
        current = place.directory;
        if current == root || rest.len() >= MAX_TARGETS {
            return Ok(rest);
        }
    }
    // It has been moved out of the group.
    Ok(Vec::new())
}

/// Of a huge directory, only those that the listing has from `near` on.
fn entries<'a>(
    tree: &'a Tree,
    hint: Hint,
    directory: FileId,
    near: Option<&Name>,
) -> Step<Vec<(&'a Name, FileId)>> {
    let entries = tree.entries(directory)?;
    let start = near.filter(|_| entries.len() > MAX_SORTED);
    let wanted = entries.starting_at(start).filter(|(_, row)| match hint {
        Hint::Walk(_) => row.is_directory,
        Hint::Directory(_) => !row.is_directory,
        _ => true,
    });
    Ok(wanted.take(MAX_SORTED).map(|(name, row)| (name, row.file)).collect())
}

fn members_after(tree: &Tree, paths: &[Vec<Name>], recent: &[FileId]) -> Step<Vec<Target>> {
    let recent = recent.iter().take(2).map(|id| tree.path(*id)).collect::<Step<Vec<_>>>()?;
    let recent = Vec::from_iter(&recent);
    let (forwards, backwards) = (Vec::from_iter(paths), Vec::from_iter(paths.iter().rev()));
    // One access is too little to overrule the order that someone chose, unless it is to the end.
    let is_backwards = match order::stride(&backwards, &recent) {
        stride if recent.len() == 1 => stride == 0,
        stride => stride < order::stride(&forwards, &recent),
    };
    let paths = order::after(if is_backwards { backwards } else { forwards }, &recent[0]);
    Ok(paths.into_iter().cloned().map(Target::Path).collect())
}
