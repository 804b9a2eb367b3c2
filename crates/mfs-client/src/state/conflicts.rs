//! What the client remembers in order to settle a conflict: which copy contends for which name, and
//! the version that both sides started from.
//!
//! The server makes the copy. A conflict is over when the copy loses its name, by whatever means.

use mfs_proto::{FileId, Name, Notice, Place};
use serde::{Deserialize, Serialize};

use super::body::Cached;
use super::{Node, State, Step};
use crate::disk::Blobs;

/// Only text is merged, so only what looks like text, and is no larger than this, is kept as a base.
const MAX_BASE_BYTES: u64 = 4 << 20;
const SNIFFED_BYTES: u64 = 4 << 10;

/// Marks a conflict copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rivalry {
    /// The name that the server's side kept.
    pub original: Name,
    /// The copy's own, beside it.
    pub copy: Name,
}

/// A conflict that the user has not settled.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unsettled {
    pub path: Vec<Name>,
    pub copy: Option<Vec<Name>>,
}

pub fn list(state: &State) -> Step<Vec<Unsettled>> {
    let mut list = Vec::new();
    for &id in &state.conflict_copies {
        if let Some(rivalry) = state.tree.find(id)?.and_then(Node::rivalry) {
            let copy = state.tree.path(id)?;
            let mut path = copy.clone();
            path.last_mut().into_iter().for_each(|last| last.clone_from(&rivalry.original));
            list.push(Unsettled { path, copy: Some(copy) });
        }
    }
    for notice in &state.profile().notices {
        if let Notice::Conflict { path, copy } = notice {
            list.push(Unsettled { path: path.clone(), copy: copy.clone() });
        }
    }
    list.sort_by(|a, b| (&a.path, &a.copy).cmp(&(&b.path, &b.copy)));
    Ok(list)
}

/// Forgets the notices of conflicts at `settled`.
pub fn dismiss(state: &mut State, settled: &[Name]) -> Step<()> {
    let is_settled = |it: &Notice| matches!(it, Notice::Conflict { path, .. } if path == settled);
    state.profile_mut().notices.retain(|notice| !is_settled(notice));
    Ok(())
}

/// The bytes that the two sides of a conflict copy have in common, if they are here.
pub fn base_of(state: &mut State, copy: &[Name]) -> Step<Option<Vec<u8>>> {
    let Some(id) = find(state, copy)? else { return Ok(None) };
    Ok(state.tree.node(id)?.body.base.as_ref().and_then(|base| bytes_of(base, &mut state.blobs)))
}

/// Turns each notice of a conflict copy into a mark on that copy, once the copy is in the cache.
pub fn mark_copies(state: &mut State) -> Step<()> {
    for notice in state.profile().notices.clone() {
        if let Notice::Conflict { path, copy: Some(copy) } = &notice
            && let (Some((original, here)), Some((name, there))) =
                (path.split_last(), copy.split_last())
            && here == there
            && let Some(id) = find(state, copy)?
        {
            // A save in place left its base with the file that kept the name.
            if let Some(kept) = find(state, path)?
                && state.tree.node(id)?.body.base.is_none()
            {
                let base = state.tree.node(kept)?.body.base.clone();
                adopt_base(state, id, base)?;
            }
            let rivalry = Rivalry { original: original.clone(), copy: name.clone() };
            state.tree.node_mut(id)?.rivalry = Some(rivalry);
            state.conflict_copies.insert(id);
            state.profile_mut().notices.retain(|other| *other != notice);
        }
    }
    Ok(())
}

/// A rename over a file is a save of that file, and a rename to a free name may be the start of one.
pub(super) fn note_rename(
    state: &mut State,
    id: FileId,
    from: &Place,
    replaced: Option<FileId>,
) -> Step<()> {
    let base = next_base(state, replaced.unwrap_or(id))?;
    if replaced.is_some() {
        return adopt_base(state, id, base);
    }
    state.tree.node_mut(id)?.body.base = base;
    state.moved_aside = Some((from.clone(), id));
    Ok(())
}

/// `id` is a save of `former`, which has been moved aside.
pub(super) fn inherit_base(state: &mut State, id: FileId, former: FileId) -> Step<()> {
    match state.tree.node(former) {
        Ok(former) => adopt_base(state, id, former.body.base.clone()),
        Err(_) => Ok(()),
    }
}

/// The base for a save that replaces what `id` holds now.
///
/// An older ancestor only makes a merge harder, but one that the other side never had makes it
/// wrong. So the base moves on only when the server has confirmed all that we did to the file.
pub(super) fn next_base(state: &mut State, id: FileId) -> Step<Option<Cached>> {
    let node = state.tree.node(id)?;
    if node.attributes.pending || state.log.mentions(id) {
        return Ok(node.body.base.clone());
    }
    let is_text = |cached: &&Cached| {
        let start = 0..cached.content.size.min(SNIFFED_BYTES);
        let start = cached.layout.read(start, |blob, at, to| state.blobs.read(blob, at, to));
        start.is_ok_and(|start| !start.contains(&0))
    };
    let current = node.body.cached.as_ref().filter(|cached| {
        cached.content.version == node.seen().version
            && cached.content.size <= MAX_BASE_BYTES
            && cached.is_whole()
    });
    Ok(current.filter(is_text).cloned())
}

/// Gives `id` its own copy of another file's base. A full disk costs only the chance to merge.
fn adopt_base(state: &mut State, id: FileId, base: Option<Cached>) -> Step<()> {
    let body = &mut state.tree.node_mut(id)?.body;
    body.base = base.and_then(|base| {
        let bytes = bytes_of(&base, &mut state.blobs)?;
        state.blobs.has_room_for(bytes.len()).ok().filter(|has_room| *has_room)?;
        body.store_whole(&mut state.blobs, base.content, &bytes).ok()
    });
    Ok(())
}

fn bytes_of(cached: &Cached, blobs: &mut Blobs) -> Option<Vec<u8>> {
    cached.layout.read(0..cached.content.size, |blob, at, to| blobs.read(blob, at, to)).ok()
}

/// The file at a path, as far as the cache knows.
fn find(state: &State, path: &[Name]) -> Step<Option<FileId>> {
    let mut id = FileId::ROOT;
    for name in path {
        if !state.tree.node(id)?.listed {
            return Ok(None);
        }
        match state.tree.lookup(&Place { directory: id, name: name.clone() })? {
            Some(node) => id = node.attributes.id,
            None => return Ok(None),
        }
    }
    Ok(Some(id))
}
