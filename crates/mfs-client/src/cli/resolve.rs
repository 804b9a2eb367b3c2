//! `mfs conflicts` and `mfs resolve`. Both sides of a conflict are files in the mount, so settling it
//! takes only ordinary file operations.

use std::fs;
use std::path::{Path, PathBuf};

use mfs_proto::Name;

use super::mounts::volumes;
use super::{find, reach, report, say, status};
use crate::daemon::control::Command;
use crate::daemon::{Complain, Complaint};
use crate::fuse::mount_table::{self, Mount};
use crate::state::conflicts::Unsettled;

/// What a merge leaves where both sides changed the same lines.
const MARKER: &[u8] = b"<<<<<<< ours";

#[derive(Clone, Copy, Debug, clap::Args)]
#[group(required = true, multiple = false)]
pub struct Choice {
    /// Keep your version, in place of the server's
    #[arg(long)]
    mine: bool,
    /// Keep the server's version, and delete yours
    #[arg(long)]
    theirs: bool,
    /// Merge the two as text
    #[arg(long)]
    merge: bool,
}

/// Paths start at the mount point, unless there are several.
pub fn list(path: Option<&Path>) -> Result<(), Complaint> {
    let readings = status::read(path)?;
    let is_alone = readings.len() == 1;
    for (mount, status) in readings {
        let start = if is_alone { String::new() } else { report::place(&mount.mountpoint) + "/" };
        status?
            .conflicts
            .iter()
            .for_each(|it| say(format_args!("{start}{}", report::conflict(it))));
    }
    Ok(())
}

/// `path` is the name in dispute, or the copy.
pub fn resolve(path: &Path, choice: Choice) -> Result<(), Complaint> {
    let path = &as_listed(path).unwrap_or_else(|| path.into());
    // Either side may be a symlink, or gone.
    let path = std::path::absolute(path).or_complain(format_args!("cannot find {path:?}"))?;
    let (directory, name) = path.parent().zip(path.file_name()).unwrap_or((&path, "".as_ref()));
    let mount = find(directory)?;
    let path = mount_table::resolve(directory).or_complain("cannot find it")?.join(name);

    let conflicts = conflicts_at(&mount, &path)?;
    let Some(settled) = conflicts.first().map(|conflict| conflict.path.clone()) else {
        let complaint = Complaint::new(format_args!("there is no conflict at {path:?}"));
        return Err(complaint.hint("`mfs conflicts` lists them"));
    };
    let mut copies: Vec<Vec<Name>> = conflicts.into_iter().filter_map(|it| it.copy).collect();
    copies.retain(|copy| within(&mount, copy).symlink_metadata().is_ok());
    match &copies[..] {
        [] => say("There is no copy to choose from: what both sides did is in place already."),
        [copy] => settle(&mount, &within(&mount, &settled), copy, choice)?,
        [..] => {
            let complaint = Complaint::new(format_args!("{path:?} has several conflict copies"));
            return Err(complaint.hint("give the copy's path; `mfs conflicts` lists them"));
        }
    }
    reach(&mount)?.ask(&Command::Dismiss(settled))
}

/// A path as `mfs conflicts` prints it, if it leads nowhere from here and one mount has it in dispute.
fn as_listed(path: &Path) -> Option<PathBuf> {
    if path.is_absolute() || path.symlink_metadata().is_ok() {
        return None;
    }
    let mut found = volumes(None).ok()?.into_iter().filter_map(|mount| {
        let path = mount.mountpoint.join(path);
        (!conflicts_at(&mount, &path).ok()?.is_empty()).then_some(path)
    });
    found.next().filter(|_| found.next().is_none())
}

fn conflicts_at(mount: &Mount, path: &Path) -> Result<Vec<Unsettled>, Complaint> {
    let mut conflicts: Vec<Unsettled> = reach(mount)?.ask(&Command::Conflicts)?;
    conflicts.retain(|it| it.copy.iter().chain([&it.path]).any(|it| within(mount, it) == path));
    Ok(conflicts)
}

fn settle(mount: &Mount, theirs: &Path, copy: &[Name], choice: Choice) -> Result<(), Complaint> {
    let mine = within(mount, copy);
    let is_directory = |path: &Path| path.symlink_metadata().is_ok_and(|it| it.is_dir());
    if is_directory(&mine) || is_directory(theirs) && !choice.theirs {
        let complaint = Complaint::new("one side is a directory, which would go with all in it");
        return Err(
            complaint.hint(format_args!("rename or remove {mine:?} yourself, which settles it"))
        );
    }
    if choice.mine {
        return fs::rename(&mine, theirs).or_complain(format_args!("cannot replace {theirs:?}"));
    }
    if choice.merge {
        let base: Option<Vec<u8>> = reach(mount)?.ask(&Command::Base(copy.into()))?;
        merge(base, &mine, theirs)?;
    }
    fs::remove_file(&mine).or_complain(format_args!("cannot remove {mine:?}"))
}

/// Leaves the merged text in `theirs`.
fn merge(base: Option<Vec<u8>>, mine: &Path, theirs: &Path) -> Result<(), Complaint> {
    let by_hand = format!("edit {mine:?} as it should be, then run `mfs resolve` with --mine");
    let refuse = |why: &str| Complaint::new(format_args!("cannot merge: {why}")).hint(&by_hand);
    let read = |path: &Path| match path.is_symlink() {
        true => Err(refuse("one side is a symlink")),
        false => fs::read(path).or_complain(format_args!("cannot read {path:?}")),
    };
    let (my_text, their_text) = (read(mine)?, read(theirs)?);
    if my_text.contains(&0) || their_text.contains(&0) {
        return Err(refuse("it is not text"));
    }
    if my_text.split(|byte| *byte == b'\n').any(|line| line == MARKER) {
        return Err(refuse("your copy still has the marks of an earlier merge"));
    }
    let base = base.ok_or_else(|| refuse("this machine has no version that both started from"))?;
    let write = |path: &Path, text| {
        fs::write(path, text).or_complain(format_args!("cannot write {path:?}"))
    };
    match diffy::merge_bytes(&base, &my_text, &their_text) {
        Ok(merged) => write(theirs, merged),
        Err(marked) => {
            write(mine, marked)?;
            Err(refuse("both changed the same lines, which are now marked in your copy"))
        }
    }
}

fn within(mount: &Mount, path: &[Name]) -> PathBuf {
    mount.mountpoint.join(path.iter().map(Name::as_os_str).collect::<PathBuf>())
}
