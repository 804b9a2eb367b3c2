//! What must be true before a mount is worth spending a ticket on.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::{Complain, Complaint, control};
use crate::disk::{ClaimError, StateDirectory};
use crate::fuse::mount_table;
use crate::volume::StartError;

/// A daemon that was killed a moment ago holds its lock until the kernel has taken it apart.
const DYING_TIME: Duration = Duration::from_secs(2);
const LOCK_INTERVAL: Duration = Duration::from_millis(20);

/// Checks the mount point, clears a dead mount from it, and locks the state directory.
pub fn claim(
    mountpoint: &Path,
    state: Option<&Path>,
    has_ticket: bool,
) -> Result<(PathBuf, StateDirectory), Complaint> {
    let cannot_mount = format!("cannot mount on {mountpoint:?}");
    let mountpoint = mount_table::resolve(mountpoint)
        .or_complain(&cannot_mount)
        .map_err(|it| it.hint("the mount point must be a directory that exists; try `mkdir`"))?;
    let occupant = mount_table::containing(&mountpoint).or_complain("cannot list the mounts")?;
    let occupant = occupant.filter(|mount| mount.mountpoint == mountpoint);
    if occupant.is_none() && !mountpoint.is_dir() {
        let complaint = Complaint::new(format_args!("{cannot_mount}: it is not a directory"));
        return Err(complaint.hint("give an empty directory as the mount point"));
    }
    check_fuse()?;

    let state = state_for(&mountpoint, state)?;
    if resolve_planned(&state).starts_with(&mountpoint) {
        let complaint = Complaint::new(format_args!("the mount would hide its state in {state:?}"));
        return Err(complaint.hint("give a directory outside the mount point with --state"));
    }
    if !has_ticket && !StateDirectory::exists(&state) {
        return Err(StartError::NoTicket.into());
    }
    // First, since it outwaits a daemon that is dying.
    let directory = lock(&state);
    if occupant.as_ref().is_some_and(|it| control::connect(&it.state_directory).is_ok()) {
        let complaint =
            Complaint::new(format_args!("{cannot_mount}: MFS is mounted there already"));
        return Err(complaint.hint("`mfs status` shows it, and `mfs unmount` ends it"));
    }
    let directory = directory?;
    if occupant.is_some() {
        mount_table::unmount(&mountpoint, true).or_complain("cannot clear the dead mount")?;
    }
    Ok((mountpoint, directory))
}

/// Locks a state directory that has been used, given itself or the mount point that it belongs to.
pub fn claim_existing(path: &Path) -> Result<StateDirectory, Complaint> {
    let by_mountpoint = || default_state(&resolve_planned(path)).ok();
    let mut candidates = std::iter::once(path.to_owned()).chain(by_mountpoint());
    let state = candidates.find(|it| StateDirectory::exists(it)).ok_or_else(|| {
        Complaint::new(format_args!("{path:?} is not a state directory, nor has it one"))
            .hint("give the directory that was given to --state, or else the mount point")
    })?;
    lock(&state)
}

/// The state directory that was given, or else the mount point's own.
pub fn state_for(mountpoint: &Path, given: Option<&Path>) -> Result<PathBuf, Complaint> {
    given.map_or_else(|| default_state(&resolve_planned(mountpoint)), |path| Ok(path.into()))
}

fn check_fuse() -> Result<(), Complaint> {
    let Err(error) = File::options().read(true).write(true).open("/dev/fuse") else {
        return Ok(());
    };
    let hint = match error.kind() {
        io::ErrorKind::PermissionDenied => "install fuse3, or run `sudo chmod 666 /dev/fuse`",
        _ => "run `sudo modprobe fuse`, or start the container with `--device /dev/fuse`",
    };
    Err(Complaint::new(format_args!("cannot open /dev/fuse: {error}")).hint(hint))
}

/// Unsent work lives here, so it is under the state home and not the cache, which people delete.
fn default_state(mountpoint: &Path) -> Result<PathBuf, Complaint> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let home = named
        .filter(|path| path.is_absolute())
        .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
        .ok_or_else(|| Complaint::new("there is no home directory").hint("give --state DIR"))?;
    let name = mountpoint.file_name().map(|name| mount_table::escape(name.as_ref()));
    let hash = blake3::hash(mountpoint.as_os_str().as_encoded_bytes()).to_hex();
    Ok(home.join("mfs/mounts").join(format!("{:.64}-{:.12}", name.unwrap_or_default(), &*hash)))
}

/// Where a path that may not exist yet would be.
fn resolve_planned(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let resolve =
        |start: &Path| Some(mount_table::resolve(start).ok()?.join(path.strip_prefix(start).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.clone()).components().collect()
}

fn lock(state: &Path) -> Result<StateDirectory, Complaint> {
    let start = Instant::now();
    loop {
        let error = match StateDirectory::claim(state) {
            Ok(directory) => return Ok(directory),
            Err(error) => error,
        };
        let hint = match error {
            ClaimError::InUse if start.elapsed() < DYING_TIME => {
                std::thread::sleep(LOCK_INTERVAL);
                continue;
            }
            ClaimError::InUse => "run `mfs unmount` on that mount first; each mount needs its own",
            ClaimError::NotOurs | ClaimError::Io(_) => "give a new or empty directory with --state",
        };
        let message = format!("cannot use the state directory {state:?}: {error}");
        return Err(Complaint::new(message).hint(hint));
    }
}
