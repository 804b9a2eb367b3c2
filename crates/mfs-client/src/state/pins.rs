//! Files and trees that are kept whole and current, for use offline.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use mfs_proto::{FileId, Kind, Piece};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Node, State, Step, fetches};
use crate::error::Error;

/// Nodes looked at in one go, so that programs' calls get their turn.
const MAX_REVIEWED: usize = 1024;

/// `mfs pin` renews this for as long as it waits.
const HURRY_TIME: Duration = Duration::from_secs(3);

/// The pins themselves are in the profile. This is the work that they make.
#[derive(Debug, Default)]
pub struct Pins {
    /// Nodes that have changed, and may be pinned.
    doubtful: BTreeSet<FileId>,
    /// Pinned directories whose entries have all been doubted once.
    covered: HashSet<FileId>,
    /// Files with several names, each with a pinned directory that has one. A node knows only one.
    linked: HashMap<FileId, FileId>,
    /// Pinned files that the cache could never hold whole.
    oversized: HashSet<FileId>,
    hurried: Option<Instant>,
    pub fetch_failure: Option<Error>,
    is_stirred: bool,
}

/// What pinned trees lack.
#[derive(Debug, Default)]
pub struct Lack {
    pub directories: Vec<FileId>,
    pub pieces: Vec<Piece>,
}

impl Pins {
    pub fn doubt(&mut self, ids: impl IntoIterator<Item = FileId>) {
        self.doubtful.extend(ids);
        self.is_stirred |= self.has_doubts();
    }

    /// Call before a node is given a further name.
    pub(super) fn note_name(&mut self, node: &Node) {
        let directory = node.place.as_ref().map(|place| place.directory);
        let pinned = directory.filter(|it| node.attributes.links > 1 && self.covered.contains(it));
        self.linked.extend(pinned.map(|directory| (node.attributes.id, directory)));
    }

    /// Why what is pinned is not being kept current.
    pub fn failure(&self) -> Option<Error> {
        self.fetch_failure.clone().or((!self.oversized.is_empty()).then_some(Error::PinsDoNotFit))
    }

    /// A review has found nothing to fetch.
    pub fn note_nothing_lacking(&mut self) {
        self.fetch_failure.take_if(|_| self.doubtful.is_empty());
    }

    pub fn has_doubts(&self) -> bool {
        !self.doubtful.is_empty()
    }

    pub fn take_is_stirred(&mut self) -> bool {
        std::mem::take(&mut self.is_stirred)
    }

    pub fn hurry(&mut self, now: Instant) {
        (self.hurried, self.is_stirred) = (Some(now), true);
    }

    pub fn is_hurried(&self, now: Instant) -> bool {
        self.hurried.is_some_and(|then| now - then < HURRY_TIME)
    }
}

pub fn pin(state: &mut State, id: FileId) -> Step<()> {
    state.tree.node(id)?;
    state.profile_mut().pins.insert(id);
    start_afresh(state);
    Ok(())
}

/// Takes away the pins on a node and beneath it. Returns the pin above it, if one still holds it.
pub fn unpin(state: &mut State, id: FileId) -> Step<Option<FileId>> {
    state.tree.node(id)?;
    let mut kept = BTreeSet::new();
    for &pin in &state.profile().pins {
        kept.extend((!state.tree.is_within(pin, id)?).then_some(pin));
    }
    state.tree.ancestry(id)?;
    state.profile_mut().pins = kept;
    start_afresh(state);
    holder(state, id)
}

pub(super) fn start_afresh(state: &mut State) {
    let pins = state.profile().pins.clone();
    state.pins = Pins::default();
    state.pins.doubt(pins);
}

/// The outermost pin that is on a node or above it.
pub fn holder(state: &State, id: FileId) -> Step<Option<FileId>> {
    let pins = &state.profile().pins;
    if pins.is_empty() {
        return Ok(None);
    }
    let outermost = |id| -> Step<_> {
        let above = state.tree.ancestry(id)?.into_iter().map(|place| place.directory);
        Ok([id].into_iter().chain(above).rfind(|it| pins.contains(it)))
    };
    match (state.tree.find(id)?.map_or(0, |node| node.attributes.links), state.pins.linked.get(&id))
    {
        (0, _) => Ok(None),
        (2.., Some(directory)) => Ok(outermost(id)?.or(outermost(*directory)?)),
        _ => outermost(id),
    }
}

/// A file has taken the name of another, which may be pinned.
pub(super) fn inherit(state: &mut State, id: FileId, former: FileId) {
    if state.profile().pins.contains(&former) {
        let is_alive = |pin: &FileId| !matches!(state.tree.find(*pin), Ok(None));
        let alive = state.profile().pins.iter().copied().filter(is_alive);
        state.profile_mut().pins = alive.chain([id]).collect();
        state.pins.doubt([id]);
    }
}

/// Settles some doubts, and adds what it finds to `lack`.
pub fn review(state: &mut State, lack: &mut Lack) -> Step<()> {
    let some = Vec::from_iter(state.pins.doubtful.iter().copied().take(MAX_REVIEWED));
    state.tree.require(some.iter().copied())?;
    for id in some {
        state.pins.oversized.remove(&id);
        if holder(state, id)?.is_none() {
            // If it comes back, what is beneath it will have to be looked at again.
            if state.pins.covered.contains(&id) {
                state.pins.covered.clear();
            }
        } else if let node @ Node { listed: false, .. } = state.tree.node(id)? {
            let mut gaps = fetches::gaps_ahead(node, 0..u64::MAX);
            if !gaps.is_empty() && node.content().size > state.tree.cache_limit_bytes() {
                state.pins.oversized.insert(id);
                gaps.clear();
            }
            lack.pieces.extend(gaps.into_iter().map(|range| Piece { file: node.origin(), range }));
            lack.directories.extend(node.is_directory().then_some(id));
        } else if !state.pins.covered.contains(&id) {
            cover(state, id)?;
        }
        state.pins.doubtful.remove(&id);
    }
    Ok(())
}

fn cover(State { tree, pins, .. }: &mut State, directory: FileId) -> Step<()> {
    let children = Vec::from_iter(tree.entries(directory)?.after(0).map(|(_, _, child)| child));
    tree.require(children.iter().copied())?;
    for &child in &children {
        if tree.find(child)?.is_some_and(|it| !it.is_directory() && it.attributes.links > 1) {
            pins.linked.insert(child, directory);
        }
    }
    pins.doubt(children);
    pins.covered.insert(directory);
    Ok(())
}

/// How much of a tree is here. It is part of `mfs status --json`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stock {
    pub files: u64,
    pub bytes: u64,
    pub missing_files: u64,
    pub missing_bytes: u64,
    /// What is beneath these is not counted.
    pub unlisted_directories: u64,
}

impl Stock {
    pub fn is_complete(&self) -> bool {
        self.missing_files + self.unlisted_directories == 0
    }
}

/// A [`Stock`] in the taking.
#[derive(Debug, Default)]
pub struct Stocktaking {
    pub stock: Stock,
    pub todo: Vec<FileId>,
    pub unlisted: Vec<FileId>,
}

impl Stocktaking {
    pub fn advance(&mut self, state: &State) -> Step<()> {
        state.tree.require(self.todo.iter().rev().take(MAX_REVIEWED).copied())?;
        for _ in 0..MAX_REVIEWED {
            let Some(&id) = self.todo.last() else { break };
            let Ok(node) = state.tree.find(id) else { break };
            let listed =
                node.filter(|node| node.listed).map(|_| state.tree.entries(id)).transpose()?;
            self.todo.pop();
            self.todo.extend(listed.iter().flat_map(|it| it.after(0)).map(|(_, _, child)| child));
            match node {
                Some(node) if node.is_directory() && !node.listed => self.unlisted.push(id),
                Some(node) if node.attributes.kind == Kind::File => {
                    let gaps = fetches::gaps(state, node.origin(), 0..u64::MAX)?;
                    self.stock.files += 1;
                    self.stock.bytes += node.content().size;
                    self.stock.missing_files += u64::from(!gaps.is_empty());
                    self.stock.missing_bytes +=
                        gaps.iter().map(|it| it.end - it.start).sum::<u64>();
                }
                _ => {}
            }
        }
        self.stock.unlisted_directories = self.unlisted.len() as u64;
        Ok(())
    }
}
