//! Applies runs of clients' logs, in as few groups as is safe.

use std::collections::HashSet;

use mfs_proto::{Announcement, ClientId, FileId, Kind, Seen, Unlinked, Update, Version};

use super::Engine;
use crate::error::Result;
use crate::records::File;
use crate::tree::{Tree, apply, conflict, debts};

/// Entries of one client's log that follow on from what has been applied.
pub(crate) struct Run {
    pub(crate) client: ClientId,
    pub(crate) read_only: bool,
    pub(crate) announcements: Vec<Announcement>,
}

pub(crate) fn announce(engine: &mut Engine, runs: Vec<Run>) -> Result<Vec<()>> {
    runs.into_iter().map(|run| apply_run(engine, run)).collect()
}

fn apply_run(engine: &mut Engine, Run { client, read_only, announcements }: Run) -> Result<()> {
    let mut fresh = HashSet::new();
    for announcement @ Announcement { sequence, update, .. } in &announcements {
        let volume = &mut engine.volume;
        if *sequence <= volume.tree.catalog.progress(client)?.applied {
            continue;
        }
        let subjects = subjects(&mut volume.tree, client, update)?;
        let mut directories = directories(&mut volume.tree, client, update, &subjects)?;
        directories.retain(|id| fresh.insert(*id));
        volume.freshen(directories)?;
        if starts_a_group(update, &subjects) {
            volume.flush()?;
        }
        if let Some(Unlinked { file, still_open: true, .. }) = unlinked(update) {
            keep_open(engine, client, *file)?;
        }
        let tree = &mut engine.volume.tree;
        apply::apply(tree, client, read_only, announcement)?;
        tree.catalog.edit_progress(client, |progress| progress.applied = *sequence)?;
    }
    Ok(())
}

fn unlinked(update: &Update) -> Option<&Unlinked> {
    match update {
        Update::Rename { replaced, .. } => replaced.as_ref(),
        Update::Remove { removed, .. } => Some(removed),
        _ => None,
    }
}

/// The existing files that an update names.
fn subjects(tree: &mut Tree, client: ClientId, update: &Update) -> Result<Vec<File>> {
    let main = match update {
        Update::Link { file, .. }
        | Update::SetAttributes { file, .. }
        | Update::SetExtended { file, .. } => Some(*file),
        Update::Rename { moved, .. } => Some(*moved),
        Update::Write { base, .. } => Some(*base),
        Update::Create { .. } | Update::Remove { .. } | Update::SetSharing { .. } => None,
    };
    let mut files = Vec::new();
    for seen in main.into_iter().chain(unlinked(update).map(|old| old.file)) {
        let id = conflict::meant(tree, client, seen)?.id;
        files.extend(tree.shown(id)?);
    }
    Ok(files)
}

/// The directories on the disk in which a direct edit would change the update's outcome.
fn directories(
    tree: &mut Tree,
    client: ClientId,
    update: &Update,
    subjects: &[File],
) -> Result<Vec<FileId>> {
    let names = subjects.iter().flat_map(|file| &file.names);
    let mut ids = Vec::from_iter(names.map(|place| place.directory));
    if unlinked(update).is_some() {
        ids.extend(subjects.iter().map(|file| file.id));
    }
    for place in update.places() {
        let seen = Seen { id: place.directory, version: Version::NONE };
        ids.push(conflict::meant(tree, client, seen)?.id);
    }
    let mut stored = Vec::new();
    for id in ids {
        let directory = tree.catalog.find(id)?.filter(File::is_directory);
        stored.extend(directory.and_then(|directory| directory.inode()).map(|_| id));
    }
    Ok(stored)
}

/// A group is redone from its start after a crash. That is harmless only if each step knows the
/// inode that it moves or removes, and no directory moves from under an earlier step's path.
fn starts_a_group(update: &Update, subjects: &[File]) -> bool {
    let is_unborn = |file: &File| file.kind != Kind::File && file.inode().is_none();
    match update {
        Update::Rename { .. } => subjects.iter().any(|file| file.is_directory() || is_unborn(file)),
        Update::Link { .. } | Update::Remove { .. } => subjects.iter().any(is_unborn),
        _ => false,
    }
}

fn keep_open(engine: &mut Engine, client: ClientId, seen: Seen) -> Result<()> {
    let volume = &mut engine.volume;
    volume.flush()?;
    if let Some(file) = volume.tree.shown(seen.id)?
        && let Some(whole) = debts::last_whole(&mut volume.tree, &file)?
        && whole.body.as_ref().is_some_and(|body| body.content.version == seen.version)
        && let Ok(Some(reader)) = volume.reader(&whole)?
    {
        engine.kept_open.keep(client, seen, reader);
    }
    Ok(())
}
