//! Compares the disk with what is remembered of it, and turns each difference into a change.
//!
//! A name that has gone and an inode that has appeared may be one rename, so nothing counts as
//! removed until the end of a round.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::mem::take;

use mfs_proto::{Content, FileId, Kind, Mode, Name, Place, Version};

use super::survey::Survey;
use super::volume::Failures;
use crate::disk::{Disk, DiskPath, Stat, Watcher};
use crate::error::{Result, failure};
use crate::records::{Body, File};
use crate::tree::{Tree, conflict, layout};

/// How often a round takes in the events that came during it, such as a rename's second half.
const MAX_CATCH_UPS: usize = 4;

/// How many directories a round reads in search of something that has vanished.
const MAX_SEARCHED: usize = 256;

/// Runs one round, and gives the directories that could not be read. No step may be waiting.
pub(super) fn observe(
    tree: &mut Tree,
    disk: &Disk,
    watcher: &mut Watcher,
    survey: Survey,
) -> Result<Failures> {
    let mut round = Round { tree, disk, watcher, todo: survey, notes: Notes::default() };
    let (mut catch_ups, mut searched) = (0, HashSet::new());
    while !round.todo.is_empty() {
        while !round.todo.is_empty() {
            round.pass()?;
        }
        if catch_ups < MAX_CATCH_UPS {
            catch_ups += 1;
            round.todo.take_events(round.watcher);
        }
        if round.todo.is_empty() && round.has_lost_something()? {
            round.search(&mut searched)?;
        }
        if round.todo.is_empty() {
            round.clear_lost()?;
        }
    }
    round.conclude()?;
    Ok(round.notes.unreadable)
}

struct Round<'a> {
    tree: &'a mut Tree,
    disk: &'a Disk,
    watcher: &'a mut Watcher,
    todo: Survey,
    notes: Notes,
}

#[derive(Default)]
struct Notes {
    /// Directories found where they should be, or not, in this pass.
    located: HashMap<FileId, Option<DiskPath>>,
    /// Directories to look at once it is known where they have gone.
    astray: BTreeSet<FileId>,
    /// Places that the round has added to its own work, each of which it adds only once.
    suspected: HashSet<Place>,
    /// Whether a directory has been found in this pass.
    progressed: bool,
    /// Files whose bytes inotify says were written.
    written: HashSet<FileId>,
    /// Bodies that have lost a name.
    departed: BTreeSet<FileId>,
    /// Files that have lost a name in clients' sight, and perhaps hold unsent work.
    displaced: Vec<(FileId, Place)>,
    new_directories: Vec<FileId>,
    /// Files whose count of links may have changed.
    relinked: BTreeSet<FileId>,
    unreadable: Failures,
}

impl Round<'_> {
    fn pass(&mut self) -> Result<()> {
        self.notes.located.clear();
        let mut survey = take(&mut self.todo);
        for place in &survey.written {
            self.notes.written.extend(self.tree.slot(place)?.stored);
        }
        for directory in take(&mut survey.attributes) {
            let Some(file) = self.tree.catalog.find(directory)? else { continue };
            file.stored_at().iter().for_each(|place| survey.place(place));
            if directory == FileId::ROOT
                && let Some(stat) = self.disk.look_at_root()?
            {
                self.refresh(&file, &stat, false)?;
            }
        }
        let mut arrivals = Vec::new();
        for (directory, names) in survey.directories {
            if !self.compare(directory, names, &mut arrivals)? {
                self.notes.astray.insert(directory);
            }
        }
        self.tree.catalog.preload_inodes(arrivals.iter().map(|(_, stat)| stat.inode))?;
        for (place, stat) in arrivals {
            self.arrive(&place, &stat, survey.written.contains(&place))?;
        }
        if take(&mut self.notes.progressed) {
            take(&mut self.notes.astray).into_iter().for_each(|id| self.todo.scan(id));
        }
        Ok(())
    }

    /// A directory's path, if it and all above it are where they should be.
    fn locate(&mut self, id: FileId) -> Result<Option<DiskPath>> {
        if id == FileId::ROOT {
            return Ok(Some(Vec::new()));
        }
        if let Some(path) = self.notes.located.get(&id) {
            return Ok(path.clone());
        }
        self.notes.located.insert(id, None);
        let Some(directory) = self.tree.catalog.find(id)? else { return Ok(None) };
        let Some(place) = directory.stored_at().first() else { return Ok(None) };
        let path = self.confirm(&directory, place)?;
        self.notes.located.insert(id, path.clone());
        Ok(path)
    }

    /// The path of `place`, if it holds `file`. Otherwise the place will be looked at.
    fn confirm(&mut self, file: &File, place: &Place) -> Result<Option<DiskPath>> {
        if let Some(mut path) = self.locate(place.directory)? {
            path.push(place.name.clone());
            if matches!(self.disk.stat(&path), Ok(Some(stat)) if file.inode() == Some(stat.inode)) {
                return Ok(Some(path));
            }
        }
        self.suspect(place);
        Ok(None)
    }

    fn suspect(&mut self, place: &Place) {
        if self.notes.suspected.insert(place.clone()) {
            self.todo.place(place);
        }
    }

    /// Tells whether the directory was where it should be.
    fn compare(
        &mut self,
        directory: FileId,
        names: Option<BTreeSet<Name>>,
        arrivals: &mut Vec<(Place, Stat)>,
    ) -> Result<bool> {
        let Some(path) = self.locate(directory)? else { return Ok(false) };
        let had_events = names.is_some() && self.watcher.is_watching(directory);
        let names = match names {
            Some(names) => Ok(Vec::from_iter(names)),
            None => self.all_names(directory, &path)?,
        };
        let found = names.and_then(|names| Ok((self.disk.look(&path, &names)?, names)));
        self.notes.located.remove(&directory);
        if self.locate(directory)?.is_none() {
            // It moved just now, so what was read, and watched, may be another directory.
            self.watcher.poll(directory);
            return Ok(false);
        }
        let (stats, names) = match found {
            Ok(found) => found,
            Err(error) => {
                self.watcher.poll(directory);
                self.notes.unreadable.insert(directory, failure(&error));
                return Ok(true);
            }
        };
        for (name, stat) in names.into_iter().zip(stats) {
            let place = Place { directory, name };
            if let Some(id) = self.tree.slot(&place)?.stored {
                let file = self.tree.file(id)?;
                let stamp = layout::stamp(&file)?;
                match stat.as_ref().filter(|it| stamp.is_same_file(it) && it.kind == file.kind) {
                    Some(stat) => {
                        self.refresh(&file, stat, had_events && stat.links == 1)?;
                        continue;
                    }
                    None => self.depart(&place)?,
                }
            }
            arrivals.extend(stat.map(|stat| (place, stat)));
        }
        Ok(true)
    }

    /// The names that a directory has and those that it had.
    fn all_names(&mut self, directory: FileId, path: &[Name]) -> Result<io::Result<Vec<Name>>> {
        if !self.watcher.is_watching(directory) {
            self.watcher.add(self.disk, directory, path);
        }
        let known = self.tree.catalog.slots(directory)?;
        let mut names = BTreeSet::from_iter(known.into_iter().map(|(place, _)| place.name));
        Ok(self.disk.names(path).map(|present| {
            for name in present {
                if names.insert(name.clone()) {
                    self.tree.catalog.learn_vacant(Place { directory, name });
                }
            }
            Vec::from_iter(names)
        }))
    }

    fn depart(&mut self, place: &Place) -> Result<()> {
        let slot = self.tree.slot(place)?;
        if slot.shown == slot.stored {
            self.displace(place)?;
        }
        self.tree.store(place, None)?;
        if let Some(id) = slot.stored {
            self.notes.departed.insert(id);
            // No event tells its other names that they have one link less.
            self.tree.file(id)?.stored_at().iter().for_each(|other| self.suspect(other));
        }
        Ok(())
    }

    fn displace(&mut self, place: &Place) -> Result<()> {
        self.notes.displaced.extend(self.tree.slot(place)?.shown.map(|id| (id, place.clone())));
        self.tree.hide(place)
    }

    fn arrive(&mut self, place: &Place, stat: &Stat, was_written: bool) -> Result<()> {
        let known = self.tree.catalog.file_with_inode(stat.inode)?;
        let id = match known.filter(|file| file.kind == stat.kind) {
            // With a bind mount, a directory has two names. Clients see it under one.
            Some(file) if file.is_directory() && self.is_within(place, file.id)? => return Ok(()),
            Some(file) => {
                for old in file.stored_at() {
                    match self.confirm(&file, old)? {
                        None => self.depart(old)?,
                        Some(_) if file.is_directory() => return Ok(()),
                        Some(_) => {}
                    }
                }
                self.notes.written.extend(was_written.then_some(file.id));
                file.id
            }
            None => {
                let id = self.tree.fresh_id()?;
                if stat.kind == Kind::Directory {
                    self.notes.new_directories.push(id);
                    self.tree.catalog.learn_new_directory(id);
                }
                self.tree.catalog.put_file(found_file(id, stat));
                id
            }
        };
        self.notes.progressed |= stat.kind == Kind::Directory;
        self.notes.located.remove(&id);
        self.notes.relinked.insert(id);
        self.tree.store(place, Some(id))?;
        self.notes.displaced.extend(conflict::surface(self.tree, place)?);
        let file = self.tree.file(id)?;
        self.refresh(&file, stat, stat.inode.has_birth_time())
    }

    fn is_within(&mut self, place: &Place, directory: FileId) -> Result<bool> {
        let mut above = Some(place.directory);
        while let Some(id) = above.filter(|id| *id != directory) {
            above = self.tree.file(id)?.stored_at().first().map(|place| place.directory);
        }
        Ok(above.is_some())
    }

    /// Takes in a file's new attributes. A change time that has moved alone means that the bytes
    /// were edited and the modification time put back, unless it `is_explained`.
    fn refresh(&mut self, file: &File, stat: &Stat, is_explained: bool) -> Result<()> {
        let (old, id) = (layout::stamp(file)?, file.id);
        let was_written = self.notes.written.remove(&id);
        if old == stat.stamp() && !was_written && file.extended == stat.extended {
            return Ok(());
        }
        self.notes.progressed |= old.inode.is_none();
        self.notes.relinked.insert(id);
        let (remoded, redated) = (old.mode != stat.mode, old.modified != stat.modified);
        let touched = !file.is_directory() && old.changed.is_some_and(|old| old != stat.changed);
        let is_explained = is_explained || remoded || old.links != stat.links;
        let edited = stat.kind == Kind::File
            && (was_written || redated || old.size != stat.size || touched && !is_explained);
        if edited {
            conflict::split_off_pending(self.tree, file)?;
        }
        self.tree.edit(id, |file| {
            let Some(body) = &mut file.body else { return };
            body.stamp = stat.stamp();
            file.extended.clone_from(&stat.extended);
            if edited || redated {
                let version = if edited { Version::fresh() } else { Version::NONE };
                body.content = Content { version, size: stat.size, modified: stat.modified };
                (file.content, file.accessed) = (body.content, stat.accessed);
            }
            if remoded {
                file.mode = Mode::carried(stat.mode.into(), &stat.kind);
            }
            if edited || redated || remoded || touched {
                file.changed = stat.changed;
            }
        })?;
        for place in file.stored_at() {
            if edited {
                self.notes.displaced.extend(conflict::surface(self.tree, place)?);
            }
            if old.links != stat.links && file.stored_at().len() > 1 {
                self.suspect(place);
            }
        }
        Ok(())
    }

    fn has_lost_something(&mut self) -> Result<bool> {
        for &id in &self.notes.departed {
            if self.tree.file(id)?.stored_at().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks for the other end of a rename where no event could have reported it.
    fn search(&mut self, searched: &mut HashSet<FileId>) -> Result<()> {
        let mut unwatched = take(&mut self.notes.new_directories);
        if searched.insert(FileId::default()) {
            unwatched.extend(self.tree.catalog.promises(None)?);
        }
        for id in unwatched {
            if !self.watcher.is_watching(id) && searched.len() < MAX_SEARCHED && searched.insert(id)
            {
                self.todo.scan(id);
            }
        }
        Ok(())
    }

    /// What has not turned up is gone, with all that was in it.
    fn clear_lost(&mut self) -> Result<()> {
        let (mut next, mut cleared) = (0, HashSet::new());
        loop {
            let id = if let Some(id) = self.notes.departed.pop_first() {
                self.tree.forget_lost_body(id)?;
                self.notes.relinked.insert(id);
                id
            } else if let Some((id, _)) = self.notes.displaced.get(next) {
                next += 1;
                *id
            } else {
                break;
            };
            let file = self.tree.file(id)?;
            if file.is_directory() && file.body.is_none() && cleared.insert(id) {
                self.watcher.remove(id);
                for (place, _) in self.tree.catalog.slots(id)? {
                    self.displace(&place)?;
                    self.depart(&place)?;
                }
            }
        }
        Ok(())
    }

    /// Finds new names for unsent work that has lost its own: an edit beats a remove.
    fn conclude(&mut self) -> Result<()> {
        for id in take(&mut self.notes.astray) {
            match self.tree.catalog.find(id)?.and_then(|directory| directory.body) {
                Some(_) => self.watcher.poll(id),
                None => self.watcher.remove(id),
            }
        }
        for (id, place) in take(&mut self.notes.displaced) {
            conflict::rehome(self.tree, id, &place)?;
        }
        let unseen = |body: &Body| body.stamp.links.saturating_sub(body.places.len() as u32);
        take(&mut self.notes.relinked).into_iter().try_for_each(|id| {
            self.tree.edit(id, |file| {
                let body = file.body.as_ref().filter(|_| !file.is_directory());
                file.unseen_links = body.map_or(0, unseen);
            })
        })
    }
}

/// The record of a file that was found on the disk, as yet without a place.
pub(crate) fn found_file(id: FileId, stat: &Stat) -> File {
    let mut file = File::new(id, stat.kind.clone(), stat.mode.into(), stat.changed);
    let version = if stat.kind == Kind::File { Version::fresh() } else { Version::NONE };
    file.content = Content { version, size: stat.size, modified: stat.modified };
    (file.accessed, file.extended) = (stat.accessed, stat.extended.clone());
    file.body = Some(Body { stamp: stat.stamp(), content: file.content, places: Vec::new() });
    file
}
