//! Where the bytes of one version are.
//!
//! A new version starts as a copy of its base's layout, and its writes go to a blob of its own. So
//! a small change to a large file copies nothing, and never disturbs a version that is uploading.

use std::io;
use std::ops::Range;

use mfs_proto::{ContentHash, ContentHasher};
use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use crate::disk::{BlobDirectory, BlobId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    /// At the same offset in this blob.
    Blob(BlobId),
    /// A hole.
    Zeros,
}

/// A range with no source has not been fetched.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Layout(RangeMap<u64, Source>);

impl Layout {
    pub fn set(&mut self, range: Range<u64>, source: Source) {
        if !range.is_empty() {
            self.0.insert(range, source);
        }
    }

    /// How many pieces it has.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn truncate(&mut self, size: u64) {
        self.0.remove(size..u64::MAX);
    }

    /// Drops the pieces that are in this blob or an older one.
    pub fn forget_through(&mut self, last: BlobId) {
        let old: Vec<_> = self.blob_pieces().filter(|(_, blob)| *blob <= last).collect();
        old.into_iter().for_each(|(piece, _)| self.0.remove(piece));
    }

    /// The parts of `range` that are not here.
    pub fn gaps<'a>(&'a self, range: &'a Range<u64>) -> impl Iterator<Item = Range<u64>> + 'a {
        self.0.gaps(range).filter(|gap| !gap.is_empty())
    }

    /// The parts of `range` that are here, in order.
    pub fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Source)> + '_ {
        self.0.overlapping(range.clone()).filter_map(move |(piece, source)| {
            let part = piece.start.max(range.start)..piece.end.min(range.end);
            (!part.is_empty()).then_some((part, *source))
        })
    }

    /// Every piece that is in a blob.
    pub fn blob_pieces(&self) -> impl Iterator<Item = (Range<u64>, BlobId)> + '_ {
        self.0.iter().filter_map(|(piece, source)| match source {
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
