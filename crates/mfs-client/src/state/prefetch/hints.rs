//! Tells from what programs open and list which group they are working through.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use mfs_proto::{ClientId, FileId, PULLED_LOG_TIME};
use tokio::time::Instant;

use super::plan::{HEAD_BYTES, LISTING_BYTES};
use super::{Budget, Hint, Policy, PrefetchList};
use crate::state::{State, Step, Tree};

/// A program asks for the next listing sooner than this, and a person later.
const WALKER_PAUSE: Duration = Duration::from_millis(250);

/// A walk or a spell of work is over after this long with nothing new.
const SPELL_PAUSE: Duration = Duration::from_secs(5);
const MAX_SPELL_FILES: usize = 20_000;

/// How often the use of its cached files has a named group checked for the others.
const RECHECK_PERIOD: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct Observer {
    /// The last listing that a program waited for, and when it came.
    last_listing: Option<(FileId, Instant)>,
    /// The files of this spell of work. Only a file's first open counts, or a header that every
    /// source includes would tie them all together.
    spell: HashSet<FileId>,
    latest_in_spell: Option<FileId>,
    last_open: Option<Instant>,
    pulled: HashMap<ClientId, Instant>,
}

/// A program is about to read a file.
pub fn note_open(state: &mut State, id: FileId, now: Instant) -> Step<()> {
    let State { tree, prefetch: list, .. } = state;
    match list.policy {
        Policy::Off => return Ok(()),
        Policy::Groups => {}
        Policy::Auto => extend_spell(list, tree, id, now)?,
    }
    let node = tree.node(id)?;
    if note_good_guess(list, id, now) {
        list.ledger.note_open(id);
        list.is_stirred = true;
        return Ok(());
    }
    let content = node.content();
    let is_here = node.body.draft.is_some() || node.body.layout_of(content.version).is_some();
    let missed_bytes = if is_here { 0 } else { content.size.min(HEAD_BYTES) };
    list.overall.budget.encourage(missed_bytes);
    for hint in node.attributes.groups.iter().map(|group| Hint::Named(*group)) {
        let is_checked =
            list.touch(hint, id, now).is_some_and(|it| now - it.aimed < RECHECK_PERIOD);
        if missed_bytes > 0 || !is_checked {
            list.redirect(hint, id, missed_bytes, now);
        }
    }
    if missed_bytes == 0 || list.policy != Policy::Auto || !node.attributes.groups.is_empty() {
        return Ok(());
    }
    let above = directories_above(tree, id);
    let walked = walk_through(list, &above, now).map(Hint::Tree);
    let neighbours = walked.or(above.first().copied().map(Hint::Directory));
    for hint in neighbours.into_iter().chain(node.companion.as_ref().map(|_| Hint::Companions)) {
        list.redirect(hint, id, missed_bytes, now);
    }
    Ok(())
}

/// Whether the open of a prefetched file must have another client's log pulled, as a fetch would
/// have. One pull serves for all of that client's files for a while.
pub fn needs_pull(list: &mut PrefetchList, id: FileId, now: Instant) -> bool {
    let Some(user) = list.ledger.guess(id).and_then(|guess| guess.other_user.take()) else {
        return false;
    };
    let pulled = &mut list.observer.pulled;
    pulled.retain(|_, then| now - *then < PULLED_LOG_TIME / 2);
    !pulled.contains_key(&user) && pulled.insert(user, now).is_none()
}

/// A program is about to wait for a listing. A path leads down from the last one, and a walk also
/// leads sideways.
pub fn note_listing_wanted(state: &mut State, directory: FileId, now: Instant) {
    let State { tree, prefetch: list, .. } = state;
    if list.policy != Policy::Auto || note_good_guess(list, directory, now) {
        return;
    }
    let above = directories_above(tree, directory);
    let last = list.observer.last_listing.filter(|(_, then)| now - *then < WALKER_PAUSE);
    let last = last.map(|(last, _)| last).filter(|it| *it != directory && !above.contains(it));
    let fork =
        last.and_then(|it| directories_above(tree, it).into_iter().find(|it| above.contains(it)));
    if let Some(root) = walk_through(list, &above, now).or(fork) {
        list.overall.budget.encourage(LISTING_BYTES);
        list.redirect(Hint::Walk(root), directory, LISTING_BYTES, now);
    }
}

pub fn note_listing_given(list: &mut PrefetchList, directory: FileId, now: Instant) {
    list.observer.last_listing = Some((directory, now));
}

/// A program has looked into a directory that is listed.
pub fn note_visit(list: &mut PrefetchList, directory: FileId) {
    if list.ledger.guess(directory).is_some() {
        list.note_use(directory, u64::MAX);
        note_listing_given(list, directory, Instant::now());
    }
}

/// Returns whether it was prefetched, or is being.
fn note_good_guess(list: &mut PrefetchList, id: FileId, now: Instant) -> bool {
    let Some((hint, unread)) = list.ledger.guess(id).map(|it| (it.hint, it.unread_bytes)) else {
        return false;
    };
    if let Some(group) = list.touch(hint, id, now).filter(|_| unread == 0) {
        group.lead_bytes = 0;
    }
    true
}

/// Links each file to the one that was opened after it.
fn extend_spell(list: &mut PrefetchList, tree: &mut Tree, id: FileId, now: Instant) -> Step<()> {
    let place = tree.node(id)?.place.as_ref();
    let observer = &mut list.observer;
    let has_paused = observer.last_open.replace(now).is_none_or(|then| now - then > SPELL_PAUSE);
    if has_paused || observer.spell.len() >= MAX_SPELL_FILES {
        (observer.spell, observer.latest_in_spell) = (HashSet::new(), None);
    }
    if !observer.spell.insert(id) {
        return Ok(());
    }
    match observer.latest_in_spell.replace(id) {
        Some(before) if tree.node(before).is_ok_and(|it| it.companion.as_ref() != place) => {
            tree.node_mut(before)?.companion = place.cloned();
        }
        Some(_) => {}
        // It stands for all chains of companions, and a new spell may start another.
        None => {
            let companions = list.group(Hint::Companions);
            companions.into_iter().for_each(|it| it.budget = Budget::opening(it.hint));
        }
    }
    Ok(())
}

/// The root of a walk that is under way in one of these directories.
fn walk_through(list: &PrefetchList, directories: &[FileId], now: Instant) -> Option<FileId> {
    let current = list.groups.iter().take_while(|group| now - group.touched < SPELL_PAUSE);
    let roots = Vec::from_iter(current.filter_map(|group| match group.hint {
        Hint::Walk(root) | Hint::Tree(root) => Some(root),
        _ => None,
    }));
    directories.iter().copied().rfind(|directory| roots.contains(directory))
}

/// The nearest first. A hint is not worth a wait, so there are none unless all are in memory.
fn directories_above(tree: &Tree, id: FileId) -> Vec<FileId> {
    tree.ancestry(id).unwrap_or_default().into_iter().map(|place| place.directory).collect()
}
