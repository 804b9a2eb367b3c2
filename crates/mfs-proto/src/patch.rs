//! Changing a part of a file without fetching the rest.
//!
//! The server first takes a *snapshot* of the version, which no later change touches. The client's
//! versions are then *patches* on that, so they can be made whole whatever becomes of the file.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{ContentHash, SnapshotId, encode};

/// What a version takes from a snapshot. The client sends the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patch {
    /// One of this client's.
    pub snapshot: SnapshotId,
    /// In order, and at the same offsets in both.
    pub unchanged: Vec<Range<u64>>,
}

impl Patch {
    /// The most ranges that can be `unchanged`.
    pub const MAX_RANGES: usize = 1024;

    /// Whether its ranges are in order, not too many, and all before `end`.
    pub fn is_valid(&self, end: u64) -> bool {
        let bounds = self.unchanged.iter().flat_map(|range| [range.start, range.end]);
        self.unchanged.len() <= Self::MAX_RANGES
            && bounds.clone().is_sorted_by(|a, b| a < b)
            && bounds.max().is_none_or(|last| last <= end)
    }

    /// The parts of `range` that are unchanged.
    pub fn unchanged_in(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let clip = move |it: &Range<u64>| it.start.max(range.start)..it.end.min(range.end);
        self.unchanged.iter().map(clip).filter(|part| !part.is_empty())
    }

    /// What goes in place of the version's hash, which the client cannot know. `changes` is the hash
    /// of the version with zeros for all that is unchanged.
    pub fn hash(&self, changes: ContentHash) -> ContentHash {
        ContentHash::of(&encode(&(self, changes)))
    }
}
