//! `mfs group`: lists of files that are prefetched together.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use mfs_proto::limits::MAX_GROUP_FILES;
use mfs_proto::{FileId, Group, GroupEdit, GroupId, Name};

use super::{find, find_or_only, identify, reach, report, say};
use crate::daemon::control::Command;
use crate::daemon::{Complain, Complaint};
use crate::fuse::mount_table::Mount;
use crate::volume::status::show_path;

/// Room for a full group of long paths.
const MAX_INPUT_BYTES: u64 = 32 << 20;

#[derive(Debug, clap::Subcommand)]
pub enum Action {
    /// Make a group. Opening one of its files prefetches the rest, in this order
    Create(Files),
    /// Append files to a group
    Add(Files),
    /// Take files out of a group
    Remove(Files),
    /// List the groups
    List(Where),
    /// List a group's files
    Show(Named),
    /// Delete a group, and none of its files
    Delete(Named),
}

#[derive(Debug, clap::Args)]
pub struct Files {
    /// The group
    name: OsString,
    /// Files, directories with all beneath them, or - for a list on standard input
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The group
    name: OsString,
    #[command(flatten)]
    place: Where,
}

#[derive(Debug, clap::Args)]
pub struct Where {
    /// The mount point, or any path in it [default: the mount that you are in, or the only one]
    mountpoint: Option<PathBuf>,
}

pub fn run(action: Action) -> Result<(), Complaint> {
    match action {
        Action::Create(Files { name, paths }) => {
            let (name, (mount, files)) = (parse(&name)?, gather(&paths)?);
            if list(&mount)?.iter().any(|group| group.name == name) {
                let complaint = Complaint::new(format_args!("there is a group {name} already"));
                return Err(complaint.hint("use `mfs group add`, or delete it first"));
            }
            edit(&mount, GroupId::fresh(), GroupEdit::Create(name, files))
        }
        Action::Add(files) => change(&files, GroupEdit::Add),
        Action::Remove(files) => change(&files, GroupEdit::Remove),
        Action::List(place) => {
            for Group { name, files, .. } in list(&find_or_only(place.mountpoint.as_deref())?)? {
                say(format_args!("{name}\t{}", report::count(files.into(), "file")));
            }
            Ok(())
        }
        Action::Show(Named { name, place }) => {
            let mount = find_or_only(place.mountpoint.as_deref())?;
            let paths: Vec<Vec<Name>> =
                reach(&mount)?.ask(&Command::Members(look_up(&mount, &name)?))?;
            paths.iter().map(|path| show_path(path)).for_each(say);
            Ok(())
        }
        Action::Delete(Named { name, place }) => {
            let mount = find_or_only(place.mountpoint.as_deref())?;
            edit(&mount, look_up(&mount, &name)?, GroupEdit::Delete)
        }
    }
}

fn change(
    Files { name, paths }: &Files,
    how: fn(Vec<FileId>) -> GroupEdit,
) -> Result<(), Complaint> {
    let (mount, files) = gather(paths)?;
    edit(&mount, look_up(&mount, name)?, how(files))
}

fn edit(mount: &Mount, group: GroupId, edit: GroupEdit) -> Result<(), Complaint> {
    reach(mount)?.ask(&Command::EditGroup(group, edit))
}

fn list(mount: &Mount) -> Result<Vec<Group>, Complaint> {
    reach(mount)?.ask(&Command::Groups)
}

fn parse(name: &OsStr) -> Result<Name, Complaint> {
    Name::new(name.as_bytes())
        .or_complain(format_args!("{name:?} cannot name a group"))
        .map_err(|it| it.hint("the name comes before the paths, and is like a file's"))
}

fn look_up(mount: &Mount, name: &OsStr) -> Result<GroupId, Complaint> {
    let name = parse(name)?;
    list(mount)?.into_iter().find(|group| group.name == name).map(|group| group.id).ok_or_else(
        || {
            Complaint::new(format_args!("there is no group {name}"))
                .hint("`mfs group list` lists them")
        },
    )
}

/// The regular files at and beneath some paths, which must be in one mount.
fn gather(operands: &[PathBuf]) -> Result<(Mount, Vec<FileId>), Complaint> {
    let mut paths = Vec::new();
    for operand in operands {
        match operand == Path::new("-") {
            true => paths.extend(read_list()?),
            false => paths.push(operand.clone()),
        }
    }
    let first = paths.first().ok_or_else(|| {
        Complaint::new("standard input has no paths").hint("give one on each line")
    })?;
    let mount = find(first)?;
    let (mut files, mut todo) = (Vec::new(), Vec::from_iter(paths.into_iter().rev()));
    while let Some(path) = todo.pop() {
        if find(&path)? != mount {
            let complaint = Complaint::new(format_args!("{path:?} is on another server"));
            return Err(complaint.hint("a group's files must all be on one"));
        }
        if path.is_dir() {
            todo.extend(children(&path).or_complain(format_args!("cannot list {path:?}"))?);
        } else {
            files.push(identify(&path)?);
        }
        if files.len() > MAX_GROUP_FILES {
            let complaint =
                Complaint::new(format_args!("a group has at most {MAX_GROUP_FILES} files"));
            return Err(complaint.hint("make several, or use `mfs pin`"));
        }
    }
    Ok((mount, files))
}

/// Backwards by name, and without symlinks.
fn children(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut children = Vec::new();
    for entry in directory.read_dir()? {
        let entry = entry?;
        children.extend((!entry.file_type()?.is_symlink()).then(|| entry.path()));
    }
    children.sort_by(|a, b| b.cmp(a));
    Ok(children)
}

fn read_list() -> Result<Vec<PathBuf>, Complaint> {
    let mut text = Vec::new();
    let read = io::stdin().take(MAX_INPUT_BYTES + 1).read_to_end(&mut text);
    if read.or_complain("cannot read standard input")? as u64 > MAX_INPUT_BYTES {
        return Err(Complaint::new("the list on standard input is too long"));
    }
    Ok(split_list(&text))
}

/// Paths end with NUL, as from `find -print0`, or else with a line's end in any editor's style.
fn split_list(text: &[u8]) -> Vec<PathBuf> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let ends: &[u8] = if text.contains(&0) { b"\0" } else { b"\r\n" };
    let paths = text.split(|byte| ends.contains(byte)).filter(|path| !path.is_empty());
    paths.map(|path| OsStr::from_bytes(path).into()).collect()
}
