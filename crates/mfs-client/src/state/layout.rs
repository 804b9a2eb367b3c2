//! Where the bytes of one version are.
//!
//! A new version starts as a copy of its base's layout, and its writes go to a blob of its own. So
//! a small change to a large file copies nothing, and never disturbs a version that is uploading.
//!
//! Our own version has no gaps, unless it is a patch: then they lie in what it leaves unchanged.

mod stored;

use std::io;
use std::ops::Range;

use mfs_proto::{ContentHash, ContentHasher, Patch, SnapshotId, Version};
use rangemap::{RangeMap, RangeSet};

use crate::disk::{BlobDirectory, BlobId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// At the same offset in this blob.
    Blob(BlobId),
    /// A hole.
    Zeros,
}

/// A range with no source has not been fetched.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    sources: RangeMap<u64, Source>,
    pub(super) basis: Option<Box<Basis>>,
}

/// What a version has in common with a snapshot on the server, whether or not that is here too.
#[derive(Clone, Debug)]
pub struct Basis {
    pub snapshot: SnapshotId,
    /// The version that the snapshot is of.
    pub origin: Version,
    pub unchanged: RangeSet<u64>,
}

impl Layout {
    pub fn snapshot(&self) -> Option<SnapshotId> {
        self.basis.as_ref().map(|basis| basis.snapshot)
    }

    pub fn patch(&self) -> Option<Patch> {
        let Basis { snapshot, unchanged, .. } = self.basis.as_deref()?;
        Some(Patch { snapshot: *snapshot, unchanged: unchanged.iter().cloned().collect() })
    }

    /// `range` is no longer the snapshot's to supply.
    pub fn note_change(&mut self, range: Range<u64>) {
        if let Some(basis) = self.basis.as_mut().filter(|_| !range.is_empty()) {
            basis.unchanged.remove(range);
        }
        self.basis.take_if(|basis| basis.unchanged.is_empty());
    }

    /// Drops what is here of the unchanged ranges, since the snapshot has that too.
    pub fn forget_unchanged(&mut self) {
        let unchanged = self.basis.iter().flat_map(|basis| basis.unchanged.iter());
        unchanged.for_each(|range| self.sources.remove(range.clone()));
    }

    /// The version with zeros for all that its snapshot supplies.
    pub fn changes(&self) -> Self {
        let mut changes = Self { sources: self.sources.clone(), basis: None };
        let unchanged = self.basis.iter().flat_map(|basis| basis.unchanged.iter());
        unchanged.for_each(|range| changes.set(range.clone(), Source::Zeros));
        changes
    }

    pub fn set(&mut self, range: Range<u64>, source: Source) {
        if !range.is_empty() {
            self.sources.insert(range, source);
        }
    }

    /// How many pieces it has.
    pub fn len(&self) -> usize {
        self.sources.len()
    }

    pub fn truncate(&mut self, size: u64) {
        self.sources.remove(size..u64::MAX);
        self.note_change(size..u64::MAX);
    }

    /// Drops the pieces that are in this blob or an older one.
    pub fn forget_through(&mut self, last: BlobId) {
        let old: Vec<_> = self.blob_pieces().filter(|(_, blob)| *blob <= last).collect();
        old.into_iter().for_each(|(piece, _)| self.sources.remove(piece));
    }

    /// The parts of `range` that are not here.
    pub fn gaps<'a>(&'a self, range: &'a Range<u64>) -> impl Iterator<Item = Range<u64>> + 'a {
        self.sources.gaps(range).filter(|gap| !gap.is_empty())
    }

    /// The parts of `range` that are here, in order.
    pub fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Source)> + '_ {
        self.sources.overlapping(range.clone()).filter_map(move |(piece, source)| {
            let part = piece.start.max(range.start)..piece.end.min(range.end);
            (!part.is_empty()).then_some((part, *source))
        })
    }

    /// Every piece that is in a blob.
    pub fn blob_pieces(&self) -> impl Iterator<Item = (Range<u64>, BlobId)> + '_ {
        self.sources.iter().filter_map(|(piece, source)| match source {
            Source::Blob(blob) => Some((piece.clone(), *blob)),
            Source::Zeros => None,
        })
    }

    /// As [`read`](Self::read), for a thread that does not hold the state's lock.
    pub fn read_from(&self, blobs: &BlobDirectory, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.read(range, |blob, offset, buffer| blobs.read(blob, offset, buffer))
    }

    /// The hash of the whole version. With `recall`, blocks that were hashed before are not read.
    pub fn hash(&self, blobs: &BlobDirectory, size: u64, recall: bool) -> io::Result<ContentHash> {
        let mut hasher = ContentHasher::default();
        for (piece, source) in self.pieces(0..size) {
            match source {
                Source::Blob(blob) => blobs.hash(blob, piece, recall, &mut hasher)?,
                Source::Zeros => hasher.update_with_zeros(piece.end - piece.start),
            }
        }
        Ok(hasher.finish())
    }

    /// Gathers `range`, which must have no gaps.
    pub fn read(
        &self,
        range: Range<u64>,
        mut read_blob: impl FnMut(BlobId, u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        if self.gaps(&range).next().is_some() {
            return Err(io::Error::other("part of the file is missing from the cache"));
        }
        let index = |offset: u64| (offset - range.start) as usize;
        let mut bytes = vec![0; index(range.end)];
        for (piece, source) in self.pieces(range.clone()) {
            if let Source::Blob(blob) = source {
                read_blob(blob, piece.start, &mut bytes[index(piece.start)..index(piece.end)])?;
            }
        }
        Ok(bytes)
    }
}
