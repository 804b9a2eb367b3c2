//! The life of a save: a draft is cut into a version, which is superseded, cancelled or settled.

use std::sync::Arc;

use mfs_proto::{Content, FileId, Mode, Name, Seen, Sequence, Update, Version};
use tokio::time::Instant;

use super::body::{Cached, Unsent};
use super::{Layout, Node, State, Step, conflicts, feed, names, sharing};
use crate::error::Error;

/// Makes a file's draft, if it has one, a version: announced, and queued for upload.
pub fn cut(state: &mut State, id: FileId) -> Step<()> {
    state.drafts.remove(id);
    let node = state.tree.node(id)?;
    if node.body.draft.is_none() || node.removed_here {
        return Ok(());
    }
    let at = node.place.clone().ok_or(Error::Gone)?;
    let merge_base = conflicts::next_base(state, id)?;
    let node = state.tree.node_mut(id)?;
    let Some(draft) = node.body.draft.take() else { return Ok(()) };
    node.body.base = merge_base;
    let base = Seen { id, version: draft.content.version };
    let content = Content { version: Version::fresh(), ..draft.content };
    let update = Update::Write { base, content, at, mode: node.attributes.mode };
    let sequence = state.log.append(node.attributes.changed, update);
    (node.attributes.content, node.attributes.pending, node.stand_in) = (content, true, None);

    let (mut base, mut inherited) = (base.version, draft.inherited);
    if state.uploads.add(id, content.version, content.size, sequence, base)
        && let Some(superseded) = take_unsent(node, base)
    {
        (base, inherited) = (superseded.base, superseded.inherited);
    }
    let layout = Arc::new(draft.layout.clone());
    state.uploads.spare(content.version, &layout);
    node.body.unsent.push(Unsent {
        content,
        layout,
        base,
        inherited,
        source: draft.source,
        sequence,
    });
    node.body.advance(Cached { content, layout: draft.layout });
    sharing::note_update(state, id)
}

/// Cuts a file's draft, and lets it show other clients' versions although it stays open.
pub fn publish(state: &mut State, id: FileId) -> Step<()> {
    cut(state, id)?;
    state.drafts.amended.remove(&id);
    state.tree.node_mut_unrecorded(id)?.is_being_written = false;
    feed::withdraw_stand_in(state, id)
}

/// A lock is passing to another client, and may guard other files than its own.
pub fn publish_amended(state: &mut State) -> Step<()> {
    for id in state.drafts.amended.clone() {
        if !state.locks.is_locked(id) {
            publish(state, id)?;
        }
    }
    Ok(())
}

pub fn cut_due(state: &mut State, now: Instant) -> Step<()> {
    state.drafts.due_by(now).into_iter().try_for_each(|id| cut(state, id))
}

pub fn cut_all(state: &mut State) -> Step<()> {
    state.drafts.files().into_iter().try_for_each(|id| cut(state, id))
}

/// Cuts the drafts that a `close` has returned for.
pub fn cut_flushed(state: &mut State) -> Step<()> {
    for id in state.drafts.files() {
        if state.tree.node(id)?.body.draft.as_ref().is_some_and(|draft| draft.flushed) {
            cut(state, id)?;
        }
    }
    Ok(())
}

/// Drops the uploads of a removed version and its ancestors. Any others of the same file belong to
/// conflict copies, and go on.
pub(super) fn cancel(state: &mut State, file: Seen) -> Step<()> {
    let node = state.tree.node_mut(file.id)?;
    let mut version = file.version;
    while let Some(unsent) = take_unsent(node, version) {
        state.uploads.remove(version);
        version = unsent.base;
    }
    Ok(())
}

/// The server needs no more of this version.
pub fn settle(state: &mut State, version: Version) -> Step<()> {
    if let Some(id) = state.uploads.settle(version, Instant::now()) {
        take_unsent(state.tree.node_mut(id)?, version);
    }
    Ok(())
}

/// Whether the server has applied the log that far, and taken or refused the file's saves in it.
pub fn is_delivered(state: &State, id: FileId, through: Sequence) -> bool {
    let mut unsent = state.tree.node(id).into_iter().flat_map(|node| &node.body.unsent);
    state.log.is_retired(through)
        && !unsent.any(|unsent| state.uploads.is_sending(unsent.content.version, through))
}

/// Queues the uploads that the last mount left.
pub(super) fn resume_uploads(state: &mut State, nodes: &[Node]) {
    let mut unsent: Vec<(FileId, &Unsent)> = (nodes.iter())
        .flat_map(|node| node.body.unsent.iter().map(|unsent| (node.attributes.id, unsent)))
        .collect();
    unsent.sort_by_key(|(_, unsent)| unsent.sequence);
    for (id, Unsent { content, layout, sequence, .. }) in unsent {
        state.uploads.add(id, content.version, content.size, *sequence, Version::NONE);
        state.uploads.spare(content.version, layout);
    }
}

/// Deals with a file that was open when the last mount ended. What had been closed is saved, and
/// what had not is undone, so that half a document never replaces a whole one.
pub fn recover_draft(state: &mut State, id: FileId) -> Step<()> {
    let node = state.tree.node(id)?;
    let Some(draft) = node.body.draft.as_ref().filter(|_| !node.removed_here) else {
        state.tree.node_mut(id)?.body.draft = None;
        return Ok(());
    };
    if draft.flushed {
        return cut(state, id);
    }
    let never_saved = node.attributes.content.version == Version::NONE && node.is_named();
    if let Some(at) = node.place.clone().filter(|_| never_saved)
        && state.tree.lookup(&at)?.is_some_and(|named| named.attributes.id == id)
    {
        names::remove(state, &at, false)?;
    }
    state.tree.node_mut(id)?.body.draft = None;
    Ok(())
}

/// A saved version that the server does not have.
#[derive(Debug)]
pub struct UnsentFile {
    pub path: Vec<Name>,
    pub mode: Mode,
    pub content: Content,
    pub layout: Arc<Layout>,
}

/// Each file's newest first, and without those that a later one is based on.
pub fn unsent_files(state: &State) -> Step<Vec<UnsentFile>> {
    let mut files = Vec::new();
    for id in state.uploads.files() {
        let (node, path) = (state.tree.node(id)?, state.tree.path(id)?);
        let unsent = &node.body.unsent;
        for Unsent { content, layout: saved, .. } in unsent.iter().rev() {
            if unsent.iter().all(|later| later.base != content.version) {
                // More of a patch may have been fetched since it was saved.
                let layout = node.body.layout_of(content.version).filter(|it| it.basis.is_some());
                let layout = Arc::new(layout.unwrap_or(saved).clone());
                let (path, mode) = (path.clone(), node.attributes.mode);
                // The newest may have been given another time since.
                let shown = Some(node.content()).filter(|it| it.version == content.version);
                files.push(UnsentFile { path, mode, content: shown.unwrap_or(*content), layout });
            }
        }
    }
    Ok(files)
}

fn take_unsent(node: &mut Node, version: Version) -> Option<Unsent> {
    let unsent = &mut node.body.unsent;
    let index = unsent.iter().position(|unsent| unsent.content.version == version)?;
    Some(unsent.remove(index))
}
