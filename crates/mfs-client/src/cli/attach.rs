//! `mfs attach` and `mfs detach`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use mfs_proto::Name;

use super::mounts::{find_root, reach};
use super::{mount, say};
use crate::daemon::control::Command;
use crate::daemon::{Complain, Complaint};
use crate::fuse::mount_table::{self, Mount};

pub fn attach(server: &OsStr, path: &Path) -> Result<(), Complaint> {
    let (mount, name) = split(path)?;
    let source = mount::source_of(server)?;
    reach(&mount)?.ask::<()>(&Command::Attach(name, source))?;
    say(format_args!("Attached on {path:?}."));
    Ok(())
}

pub fn detach(path: &Path) -> Result<(), Complaint> {
    let (mount, name) = split(path)?;
    reach(&mount)?.ask(&Command::Detach(name))
}

fn split(path: &Path) -> Result<(Mount, Name), Complaint> {
    let misplaced = || {
        Complaint::new(format_args!("{path:?} is not directly in a mount point"))
            .hint("a server is attached as MOUNTPOINT/NAME")
    };
    let path = std::path::absolute(path).or_complain(format_args!("cannot find {path:?}"))?;
    let (directory, name) = path.parent().zip(path.file_name()).ok_or_else(misplaced)?;
    let mount = find_root(directory)?;
    if mount_table::resolve(directory).is_ok_and(|it| it != mount.mountpoint) {
        return Err(misplaced());
    }
    Ok((mount, Name::new(name.as_bytes()).or_complain(format_args!("cannot use {name:?}"))?))
}
