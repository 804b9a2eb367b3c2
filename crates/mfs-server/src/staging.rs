//! Versions that have arrived in part, kept in the state directory across restarts.
//!
//! Nothing here needs to survive a power cut intact: the hash decides whether a version is whole.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use mfs_proto::{ClientId, ContentHash, ContentHasher, Data, Part, Version, decode, encode};
use rangemap::RangeSet;
use rustix::fs::{Advice, SeekFrom, fadvise, seek, statvfs};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::records::Owed;

/// Separate ranges of one version. A client has only a few parts in flight.
const MAX_RANGES: usize = 1024;

/// Staging stops short of filling its disk, so that the database can still be written.
const RESERVED_BYTES: u64 = 64 << 20;

/// A large file is synced as it grows, or one sync of its disk would stall everyone for seconds.
const SYNC_EVERY_BYTES: u64 = 32 << 20;

const WRITEBACK_BYTES: u64 = 2 << 20;
const COPY_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Staging {
    directory: PathBuf,
    /// What has arrived since the server started. No power cut has come in between, so readers may
    /// have that much before the hash has been checked.
    fresh: watch::Sender<HashMap<Owed, RangeSet<u64>>>,
}

/// What has arrived of a version.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Staged {
    ranges: RangeSet<u64>,
    hash: Option<ContentHash>,
}

impl Staged {
    /// How many bytes there are from the start.
    pub(crate) fn prefix(&self) -> u64 {
        self.ranges.get(&0).map_or(0, |range| range.end)
    }

    /// The hash to check, once all `size` bytes are there.
    pub(crate) fn whole(&self, size: u64) -> Option<ContentHash> {
        self.hash.filter(|_| self.prefix() >= size)
    }
}

/// The range that a part covers, unless that overflows.
pub(crate) fn range_of(part: &Part) -> Option<Range<u64>> {
    let length = match &part.data {
        Data::Bytes(bytes) => bytes.len() as u64,
        Data::Zeros(length) => *length,
    };
    Some(part.offset..part.offset.checked_add(length)?)
}

/// Has the disk start on each stretch that a write completes, so that the next sync finds little to do.
fn start_writeback(file: &File, written: Range<u64>) {
    let [start, end] = [written.start, written.end].map(|at| at - at % WRITEBACK_BYTES);
    if let Some(length) = NonZeroU64::new(end - start) {
        // Dirty pages are written, and stay cached.
        _ = fadvise(file, start, Some(length), Advice::DontNeed);
    }
}

impl Staging {
    pub(crate) fn open(directory: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&directory)?;
        Ok(Self { directory, fresh: watch::Sender::default() })
    }

    /// Changes whenever something arrives.
    pub(crate) fn watch(&self) -> watch::Receiver<impl Sized + use<>> {
        self.fresh.subscribe()
    }

    /// A range of a version that is still arriving, if that much has.
    pub(crate) fn read(&self, owed: Owed, range: Range<u64>) -> Option<Vec<u8>> {
        let file = File::open(self.path(owed, "data")).ok()?;
        let fresh = self.fresh.borrow().get(&owed)?.get(&range.start)?.clone();
        let mut bytes = vec![0; (range.end - range.start) as usize];
        // The file ends early if the version ends in a hole.
        let stored = file.metadata().ok()?.len().clamp(range.start, range.end) - range.start;
        (range.end <= fresh.end).then_some(())?;
        file.read_exact_at(&mut bytes[..stored as usize], range.start).ok()?;
        // It may have been discarded and begun again since it was opened.
        (file.metadata().ok()?.nlink() > 0).then_some(bytes)
    }

    /// The versions of which there is something.
    pub(crate) fn versions(&self) -> io::Result<Vec<Owed>> {
        let parse = |path: &Path| {
            let (client, version) = path.file_stem()?.to_str()?.split_once('-')?;
            let (client, version) = (client.parse().ok()?, version.parse().ok()?);
            Some(Owed { client: ClientId(client), version: Version(version) })
        };
        let entries = fs::read_dir(&self.directory)?;
        entries.filter_map(|entry| entry.map(|entry| parse(&entry.path())).transpose()).collect()
    }

    pub(crate) fn add(&self, owed: Owed, parts: &[Part]) -> io::Result<Staged> {
        let (data, index) = (self.path(owed, "data"), self.path(owed, "index"));
        let known = fs::read(&index).ok().filter(|_| data.exists());
        let mut staged: Staged = known.and_then(|bytes| decode(&bytes).ok()).unwrap_or_default();
        let file = OpenOptions::new().create(true).write(true).truncate(false).open(data)?;
        for part in parts {
            staged.hash = part.hash.or(staged.hash);
            let Some(range) = range_of(part).filter(|range| !range.is_empty()) else { continue };
            if let Data::Bytes(bytes) = &part.data {
                let disk = statvfs(&self.directory)?;
                if disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVED_BYTES {
                    return Err(ErrorKind::StorageFull.into());
                }
                file.write_all_at(bytes, range.start)?;
                start_writeback(&file, range.clone());
                if range.start / SYNC_EVERY_BYTES != range.end / SYNC_EVERY_BYTES {
                    file.sync_data()?;
                }
            }
            staged.ranges.insert(range);
        }
        if staged.ranges.len() > MAX_RANGES {
            return Err(io::Error::other("the parts of the version are too scattered"));
        }
        // Overwritten in place, since ext4 flushes a file that is emptied or replaced.
        let bytes = encode(&staged);
        let index = OpenOptions::new().create(true).write(true).truncate(false).open(index)?;
        index.write_all_at(&bytes, 0)?;
        index.set_len(bytes.len() as u64)?;
        let ranges = parts.iter().filter_map(range_of).filter(|range| !range.is_empty());
        self.fresh.send_modify(|fresh| fresh.entry(owed).or_default().extend(ranges));
        Ok(staged)
    }

    /// Copies a whole version, holes as holes, and gives the hash of what was copied.
    pub(crate) fn copy(&self, owed: Owed, size: u64, to: &File) -> io::Result<ContentHash> {
        let from = File::open(self.path(owed, "data"))?;
        let (mut hasher, mut buffer) = (ContentHasher::default(), vec![0; COPY_BYTES]);
        let (mut offset, mut unsynced) = (0, 0);
        while offset < size {
            let start = match seek(&from, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => size,
                start => start?.min(size),
            };
            hasher.update_with_zeros(start - offset);
            offset = start;
            let end =
                if start < size { seek(&from, SeekFrom::Hole(start))?.min(size) } else { size };
            while offset < end {
                let chunk = &mut buffer[..(end - offset).min(COPY_BYTES as u64) as usize];
                from.read_exact_at(chunk, offset)?;
                hasher.update(chunk);
                to.write_all_at(chunk, offset)?;
                start_writeback(to, offset..offset + chunk.len() as u64);
                offset += chunk.len() as u64;
                unsynced += chunk.len() as u64;
                if unsynced >= SYNC_EVERY_BYTES {
                    to.sync_data()?;
                    unsynced = 0;
                }
            }
        }
        to.set_len(size)?;
        Ok(hasher.finish())
    }

    pub(crate) fn discard(&self, owed: Owed) {
        self.fresh.send_if_modified(|fresh| fresh.remove(&owed).is_some());
        for extension in ["index", "data"] {
            match fs::remove_file(self.path(owed, extension)) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    tracing::warn!(%error, "cannot remove a staged version");
                }
                _ => {}
            }
        }
    }

    fn path(&self, Owed { client, version }: Owed, extension: &str) -> PathBuf {
        self.directory.join(format!("{client}-{version}.{extension}"))
    }
}
