//! When the writes to a file that stays open become a version.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use mfs_proto::FileId;
use tokio::time::Instant;

/// A program that has not written for this long has probably finished a save.
pub const QUIET_TIME: Duration = Duration::from_secs(30);

/// How far behind a log may be for someone who follows it from another machine.
pub const FOLLOWING_TIME: Duration = Duration::from_secs(1);

/// The files that have drafts, and when each is due to be cut.
#[derive(Debug, Default)]
pub struct Drafts {
    due: HashMap<FileId, Instant>,
    is_any_sooner: bool,
    /// Open files that are being changed in place, as a log or a database is, and not rewritten.
    pub(super) amended: HashSet<FileId>,
}

impl Drafts {
    pub fn note_write(&mut self, id: FileId) {
        self.due.insert(id, Instant::now() + QUIET_TIME);
    }

    /// A log is whole after any write, so it need not go quiet first.
    pub fn note_append(&mut self, id: FileId, within: Duration) {
        let limit = Instant::now() + within;
        let due = self.due.entry(id).or_insert(limit);
        *due = limit.min(*due);
        self.is_any_sooner |= *due == limit;
        self.amended.insert(id);
    }

    pub fn remove(&mut self, id: FileId) {
        self.due.remove(&id);
    }

    pub fn len(&self) -> usize {
        self.due.len()
    }

    /// No draft is due before this, unless [`take_is_any_sooner`](Self::take_is_any_sooner).
    pub fn next_due(&self) -> Instant {
        self.due.values().copied().fold(Instant::now() + QUIET_TIME, Instant::min)
    }

    pub fn take_is_any_sooner(&mut self) -> bool {
        std::mem::take(&mut self.is_any_sooner)
    }

    pub fn due_by(&self, time: Instant) -> Vec<FileId> {
        self.due.iter().filter(|(_, due)| **due <= time).map(|(id, _)| *id).collect()
    }

    pub fn files(&self) -> Vec<FileId> {
        self.due.keys().copied().collect()
    }
}
