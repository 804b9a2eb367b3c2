//! Operations on the bytes of regular files.

use std::ops::Range;

use mfs_proto::limits::MAX_FILE_BYTES;
use mfs_proto::{Content, FileId, Kind, Timestamp, Version};
use rustix::io::Errno;

use super::drafts::{FOLLOWING_TIME, QUIET_TIME};
use super::names::NewAttributes;
use super::{Layout, Need, Node, Stale, State, Step, Tree, names, saves, sharing, snapshots};

/// The first write to a file up to this size checks all of it, which takes a few milliseconds.
const MAX_CHECKED_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Write, starting from nothing. The old bytes are not fetched.
    Overwrite,
}

/// Where a write goes.
#[derive(Clone, Copy, Debug)]
pub enum Position {
    At(u64),
    /// The kernel expects the end to be where it last heard, which may be out of date.
    End {
        expected: u64,
    },
}

pub fn open(state: &mut State, id: FileId, access: Access) -> Step<()> {
    regular(&state.tree, id)?;
    if access != Access::Read {
        state.tree.ancestry(id)?;
    }
    match access {
        Access::Read => state.last_read = Some(id),
        Access::Write => state.check_writable()?,
        Access::Overwrite => truncate(state, id, 0)?,
    }
    state.tree.note_use(id)?;
    let node = state.tree.node_mut_unrecorded(id)?;
    node.opens += 1;
    node.writers += u32::from(access != Access::Read);
    Ok(())
}

/// Opens a file that has just been made. It gets a version even if nothing is written.
pub(super) fn open_new(state: &mut State, id: FileId) -> Step<()> {
    let node = state.tree.node_mut(id)?;
    node.body.draft_from(node.attributes.content);
    (node.opens, node.writers, node.is_being_written) = (1, 1, true);
    state.drafts.note_write(id);
    Ok(())
}

/// A descriptor was closed. That is not the end of a save: a shell's `> doc` closes one before the
/// first write. So this only has the draft survive a crash.
pub fn flush(state: &mut State, id: FileId) -> Step<()> {
    if state.tree.node(id)?.body.draft.is_some()
        && let Some(draft) = &mut state.tree.node_mut(id)?.body.draft
    {
        draft.flushed = true;
    }
    Ok(())
}

/// Whether all that has been closed is the emptying of a file that had a version.
pub fn is_emptied(state: &State, id: FileId) -> Step<bool> {
    let draft = state.tree.find(id)?.and_then(|node| node.body.draft.as_ref());
    Ok(draft.is_some_and(|it| {
        it.flushed && it.content.size == 0 && it.content.version != Version::NONE
    }))
}

/// An emptied file that is written or stays open was a shell's `> doc`, and not a save. A crash
/// must leave the old document.
pub fn unflush_if_emptied(state: &mut State, id: FileId) -> Step<()> {
    if is_emptied(state, id)?
        && let Some(draft) = &mut state.tree.node_mut(id)?.body.draft
    {
        draft.flushed = false;
    }
    Ok(())
}

/// The last descriptor and mapping of one `open` have gone.
pub fn release(state: &mut State, id: FileId, access: Access) -> Step<()> {
    let node = state.tree.node_mut_unrecorded(id)?;
    node.opens = node.opens.saturating_sub(1);
    node.writers = node.writers.saturating_sub(u32::from(access != Access::Read));
    let (is_closed, is_written) = (node.opens == 0, node.writers == 0);
    let (is_named, is_patched) = (node.is_named(), node.body.is_patched());
    if is_written && node.is_being_written {
        saves::publish(state, id)?;
    }
    // Now it can lose its snapshot, be deleted, or be evicted. Recording it sets that going.
    if is_patched {
        state.tree.node_mut(id)?;
    }
    if is_closed && (!is_named || state.tree.cache_bytes() > state.tree.cache_limit_bytes()) {
        state.tree.node_mut(id)?.body.draft = None;
        state.drafts.remove(id);
    }
    Ok(())
}

pub fn read(state: &mut State, id: FileId, offset: u64, length: u32) -> Step<Vec<u8>> {
    let node = regular(&state.tree, id)?;
    let range = clip(offset..offset.saturating_add(length.into()), node.content());
    let Some(layout) = present(node, range.clone())? else { return Ok(Vec::new()) };
    let mut read = |layout: &Layout| {
        layout.read(range.clone(), |blob, at, buffer| state.blobs.read(blob, at, buffer))
    };
    match read(layout) {
        Ok(bytes) => {
            state.prefetch.note_use(id, bytes.len() as u64);
            Ok(bytes)
        }
        Err(error) if layout.basis.is_some() && read(&layout.changes()).is_ok() => {
            tracing::warn!(file = %id, %error, "fetching a damaged cache file again");
            let file = node.origin();
            state.tree.node_mut(id)?.body.forget_unchanged();
            Err(Need::Bytes(file, range).into())
        }
        Err(error) if node.body.has_unsent_work() => Err(error.into()),
        Err(error) => {
            tracing::warn!(file = %id, %error, "fetching a damaged cache file again");
            let file = node.seen();
            state.tree.node_mut(id)?.body.evict();
            Err(Need::Bytes(file, range).into())
        }
    }
}

pub fn write(state: &mut State, id: FileId, at: Position, bytes: &[u8]) -> Step<()> {
    let (offset, expected) = match at {
        Position::At(offset) => (offset, offset),
        Position::End { expected } => (state.tree.node(id)?.content().size, expected),
    };
    if offset.saturating_add(bytes.len() as u64) > MAX_FILE_BYTES {
        return Err(Errno::FBIG.into());
    }
    state.check_room(bytes.len())?;
    let now = start_change(state, id, u64::MAX)?;
    if matches!(at, Position::End { .. }) {
        let is_unsaved = state.tree.node(id)?.attributes.content.version == Version::NONE;
        let may_be_followed = is_unsaved || sharing::status(state, id)?.is_shared();
        state.drafts.note_append(id, if may_be_followed { FOLLOWING_TIME } else { QUIET_TIME });
    } else {
        state.drafts.note_write(id);
    }
    unflush_if_emptied(state, id)?;
    state.stale.extend((offset != expected).then_some(Stale::Content(id)));
    if state.tree.node(id)?.body.next_write_adds_blob()
        && let Some(draft) = &mut state.tree.node_mut(id)?.body.draft
    {
        draft.source = state.last_read.filter(|source| *source != id);
    }
    Ok(state.tree.node_mut_unrecorded(id)?.body.write(&mut state.blobs, offset, bytes, now)?)
}

pub(super) fn truncate(state: &mut State, id: FileId, size: u64) -> Step<()> {
    if size > MAX_FILE_BYTES {
        return Err(Errno::FBIG.into());
    }
    let node = regular(&state.tree, id)?;
    // A lock file is emptied by all who open it, and a version from each would conflict.
    if (size, node.content().size) == (0, 0)
        && node.body.draft.is_none()
        && !node.attributes.pending
    {
        let new = NewAttributes { modified: Some(Timestamp::now()), ..NewAttributes::default() };
        return names::set_attributes(state, id, new).map(drop);
    }
    let now = start_change(state, id, size)?;
    state.drafts.note_write(id);
    if let Some(draft) = &mut state.tree.node_mut(id)?.body.draft {
        draft.resize(size, now);
    }
    Ok(())
}

/// Makes sure of a draft that keeps the first `kept` bytes. Returns the time of the change.
fn start_change(state: &mut State, id: FileId, kept: u64) -> Step<Timestamp> {
    state.check_writable()?;
    if !state.locks.may_write(id) {
        return Err(Need::Pen(id).into());
    }
    let node = regular(&state.tree, id)?;
    let (base, is_rewritten) = (node.content(), kept == 0);
    let (kept, has_draft) = (clip(0..kept, base), node.body.draft.is_some());
    if node.snapshot().is_some() && !is_rewritten {
        snapshots::make_room_for_change(state, id)?;
    } else if let Some(missing) = first_missing(node, kept.clone()) {
        return Err(Need::Base(node.seen(), missing).into());
    } else if !node.is_being_written && kept.end <= MAX_CHECKED_BYTES {
        // Once a save is built on damaged bytes, they can no longer be fetched again.
        read(state, id, 0, kept.end as u32)?;
    }
    let now = Timestamp::now();
    let node = state.tree.node_mut_unrecorded(id)?;
    if is_rewritten {
        state.drafts.amended.remove(&id);
    } else if !has_draft {
        state.drafts.amended.insert(id);
    }
    node.is_being_written = true;
    node.body.draft_from(base);
    node.attributes.changed = now;
    Ok(now)
}

pub(super) fn regular(tree: &Tree, id: FileId) -> Step<&Node> {
    let node = tree.node(id)?;
    match node.attributes.kind {
        Kind::File => Ok(node),
        Kind::Directory => Err(Errno::ISDIR.into()),
        Kind::Symlink(_) => Err(Errno::INVAL.into()),
    }
}

pub(super) fn clip(range: Range<u64>, content: Content) -> Range<u64> {
    range.start.min(content.size)..range.end.min(content.size)
}

/// The layout that has all of `range`, unless that is empty.
pub(super) fn present(node: &Node, range: Range<u64>) -> Step<Option<&Layout>> {
    match first_missing(node, range.clone()) {
        Some(missing) => Err(Need::Bytes(node.origin(), missing).into()),
        None => Ok(node.layout().filter(|_| !range.is_empty())),
    }
}

/// `range` from its first missing byte on.
fn first_missing(node: &Node, range: Range<u64>) -> Option<Range<u64>> {
    let gap = node.layout().map_or(Some(range.clone()), |layout| layout.gaps(&range).next());
    gap.filter(|gap| !gap.is_empty()).map(|gap| gap.start..range.end)
}
