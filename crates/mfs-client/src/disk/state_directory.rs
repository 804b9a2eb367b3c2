//! What lies where in a state directory, and the lock that gives it to one daemon.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use atp::Identity;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// Its presence marks a directory as a client's.
const LOCK: &str = "client.lock";

const KEY: &str = "client.key";

#[derive(Debug, thiserror::Error)]
pub enum ClaimError {
    #[error("another mount is using it")]
    InUse,
    #[error("it holds other files")]
    NotOurs,
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug)]
pub struct StateDirectory {
    path: PathBuf,
    handle: File,
    _lock: Option<File>,
}

impl StateDirectory {
    /// Opens a directory that a daemon has, to talk to that daemon.
    pub fn visit(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.canonicalize()?, handle: File::open(path)?, _lock: None })
    }

    /// Makes the directory if need be, and keeps every other daemon out until this is dropped.
    pub fn claim(path: &Path) -> Result<Self, ClaimError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let is_foreign = |entry: io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| entry.file_name() != "lost+found")
        };
        if !Self::exists(path) && fs::read_dir(path)?.any(is_foreign) {
            return Err(ClaimError::NotOurs);
        }
        // It holds copies of files that the server may show to nobody else.
        fs::set_permissions(path, fs::Permissions::from_mode(0o700))?;
        let lock = File::create(path.join(LOCK))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { _lock: Some(lock), ..Self::visit(path)? }),
            Err(TryLockError::WouldBlock) => Err(ClaimError::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    pub fn exists(path: &Path) -> bool {
        path.join(LOCK).exists()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn database(&self) -> PathBuf {
        self.path.join("state.db")
    }

    pub fn blobs(&self) -> PathBuf {
        self.path.join("blobs")
    }

    pub fn tail(&self) -> PathBuf {
        self.path.join("tail")
    }

    /// The state directories of attached volumes, each named by its number.
    pub fn attached(&self) -> PathBuf {
        self.path.join("attached")
    }

    /// One of the small JSON files that commands read too, if it is there.
    pub fn note<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        match fs::read(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            bytes => Ok(serde_json::from_slice(&bytes?)?),
        }
    }

    pub fn put_note(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        self.replace(name, &serde_json::to_vec(value)?)
    }

    pub fn log_file(&self) -> PathBuf {
        self.path.join("mfs.log")
    }

    /// A socket's path must fit in 108 bytes, so this one goes through our descriptor.
    pub fn control_socket(&self) -> PathBuf {
        format!("/proc/self/fd/{}/control.sock", self.handle.as_raw_fd()).into()
    }

    /// The client's key, made on first use.
    pub fn identity(&self) -> Result<Identity> {
        let damaged = |error: atp::Error| Error::Damaged(format!("client.key: {error}"));
        match fs::read(self.path.join(KEY)) {
            Ok(key) => return Identity::from_pkcs8(&key).map_err(damaged),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            Err(_) => {}
        }
        let identity = Identity::generate().map_err(damaged)?;
        self.replace(KEY, identity.to_pkcs8())?;
        Ok(identity)
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.path.join(name);
        let draft = path.with_extension("new");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        self.handle.sync_all()
    }
}
