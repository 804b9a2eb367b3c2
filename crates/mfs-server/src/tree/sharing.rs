//! Keeps each file's shared or private status up to date, through saves that give it a new id.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use mfs_proto::{ClientId, FileId, Rule, Ruling, Sharing};

use super::Tree;
use crate::error::Result;
use crate::records::File;
use crate::usage::{Period, Usage, Use};

/// Files demoted at one go, so that requests get their turn.
const MAX_DEMOTED: u32 = 512;

/// What is known of sharing and is not in the database. A crash may forget it.
pub(crate) struct Observations {
    window: Duration,
    /// Fetches wait here, so that none of them waits for a commit.
    fetches: HashMap<(FileId, ClientId), usize>,

    demoted_before: Period,
}

impl Observations {
    pub(crate) fn new(window: Duration) -> Self {
        Self { window, fetches: HashMap::new(), demoted_before: Period::default() }
    }

    fn now(&self) -> Period {
        Period::at(SystemTime::now(), self.window)
    }
}

/// Notes a fetch that a program is waiting for.
pub(crate) fn note_fetch(tree: &mut Tree, client: ClientId, id: FileId) {
    let fetches = &mut tree.observations.fetches;
    fetches.insert((id, client), fetches.len());
}

/// The other clients that may have changed a file and be in no hurry to say so, the latest last.
pub(crate) fn other_users(tree: &mut Tree, client: ClientId, file: &File) -> Result<Vec<ClientId>> {
    let others = Vec::from_iter(tree.catalog.usage(file.id)?.others(client));
    Ok(if others.is_empty() || status(tree, file)?.is_shared() { Vec::new() } else { others })
}

pub(crate) fn note_save(tree: &mut Tree, client: ClientId, id: FileId) -> Result<()> {
    note(tree, client, id, Use::Save)
}

pub(crate) fn set_rule(tree: &mut Tree, id: FileId, rule: Rule) -> Result<()> {
    let order = tree.catalog.counters()?.journal;
    tree.edit(id, |file| file.sharing.ruling = Some(Ruling { order, rule }))
}

/// Records the fetches so far, and demotes the files whose windows have closed.
pub(crate) fn review(tree: &mut Tree) -> Result<()> {
    let mut fetches = Vec::from_iter(std::mem::take(&mut tree.observations.fetches));
    fetches.sort_by_key(|(_, order)| *order);
    for ((id, client), _) in fetches {
        if tree.shown(id)?.is_some() {
            note(tree, client, id, Use::Fetch)?;
        }
    }
    let now = tree.observations.now();
    if tree.observations.demoted_before == now {
        return Ok(());
    }
    let lapsed = tree.catalog.shared_only_before(now, MAX_DEMOTED)?;
    if lapsed.is_empty() {
        tree.observations.demoted_before = now;
    }
    for id in lapsed {
        let mut usage = tree.catalog.usage(id)?;
        usage.shared_through = None;
        tree.catalog.put_usage(id, usage);
        if tree.shown(id)?.is_some() {
            tree.edit(id, |file| file.sharing.is_inferred = false)?;
        }
    }
    Ok(())
}

/// A file has taken the name of one that had this status and history.
pub(super) fn inherit(tree: &mut Tree, id: FileId, sharing: Sharing, usage: Usage) -> Result<()> {
    tree.edit(id, |file| file.sharing = file.sharing.succeeding(sharing))?;
    revise(tree, id, |own| own.succeed(usage))
}

fn note(tree: &mut Tree, client: ClientId, id: FileId, kind: Use) -> Result<()> {
    let now = tree.observations.now();
    revise(tree, id, |usage| usage.note(client, kind, now))
}

fn revise(tree: &mut Tree, id: FileId, change: impl FnOnce(&mut Usage)) -> Result<()> {
    let before = tree.catalog.usage(id)?;
    let mut usage = before.clone();
    change(&mut usage);
    if usage.shared_through != before.shared_through {
        tree.edit(id, |file| file.sharing.is_inferred = true)?;
    }
    if usage != before {
        tree.catalog.put_usage(id, usage);
    }
    Ok(())
}

fn status(tree: &mut Tree, file: &File) -> Result<Sharing> {
    let mut sharing = file.sharing;
    for place in file.names.first().map(|name| tree.lineage(name)).transpose()?.unwrap_or_default()
    {
        sharing = sharing.beneath(tree.file(place.directory)?.sharing);
    }
    Ok(sharing)
}
