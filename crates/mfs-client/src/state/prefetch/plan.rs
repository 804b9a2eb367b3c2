//! Chooses what to prefetch next: the first things missing from the first group that can pay.

use std::time::Duration;

use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{FileId, GroupId, Name, Piece};
use tokio::time::Instant;

use super::{Group, Hint, Ledger, Members, Rank, Target, aim};
use crate::state::{BLOB_OVERHEAD_BYTES, Need, Node, State, Step, Stop, Tree, fetches};

/// Unless someone has named the group, a file larger than `WHOLE_BYTES` gets only its head, which
/// is all that a file manager reads. Read-ahead does the rest.
const WHOLE_BYTES: u64 = 256 << 10;
pub(super) const HEAD_BYTES: u64 = 64 << 10;

/// What a listing is taken to cost until it has come, and what each entry then does.
pub(super) const LISTING_BYTES: u64 = 1 << 10;
pub const ENTRY_BYTES: u64 = 48;

/// Unread guesses may fill this part of the cache, so that they do not evict each other.
const CACHE_SHARE: u64 = 8;

/// Targets looked at in one go, so that programs' calls get their turn.
const MAX_STEPS: usize = MAX_BATCH_ITEMS;
const MAX_QUEUED: usize = 32_768;

/// A named group's members are asked for again after this long.
const MEMBERS_LIFETIME: Duration = Duration::from_secs(30);

/// What the link can take.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub batch_bytes: u64,
    pub window_bytes: u64,
}

/// What to ask the server for at once. It may be empty, if there was only looking to do.
#[derive(Debug)]
pub struct Trip {
    pub hint: Hint,
    pub members_of: Option<GroupId>,
    pub directories: Vec<FileId>,
    pub pieces: Vec<Piece>,
    pub bytes: u64,
    /// Targets that wait for those directories, from the queue as it was aimed at that time.
    parked: Vec<(FileId, Rank, Target)>,
    aimed: Instant,
}

/// What came of a [`Trip`].
#[derive(Debug, Default)]
pub struct Outcome {
    pub members: Option<Vec<Vec<Name>>>,
    /// Directories that the server left for another request.
    pub postponed: Vec<FileId>,
}

pub fn next(state: &mut State, pace: Pace, now: Instant) -> Step<Option<Trip>> {
    let State { tree, prefetch: list, .. } = state;
    let flying_bytes: u64 = list.groups.iter().map(|group| group.flying_bytes).sum();
    let share = (tree.cache_limit_bytes() / CACHE_SHARE).saturating_sub(list.ledger.unread_bytes());
    let overall = list.overall.left_bytes(now).min(share).saturating_sub(flying_bytes);
    let free = tree.cache_limit_bytes().saturating_sub(tree.cache_bytes() + flying_bytes);
    for (position, group) in list.groups.iter_mut().enumerate() {
        // Older groups' trips may be starved, and must not keep the one in use waiting.
        let is_in_use = position == 0 || now - group.touched < super::PURSUIT_TIME;
        let ahead_bytes = if is_in_use { group.flying_bytes } else { flying_bytes };
        let credit = group.budget.left_bytes().saturating_sub(group.flying_bytes).min(overall);
        // One access is too little to evict anything for.
        let room_bytes = if group.recent.len() > 1 { u64::MAX } else { free };
        let has_work = group.needs_aim || !group.queue.is_empty();
        // Credit trickles in with each use. While much is on its way it gathers, since a request
        // for one listing costs the server a commit, as one for many does.
        let least_bytes = (group.flying_bytes / 4).min(pace.batch_bytes).max(LISTING_BYTES);
        if !has_work || ahead_bytes >= pace.window_bytes || credit < least_bytes {
            continue;
        }
        let trip = Trip {
            hint: group.hint,
            members_of: None,
            directories: Vec::new(),
            pieces: Vec::new(),
            bytes: 0,
            parked: Vec::new(),
            aimed: group.aimed,
        };
        let max_bytes = pace.batch_bytes.min(credit);
        let planner =
            Planner { tree, group, ledger: &mut list.ledger, trip, max_bytes, room_bytes };
        if let Some(trip) = planner.plan(now)? {
            return Ok(Some(trip));
        }
    }
    Ok(None)
}

/// A trip has ended. If it failed or stalled, its group is given up until it is used again.
pub fn conclude(state: &mut State, trip: Trip, outcome: Option<Outcome>, now: Instant) {
    let State { tree, prefetch: list, .. } = state;
    let files = trip.pieces.iter().map(|piece| piece.file.id);
    files.chain(trip.directories).for_each(|id| list.ledger.note_return(id));
    let Some(group) = list.group(trip.hint) else { return };
    group.flying_bytes = group.flying_bytes.saturating_sub(trip.bytes);
    let Some(Outcome { members, postponed }) = outcome else {
        group.queue.clear();
        (group.members, group.needs_aim) = (Members::Unknown, false);
        return;
    };
    if let Some(paths) = members {
        group.members = Members::Known(paths.into(), now);
    }
    for (directory, rank, target) in trip.parked {
        let is_listed = tree.node(directory).is_ok_and(|node| node.listed);
        if trip.aimed == group.aimed && (is_listed || postponed.contains(&directory)) {
            group.queue.insert(rank, target);
        }
    }
}

struct Planner<'a> {
    tree: &'a Tree,
    group: &'a mut Group,
    ledger: &'a mut Ledger,
    trip: Trip,
    max_bytes: u64,
    room_bytes: u64,
}

impl Planner<'_> {
    /// `None` if the group can do nothing now.
    fn plan(mut self, now: Instant) -> Step<Option<Trip>> {
        if self.group.needs_aim {
            match (self.group.hint, &self.group.members) {
                (_, Members::Asked) => return Ok(None),
                (_, Members::Known(_, asked)) if now - *asked < MEMBERS_LIFETIME => {}
                (Hint::Named(id), _) => {
                    self.group.members = Members::Asked;
                    return Ok(Some(Trip { members_of: Some(id), ..self.trip }));
                }
                _ => {}
            }
            let targets = unless_unknowable(aim::targets(self.tree, self.group))?;
            self.group.queue = (0..).map(|number| vec![number]).zip(targets).collect();
            (self.group.needs_aim, self.group.aimed, self.trip.aimed) = (false, now, now);
        }
        let nodes = self.group.queue.values().take(MAX_STEPS).filter_map(|target| match target {
            Target::Node(id, _) => Some(*id),
            _ => None,
        });
        self.tree.require(nodes)?;

        for _ in 0..MAX_STEPS {
            let has_room = self.trip.bytes < self.max_bytes;
            let Some((rank, target)) = has_room.then(|| self.group.queue.pop_first()).flatten()
            else {
                break;
            };
            match self.follow(&target) {
                Ok(next) => self.enqueue(&rank, next),
                Err(Stop::Need(Need::Listing(directory))) => self.park(directory, rank, target),
                Err(Stop::Fail(_)) => {}
                Err(need) => {
                    self.group.queue.insert(rank, target);
                    return if self.trip.bytes == 0 { Err(need) } else { Ok(Some(self.depart())) };
                }
            }
        }
        Ok(Some(self.depart()))
    }

    fn depart(self) -> Trip {
        self.group.flying_bytes += self.trip.bytes;
        self.trip
    }

    /// Adds what is missing of a target to the trip, and returns the targets that take its place.
    fn follow(&mut self, target: &Target) -> Step<Vec<Target>> {
        let tree = self.tree;
        let whole = |node: &Node| Target::Node(node.attributes.id, 0);
        Ok(match target {
            Target::Node(id, offset) => match tree.node(*id)? {
                node if !node.is_directory() => {
                    Vec::from_iter(self.take(node, *offset).map(|rest| Target::Node(*id, rest)))
                }

                _ if matches!(self.trip.hint, Hint::Walk(_) | Hint::Tree(_)) => {
                    let children = aim::children(tree, self.group, *id)?;
                    children.into_iter().map(|child| Target::Node(child, 0)).collect()
                }
                _ => Vec::new(),
            },
            Target::Path(path) => Vec::from_iter(tree.resolve(path)?.map(whole)),
            Target::Companion(place, offset, more) => {
                let Some(node) = tree.lookup(place)? else { return Ok(Vec::new()) };
                Vec::from_iter(match self.take(node, *offset) {
                    Some(rest) => Some(Target::Companion(place.clone(), rest, *more)),
                    None => (node.companion.clone().zip(more.checked_sub(1)))
                        .map(|(next, more)| Target::Companion(next, 0, more)),
                })
            }
        })
    }

    /// Takes a piece of a file, and returns where the rest starts.
    fn take(&mut self, node: &Node, offset: u64) -> Option<u64> {
        let (file, size) = (node.origin(), node.content().size);
        let is_wanted_whole = size <= WHOLE_BYTES || matches!(self.trip.hint, Hint::Named(_));
        let end = if is_wanted_whole { size } else { HEAD_BYTES };
        let is_taken = offset == 0 && (node.opens > 0 || self.ledger.is_flying(file.id));
        let gaps = fetches::gaps_ahead(node, offset..end);
        let gap = gaps.first().filter(|_| !is_taken)?;
        // A small file is not split over two trips.
        let bytes = (gap.end - gap.start).min(self.max_bytes);
        let Some(room_bytes) = self.room_bytes.checked_sub(bytes + BLOB_OVERHEAD_BYTES) else {
            self.group.queue.clear();
            return None;
        };
        let range = gap.start..gap.start + bytes;
        let rest = Some(range.end).filter(|rest| *rest < end);
        (self.room_bytes, self.trip.bytes) = (room_bytes, self.trip.bytes + bytes);
        self.ledger.note_departure(self.trip.hint, file);
        self.trip.pieces.push(Piece { file, range });
        rest
    }

    fn park(&mut self, directory: FileId, rank: Rank, target: Target) {
        if let Ok(node) = self.tree.node(directory)
            && !self.trip.directories.contains(&directory)
        {
            self.ledger.note_departure(self.trip.hint, node.seen());
            self.trip.directories.push(directory);
            self.trip.bytes += LISTING_BYTES;
        }
        self.trip.parked.push((directory, rank, target));
    }

    fn enqueue(&mut self, rank: &Rank, targets: Vec<Target>) {
        let is_alone = targets.len() == 1;
        for (number, target) in (0..).zip(targets) {
            let rank = if is_alone { rank.clone() } else { [rank, &[number][..]].concat() };
            self.group.queue.insert(rank, target);
        }
        while self.group.queue.len() > MAX_QUEUED {
            self.group.queue.pop_last();
        }
    }
}

/// What only the server could tell, or nobody, is no hint.
fn unless_unknowable(targets: Step<Vec<Target>>) -> Step<Vec<Target>> {
    match targets {
        Err(Stop::Fail(_) | Stop::Need(Need::Listing(_))) => Ok(Vec::new()),
        targets => targets,
    }
}
