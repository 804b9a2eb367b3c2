//! Which of one receiver's messages goes next. No I/O, no clock.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::priority::Class;
use crate::shares::Shares;
use crate::{Error, Priority, wire};

/// While both wait, the background sends one byte for this many of the foreground's.
const FOREGROUND_BYTES_PER_BACKGROUND_BYTE: i64 = 19;

/// A few small urgent messages do not earn the background a turn ahead of the next one.
const CREDIT_FOR_A_TURN: i64 = 16 << 10;

/// Numbered in the order queued.
pub(crate) type MessageId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// A request for which the receiver has no room yet.
    Waiting,
    Ready,
    /// All handed over. A request still holds its room, until it is removed.
    Sent,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    priority: Priority,
    stage: Stage,
    cost: u64,
    /// What an admitted request holds of the receiver's room.
    room: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    entries: HashMap<MessageId, Entry>,
    next_id: MessageId,
    waiting: BTreeMap<Priority, BTreeSet<MessageId>>,
    ready: BTreeSet<(Reverse<Priority>, MessageId)>,
    /// Bytes queued here.
    backlog: Shares,
    /// The receiver's streams and memory, mirrored so that QUIC's own limits, which are blind to
    /// priorities, are never reached.
    exchanges: Shares,
    room: Shares,
    peer_max_message_bytes: u64,
    /// Foreground bytes for which the background has not had its share.
    background_credit: i64,
}

impl Scheduler {
    pub(crate) fn new(max_queued_bytes: u64) -> Self {
        Self {
            entries: HashMap::new(),
            next_id: 0,
            waiting: BTreeMap::new(),
            ready: BTreeSet::new(),
            backlog: Shares::new(max_queued_bytes),
            exchanges: Shares::new(wire::exchanges(0)),
            room: Shares::new(wire::room(0)),
            peer_max_message_bytes: 0,
            background_credit: 0,
        }
    }

    pub(crate) fn set_peer_limit(&mut self, max_message_bytes: u64) {
        self.peer_max_message_bytes = max_message_bytes;
        self.exchanges.set_capacity(wire::exchanges(max_message_bytes));
        self.room.set_capacity(wire::room(max_message_bytes));
        self.admit();
    }

    pub(crate) fn push(
        &mut self,
        priority: Priority,
        bytes: usize,
        is_request: bool,
    ) -> Result<MessageId, Error> {
        let cost = wire::cost(bytes as u64);
        if self.backlog.holds_any(priority) && !self.backlog.has_room(priority, cost) {
            return Err(Error::QueueFull);
        }
        let id = self.next_id;
        self.next_id += 1;
        let stage = if is_request { Stage::Waiting } else { Stage::Ready };
        self.insert(id, Entry { priority, stage, cost, room: None });
        self.admit();
        Ok(id)
    }

    pub(crate) fn set_priority(&mut self, id: MessageId, priority: Priority) {
        if let Some(entry) = self.extract(id) {
            self.insert(id, Entry { priority, ..entry });
            self.admit();
        }
    }

    /// Ends an exchange at any stage.
    pub(crate) fn remove(&mut self, id: MessageId) {
        self.extract(id);
        self.admit();
    }

    pub(crate) fn most_urgent(&self) -> Option<Priority> {
        self.ready.first().map(|(priority, _)| priority.0)
    }

    /// The messages that may be sent, best first. Later ones are for when a stream is blocked.
    pub(crate) fn candidates(&self) -> impl Iterator<Item = (MessageId, Priority)> {
        let owed = self.first_background().filter(|_| self.background_credit > CREDIT_FOR_A_TURN);
        owed.into_iter().chain(&self.ready).map(|&(priority, id)| (id, priority.0))
    }

    pub(crate) fn handle_written(&mut self, priority: Priority, bytes: usize) {
        let top = self.most_urgent().map(Priority::class);
        if top != Some(Class::Foreground) || self.first_background().is_none() {
            self.background_credit = self.background_credit.min(0);
        } else if priority.class() == Class::Foreground {
            self.background_credit += bytes as i64;
        } else {
            self.background_credit -= bytes as i64 * FOREGROUND_BYTES_PER_BACKGROUND_BYTE;
        }
    }

    pub(crate) fn handle_sent(&mut self, id: MessageId) {
        if let Some(entry) = self.extract(id) {
            self.insert(id, Entry { stage: Stage::Sent, ..entry });
        }
    }

    fn first_background(&self) -> Option<&(Reverse<Priority>, MessageId)> {
        let first = self.ready.range((Reverse(Priority::background(0)), 0)..).next();
        first.filter(|(priority, _)| priority.0.class() == Class::Background)
    }

    fn admit(&mut self) {
        while let Some((id, room)) = self.next_admissible() {
            if let Some(entry) = self.extract(id) {
                self.insert(id, Entry { stage: Stage::Ready, room: Some(room), ..entry });
            }
        }
    }

    fn next_admissible(&self) -> Option<(MessageId, u64)> {
        self.waiting.iter().rev().find_map(|(&priority, ids)| {
            let id = *ids.first()?;
            // One over the limit still goes: the peer will refuse it, or has just raised its limit.
            let room =
                self.entries.get(&id)?.cost.min(wire::room(self.peer_max_message_bytes) / 16);
            let fits = self.exchanges.has_room(priority, 1) && self.room.has_room(priority, room);
            fits.then_some((id, room))
        })
    }

    fn insert(&mut self, id: MessageId, entry: Entry) {
        let Entry { priority, stage, cost, room } = entry;
        match stage {
            Stage::Waiting => _ = self.waiting.entry(priority).or_default().insert(id),
            Stage::Ready => _ = self.ready.insert((Reverse(priority), id)),
            Stage::Sent => {}
        }
        if stage != Stage::Sent {
            self.backlog.take(priority, cost);
        }
        if let Some(room) = room {
            self.exchanges.take(priority, 1);
            self.room.take(priority, room);
        }
        self.entries.insert(id, entry);
    }

    /// The inverse of [`Self::insert`].
    fn extract(&mut self, id: MessageId) -> Option<Entry> {
        let entry @ Entry { priority, stage, cost, room } = self.entries.remove(&id)?;
        match stage {
            Stage::Waiting => _ = self.waiting.entry(priority).or_default().remove(&id),
            Stage::Ready => _ = self.ready.remove(&(Reverse(priority), id)),
            Stage::Sent => {}
        }
        if stage != Stage::Sent {
            self.backlog.give_back(priority, cost);
        }
        if let Some(room) = room {
            self.exchanges.give_back(priority, 1);
            self.room.give_back(priority, room);
        }
        Some(entry)
    }
}
