//! Clears a revoked client's marks, so that clients see what the disk holds.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use mfs_proto::{
    Announcement, ClientId, Place, Seen, Sequence, Timestamp, Unlinked, Update, Version,
};

use super::{Tree, conflict, debts, layout};
use crate::error::Result;
use crate::records::{Debt, File, Hold};

/// Gives the announcements that would put the marks back, should the client be invited again.
pub(crate) fn clear_marks(tree: &mut Tree, client: ClientId) -> Result<Vec<Announcement>> {
    let mut pending = BTreeSet::from_iter(tree.catalog.unsaved_files(client)?);
    pending.extend(tree.catalog.debts(client, u32::MAX)?.iter().map(|debt| debt.file));
    let (mut writes, mut renames) = (Vec::new(), Vec::new());
    for id in pending {
        let before = tree.file(id)?;
        let owed = Vec::from_iter(before.owed.iter().copied().filter(|owed| owed.client == client));
        let debts: Result<Vec<_>> = owed.iter().map(|owed| tree.catalog.debt(*owed)).collect();
        let debts = Vec::from_iter(debts?.into_iter().flatten());
        tree.edit(id, |file| file.unsaved_by = None)?;
        debts::cancel(tree, id, &owed)?;
        // Otherwise someone who had seen these versions has replaced them.
        if before.writer() == Some(client) {
            redo(tree, &before, &debts, &mut writes, &mut renames)?;
        }
    }
    let removals = show_ghosts(tree, client)?;
    Ok([writes, removals, renames].concat())
}

/// A name that the file has lost is won back by a rename, which says what it expects to replace.
fn redo(
    tree: &mut Tree,
    before: &File,
    debts: &[Debt],
    writes: &mut Vec<Announcement>,
    renames: &mut Vec<Announcement>,
) -> Result<()> {
    let (after, mode) = (tree.file(before.id)?, before.mode);
    let last = debts.last().map_or(Sequence(1), |debt| debt.sequence);
    let announce = |sequence, update| Announcement { sequence, time: before.changed, update };
    let scratch = |beside: &Place| Place {
        directory: beside.directory,
        name: layout::scratch_name(Version::fresh().0),
    };
    let Some(first) = before.names.first() else { return Ok(()) };
    let mut revived_at = after.names.is_empty().then(|| scratch(first));
    let at = revived_at.as_ref().or(after.names.first()).unwrap_or(first).clone();

    let mut file = after.seen();
    if debts.is_empty() {
        let (at, kind) = (at.clone(), after.kind.clone());
        let create = Update::Create { at, id: file.id, kind, mode, exclusive: false };
        writes.push(announce(last, create));
    }
    for debt in debts {
        let content = debts::whole_content(before, debt);
        let write = Update::Write { base: file, content, at: at.clone(), mode };
        writes.push(announce(debt.sequence, write));
        file.version = content.version;
    }
    for to in before.names.iter().filter(|name| !after.names.contains(name)) {
        let from = revived_at.take().unwrap_or_else(|| {
            let at = scratch(to);
            renames.push(announce(last, Update::Link { at: at.clone(), file }));
            at
        });
        let replaced = tree.occupant(to)?.map(|stand_in| unlinked(stand_in.seen()));
        renames
            .push(announce(last, Update::Rename { from, to: to.clone(), moved: file, replaced }));
    }
    Ok(())
}

/// Ghosts may be the only copy of what their remover never sent, so they come back.
fn show_ghosts(tree: &mut Tree, client: ClientId) -> Result<Vec<Announcement>> {
    let mut removals = Vec::new();
    for (place, slot) in tree.catalog.ghosts(client, Sequence(0), None)? {
        let (Some(id), Some(Hold { sequence, .. })) = (slot.stored, slot.hold) else { continue };
        let depth = tree.disk_path(&place)?.len();
        for (displaced, place) in conflict::surface(tree, &place)? {
            conflict::rehome(tree, displaced, &place)?;
        }
        let update = Update::Remove { at: place, removed: unlinked(tree.file(id)?.seen()) };
        removals.push((depth, Announcement { sequence, time: Timestamp::now(), update }));
    }
    removals.sort_by_key(|(depth, _)| Reverse(*depth));
    Ok(removals.into_iter().map(|(_, removal)| removal).collect())
}

fn unlinked(file: Seen) -> Unlinked {
    Unlinked { file, last_name: false, still_open: false }
}
