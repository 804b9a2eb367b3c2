//! File data. A blob is a sparse file that holds some ranges of one file, each at its own offset.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Record, blocks};

/// Well under the usual limit of 1,024 descriptors.
const MAX_OPEN_BLOBS: usize = 128;

/// Beyond this many blobs, one sync of their whole file system is quicker than one sync each.
const MAX_SINGLE_SYNCS: usize = 16;

/// Data stops short of filling the disk, so that what has been saved can still be recorded.
const RESERVED_BYTES: u64 = 8 << 20;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BlobId(pub u64);

/// Where the blobs are. This much is safe to use without the state's lock.
#[derive(Clone, Debug)]
pub struct BlobDirectory(Arc<Path>);

impl BlobDirectory {
    pub fn create(path: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&path)?;
        Ok(Self(path.into()))
    }

    pub fn read(&self, blob: BlobId, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        blocks::read(&File::open(self.path(blob))?, offset, buffer)
    }

    /// Makes the blobs' bytes and names survive a power cut.
    pub fn sync(&self, blobs: &[BlobId]) -> io::Result<()> {
        let directory = File::open(&self.0)?;
        if blobs.len() > MAX_SINGLE_SYNCS {
            return Ok(rustix::fs::syncfs(directory)?);
        }
        for &blob in blobs {
            unless_missing(File::open(self.path(blob)).and_then(|file| file.sync_data()))?;
        }
        directory.sync_all()
    }

    pub fn delete(&self, blobs: &[BlobId]) -> io::Result<()> {
        blobs.iter().try_for_each(|&blob| unless_missing(fs::remove_file(self.path(blob))))
    }

    /// How much more data the disk can take.
    pub fn room_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&*self.0)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(RESERVED_BYTES))
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        self.0.join(blob.0.to_string())
    }
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// Reads and writes blobs, and notes what the next checkpoint must sync or delete.
#[derive(Debug)]
pub struct Blobs {
    directory: BlobDirectory,
    open: HashMap<BlobId, File>,
    last: BlobId,
    records: Vec<Record>,
}

impl Blobs {
    pub fn new(directory: BlobDirectory, last: BlobId) -> Self {
        Self { directory, open: HashMap::new(), last, records: Vec::new() }
    }

    /// The newest blob.
    pub fn last(&self) -> BlobId {
        self.last
    }

    pub fn create(&mut self) -> io::Result<BlobId> {
        let blob = BlobId(self.last.0 + 1);
        // A power cut can leave a blob that nothing records, whose number then comes up again.
        self.file(blob, File::options().create(true).truncate(true))?;
        self.last = blob;
        Ok(blob)
    }

    pub fn read(&mut self, blob: BlobId, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        blocks::read(self.file(blob, &mut File::options())?, offset, buffer)
    }

    pub fn write(&mut self, blob: BlobId, offset: u64, bytes: &[u8]) -> io::Result<()> {
        blocks::write(self.file(blob, &mut File::options())?, offset, bytes)?;
        self.records.push(Record::wrote(blob, offset, bytes));
        Ok(())
    }

    /// Has the blob deleted, once the rows that still name it have been replaced.
    pub fn discard(&mut self, blob: BlobId) {
        self.open.remove(&blob);
        self.records.push(Record::Dead(blob));
    }

    pub fn has_room_for(&self, bytes: usize) -> io::Result<bool> {
        Ok(self.directory.room_bytes()? >= bytes as u64)
    }

    pub fn drain_records(&mut self, into: &mut Vec<Record>) {
        into.append(&mut self.records);
    }

    fn file(&mut self, blob: BlobId, options: &mut fs::OpenOptions) -> io::Result<&File> {
        if self.open.len() >= MAX_OPEN_BLOBS && !self.open.contains_key(&blob) {
            self.open.clear();
        }
        Ok(match self.open.entry(blob) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(slot) => {
                slot.insert(options.read(true).write(true).open(self.directory.path(blob))?)
            }
        })
    }
}
