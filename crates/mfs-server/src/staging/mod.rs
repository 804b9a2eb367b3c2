//! Versions that have arrived in part, kept in the state directory across restarts.
//!
//! Nothing here needs to survive a power cut intact: the hash decides whether a version is whole.

mod assembly;

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mfs_proto::{ClientId, ContentHash, Data, Part, Patch, Version, decode, encode};
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustix::fs::fstatvfs;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::assembly::{Assembly, Material};
use crate::records::Owed;
use crate::snapshots::Snapshots;
use crate::sparse;

/// Separate ranges of one version: a patch's, those that were reused, and a few parts in flight.
const MAX_RANGES: usize = Patch::MAX_RANGES + 1024;

/// Staging stops short of filling its disk, so that the database can still be written.
const RESERVED_BYTES: u64 = 64 << 20;

/// Each holds a descriptor.
const MAX_ASSEMBLIES: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct Staging {
    directory: PathBuf,
    pub(crate) snapshots: Snapshots,
    fresh: watch::Sender<HashMap<Owed, Fresh>>,
    /// `None` while it is being worked on, or after a failure.
    assemblies: Arc<Mutex<HashMap<Owed, Option<Assembly>>>>,
}

/// What has arrived of a version since the server started. No power cut has come in between, so
/// readers may have that much before the hash has been checked.
#[derive(Debug, Default)]
pub(crate) struct Fresh {
    ranges: RangeSet<u64>,
    /// How much of it came over the link.
    sent_bytes: u64,
    patch: Option<Patch>,
}

/// What has arrived of a version.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Staged {
    ranges: RangeSet<u64>,
    hash: Option<ContentHash>,
    /// Other files have been searched for its chunks.
    is_searched: bool,
    /// What this leaves unchanged counts as here, but stays in its snapshot.
    patch: Option<Patch>,
}

/// A staged version that is being added to.
pub(crate) struct Stage {
    staging: Staging,
    owed: Owed,
    staged: Staged,
    data: Option<File>,
    added: Fresh,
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

    pub(crate) fn ranges(self) -> impl Iterator<Item = Range<u64>> {
        self.ranges.into_iter()
    }
}

/// Fails unless the disk of a file in the state directory has this much beyond its reserve.
pub(crate) fn check_room(file: &File, bytes: u64) -> io::Result<()> {
    let disk = fstatvfs(file)?;
    if disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVED_BYTES.saturating_add(bytes) {
        return Err(ErrorKind::StorageFull.into());
    }
    Ok(())
}

/// The range that a part covers, unless that overflows.
pub(crate) fn range_of(part: &Part) -> Option<Range<u64>> {
    let length = match &part.data {
        Data::Bytes(bytes) => bytes.len() as u64,
        Data::Zeros(length) => *length,
    };
    Some(part.offset..part.offset.checked_add(length)?)
}

impl Stage {
    pub(crate) fn gaps(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        self.staged.ranges.gaps(range).collect()
    }

    /// The bytes count only once they are [held](Self::hold).
    pub(crate) fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let data = self.data()?;
        check_room(data, 0)?;
        sparse::write(data, offset, bytes)
    }

    pub(crate) fn hold(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.staged.ranges.insert(range.clone());
            self.added.ranges.insert(range);
        }
    }

    /// Makes it a patch, of a version of that size.
    pub(crate) fn build_on(&mut self, patch: Patch, size: u64) -> io::Result<()> {
        let snapshot = self.staging.snapshots.file(self.owed.client, patch.snapshot)?;
        if !patch.is_valid(size.min(snapshot.metadata()?.len())) {
            return Err(io::Error::other("the patch does not fit its snapshot"));
        }
        patch.unchanged.iter().for_each(|range| self.hold(range.clone()));
        self.staged.patch = Some(patch);
        Ok(())
    }

    pub(crate) fn is_searched(&self) -> bool {
        self.staged.is_searched
    }

    /// Returns whether it was already.
    pub(crate) fn mark_searched(&mut self) -> bool {
        std::mem::replace(&mut self.staged.is_searched, true)
    }

    pub(crate) fn finish(mut self) -> io::Result<Staged> {
        if self.staged.ranges.len() > MAX_RANGES {
            return Err(io::Error::other("the parts of the version are too scattered"));
        }
        self.data()?;
        // Overwritten in place, since ext4 flushes a file that is emptied or replaced.
        let (index, bytes) =
            (self.staging.open_for_writing(self.owed, "index")?, encode(&self.staged));
        index.write_all_at(&bytes, 0)?;
        index.set_len(bytes.len() as u64)?;
        self.staging.fresh.send_modify(|all| {
            let fresh = all.entry(self.owed).or_default();
            fresh.ranges.extend(self.added.ranges);
            fresh.sent_bytes += self.added.sent_bytes;
            fresh.patch.clone_from(&self.staged.patch);
        });
        Ok(self.staged)
    }

    fn data(&mut self) -> io::Result<&File> {
        let data =
            self.data.take().map_or_else(|| self.staging.open_for_writing(self.owed, "data"), Ok);
        Ok(self.data.insert(data?))
    }
}

impl Staging {
    pub(crate) fn open(directory: PathBuf, snapshots: Snapshots) -> io::Result<Self> {
        fs::create_dir_all(&directory)?;
        Ok(Self {
            directory,
            snapshots,
            fresh: watch::Sender::default(),
            assemblies: Arc::default(),
        })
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

    pub(crate) fn stage(&self, owed: Owed) -> Stage {
        let known = fs::read(self.path(owed, "index")).ok();
        let known = known.filter(|_| self.path(owed, "data").exists());
        let staged = known.and_then(|bytes| decode(&bytes).ok()).unwrap_or_default();
        Stage { staging: self.clone(), owed, staged, data: None, added: Fresh::default() }
    }

    pub(crate) fn add(&self, owed: Owed, parts: &[Part]) -> io::Result<Staged> {
        let mut stage = self.stage(owed);
        for part in parts {
            stage.staged.hash = part.hash.or(stage.staged.hash);
            if let Data::Bytes(bytes) = &part.data
                && !bytes.is_empty()
            {
                stage.write(part.offset, bytes)?;
                stage.added.sent_bytes += bytes.len() as u64;
            }
            stage.hold(range_of(part).unwrap_or_default());
        }
        stage.finish()
    }

    /// Changes whenever something arrives.
    pub(crate) fn watch(&self) -> watch::Receiver<HashMap<Owed, Fresh>> {
        self.fresh.subscribe()
    }

    /// How far from `offset` a version that is still arriving can be read, and how many of its bytes
    /// have come over the link.
    pub(crate) fn progress(&self, owed: Owed, offset: u64) -> (u64, u64) {
        self.fresh.borrow().get(&owed).map_or((offset, 0), |fresh| {
            (fresh.ranges.get(&offset).map_or(offset, |range| range.end), fresh.sent_bytes)
        })
    }

    /// A range of a version that is still arriving, if that much has.
    pub(crate) fn read(&self, owed: Owed, range: Range<u64>) -> Option<Vec<u8>> {
        let file = File::open(self.path(owed, "data")).ok()?;
        (range.end <= self.progress(owed, range.start).0).then_some(())?;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        // The file ends early if the version ends in a hole.
        let stored = file.metadata().ok()?.len().clamp(range.start, range.end) - range.start;
        file.read_exact_at(&mut bytes[..stored as usize], range.start).ok()?;
        let patch = self.fresh.borrow().get(&owed)?.patch.clone();
        if let Some(patch) = patch {
            let snapshot = self.snapshots.file(owed.client, patch.snapshot).ok()?;
            for part in patch.unchanged_in(range.clone()) {
                let [from, to] = [part.start, part.end].map(|at| (at - range.start) as usize);
                snapshot.read_exact_at(&mut bytes[from..to], part.start).ok()?;
            }
        }
        // It may have been discarded and begun again since it was opened.
        (file.metadata().ok()?.nlink() > 0).then_some(bytes)
    }

    pub(crate) fn wants_blank(&self, owed: Owed) -> bool {
        let assemblies = self.assemblies.lock();
        assemblies.len() < MAX_ASSEMBLIES && !assemblies.contains_key(&owed)
    }

    pub(crate) fn begin_assembly(&self, owed: Owed, blank: File) {
        self.assemblies.lock().insert(owed, Some(Assembly::new(blank)));
    }

    /// Copies what has arrived into the version's blank, if it has one.
    pub(crate) fn assemble(&self, owed: Owed, prefix: u64) {
        let assembly = self.assemblies.lock().get_mut(&owed).and_then(Option::take);
        let advanced = assembly.and_then(|it| it.advance(&self.material(owed).ok()?, prefix).ok());
        self.assemblies.lock().entry(owed).and_modify(|place| *place = advanced);
    }

    /// Frees the descriptors and the disk space that a client's unfinished uploads hold.
    pub(crate) fn drop_assemblies(&self, client: ClientId) {
        self.assemblies.lock().retain(|owed, _| owed.client != client);
    }

    /// Copies a whole version, and gives the hash of what was copied. A blank that has much of it
    /// already takes the place of `to`.
    pub(crate) fn copy(&self, owed: Owed, size: u64, to: &mut File) -> io::Result<ContentHash> {
        let begun = self.assemblies.lock().remove(&owed).flatten();
        let assembly = begun.map_or_else(|| to.try_clone().map(Assembly::new), Ok)?;
        let (blank, hash) = assembly.finish(&self.material(owed)?, size)?;
        *to = blank;
        Ok(hash)
    }

    fn material(&self, owed: Owed) -> io::Result<Material> {
        let with_snapshot =
            |patch: Patch| self.snapshots.file(owed.client, patch.snapshot).map(|it| (patch, it));
        let patch = self.stage(owed).staged.patch.map(with_snapshot).transpose()?;
        Ok(Material { sent: File::open(self.path(owed, "data"))?, patch })
    }

    pub(crate) fn discard(&self, owed: Owed) {
        self.assemblies.lock().remove(&owed);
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

    fn open_for_writing(&self, owed: Owed, extension: &str) -> io::Result<File> {
        OpenOptions::new().create(true).write(true).truncate(false).open(self.path(owed, extension))
    }

    fn path(&self, Owed { client, version }: Owed, extension: &str) -> PathBuf {
        self.directory.join(format!("{client}-{version}.{extension}"))
    }
}
