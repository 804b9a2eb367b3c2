//! Files and trees that are kept whole and current, for use offline.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use mfs_proto::{FileId, Kind, Piece};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{State, Step, fetches};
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
    hurried: Option<Instant>,
    pub failure: Option<Error>,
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

pub fn pin(state: &mut State, id: FileId) {
    state.profile_mut().pins.insert(id);
    start_afresh(state);
}

/// Takes away the pins on a node and beneath it. Returns the pin above it, if one still holds it.
pub fn unpin(state: &mut State, id: FileId) -> Step<Option<FileId>> {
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
    if pins.is_empty() || !state.tree.find(id)?.is_some_and(|node| node.is_named()) {
        return Ok(None);
    }
    let above = state.tree.ancestry(id)?.into_iter().map(|place| place.directory);
    Ok([id].into_iter().chain(above).rfind(|it| pins.contains(it)))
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
        if holder(state, id)?.is_none() {
            // If it comes back, what is beneath it will have to be looked at again.
            if state.pins.covered.contains(&id) {
                state.pins.covered.clear();
            }
        } else if let node @ super::Node { listed: false, .. } = state.tree.node(id)? {
            let gaps = fetches::gaps_ahead(node, 0..u64::MAX);
            lack.pieces.extend(gaps.into_iter().map(|range| Piece { file: node.seen(), range }));
            lack.directories.extend(node.is_directory().then_some(id));
        } else if !state.pins.covered.contains(&id) {
            state.pins.doubt(state.tree.entries(id)?.after(0).map(|(_, _, child)| child));
            state.pins.covered.insert(id);
        }
        state.pins.doubtful.remove(&id);
    }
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
                    let gaps = fetches::gaps(state, node.seen(), 0..u64::MAX)?;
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
