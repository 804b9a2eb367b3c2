//! Changing a file that is not all here: which snapshots the server keeps for that, and for how long.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use mfs_proto::limits::MAX_SNAPSHOTS;
use mfs_proto::{FileId, Patch, Seen, SnapshotId};

use super::files::present;
use super::layout::Basis;
use super::{State, Step, Tree, fetches};

/// The server copies a file about this many times as fast as a weak link carries it.
const COPY_SPEEDUP: u64 = 64;

#[derive(Debug, Default)]
pub struct Snapshots {
    /// Those that the server has, or may have.
    on_server: BTreeSet<SnapshotId>,
    /// Those that have been asked for, and may yet be built on.
    awaited: BTreeSet<SnapshotId>,
    in_use: HashMap<FileId, BTreeSet<SnapshotId>>,
}

impl Snapshots {
    /// A crash can come between asking for a snapshot and using it, so only the server knows them all.
    pub fn note_listed(&mut self, on_server: Vec<SnapshotId>) {
        self.on_server.extend(on_server.into_iter().take(2 * MAX_SNAPSHOTS));
    }

    /// Call before asking for one.
    pub fn reserve(&mut self) -> SnapshotId {
        let id = SnapshotId::fresh();
        self.on_server.insert(id);
        self.awaited.insert(id);
        id
    }

    pub fn stop_awaiting(&mut self, id: SnapshotId) {
        self.awaited.remove(&id);
    }

    /// Those that nothing will ever build on again, once that is durable.
    pub fn unneeded(&self) -> impl Iterator<Item = SnapshotId> {
        let is_used = |id: &SnapshotId| self.in_use.values().any(|ids| ids.contains(id));
        self.on_server.difference(&self.awaited).copied().filter(move |id| !is_used(id))
    }

    pub fn note_discarded(&mut self, id: SnapshotId) {
        self.on_server.remove(&id);
    }

    /// Call when a node has changed.
    pub(super) fn review(&mut self, tree: &Tree, id: FileId) {
        let node = tree.find(id).ok().flatten();
        match BTreeSet::from_iter(node.into_iter().flat_map(|node| node.body.snapshots())) {
            ids if ids.is_empty() => self.in_use.remove(&id),
            ids => self.in_use.insert(id, ids),
        };
    }
}

/// Whether a change that lacks some of `range` is better served by a snapshot than by a fetch.
/// `quick_bytes` can be fetched in the time that it takes to ask.
pub fn pays(state: &State, file: Seen, range: Range<u64>, quick_bytes: u64) -> Step<bool> {
    let gaps = fetches::gaps(state, file, range)?;
    let missing_bytes: u64 = gaps.iter().map(|gap| gap.end - gap.start).sum();
    let copied_bytes = state.tree.node(file.id)?.content().size;
    // With an older version here, the fetch is of a delta.
    Ok(missing_bytes > quick_bytes.max(copied_bytes / COPY_SPEEDUP)
        && fetches::forerunner(state, file).is_none())
}

/// The server has taken a snapshot of `file`, which is of use if that is still to be changed.
pub fn adopt(state: &mut State, file: Seen, snapshot: SnapshotId) -> Step<()> {
    let node = state.tree.node(file.id)?;
    let body = &node.body;
    if node.seen() == file
        && node.snapshot().is_none()
        && body.draft.is_none()
        && body.last_whole().is_none()
    {
        let node = state.tree.node_mut(file.id)?;
        node.body.rest_on(snapshot, node.content());
    }
    Ok(())
}

/// The snapshot from which the gaps in `file` are to be fetched.
pub fn behind(state: &State, file: Seen) -> Option<SnapshotId> {
    state.tree.node(file.id).ok().filter(|node| node.origin() == file)?.snapshot()
}

/// A change may split an unchanged range in two. If there are as many as a patch can have, the
/// shortest is fetched and counts as changed.
pub(super) fn make_room_for_change(state: &mut State, id: FileId) -> Step<()> {
    let node = state.tree.node(id)?;
    if let Some(Basis { unchanged, .. }) = node.basis()
        && unchanged.len() >= Patch::MAX_RANGES
        && let Some(shortest) = unchanged.iter().min_by_key(|it| it.end - it.start).cloned()
    {
        present(node, shortest.clone())?;
        let node = state.tree.node_mut_unrecorded(id)?;
        node.body.count_as_changed(node.content(), shortest);
    }
    Ok(())
}
