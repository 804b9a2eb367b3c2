//! What is missing of a file, which version to show meanwhile, and where fetched bytes go.

use std::ops::Range;

use mfs_proto::{Content, FileId, Kind, Seen, Version};

use super::files::{Access, clip, present, regular};
use super::read_ahead::Advice;
use super::{Cached, Layout, Need, Node, Stale, State, Step, Stop, Window, pins};
use crate::error::Error;

/// A file that is larger than the cache keeps this part of it, and gives that up a blob at a time.
const WINDOW_SHARE: u64 = 2;
const BLOB_SHARE: u64 = 8;
const MIN_BLOB_BYTES: u64 = 1 << 20;

/// The version to fetch, if some of what programs see is not here.
pub fn missing(state: &State, id: FileId) -> Step<Option<Seen>> {
    let node = state.tree.node(id)?;
    let is_file = node.attributes.kind == Kind::File;
    Ok((is_file && present(node, 0..node.content().size).is_err()).then(|| node.origin()))
}

/// Notes a read of a file that is not all here, and says what to fetch for it.
pub fn advise(
    state: &mut State,
    id: FileId,
    read: Range<u64>,
    window: Window,
) -> Step<Option<(Seen, Advice)>> {
    let Some(file) = missing(state, id)? else { return Ok(None) };
    Ok(Some((file, state.tree.node_mut_unrecorded(id)?.read_ahead.advise(read, window))))
}

/// The parts of `range` that are still to be fetched. None, if `file` is not the version to fetch.
pub fn gaps(state: &State, file: Seen, range: Range<u64>) -> Step<Vec<Range<u64>>> {
    let node = state.tree.node(file.id)?;
    Ok(if node.origin() == file { gaps_in(node, range) } else { Vec::new() })
}

/// The same for a fetch that no program waits for, which leaves alone what is still uploading.
pub(super) fn gaps_ahead(node: &Node, range: Range<u64>) -> Vec<Range<u64>> {
    let is_on_server = !node.attributes.pending || node.snapshot().is_some();
    let is_at_hand = node.attributes.kind == Kind::File && node.is_named() && is_on_server;
    if is_at_hand { gaps_in(node, range) } else { Vec::new() }
}

fn gaps_in(node: &Node, range: Range<u64>) -> Vec<Range<u64>> {
    let (content, nothing) = (node.content(), Layout::default());
    let range = clip(range, content);
    if range.is_empty() {
        return Vec::new();
    }
    node.layout().unwrap_or(&nothing).gaps(&range).collect()
}

/// Stores a range that was fetched, if it is still wanted.
pub fn fill(state: &mut State, file: Seen, offset: u64, bytes: &[u8]) -> Step<()> {
    let gaps = gaps(state, file, offset..offset + bytes.len() as u64)?;
    if gaps.is_empty() {
        return Ok(());
    }
    state.check_room(bytes.len())?;
    let limit_bytes = state.tree.cache_limit_bytes();
    let node = state.tree.node_mut_unrecorded(file.id)?;
    let (content, blob_bytes) = (node.content(), (limit_bytes / BLOB_SHARE).max(MIN_BLOB_BYTES));
    // Only the gaps, since a write may have come between them meanwhile.
    let filled = gaps.into_iter().try_for_each(|gap| {
        let bytes = &bytes[(gap.start - offset) as usize..(gap.end - offset) as usize];
        node.body.fill(&mut state.blobs, content, (gap.start, bytes), blob_bytes)
    });
    // A write may need all of its base, and a file with no name may not be had again.
    if content.size > limit_bytes && node.writers == 0 && node.is_named() {
        node.body.shed_down_to((limit_bytes / WINDOW_SHARE).max(2 * MIN_BLOB_BYTES));
    }
    if filled.is_err() || node.body.take_is_record_due() {
        state.tree.node_mut(file.id)?;
    }
    Ok(filled?)
}

pub fn fill_hole(state: &mut State, file: Seen, range: Range<u64>) -> Step<()> {
    for gap in gaps(state, file, range)? {
        let node = state.tree.node_mut(file.id)?;
        node.body.fill_with_zeros(node.content(), gap);
    }
    Ok(())
}

/// The size of `file`, and an older version that is all here and may have much of it.
pub fn forerunner(state: &State, file: Seen) -> Option<(u64, &Cached)> {
    let node = state.tree.node(file.id).ok().filter(|node| node.seen() == file)?;
    let older = node.body.last_whole().filter(|it| it.content.version != file.version)?;
    Some((node.content().size, older))
}

/// `file`, if all of it is here.
pub fn whole(state: &State, file: Seen) -> Option<&Cached> {
    let whole = state.tree.node(file.id).ok()?.body.last_whole();
    whole.filter(|whole| whole.content.version == file.version)
}

/// The bytes held of `file` have turned out wrong.
pub fn disavow(state: &mut State, file: Seen) -> Step<()> {
    if whole(state, file).is_some() {
        state.tree.node_mut(file.id)?.body.evict();
        state.stale.push(Stale::Content(file.id));
    }
    Ok(())
}

/// Another client has saved by giving a name to a new file. What is here of the one that had the
/// name is its last whole version, and the base of a delta.
pub(super) fn succeed(state: &mut State, id: FileId, former: FileId) -> Step<()> {
    let older = state.tree.node(former).ok().and_then(|node| node.body.last_whole()).cloned();
    let node = state.tree.node(id)?;
    let is_blank = node.attributes.kind == Kind::File && node.body.cached.is_none();
    if let Some(older) = older.filter(|_| is_blank && !node.is_in_use()) {
        // A failure costs only a longer fetch.
        _ = state.tree.node_mut(id)?.body.borrow(&mut state.blobs, &older);
    }
    Ok(())
}

/// A version that is not all here, and which may turn out not to be had.
#[derive(Debug)]
pub struct Doubt {
    pub file: Seen,
    /// From its first missing byte on.
    pub missing: Range<u64>,
    /// An older version that is all here.
    pub fallback: Option<Content>,
    /// The server is known to have it, and only the link is in question.
    pub is_confirmed: bool,
}

/// Which version an open gives must be decided before the kernel is told its size.
pub fn doubt(state: &State, id: FileId, access: Access) -> Step<Option<Doubt>> {
    let node = regular(&state.tree, id)?;
    if node.snapshot().is_some() {
        return Ok(None);
    }
    let (file, size) = (node.seen(), node.content().size);
    let is_pending = node.attributes.pending && node.stand_in.is_none();
    let is_confirmed = !is_pending && node.body.layout_of(file.version).is_some();
    let fallback = node.body.last_whole().map(|whole| whole.content);
    let missing = match present(node, 0..size) {
        _ if file.version == Version::NONE && node.body.draft.is_none() => 0..0,
        Err(Stop::Need(Need::Bytes(_, missing))) => missing,
        _ => return Ok(None),
    };
    // `touch` opens for writing, and needs no bytes.
    let is_in_doubt = fallback.is_some() || is_pending || access == Access::Read && !is_confirmed;
    Ok(is_in_doubt.then_some(Doubt { file, missing, fallback, is_confirmed }))
}

/// Whether an older version may be shown in place of `file`. It may not under a lock, nor to a
/// program that may have read some of the newer one.
pub fn may_fall_back(state: &State, file: Seen) -> Step<bool> {
    let node = state.tree.node(file.id)?;
    let may_be_read = node.opens > 0 && node.body.layout_of(file.version).is_some();
    Ok(!may_be_read && !state.locks.is_locked(file.id) && !state.locks.has_contended_lock())
}

/// Gives a file that has lost its name, and that one program is just opening, another's bytes.
pub fn impersonate(state: &mut State, id: FileId, content: Content, bytes: &[u8]) -> Step<()> {
    state.check_room(bytes.len())?;
    let node = state.tree.node_mut(id)?;
    if node.is_named() || node.opens > 1 || node.body.has_unsent_work() {
        return Err(Error::Gone.into());
    }
    let content = Content { size: bytes.len() as u64, ..content };
    let cached = node.body.store_whole(&mut state.blobs, content, bytes)?;
    node.body.advance(cached);
    (node.attributes.content, node.attributes.pending, node.stand_in) = (content, false, None);
    state.stale.push(Stale::Content(id));
    Ok(())
}

/// Drops a file's cached bytes, unless they are open, unsent or pinned. Returns whether the file has
/// left its place in the order of eviction.
pub fn evict(state: &mut State, id: FileId) -> Step<bool> {
    let is_idle =
        |node: &Node| !node.is_in_use() && node.rivalry().is_none() && node.body.disk_bytes() > 0;
    if !state.tree.find(id)?.is_some_and(is_idle) {
        return Ok(false);
    }
    if pins::holder(state, id)?.is_some() {
        return state.tree.note_use(id);
    }
    state.tree.node_mut(id)?.body.evict();
    Ok(true)
}
