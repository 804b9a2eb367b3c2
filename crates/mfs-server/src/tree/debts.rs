//! Versions that are owed: how they are taken on, paid and abandoned.

use std::collections::HashSet;

use mfs_proto::{ClientId, Content, FileId, Kind, Place, Sequence, Version};

use super::{Arrival, Tree, layout};
use crate::disk::Stamp;
use crate::error::Result;
use crate::records::{Body, Debt, File, Hold, Owed};

/// Makes `content` a file's newest version, ahead of its bytes.
pub(crate) fn incur(tree: &mut Tree, id: FileId, content: Content, by: Hold) -> Result<()> {
    let owed = Owed { client: by.client, version: content.version };
    let debt = Debt { file: id, sequence: by.sequence, content, refusal: None };
    tree.catalog.put_debt(owed, Some(debt));
    tree.edit(id, |file| {
        file.owed.push(owed);
        (file.content, file.unsaved_by) = (content, None);
    })
}

/// Records that a version has reached some of its file's names. It settles the earlier ones too.
pub(crate) fn pay(tree: &mut Tree, arrival: &Arrival, reached: &[&Place]) -> Result<()> {
    let Some(debt) = tree.catalog.debt(arrival.owed)? else { return Ok(()) };
    let file = tree.file(debt.file)?;
    for place in reached {
        layout::release(tree, place)?;
    }
    layout::disown_body(tree, file.id)?;
    let stamp = Stamp { changed: None, ..arrival.landing.file };
    let body = Body { stamp, content: whole_content(&file, &debt), places: Vec::new() };
    tree.edit(file.id, |file| (file.body, file.unseen_links) = (Some(body), 0))?;
    for place in reached {
        tree.store(place, Some(file.id))?;
    }
    if file.diversion.is_some() {
        tree.plan.intent.contested.insert(file.id);
    }
    let paid = file.owed.iter().position(|owed| *owed == arrival.owed).map_or(0, |last| last + 1);
    cancel(tree, file.id, &file.owed[..paid]).map(drop)
}

/// A version as it should lie on the disk. The newest takes any time that was set since.
pub(crate) fn whole_content(file: &File, debt: &Debt) -> Content {
    if file.content.version == debt.content.version { file.content } else { debt.content }
}

/// Stops waiting for what a removal has made pointless: all of a file that is gone, or else the
/// versions through `dropped`, of which the remover has let go.
pub(crate) fn abandon(
    tree: &mut Tree,
    id: FileId,
    dropped: Option<Version>,
    by: Hold,
) -> Result<()> {
    let file = tree.file(id)?;
    let versions = if !file.is_shown() {
        file.owed.clone()
    } else if let Some(version) = dropped {
        let end = file.owed.iter().position(|owed| owed.version == version).map_or(0, |i| i + 1);
        file.owed[..end].iter().copied().filter(|owed| owed.client == by.client).collect()
    } else {
        return Ok(());
    };
    if !file.is_shown() || file.unsaved_by == Some(by.client) {
        tree.edit(id, |file| file.unsaved_by = None)?;
    }
    for (client, sequence) in cancel(tree, id, &versions)? {
        if client == by.client {
            let span = tree.plan.abandoned.entry(client).or_insert((sequence, by.sequence));
            *span = (span.0.min(sequence), span.1.max(by.sequence));
        }
    }
    Ok(())
}

/// Forgets some of a file's debts, and tells whose and how old they were. The file then shows the
/// newest version still owed, or else its last whole one.
pub(crate) fn cancel(
    tree: &mut Tree,
    id: FileId,
    versions: &[Owed],
) -> Result<Vec<(ClientId, Sequence)>> {
    let mut cancelled = Vec::new();
    for &owed in versions {
        cancelled.extend(tree.catalog.debt(owed)?.map(|debt| (owed.client, debt.sequence)));
        tree.catalog.put_debt(owed, None);
        tree.plan.relieved.insert(owed.client);
        tree.plan.settled.push(owed);
    }
    let versions = HashSet::<&Owed>::from_iter(versions);
    tree.edit(id, |file| file.owed.retain(|owed| !versions.contains(owed)))?;
    let file = tree.file(id)?;
    match file.owed.last() {
        Some(&newest) => {
            if let Some(debt) = tree.catalog.debt(newest)? {
                tree.edit(id, |file| file.content = whole_content(file, &debt))?;
            }
        }
        None if !file.is_pending() && file.kind == Kind::File => fall_back(tree, &file)?,
        None => {}
    }
    Ok(cancelled)
}

/// Makes each name of a file that is no longer pending show what the disk holds there.
fn fall_back(tree: &mut Tree, file: &File) -> Result<()> {
    if let Some(body) = file.body.as_ref().filter(|it| it.content.version != file.content.version) {
        tree.edit(file.id, |file| file.content = body.content)?;
    }
    for place in &file.names {
        let backing = tree.slot(place)?.backing();
        if backing != Some(file.id) {
            tree.hide(place)?;
            layout::ensure_stored(tree, place.directory)?;
            if let Some(stand_in) = backing {
                tree.show(place, stand_in)?;
            }
        }
    }
    Ok(())
}

/// The file whose body is the last whole version of `file`: a stand-in, or else itself.
pub(crate) fn last_whole(tree: &mut Tree, file: &File) -> Result<Option<File>> {
    let mut own = None;
    for place in &file.names {
        match tree.slot(place)?.backing() {
            Some(id) if id != file.id => return tree.file(id).map(Some),
            backing => own = own.or(backing),
        }
    }
    Ok(own.map(|_| file.clone()))
}
