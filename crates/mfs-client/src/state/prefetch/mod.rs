//! The prefetch list: what is likely to be asked for, and how much of it has been earned.
//!
//! [`hints`] turns what programs do into groups, and moves the group in use to the head of the
//! list. [`plan`] works through the list. Each group has a [`Budget`], and so has the whole.

mod aim;
mod budget;
pub mod hints;
mod ledger;
mod order;
pub mod plan;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use mfs_proto::{ClientId, FileId, GroupId, Name, Place, Seen};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use self::budget::Budget;
use self::ledger::Ledger;
pub use self::ledger::Totals;
use self::order::Order;
use super::{State, Step, Tree, fetches};

/// Groups that are remembered, with what they have earned.
const MAX_GROUPS: usize = 32;

/// Enough to find the one before in a directory, after a walk has been through those beneath it.
const MAX_RECENT: usize = 64;

/// A group that has not been used for this long has nobody at its heels.
const PURSUIT_TIME: Duration = Duration::from_secs(1);

/// A program is about to wait when only this part of its read-ahead is left.
const CLOSE_SHARE: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Policy {
    /// File groups, directories, tree walks, and what was opened together before
    #[default]
    Auto,
    /// Only the groups made with `mfs group`
    Groups,
    /// Nothing but what is pinned
    Off,
}

/// What makes some files a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Hint {
    /// Someone has said so.
    Named(GroupId),
    /// They are in one directory.
    Directory(FileId),
    /// They are the directories beneath this one, which a program is walking.
    Walk(FileId),
    /// They are the files there, and the walker reads them.
    Tree(FileId),
    /// They were opened one after another before.
    Companions,
}

/// A place in a group's queue. What a target leads to sorts just after it, as in a walk.
type Rank = Vec<u32>;

#[derive(Clone, Debug)]
enum Target {
    /// A file from this offset on, or a directory and what is in it.
    Node(FileId, u64),
    Path(Vec<Name>),
    /// A companion from this offset on, and so many more after it.
    Companion(Place, u64, u32),
}

#[derive(Debug, Default)]
enum Members {
    #[default]
    Unknown,
    Asked,
    Known(Arc<[Vec<Name>]>, Instant),
}

#[derive(Debug)]
struct Group {
    hint: Hint,
    budget: Budget,
    touched: Instant,
    /// What programs have asked for of it, the latest first.
    recent: VecDeque<FileId>,
    /// The queue is to start afresh from the latest of those.
    needs_aim: bool,
    aimed: Instant,
    order: Order,
    queue: BTreeMap<Rank, Target>,
    members: Members,
    flying_bytes: u64,
    /// What has arrived ahead of the reader.
    lead_bytes: u64,
    used_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Pursuit {
    pub bytes: u64,
    pub is_close: bool,
}

#[derive(Debug, Default)]
pub struct PrefetchList {
    pub policy: Policy,
    groups: VecDeque<Group>,
    overall: budget::Overall,
    ledger: Ledger,
    observer: hints::Observer,
    is_stirred: bool,
}

impl PrefetchList {
    pub fn totals(&self) -> Totals {
        self.ledger.totals()
    }

    /// Whether there may be more to do than when this was last asked.
    pub fn take_is_stirred(&mut self) -> bool {
        std::mem::take(&mut self.is_stirred)
    }

    /// Prefetched files that have been opened, of which the server has not heard.
    pub fn take_opened(&mut self) -> Vec<FileId> {
        self.ledger.take_opened()
    }

    /// How much of what is in flight for a group has stopped being a guess, because a program is
    /// working through the group. That is read-ahead across files.
    pub fn pursuit(&self, hint: Hint, window_bytes: u64, now: Instant) -> Pursuit {
        let pursued = |group: &&Group| group.hint == hint && now - group.touched < PURSUIT_TIME;
        self.groups.iter().find(pursued).map_or(Pursuit::default(), |group| {
            let wanted_bytes = window_bytes.min(2 * group.used_bytes);
            Pursuit {
                bytes: wanted_bytes.saturating_sub(group.lead_bytes),
                is_close: group.lead_bytes <= wanted_bytes / CLOSE_SHARE,
            }
        })
    }

    /// A program has been given `bytes` of a file, or of a listing.
    pub fn note_use(&mut self, id: FileId, bytes: u64) {
        let Some((hint, used)) = self.ledger.note_use(id, bytes) else { return };
        self.overall.budget.reward(used);
        if let Some(group) = self.touch(hint, id, Instant::now()) {
            group.budget.reward(used);
            group.used_bytes += used;
            group.lead_bytes = group.lead_bytes.saturating_sub(used);
        }
    }

    pub(super) fn note_arrival(&mut self, id: FileId, bytes: u64, other_user: Option<ClientId>) {
        let Some(hint) = self.ledger.note_arrival(id, bytes, other_user) else { return };
        self.overall.budget.spend(bytes);
        if let Some(group) = self.group(hint) {
            group.budget.spend(bytes);
            group.lead_bytes += bytes;
        }
    }

    /// A node has changed. What was prefetched of it may have gone unread.
    pub(super) fn review(&mut self, tree: &Tree, id: FileId) {
        self.ledger.write_off_unless(id, |file| {
            tree.node(id).is_ok_and(|node| {
                node.seen() == file && (node.listed || node.body.layout_of(file.version).is_some())
            })
        });
    }

    fn group(&mut self, hint: Hint) -> Option<&mut Group> {
        self.groups.iter_mut().find(|group| group.hint == hint)
    }

    /// Moves a group to the head of the list, if it is in it.
    fn touch(&mut self, hint: Hint, id: FileId, now: Instant) -> Option<&mut Group> {
        let mut group = self.groups.remove(self.groups.iter().position(|it| it.hint == hint)?)?;
        group.touched = now;
        if group.recent.front() != Some(&id) {
            group.recent.truncate(MAX_RECENT - 1);
            group.recent.push_front(id);
        }
        self.is_stirred |= !group.queue.is_empty() || group.flying_bytes > 0;
        self.groups.push_front(group);
        self.groups.front_mut()
    }

    /// The same for a program that has had to ask for `bytes` itself: the group is behind, or astray.
    fn redirect(&mut self, hint: Hint, id: FileId, bytes: u64, now: Instant) {
        if self.group(hint).is_none() {
            self.groups.truncate(MAX_GROUPS - 1);
            self.groups.push_front(Group::new(hint, now));
        }
        if let Some(group) = self.touch(hint, id, now) {
            group.budget.encourage(bytes);
            (group.needs_aim, group.lead_bytes) = (true, 0);
        }
        self.is_stirred = true;
    }
}

impl Group {
    fn new(hint: Hint, now: Instant) -> Self {
        Self {
            hint,
            budget: Budget::opening(hint),
            touched: now,
            recent: VecDeque::new(),
            needs_aim: true,
            aimed: now,
            order: Order::Name,
            queue: BTreeMap::new(),
            members: Members::Unknown,
            flying_bytes: 0,
            lead_bytes: 0,
            used_bytes: 0,
        }
    }
}

/// Stores a range that no program has asked for.
pub fn store(
    state: &mut State,
    file: Seen,
    (offset, bytes): (u64, &[u8]),
    other_user: Option<ClientId>,
) -> Step<()> {
    if state.prefetch.ledger.is_flying(file.id) {
        // A guess is not worth evicting anything for on a full disk.
        if !state.blobs.has_room_for(bytes.len())? {
            return Err(Errno::NOSPC.into());
        }
        let node = state.tree.node_mut(file.id)?;
        node.has_grown_by_a_guess = node.opens == 0;
        state.prefetch.note_arrival(file.id, bytes.len() as u64, other_user);
    }
    fetches::fill(state, file, offset, bytes)
}
