//! Which bytes go to the server next.
//!
//! Versions go in the order saved, once their announcements have gone. One that someone is waiting
//! for goes first, then those of shared files. One that needs many seconds of the link takes turns
//! with smaller ones.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use mfs_proto::delta::MIN_DESCRIBED_BYTES;
use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{Failure, FileId, Sequence, Version};
use tokio::time::Instant;

pub use self::transfer::Task;
use self::transfer::Transfer;
use super::Layout;
use crate::error::Error;

/// How long an upload that the server could not take rests. It doubles with each failure.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);

/// How much of the link to hand out at a time.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub request_bytes: u64,
    pub turn_bytes: u64,
    /// A version that is larger than this is offered first.
    pub offer_bytes: u64,
}

/// One thing to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    pub file: FileId,
    pub version: Version,
    pub task: Task,
    pub cost_bytes: u64,
    pub lane: Lane,
    /// The server has found the version's hash wrong, so nothing is reused or remembered.
    pub is_suspect: bool,
}

/// The first goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Pulled,
    Shared,
    Private,
}

/// A place in the line: by lane, then by turn.
type Position = (Lane, u64);

#[derive(Debug)]
struct Upload {
    file: FileId,
    announcement: Sequence,
    /// The oldest save that is not on the server until this is.
    first_save: Sequence,
    saved: Instant,
    position: Position,
    /// An older version that was too far along to cancel, and goes first.
    behind: Option<Version>,
    /// It replaced a version that was under way, so it is not itself replaced under way: a file
    /// that is saved again and again still gets through.
    is_protected: bool,
    transfer: Transfer,
    sent_this_turn: u64,
    /// It loses its place if its offer leaves this many bytes to send.
    yields_from: Option<u64>,
    rests: u32,
    resting_until: Option<Instant>,
    failure: Option<Error>,
    is_suspect: bool,
}

impl Upload {
    fn is_under_way(&self) -> bool {
        self.resting_until.is_none() && self.transfer.has_begun()
    }
}

#[derive(Debug, Default)]
pub struct UploadQueue {
    uploads: HashMap<Version, Upload>,
    by_first_save: BTreeMap<Sequence, Version>,
    unannounced: BTreeMap<Sequence, Version>,
    /// Those that are announced, not resting, and have something left to send.
    line: BTreeMap<Position, Version>,
    resting: BTreeSet<(Instant, Version)>,
    turns: u64,
    /// How many uploads each lane has.
    counts: [usize; 3],
    /// The versions that have been settled, and the time that they took in all.
    pub delivered: (u64, Duration),
    /// What the server has taken from files that it had, and so was not sent.
    pub reused_bytes: u64,
}

impl UploadQueue {
    /// Queues a new version. Returns whether it superseded its base, whose bytes can then go.
    pub fn add(
        &mut self,
        file: FileId,
        version: Version,
        size: u64,
        announcement: Sequence,
        base: Version,
    ) -> bool {
        let mut upload = Upload {
            file,
            announcement,
            first_save: announcement,
            saved: Instant::now(),
            position: self.back_of_line(Lane::Private),
            behind: None,
            is_protected: false,
            transfer: Transfer::new(size),
            sent_this_turn: 0,
            yields_from: None,
            rests: 0,
            resting_until: None,
            failure: None,
            is_suspect: false,
        };
        let goes_on =
            |old: &Upload| old.is_under_way() && (old.is_protected || old.transfer.is_all_sent());
        // A base that was borrowed as a stand-in is still owed for the file that it came from.
        let superseded = match self.uploads.get(&base).filter(|old| old.file == file) {
            Some(old) if goes_on(old) => {
                (upload.behind, upload.is_protected) = (Some(base), true);
                None
            }
            Some(_) => self.remove_upload(base),
            None => None,
        };
        if let Some(old) = &superseded {
            upload.is_protected = old.is_protected || old.is_under_way();
            (upload.first_save, upload.position) = (old.first_save, old.position);
            upload.behind = old.behind;
        }
        self.by_first_save.insert(upload.first_save, version);
        self.unannounced.insert(announcement, version);
        self.counts[upload.position.0 as usize] += 1;
        self.uploads.insert(version, upload);
        superseded.is_some()
    }

    /// If a version that has just been added is a patch, only its changes are to go.
    pub fn spare(&mut self, version: Version, layout: &Layout) {
        if let Some((upload, basis)) = self.uploads.get_mut(&version).zip(layout.basis.as_ref()) {
            upload.transfer.spare(basis.unchanged.clone());
        }
    }

    pub fn remove(&mut self, version: Version) {
        self.remove_upload(version);
    }

    /// Returns the file whose version it was.
    pub fn settle(&mut self, version: Version, now: Instant) -> Option<FileId> {
        let upload = self.remove_upload(version)?;
        self.delivered = (self.delivered.0 + 1, self.delivered.1 + (now - upload.saved));
        Some(upload.file)
    }

    pub fn lane(&self, version: Version) -> Option<Lane> {
        self.uploads.get(&version).map(|upload| upload.position.0)
    }

    /// Whether it carries a save up to `through`, and is on its way rather than there or refused.
    pub fn is_sending(&self, version: Version, through: Sequence) -> bool {
        self.uploads
            .get(&version)
            .is_some_and(|it| it.failure.is_none() && it.first_save <= through)
    }

    /// Whether another upload is in its lane or a faster one.
    pub fn must_queue(&self, version: Version) -> bool {
        self.lane(version)
            .is_some_and(|lane| self.counts[..=lane as usize].iter().sum::<usize>() > 1)
    }

    /// The lane of the next request.
    pub fn next_lane(&self) -> Option<Lane> {
        self.lane(self.head_of_line()?)
    }

    /// How far the log may go if no version is to be announced before its turn has come.
    pub fn last_announcement_due(&self) -> Option<Sequence> {
        let (first, _) = self.unannounced.first_key_value()?;
        let waiting = self.unannounced.values().filter_map(|version| self.uploads.get(version));
        let next = waiting.min_by_key(|upload| upload.position)?;
        let is_due = self.line.first_key_value().is_none_or(|(head, _)| next.position < *head);
        Some(if is_due { next.announcement } else { Sequence(first.0 - 1) })
    }

    pub fn len(&self) -> usize {
        self.uploads.len()
    }

    pub fn files(&self) -> BTreeSet<FileId> {
        self.uploads.values().map(|upload| upload.file).collect()
    }

    /// Each upload's file and what is left of it, in the order saved.
    pub fn oldest(&self) -> impl Iterator<Item = (FileId, u64)> {
        let uploads = self.by_first_save.values().filter_map(|version| self.uploads.get(version));
        uploads.map(|upload| (upload.file, upload.transfer.bytes_left()))
    }

    pub fn bytes_left(&self) -> u64 {
        self.uploads.values().map(|upload| upload.transfer.bytes_left()).sum()
    }

    /// Whether a save up to `through` is still on its way, rather than there or refused.
    pub fn is_sending_through(&self, through: Sequence) -> bool {
        self.by_first_save.range(..=through).any(|(_, version)| self.is_sending(*version, through))
    }

    pub fn failures(&self) -> impl Iterator<Item = (FileId, &Error)> {
        let uploads = self.by_first_save.values().filter_map(|version| self.uploads.get(version));
        uploads.filter_map(|upload| Some((upload.file, upload.failure.as_ref()?)))
    }

    /// Lets the versions go whose announcements have gone. Returns whether there were any.
    pub fn announced_through(&mut self, through: Sequence) -> bool {
        let before = self.unannounced.len();
        while let Some(first) = self.unannounced.first_entry()
            && *first.key() <= through
        {
            let version = first.remove();
            self.join_line(version);
        }
        self.unannounced.len() < before
    }

    /// Moves a version up to the back of a faster lane.
    pub fn raise(&mut self, version: Version, lane: Lane) {
        let Some(upload) = self.uploads.get(&version) else { return };
        for version in upload.behind.into_iter().chain([version]) {
            if self.lane(version).is_some_and(|old| old > lane) {
                self.move_to_back(version, lane);
            }
        }
    }

    /// The parts of the next request: a range of a large file, or many small files whole.
    pub fn assign<'a>(
        &mut self,
        share: Share,
        now: Instant,
        layout_of: impl Fn(FileId, Version) -> Option<&'a Layout>,
    ) -> Vec<Assignment> {
        while let Some(&(_, version)) = self.resting.first().filter(|(until, _)| *until <= now) {
            self.wake(version);
        }
        let mut parts: Vec<Assignment> = Vec::new();
        let mut room = share.request_bytes;
        while room > 0
            && parts.len() < MAX_BATCH_ITEMS
            && let Some(version) = self.head_of_line()
            && let Some(upload) = self.uploads.get_mut(&version)
        {
            let (file, lane) = (upload.file, upload.position.0);
            let task = upload.transfer.next(share, room, layout_of(file, version));
            let cost_bytes = upload.transfer.cost(&task);
            let goes_alone = matches!(task, Task::Offer | Task::Hash);
            if parts
                .first()
                .is_some_and(|first| goes_alone || cost_bytes > room || first.lane != lane)
            {
                break;
            }
            upload.transfer.start(&task);
            let is_suspect = upload.is_suspect;
            parts.push(Assignment { file, version, task, cost_bytes, lane, is_suspect });
            room = if goes_alone { 0 } else { room - cost_bytes };
            upload.sent_this_turn += cost_bytes;
            if !upload.transfer.has_more() {
                self.line.remove(&upload.position);
            } else if upload.sent_this_turn >= share.turn_bytes {
                self.end_turn(version, share);
            }
        }
        parts
    }

    /// The newest announcement of the parts' versions.
    pub fn last_announcement(&self, parts: &[Assignment]) -> Sequence {
        let uploads = parts.iter().filter_map(|part| self.uploads.get(&part.version));
        uploads.map(|upload| upload.announcement).max().unwrap_or_default()
    }

    /// When an upload's rest ends.
    pub fn next_wake(&self) -> Option<Instant> {
        self.resting.first().map(|(until, _)| *until)
    }

    /// The server has answered an offer, and has these ranges of the version.
    pub fn offered(&mut self, version: Version, held: Vec<Range<u64>>) {
        if let Some(upload) = self.uploads.get_mut(&version) {
            let left_bytes = upload.transfer.bytes_left();
            upload.transfer.offered(held);
            self.reused_bytes += left_bytes.saturating_sub(upload.transfer.bytes_left());
            let yields =
                upload.yields_from.take().is_some_and(|it| upload.transfer.bytes_left() >= it);
            let lane = upload.position.0;
            if upload.resting_until.is_none()
                && !self.unannounced.contains_key(&upload.announcement)
            {
                self.join_line(version);
            }
            if yields && lane != Lane::Pulled {
                self.move_to_back(version, lane);
            }
        }
    }

    /// A rename has shown what a version replaces, which may spare the server most of its bytes.
    pub fn offer_again(&mut self, version: Version, rename: Sequence) {
        if let Some(upload) = self.uploads.get_mut(&version)
            && upload.transfer.size > MIN_DESCRIBED_BYTES
            && upload.resting_until.is_none()
            && !upload.transfer.is_all_sent()
        {
            upload.transfer.offer_again();
            self.line.remove(&upload.position);
            self.unannounced.remove(&std::mem::replace(&mut upload.announcement, rename));
            self.unannounced.insert(rename, version);
        }
    }

    /// The server answered a part, and has this much of the version or could not take it.
    pub fn answered(&mut self, version: Version, staged: Result<u64, Error>, now: Instant) {
        let Some(upload) = self.uploads.get_mut(&version) else { return };
        let has_failed = staged.is_err();
        upload.transfer.answered(*staged.as_ref().unwrap_or(&0));
        upload.is_suspect |= matches!(staged, Err(Error::Server(Failure::Invalid(_))));
        upload.failure = staged.err().or(upload.failure.take());
        if !upload.transfer.has_more() {
            self.line.remove(&upload.position);
        }
        if (has_failed || upload.transfer.is_stuck()) && upload.resting_until.is_none() {
            let until = now + (FIRST_REST * (1 << upload.rests.min(16))).min(LONGEST_REST);
            upload.rests += 1;
            upload.resting_until = Some(until);
            self.line.remove(&upload.position);
            self.resting.insert((until, version));
        }
    }

    /// Gives every refused upload another try at once.
    pub fn retry_failures(&mut self) {
        self.uploads.values_mut().for_each(|upload| upload.failure = None);
        while let Some(&(_, version)) = self.resting.first() {
            self.wake(version);
        }
    }

    /// A new session: what was in flight is lost, and the announcements may have to go again.
    pub fn restart(&mut self) {
        self.line.clear();
        self.resting.clear();
        for (version, upload) in &mut self.uploads {
            upload.transfer.rewind();
            upload.resting_until = None;
            self.unannounced.insert(upload.announcement, *version);
        }
    }

    fn head_of_line(&self) -> Option<Version> {
        let is_held = |version: &Version| {
            let older = self.uploads.get(version).and_then(|upload| upload.behind);
            older.is_some_and(|older| self.is_sending(older, Sequence(u64::MAX)))
        };
        self.line.values().copied().find(|version| !is_held(version))
    }

    fn back_of_line(&mut self, lane: Lane) -> Position {
        self.turns += 1;
        (lane, self.turns)
    }

    fn join_line(&mut self, version: Version) {
        if let Some(upload) = self.uploads.get(&version).filter(|it| it.transfer.has_more()) {
            self.line.insert(upload.position, version);
        }
    }

    /// Later saves that are no smaller stay behind it, or of a folder of photos none would be safe
    /// until nearly all were. Pulled ones do not, since each has a reader waiting.
    fn end_turn(&mut self, version: Version, share: Share) {
        let Some(upload) = self.uploads.get(&version) else { return };
        let (lane, left_bytes) = (upload.position.0, upload.transfer.bytes_left());
        let later = self.by_first_save.range(upload.first_save..).skip(1);
        let later = match lane {
            Lane::Pulled => Vec::new(),
            Lane::Shared | Lane::Private => Vec::from_iter(later.map(|(_, it)| *it)),
        };
        self.move_to_back(version, lane);
        for version in later {
            match self.uploads.get_mut(&version).filter(|it| it.position.0 == lane) {
                Some(it) if it.transfer.awaits_offer(share) => it.yields_from = Some(left_bytes),
                Some(it) if it.transfer.bytes_left() >= left_bytes => {
                    self.move_to_back(version, lane)
                }
                _ => {}
            }
        }
    }

    fn move_to_back(&mut self, version: Version, lane: Lane) {
        let position = self.back_of_line(lane);
        let Some(upload) = self.uploads.get_mut(&version) else { return };
        let old = std::mem::replace(&mut upload.position, position);
        upload.sent_this_turn = 0;
        self.counts[old.0 as usize] -= 1;
        self.counts[lane as usize] += 1;
        if self.line.remove(&old).is_some() {
            self.line.insert(position, version);
        }
    }

    fn wake(&mut self, version: Version) {
        if let Some(upload) = self.uploads.get_mut(&version)
            && let Some(until) = upload.resting_until.take()
        {
            self.resting.remove(&(until, version));
            upload.transfer.rewind();
            self.join_line(version);
        }
    }

    fn remove_upload(&mut self, version: Version) -> Option<Upload> {
        let upload = self.uploads.remove(&version)?;
        self.counts[upload.position.0 as usize] -= 1;
        self.by_first_save.remove(&upload.first_save);
        self.unannounced.remove(&upload.announcement);
        self.line.remove(&upload.position);
        if let Some(until) = upload.resting_until {
            self.resting.remove(&(until, version));
        }
        Some(upload)
    }
}

#[cfg(test)]
mod tests;
mod transfer;
