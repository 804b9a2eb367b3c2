//! Copies of versions that clients are changing without having fetched them.
//!
//! A client's unsent work may need one to become whole. So each is durable before it is promised,
//! and goes only when that client says so.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use mfs_proto::limits::MAX_SNAPSHOTS;
use mfs_proto::{ClientId, SnapshotId};

use crate::disk::Reader;
use crate::staging;

/// Where copies are made. It is emptied at each start.
const SCRATCH: &str = "scratch";

#[derive(Clone, Debug)]
pub(crate) struct Snapshots {
    directory: PathBuf,
}

impl Snapshots {
    pub(crate) fn open(directory: PathBuf) -> io::Result<Self> {
        let scratch = directory.join(SCRATCH);
        fs::create_dir_all(&scratch)?;
        fs::read_dir(scratch)?.try_for_each(|entry| fs::remove_file(entry?.path()))?;
        Ok(Self { directory })
    }

    /// `None` if the file has changed since it was opened.
    pub(crate) fn take(
        &self,
        client: ClientId,
        id: SnapshotId,
        original: &Reader,
    ) -> io::Result<Option<()>> {
        if self.list(client)?.len() >= MAX_SNAPSHOTS {
            return Err(io::Error::other("the client has too many snapshots"));
        }
        // A name of its own, since a request that is repeated can meet its first attempt.
        let scratch = self.directory.join(SCRATCH).join(SnapshotId::fresh().to_string());
        let taken = copy(original, &scratch).and_then(|copied| {
            copied.map(|()| self.put_in_place(&scratch, client, id)).transpose()
        });
        _ = fs::remove_file(scratch);
        taken
    }

    pub(crate) fn file(&self, client: ClientId, id: SnapshotId) -> io::Result<File> {
        File::open(self.path(client, id)).map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                io::Error::other("its snapshot of the rest of the file is missing")
            }
            _ => error,
        })
    }

    pub(crate) fn list(&self, client: ClientId) -> io::Result<Vec<SnapshotId>> {
        let mut ids = Vec::new();
        match fs::read_dir(self.home(client)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            entries => {
                for entry in entries? {
                    let number = entry?.file_name().to_str().and_then(|name| name.parse().ok());
                    ids.extend(number.map(SnapshotId));
                }
            }
        }
        Ok(ids)
    }

    pub(crate) fn discard(&self, client: ClientId, id: SnapshotId) -> io::Result<()> {
        match fs::remove_file(self.path(client, id)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn put_in_place(&self, scratch: &Path, client: ClientId, id: SnapshotId) -> io::Result<()> {
        fs::create_dir_all(self.home(client))?;
        let path = self.path(client, id);
        fs::rename(scratch, &path)?;
        // Each of these may have gained an entry: the client's, the snapshots' and the state's.
        path.ancestors().skip(1).take(3).try_for_each(|it| File::open(it)?.sync_all())
    }

    fn home(&self, client: ClientId) -> PathBuf {
        self.directory.join(client.to_string())
    }

    fn path(&self, client: ClientId, id: SnapshotId) -> PathBuf {
        self.home(client).join(id.to_string())
    }
}

fn copy(original: &Reader, to: &Path) -> io::Result<Option<()>> {
    let file = File::create_new(to)?;
    // The new version may need as much again on this disk, and must not lack it for this copy.
    let check_room = |left_bytes: u64| staging::check_room(&file, left_bytes.saturating_mul(2));
    original.copy_to(&file, check_room)?.map(|()| file.sync_all()).transpose()
}
