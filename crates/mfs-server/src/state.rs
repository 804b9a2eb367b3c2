//! The state directory: where it is, its lock, and the server's key.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use atp::Identity;
use rustix::process::geteuid;

use crate::{Access, Error};

const KEY: &str = "key";

/// `mfs-server` under `$XDG_STATE_HOME`, or else under `~/.local/state`.
pub fn default_state_directory() -> Result<PathBuf, Error> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let base = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    Ok(base.ok_or(Error::NoHome)?.join("mfs-server"))
}

/// The state for serving one directory among several: the default one if it is that directory's,
/// and otherwise one beside it.
///
/// The state cannot be inside what it serves, so for a home directory it is under `/var/tmp`.
pub fn state_directory_for(directory: &Path) -> Result<PathBuf, Error> {
    let served =
        directory.canonicalize().map_err(|error| Error::Directory(directory.into(), error))?;
    let default = default_state_directory()?;
    if Access::open(&default)
        .and_then(|mut it| it.directory())
        .is_ok_and(|it| it.as_ref() == Some(&served))
    {
        return Ok(default);
    }
    let mut home = default.with_file_name("mfs-servers");
    if resolve(&home).map_err(|error| unusable(&home, error))?.starts_with(&served) {
        home = format!("/var/tmp/mfs-servers-{}", geteuid().as_raw()).into();
        make_private(&home).map_err(|error| unusable(&home, error))?;
    }
    let hash = blake3::hash(served.as_os_str().as_encoded_bytes()).to_hex();
    Ok(home.join(&hash[..16]))
}

/// Anyone can make a name in `/var/tmp`, so one that is there must be checked.
fn make_private(directory: &Path) -> io::Result<()> {
    _ = DirBuilder::new().mode(0o700).create(directory);
    let found = directory.symlink_metadata()?;
    let is_ours = found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0;
    is_ours.then_some(()).ok_or_else(|| io::Error::other("it is not this user's alone"))
}

pub(crate) fn unusable(state: &Path, cause: impl ToString) -> Error {
    Error::State(state.into(), cause.to_string())
}

/// Makes the state directory if need be, and locks it for as long as the file is open.
pub(crate) fn claim(state: &Path, served: &Path) -> Result<File, Error> {
    if resolve(state).map_err(|error| unusable(state, error))?.starts_with(served) {
        return Err(Error::StateInside(state.into()));
    }
    let made = DirBuilder::new().recursive(true).mode(0o700).create(state);
    let lock = made.and_then(|()| File::open(state)).map_err(|error| unusable(state, error))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(Error::StateInUse(state.into())),
        Err(TryLockError::Error(error)) => Err(unusable(state, error)),
    }
}

/// Where a path leads, though its end may not exist yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
        }
        resolved = resolved.canonicalize().unwrap_or(resolved);
    }
    Ok(resolved)
}

pub(crate) fn read_key(state: &Path) -> Result<Identity, Error> {
    let bytes = fs::read(state.join(KEY)).map_err(|error| match error.kind() {
        ErrorKind::NotFound => Error::NoState(state.into()),
        _ => unusable(state, error),
    })?;
    Identity::from_pkcs8(&bytes).map_err(|error| unusable(state, error))
}

pub(crate) fn read_or_make_key(state: &Path) -> Result<Identity, Error> {
    match read_key(state) {
        Err(Error::NoState(_)) => {
            let identity = Identity::generate().map_err(|error| unusable(state, error))?;
            write_key(state, &identity).map_err(|error| unusable(state, error))?;
            Ok(identity)
        }
        read => read,
    }
}

fn write_key(state: &Path, identity: &Identity) -> io::Result<()> {
    let draft = state.join("key.new");
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(identity.to_pkcs8())?;
    file.sync_all()?;
    fs::rename(draft, state.join(KEY))?;
    File::open(state)?.sync_all()
}
