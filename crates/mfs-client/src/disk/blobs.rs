//! File data. A blob is a sparse file that holds some ranges of one file, each at its own offset.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mfs_proto::ContentHasher;
use serde::{Deserialize, Serialize};

use super::{MIN_REMEMBERED_BYTES, Record, block_hashes, blocks};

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

    /// Gives `hasher` a range that a version holds. With `recall`, blocks' hashes are remembered.
    pub fn hash(
        &self,
        blob: BlobId,
        range: Range<u64>,
        recall: bool,
        hasher: &mut ContentHasher,
    ) -> io::Result<()> {
        let file = File::open(self.path(blob))?;
        let mut options = File::options();
        options.read(true).write(true).create(range.end - range.start >= MIN_REMEMBERED_BYTES);
        let memory = recall.then(|| options.open(self.hashes_path(blob)).ok()).flatten();
        // If the blob was deleted just before they were made, nothing else would remove them.
        if memory.is_some() && !self.path(blob).exists() {
            self.delete(&[blob])?;
        }
        block_hashes::hash(&file, memory.as_ref(), range, hasher)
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
        let mut paths = blobs.iter().flat_map(|&blob| [self.path(blob), self.hashes_path(blob)]);
        paths.try_for_each(|path| unless_missing(fs::remove_file(path)))
    }

    /// How much more data the disk can take.
    pub fn room_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&*self.0)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(RESERVED_BYTES))
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        self.0.join(blob.0.to_string())
    }

    fn hashes_path(&self, blob: BlobId) -> PathBuf {
        self.path(blob).with_extension("hashes")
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
        self.add(|this, blob| this.file(blob, File::options().create_new(true)).map(drop))
    }

    /// A second name for a finished blob, so that two files can each own it.
    pub fn link(&mut self, old: BlobId) -> io::Result<BlobId> {
        self.add(|this, new| fs::hard_link(this.directory.path(old), this.directory.path(new)))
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

    fn add(&mut self, make: impl Fn(&mut Self, BlobId) -> io::Result<()>) -> io::Result<BlobId> {
        let blob = BlobId(self.last.0 + 1);
        match make(self, blob) {
            // A power cut can leave a blob that nothing records, whose number then comes up again.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                self.directory.delete(&[blob])?;
                make(self, blob)?;
            }
            made => made?,
        }
        self.last = blob;
        Ok(blob)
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
