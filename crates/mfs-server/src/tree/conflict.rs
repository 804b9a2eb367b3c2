//! Keeping both sides: names for copies, aliases that let a client's log follow its copy, and
//! directories brought back for an edit.

use mfs_proto::limits::MAX_NAME_BYTES;
use mfs_proto::{ClientId, FileId, Kind, Name, Notice, Place, Seen};

use super::{Tree, debts, layout};
use crate::error::{Fault, Result};
use crate::records::{Debt, Diversion, File, Slot};

/// A longer ending is not an extension that any program looks at.
const MAX_EXTENSION_BYTES: usize = 32;

/// Each hop is one more conflict that the client has not heard of.
const MAX_ALIAS_HOPS: usize = 64;

/// Copies of one name are numbered in order up to here. Counting on would take quadratic time.
const MAX_COUNTED_COPIES: u64 = 100;

/// What a client means by a file that it has seen.
pub(crate) fn meant(tree: &mut Tree, client: ClientId, mut seen: Seen) -> Result<Seen> {
    for _ in 0..MAX_ALIAS_HOPS {
        let Some(next) = tree.catalog.alias(client, seen)? else { break };
        seen = next;
    }
    Ok(seen)
}

/// Shows a client's file at `wanted`, or beside it if that is taken, and tells where.
pub(crate) fn lodge(
    tree: &mut Tree,
    client: ClientId,
    id: FileId,
    wanted: &Place,
) -> Result<Place> {
    if tree.slot(wanted)?.shown.is_none() {
        tree.show(wanted, id)?;
        return Ok(wanted.clone());
    }
    let diversion = diversion(tree, client, wanted)?;
    let beside = diversion.to.clone();
    tree.show(&beside, id)?;
    divert(tree, id, diversion).map(|()| beside)
}

/// Finds a name beside `from` for a client's side of a conflict.
pub(crate) fn diversion(tree: &mut Tree, client: ClientId, from: &Place) -> Result<Diversion> {
    let name = tree.catalog.db().client(client)?.map(|client| client.name).unwrap_or_default();
    let to = free_place(tree, from, &format!("conflict-{name}-{}", jiff::Zoned::now().date()))?;
    Ok(Diversion { client, from: from.clone(), to, reported: false })
}

pub(crate) fn divert(tree: &mut Tree, id: FileId, diversion: Diversion) -> Result<()> {
    tree.plan.intent.contested.insert(id);
    tree.edit(id, |file| file.diversion = Some(diversion))
}

/// Moves the versions owed on a file to a copy beside it, since its body was edited directly.
pub(crate) fn split_off_pending(tree: &mut Tree, file: &File) -> Result<()> {
    let (Some(client), Some(place)) = (file.writer(), file.names.first()) else { return Ok(()) };
    let mut copy = File::new(tree.fresh_id()?, Kind::File, file.mode.0.into(), file.changed);
    (copy.content, copy.owed) = (file.content, file.owed.clone());
    let id = copy.id;
    tree.catalog.put_file(copy);
    for &owed in &file.owed {
        let debt = tree.catalog.debt(owed)?;
        tree.catalog.put_debt(owed, debt.map(|debt| Debt { file: id, ..debt }));
        let version = owed.version;
        tree.catalog.put_alias(owed.client, Seen { id: file.id, version }, Seen { id, version });
    }
    tree.edit(file.id, |file| file.owed.clear())?;
    debts::cancel(tree, file.id, &[])?;
    lodge(tree, client, id, place).map(drop)
}

/// Tells a client that its side of a conflict has a name of its own.
pub(crate) fn report(tree: &mut Tree, id: FileId, diversion: Diversion) -> Result<()> {
    let (path, copy) = (tree.path(&diversion.from)?, Some(tree.path(&diversion.to)?));
    tree.notify(diversion.client, Notice::Conflict { path, copy })?;
    tree.edit(id, |file| file.diversion = Some(Diversion { reported: true, ..diversion }))
}

/// Drops a copy that has turned out equal to its rival.
pub(crate) fn merge(
    tree: &mut Tree,
    copy: &File,
    diversion: &Diversion,
    rival: &File,
) -> Result<()> {
    tree.catalog.put_alias(diversion.client, copy.seen(), rival.seen());
    tree.hide(&diversion.to)?;
    layout::unlink(tree, &diversion.to)
}

/// The directory that stands for `id`: itself, brought back if it is gone, or one that has since
/// been made in its place.
pub(crate) fn revive(tree: &mut Tree, client: ClientId, id: FileId) -> Result<FileId> {
    let directory = tree.file(id)?;
    if directory.is_shown() {
        return Ok(id);
    }
    let last = directory.last_name.clone().ok_or(Fault::Inconsistent(id))?;
    // This fails on a cycle, which the recursion would not.
    tree.lineage(&last)?;
    let wanted = Place { directory: revive(tree, client, last.directory)?, name: last.name };
    if let Some(successor) = tree.occupant(&wanted)?.filter(File::is_directory) {
        return Ok(successor.id);
    }
    let place = lodge(tree, client, id, &wanted)?;
    if tree.file(id)?.body.is_some() {
        layout::ensure_stored(tree, place.directory)?;
    }
    if let Some(ghost) = tree.file(id)?.stored_at().first().filter(|ghost| **ghost != place) {
        layout::carry(tree, ghost, &place)?;
    }
    Ok(id)
}

/// Shows what the disk holds at a place and at the places above it. Gives the files that had to
/// give way, which the caller must [`rehome`].
pub(crate) fn surface(tree: &mut Tree, place: &Place) -> Result<Vec<(FileId, Place)>> {
    let (mut displaced, mut next) = (Vec::new(), Some(place.clone()));
    while let Some(place) = next {
        let slot = tree.slot(&place)?;
        let Some(id) = slot.stored.filter(|id| slot.shown != Some(*id)) else { break };
        displaced.extend(slot.shown.map(|shown| (shown, place.clone())));
        tree.hide(&place)?;
        tree.show(&place, id)?;
        next = tree.file(place.directory)?.stored_at().first().cloned();
    }
    Ok(displaced)
}

/// Finds a name for a pending file that has lost its last one to someone who had not seen it.
pub(crate) fn rehome(tree: &mut Tree, id: FileId, lost: &Place) -> Result<()> {
    let file = tree.file(id)?;
    let Some(client) = file.writer().filter(|_| !file.is_shown()) else { return Ok(()) };
    let directory = revive(tree, client, lost.directory)?;
    lodge(tree, client, id, &Place { directory, name: lost.name.clone() }).map(drop)
}

/// `NAME.LABEL.EXT` beside `place`, with a number after the label if that is taken.
pub(crate) fn free_place(tree: &mut Tree, place: &Place, label: &str) -> Result<Place> {
    let mut number = 1;
    loop {
        let label = if number == 1 { label.into() } else { format!("{label}-{number}") };
        let name = labelled(&place.name, &label).ok_or(Fault::Inconsistent(place.directory))?;
        let candidate = Place { directory: place.directory, name };
        if tree.slot(&candidate)? == Slot::default() {
            return Ok(candidate);
        }
        number += if number < MAX_COUNTED_COPIES { 1 } else { tree.fresh_id()?.0 };
    }
}

fn labelled(name: &Name, label: &str) -> Option<Name> {
    let name = name.as_bytes();
    let dot = name.iter().rposition(|byte| *byte == b'.');
    let dot = dot.filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut kept = stem.len().min(MAX_NAME_BYTES.checked_sub(extension.len() + label.len() + 1)?);
    if let Ok(text) = str::from_utf8(stem) {
        kept = text.floor_char_boundary(kept);
    }
    Name::new([&stem[..kept], b".", label.as_bytes(), extension].concat()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_goes_before_the_extension_and_always_fits() {
        let label = |name: &str| labelled(&Name::new(name).unwrap(), "x").unwrap().to_string();
        assert_eq!(label("report.final.txt"), "report.final.x.txt");
        assert_eq!(label("Makefile"), "Makefile.x");
        assert_eq!(label(".profile"), ".profile.x");
        assert_eq!(label(&("é".repeat(125) + "a.txt")), "é".repeat(124) + ".x.txt");
    }
}
