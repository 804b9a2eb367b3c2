//! From a path to the daemon that serves it. An attached volume counts as a mount of its own.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use mfs_proto::{FileId, Name};
use serde::de::DeserializeOwned;

use crate::daemon::control::{self, Client, Command};
use crate::daemon::{Complain, Complaint, attachments};
use crate::disk::StateDirectory;
use crate::fuse::mount_table::{self, Mount};
use crate::volume::Slot;

const LIST_HINT: &str = "`mfs status` lists the mounts";

const MAX_ATTEMPTS: u32 = 8;

/// The volume that a path is in.
pub fn find(path: &Path) -> Result<Mount, Complaint> {
    let (resolved, mount) = locate(path)?;
    Ok(attached(&mount)
        .into_iter()
        .find(|it| resolved.starts_with(&it.mountpoint))
        .unwrap_or(mount))
}

/// The mount that a path is in, as the kernel knows it.
pub fn find_root(path: &Path) -> Result<Mount, Complaint> {
    Ok(locate(path)?.1)
}

/// With no path, the volume that the command is run in, or else the only mount.
pub fn find_or_only(path: Option<&Path>) -> Result<Mount, Complaint> {
    let only = |complaint| {
        let mut mounts = own()?;
        mounts.pop().filter(|_| mounts.is_empty()).ok_or(complaint)
    };
    path.map_or_else(|| find(Path::new(".")).or_else(only), find)
}

/// The volumes at and beneath a path, or with none all of this user's. A mount's root comes first.
pub fn volumes(path: Option<&Path>) -> Result<Vec<Mount>, Complaint> {
    let roots =
        match path.map(|path| Ok::<_, Complaint>((locate(path)?, find(path)?))).transpose()? {
            Some(((resolved, mount), _)) if resolved == mount.mountpoint => vec![mount],
            Some((_, volume)) => return Ok(vec![volume]),
            None => own()?,
        };
    Ok(roots
        .into_iter()
        .flat_map(|root| {
            let attached = attached(&root);
            [root].into_iter().chain(attached)
        })
        .collect())
}

/// The id of what a path in a mount leads to.
pub fn identify(path: &Path) -> Result<FileId, Complaint> {
    let found = path.metadata().or_complain(format_args!("cannot find {path:?}"));
    Ok(Slot::split(found.map_err(|it| it.hint("give the path of something in the mount"))?.ino()).1)
}

/// Asks the daemon about what a path leads to. A colleague's save can give the name to another
/// file in between, and then it asks about that one.
pub fn ask_about<T: DeserializeOwned>(
    path: &Path,
    command: impl Fn(FileId) -> Command,
) -> Result<T, Complaint> {
    let (mount, mut id) = (find(path)?, identify(path)?);
    for _ in 1..MAX_ATTEMPTS {
        let answer = reach(&mount)?.ask(&command(id));
        if answer.is_ok() || std::mem::replace(&mut id, identify(path)?) == id {
            return answer;
        }
    }
    reach(&mount)?.ask(&command(id))
}

pub fn reach(mount: &Mount) -> Result<Client, Complaint> {
    control::connect(&mount.state_directory)
        .or_complain(format_args!("cannot reach the daemon of {:?}", mount.mountpoint))
        .map_err(|it| it.hint("if it has died, mount again: nothing that was saved is lost"))
}

fn own() -> Result<Vec<Mount>, Complaint> {
    mount_table::own().or_complain("cannot list the mounts")
}

fn locate(path: &Path) -> Result<(PathBuf, Mount), Complaint> {
    let resolved = mount_table::resolve(path)
        .or_complain(format_args!("cannot find {path:?}"))
        .map_err(|it| it.hint(format!("give a path that exists; {LIST_HINT}")))?;
    let mount = mount_table::containing(&resolved).or_complain("cannot list the mounts")?;
    let outside =
        || Complaint::new(format_args!("{path:?} is not in an MFS mount")).hint(LIST_HINT);
    Ok((resolved, mount.ok_or_else(outside)?))
}

fn attached(mount: &Mount) -> Vec<Mount> {
    let listed =
        StateDirectory::visit(&mount.state_directory).and_then(|it| attachments::list(&it));
    let as_mount = |(_, name, state_directory): (Slot, Name, PathBuf)| Mount {
        mountpoint: mount.mountpoint.join(name.as_os_str()),
        state_directory,
    };
    listed.unwrap_or_default().into_iter().map(as_mount).collect()
}
