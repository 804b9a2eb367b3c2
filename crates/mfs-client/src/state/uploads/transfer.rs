//! How far one version has got, and what of it goes next.
//!
//! A small one goes whole. A large one or a patch is first offered, so that the server can say what it
//! has already; then comes its hash, and then the rest in ranges.

use std::ops::Range;

use rangemap::RangeSet;

use super::Share;
use crate::state::{Layout, Source};

/// What to send of a version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Task {
    Offer,
    /// Alone, since hashing a large file takes a while.
    Hash,
    /// All of it, with its hash.
    Whole,
    Bytes(Range<u64>),
    Hole(Range<u64>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Offer {
    #[default]
    Due,
    Unanswered,
    Done,
}

#[derive(Debug, Default)]
pub struct Transfer {
    pub size: u64,
    offer: Offer,
    is_hash_sent: bool,
    /// All before this has been sent, or is held.
    sent: u64,
    /// What the server is known to have.
    held: RangeSet<u64>,
    /// What it can take from a snapshot, once the offer has told it so.
    unchanged: RangeSet<u64>,
    in_flight: usize,
}

impl Transfer {
    pub fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn spare(&mut self, unchanged: RangeSet<u64>) {
        (self.held, self.unchanged) = (unchanged.clone(), unchanged);
    }

    pub fn has_begun(&self) -> bool {
        self.offer != Offer::Due || self.sent > 0
    }

    /// Whether an offer may yet show that little of it needs sending.
    pub fn awaits_offer(&self, share: Share) -> bool {
        self.offer != Offer::Done && (self.size > share.offer_bytes || !self.unchanged.is_empty())
    }

    pub fn is_all_sent(&self) -> bool {
        self.is_hash_sent && self.next_gap().is_none()
    }

    pub fn has_more(&self) -> bool {
        self.offer != Offer::Unanswered && !self.is_all_sent()
    }

    /// With everything answered and the version not settled, the server has lost some of it.
    pub fn is_stuck(&self) -> bool {
        self.is_all_sent() && self.in_flight == 0
    }

    pub fn bytes_left(&self) -> u64 {
        self.held.gaps(&(0..self.size)).map(|gap| gap.end - gap.start).sum()
    }

    /// What would go next in a request that has this much room.
    pub fn next(&self, share: Share, room: u64, layout: Option<&Layout>) -> Task {
        if self.offer == Offer::Due && self.awaits_offer(share) {
            return Task::Offer;
        }
        if !self.is_hash_sent {
            let is_untouched = self.next_gap().unwrap_or_default() == (0..self.size);
            let is_small = is_untouched && self.size <= share.request_bytes;
            return if is_small { Task::Whole } else { Task::Hash };
        }
        let gap = self.next_gap().unwrap_or_default();
        match layout.and_then(|layout| layout.pieces(gap.clone()).next()) {
            Some((hole, Source::Zeros)) if hole.end - hole.start >= room => Task::Hole(hole),
            _ => Task::Bytes(gap.start..gap.end.min(gap.start + room)),
        }
    }

    /// How much of the link a task takes.
    pub fn cost(&self, task: &Task) -> u64 {
        match task {
            Task::Whole => self.size,
            Task::Bytes(range) => range.end - range.start,
            Task::Offer | Task::Hash | Task::Hole(_) => 0,
        }
    }

    pub fn start(&mut self, task: &Task) {
        match task {
            Task::Offer => return self.offer = Offer::Unanswered,
            Task::Hash => {}
            Task::Whole => self.sent = self.size,
            Task::Bytes(range) | Task::Hole(range) => self.sent = range.end,
        }
        (self.offer, self.is_hash_sent) = (Offer::Done, true);
        self.in_flight += 1;
    }

    /// Only a part makes the server install a version, so the hash goes after every offer.
    pub fn offered(&mut self, held: Vec<Range<u64>>) {
        self.held.extend(held.into_iter().filter(|range| !range.is_empty()));
        if self.offer == Offer::Unanswered {
            (self.offer, self.is_hash_sent) = (Offer::Done, false);
        }
    }

    pub fn offer_again(&mut self) {
        self.offer = Offer::Due;
    }

    /// The server has answered a part, and has this much from the start.
    pub fn answered(&mut self, prefix: u64) {
        self.in_flight = self.in_flight.saturating_sub(1);
        self.held.extend((prefix > 0).then_some(0..prefix));
    }

    /// Starts again. The server says what it still has.
    pub fn rewind(&mut self) {
        let Self { unchanged, .. } = std::mem::replace(self, Self::new(self.size));
        self.spare(unchanged);
    }

    fn next_gap(&self) -> Option<Range<u64>> {
        self.held.gaps(&(self.sent..self.size)).find(|gap| !gap.is_empty())
    }
}
