//! What the server says, merged with what the client has done since.
//!
//! The server's word on a name or file replaces ours unless it is older: older than an update in
//! our log, or older than what the server has already said by another route.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use mfs_proto::{
    Attributes, Change, Changes, Content, FileId, JournalNumber, Listing, Moment, Name, Place, Seen,
};

use super::log::Key;
use super::prefetch::plan::ENTRY_BYTES;
use super::{Node, Stale, State, Step, fetches, names, sharing};

/// A user who has this many unread does not need to hear of more.
const MAX_NOTICES: usize = 256;

/// An editor that moves a file aside uses its name again at once.
const MAX_VACANCIES: usize = 1024;

/// How far the callbacks have brought the cache.
#[derive(Debug, Default)]
pub struct Feed {
    cursor: Option<JournalNumber>,
    /// The newest moment of which the cache holds anything.
    latest: JournalNumber,
    /// The cache is behind until the cursor is here.
    due: JournalNumber,
    /// For each directory whose listing is on its way, the callbacks that it may have missed.
    missed: HashMap<FileId, Vec<Arc<Changes>>>,
    /// The files that show an older version than their newest.
    stand_ins: BTreeSet<FileId>,
    /// Names that have lately been freed, and the files that had them.
    vacated: HashMap<Place, FileId>,
}

impl Feed {
    pub fn new(cursor: Option<JournalNumber>, latest: JournalNumber) -> Self {
        Self { cursor, latest, ..Self::default() }
    }

    pub fn cursor(&self) -> Option<JournalNumber> {
        self.cursor
    }

    pub fn latest(&self) -> JournalNumber {
        self.latest
    }

    pub fn has_reached(&self, number: JournalNumber) -> bool {
        self.cursor.unwrap_or_default() >= number
    }

    /// Whether no callback is known to be on its way.
    pub fn is_current(&self) -> bool {
        self.has_reached(self.due)
    }

    /// Notes that something from this moment is being used.
    fn note(&mut self, moment: Moment) {
        (self.due, self.latest) = (self.due.max(moment.due), self.latest.max(moment.journal));
    }

    fn note_vacancy(&mut self, place: &Place, former: FileId) {
        if self.vacated.len() >= MAX_VACANCIES {
            self.vacated.clear();
        }
        self.vacated.insert(place.clone(), former);
    }

    /// Stops holding opens back for a callback that is not coming soon.
    pub fn stop_expecting(&mut self) {
        self.due = JournalNumber::default();
    }

    /// Call before asking for a listing.
    pub fn watch_listing(&mut self, directory: FileId) {
        self.missed.insert(directory, Vec::new());
    }

    pub fn unwatch_listing(&mut self, directory: FileId) {
        self.missed.remove(&directory);
    }
}

/// What the kernel may hold that `changes` will make wrong.
pub fn foresee(state: &mut State, changes: &Changes) -> Step<Vec<Stale>> {
    require_all(state, changes)?;
    let (mut stale, moment) = (Vec::new(), changes.moment);
    for change in &changes.changes {
        if let Change::Entry(place, file) = change
            && is_entry_news(state, place, moment)?
        {
            stale.extend(stale_entry(state, place, file.as_ref())?);
        }
        if let Change::Entry(_, Some(file)) | Change::File(file) = change
            && let Some(doomed) = state.tree.find(file.id)?.and_then(|it| stale_file(it, file))
            && is_news(state, file.id, moment)?
        {
            stale.push(doomed);
        }
    }
    Ok(stale)
}

/// The echo of an update of ours differs in nothing that counts here.
fn stale_file(node: &Node, new: &Attributes) -> Option<Stale> {
    let old = &node.attributes;
    if old.content.version != new.content.version && !node.is_being_written {
        return Some(Stale::Content(new.id));
    }
    let is_same = (old.content, old.mode, old.links) == (new.content, new.mode, new.links);
    (!is_same).then_some(Stale::Attributes(new.id))
}

pub fn apply(state: &mut State, changes: &Arc<Changes>) -> Step<()> {
    require_all(state, changes)?;
    if !changes.changes.is_empty() {
        withdraw_unused_stand_ins(state)?;
    }
    let moment = changes.moment;
    for change in &changes.changes {
        match change {
            Change::Entry(place, file) => adopt_entry(state, place, file.as_ref(), moment)?,
            Change::File(attributes) => adopt(state, attributes, moment)?,
            Change::Gone(id) => adopt_removal(state, *id, moment)?,
        }
    }
    for notice in &changes.notices {
        tracing::warn!(?notice);
        let known = &state.profile().notices;
        if known.len() < MAX_NOTICES && !known.contains(notice) {
            state.profile_mut().notices.push(notice.clone());
        }
    }
    let feed = &mut state.feed;
    feed.cursor = feed.cursor.max(Some(changes.through));
    feed.note(moment);
    feed.missed.values_mut().for_each(|missed| missed.push(changes.clone()));
    if changes.through >= moment.due {
        state.log.retire_through(moment.applied);
    }
    Ok(())
}

/// Installs a directory's listing, once the feed has reached what its pages say is due.
pub fn install_listing(state: &mut State, directory: FileId, pages: &[Listing]) -> Step<()> {
    if state.tree.node(directory)?.listed {
        return Ok(());
    }
    let missed = state.feed.missed.get(&directory).cloned().unwrap_or_default();
    let entries = bring_up_to_date(directory, pages, &missed);
    state.tree.require(entries.values().map(|(attributes, _)| attributes.id))?;
    state.tree.start_listing(directory)?;
    pages.iter().for_each(|page| state.feed.note(page.moment));
    state.prefetch.note_arrival(directory, (entries.len() as u64 + 1) * ENTRY_BYTES, None);
    for (name, (attributes, moment)) in entries {
        name_file(state, &Place { directory, name: name.clone() }, attributes, moment)?;
    }
    Ok(())
}

/// A listing's entries, with the callbacks that overtook it applied.
fn bring_up_to_date<'a>(
    directory: FileId,
    pages: &'a [Listing],
    missed: &'a [Arc<Changes>],
) -> BTreeMap<&'a Name, (&'a Attributes, Moment)> {
    let mut entries = BTreeMap::new();
    for page in pages {
        entries.extend(page.entries.iter().map(|(name, file)| (name, (file, page.moment))));
    }
    let read_at = pages.first().map(|page| page.moment.journal);
    let mut files: HashMap<FileId, (Option<&Attributes>, Moment)> = HashMap::new();
    for changes in missed.iter().filter(|changes| Some(changes.moment.journal) > read_at) {
        let moment = changes.moment;
        for change in &changes.changes {
            match change {
                Change::Entry(place, _) if place.directory != directory => {}
                Change::Entry(place, Some(file)) => _ = entries.insert(&place.name, (file, moment)),
                Change::Entry(place, None) => _ = entries.remove(&place.name),
                Change::File(file) => _ = files.insert(file.id, (Some(file), moment)),
                Change::Gone(id) => _ = files.insert(*id, (None, moment)),
            }
        }
    }
    entries.retain(|_, (file, moment)| match files.get(&file.id) {
        Some(&(newer, when)) if when.journal > moment.journal => {
            (*file, *moment) = (newer.unwrap_or(file), when);
            newer.is_some()
        }
        _ => true,
    });
    entries
}

/// Takes the server's attributes for a file.
pub fn adopt(state: &mut State, attributes: &Attributes, moment: Moment) -> Step<()> {
    let id = attributes.id;
    state.feed.note(moment);
    if state.tree.find(id)?.is_none() {
        state.tree.insert(Node { as_of: moment.journal, ..Node::new(attributes.clone(), None) });
        return Ok(());
    }
    if is_news(state, id, moment)? {
        warn_locks(state, attributes)?;
    }
    let is_lock_lost = state.locks.is_lost(id);
    amend(state, id, moment, |node| {
        let changed = node.attributes.changed;
        let ours = node.stand_in.unwrap_or(node.attributes.content);
        node.attributes = attributes.clone();
        // The server does not know of a draft's writes.
        if node.body.draft.is_some() {
            node.attributes.changed = changed;
        }
        let must_wait =
            (node.is_being_written || is_lock_lost) && ours.version != attributes.content.version;
        (node.removed_here, node.stand_in) = (false, must_wait.then_some(ours));
    })?;
    if !state.tree.node(id)?.body.unsent.is_empty() {
        sharing::choose_lane(state, id)?;
    }
    Ok(())
}

fn warn_locks(state: &mut State, attributes: &Attributes) -> Step<()> {
    let State { tree, locks, feed, log, .. } = state;
    if let Some(file) = locks.find(attributes.id)
        && tree.node(attributes.id)?.attributes.content.version != attributes.content.version
    {
        file.note_foreign_save(|then| feed.has_reached(then.journal) && log.is_retired(then.log));
    }
    Ok(())
}

/// Shows an older version in place of `file`, until there is news of it or from the server.
pub fn stand_in(state: &mut State, file: Seen, older: Content) -> Step<()> {
    if state.tree.node(file.id)?.seen() == file {
        change_shown(state, file.id, |node| node.stand_in = Some(older))?;
        state.feed.stand_ins.insert(file.id);
    }
    Ok(())
}

pub fn withdraw_stand_ins(state: &mut State) -> Step<()> {
    state.tree.require(state.feed.stand_ins.iter().copied())?;
    for id in std::mem::take(&mut state.feed.stand_ins) {
        withdraw_stand_in(state, id)?;
    }
    Ok(())
}

pub fn withdraw_stand_in(state: &mut State, id: FileId) -> Step<()> {
    match state.tree.find(id)? {
        Some(node) if !node.is_being_written && !state.locks.is_lost(id) => {
            change_shown(state, id, |it| it.stand_in = None)
        }
        _ => Ok(()),
    }
}

/// Any news may be from a writer that is back, and must not be seen beside what it saved earlier.
fn withdraw_unused_stand_ins(state: &mut State) -> Step<()> {
    state.tree.require(state.feed.stand_ins.iter().copied())?;
    for id in state.feed.stand_ins.clone() {
        if state.tree.find(id)?.is_none_or(|node| node.opens == 0) {
            state.feed.stand_ins.remove(&id);
            withdraw_stand_in(state, id)?;
        }
    }
    Ok(())
}

/// Stops unless all that `changes` touch is in memory, so that they are applied as one.
fn require_all(state: &State, changes: &Changes) -> Step<()> {
    state.tree.require(changes.changes.iter().flat_map(|change| {
        let (first, second) = match change {
            Change::Entry(place, file) => (place.directory, file.as_ref().map(|file| file.id)),
            Change::File(attributes) => (attributes.id, None),
            Change::Gone(id) => (*id, None),
        };
        [first].into_iter().chain(second)
    }))?;
    for change in &changes.changes {
        if let Change::Entry(place, _) = change
            && is_listed(state, place.directory)?
        {
            state.tree.entries(place.directory)?;
        }
    }
    Ok(())
}

fn is_listed(state: &State, directory: FileId) -> Step<bool> {
    Ok(state.tree.find(directory)?.is_some_and(|node| node.listed))
}

fn is_entry_news(state: &mut State, place: &Place, moment: Moment) -> Step<bool> {
    Ok(is_listed(state, place.directory)?
        && !state.log.shadows(&Key::Place(place.clone()), moment.applied))
}

/// What the kernel must forget if `file` is to have this name.
fn stale_entry(state: &State, place: &Place, file: Option<&Attributes>) -> Step<Vec<Stale>> {
    let id = file.map(|file| file.id);
    let is_back = id.map(|id| state.tree.find(id)).transpose()?.is_some_and(|it| it.is_none());
    let is_same = !is_back && state.tree.entries(place.directory)?.get(&place.name) == id;
    Ok(if is_same { Vec::new() } else { Stale::of_name(place).into() })
}

fn adopt_entry(
    state: &mut State,
    place: &Place,
    file: Option<&Attributes>,
    moment: Moment,
) -> Step<()> {
    if !is_entry_news(state, place, moment)? {
        return file.map_or(Ok(()), |attributes| adopt(state, attributes, moment));
    }
    let held = state.tree.entries(place.directory)?.get(&place.name);
    let stale = stale_entry(state, place, file)?;
    state.stale.extend(stale);
    match file {
        Some(attributes) => {
            name_file(state, place, attributes, moment)?;
            let former = held.or_else(|| state.feed.vacated.remove(place));
            let former = former.filter(|former| *former != attributes.id);
            let Some(former) = former else { return Ok(()) };
            names::inherit(state, attributes.id, former)?;
            fetches::succeed(state, attributes.id, former)
        }
        None => held.map_or(Ok(()), |former| {
            state.feed.note_vacancy(place, former);
            state.tree.set_entry(place, None)
        }),
    }
}

fn name_file(state: &mut State, at: &Place, attributes: &Attributes, moment: Moment) -> Step<()> {
    let id = attributes.id;
    adopt(state, attributes, moment)?;
    if state.tree.entries(at.directory)?.get(&at.name) != Some(id) {
        state.tree.set_entry(at, Some(id))?;
        let node = state.tree.node_mut(id)?;
        // An update of ours may shadow its attributes, and have taken what we thought its last name.
        node.attributes.links = node.attributes.links.max(1);
        state.pins.note_name(node);
        (node.place, node.removed_here) = (Some(at.clone()), false);
    } else if state.tree.node(id)?.place.is_none() {
        state.tree.node_mut(id)?.place = Some(at.clone());
    }
    Ok(())
}

fn adopt_removal(state: &mut State, id: FileId, moment: Moment) -> Step<()> {
    match state.tree.find(id)? {
        Some(_) if id != FileId::ROOT => amend(state, id, moment, |node| node.attributes.links = 0),
        _ => Ok(()),
    }
}

fn is_news(state: &mut State, id: FileId, moment: Moment) -> Step<bool> {
    let is_old = moment.journal < state.tree.node(id)?.as_of;
    Ok(!is_old && !state.log.shadows(&Key::File(id), moment.applied))
}

/// Changes a node as the server says, unless we know better.
fn amend(state: &mut State, id: FileId, moment: Moment, edit: impl FnOnce(&mut Node)) -> Step<()> {
    if !is_news(state, id, moment)? {
        return Ok(());
    }
    state.tree.node_mut(id)?.as_of = moment.journal;
    change_shown(state, id, edit)
}

/// Changes a node behind the kernel's back, and notes what the kernel must forget for it.
fn change_shown(state: &mut State, id: FileId, edit: impl FnOnce(&mut Node)) -> Step<()> {
    let node = state.tree.node_mut_unrecorded(id)?;
    let before = node.shown();
    edit(node);
    let Attributes { pending, sharing, .. } = before;
    let after = Attributes { pending, sharing, groups: before.groups.clone(), ..node.shown() };
    if after != before {
        state.stale.extend(node.place.as_ref().map(|place| Stale::Lookups(place.directory)));
        state.stale.push(match after.content.version == before.content.version {
            true => Stale::Attributes(id),
            false => Stale::Content(id),
        });
    }
    Ok(())
}
