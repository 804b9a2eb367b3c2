//! Applies a client's announcements to a tree that may have changed since the client saw it.

use mfs_proto::limits::MAX_FILE_BYTES;
use mfs_proto::{
    Announcement, ClientId, Content, Failure, FileId, Kind, Mode, Notice, Place, Seen, Timestamp,
    Unlinked, Update, Version,
};

use super::{Tree, attributes, conflict, debts, layout, sharing};
use crate::error::{Fault, Result, invalid};
use crate::records::{Debt, Diversion, File, Hold, Owed, Sidestep, Topic};

/// Far deeper than real trees. A chain of directories costs time by the square of its depth.
const MAX_DEPTH: usize = 256;

/// How many announcements an editor may make between moving a file aside and reusing its name.
const SIDESTEP_REACH: u64 = 16;

/// Why an update ends early.
enum Stop {
    Refused(Failure),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

fn require(condition: bool, otherwise: &str) -> Result<(), Stop> {
    if condition { Ok(()) } else { Err(Stop::Refused(invalid(otherwise))) }
}

/// Applies one announcement or refuses it with a notice, and either way echoes what it named.
pub(crate) fn apply(
    tree: &mut Tree,
    client: ClientId,
    read_only: bool,
    Announcement { sequence, time, update }: &Announcement,
) -> Result<()> {
    tree.plan.author = Some(client);
    let mut author =
        Author { tree, client, now: Hold { client, sequence: *sequence }, time: *time };
    let outcome =
        if read_only { Err(Stop::Refused(Failure::ReadOnly)) } else { author.update(update) };
    match outcome {
        Ok(()) => {}
        Err(Stop::Refused(failure)) => author.refuse(update, failure)?,
        Err(Stop::Fault(fault)) => return Err(fault),
    }
    tree.plan.author = None;
    let mut echo =
        update.places().cloned().map(Topic::Entry).chain(update.files().map(Topic::File));
    echo.try_for_each(|topic| tree.journal(&[client], &topic))
}

/// A file that an update names.
struct Found {
    file: File,
    /// The version that the client saw.
    version: Version,
    /// The name that the client means, unless someone has taken it from the file.
    place: Option<Place>,
}

impl Found {
    fn is_as_seen(&self) -> bool {
        self.file.content.version == self.version
    }
}

/// One client at one point in its log.
struct Author<'a> {
    tree: &'a mut Tree,
    client: ClientId,
    now: Hold,
    time: Timestamp,
}

impl Author<'_> {
    fn update(&mut self, update: &Update) -> Result<(), Stop> {
        match update {
            Update::Create { at, exclusive: true, .. } if self.is_taken(at)? => Ok(()),
            Update::Create { at, id, kind, mode, .. } => self.create(at, *id, kind, *mode),
            Update::Link { at, file } => self.link(at, *file),
            Update::Rename { from, to, moved, replaced } => {
                let old = replaced.map(|old| self.find(old.file, to)).transpose()?.flatten();
                let outcome = self.rename(from, to, *moved, old.as_ref());
                if let (Some(old), Some(unlinked)) = (&old, replaced) {
                    self.let_go(old, unlinked)?;
                }
                outcome
            }
            Update::Remove { at, removed } => Ok(self.remove(at, removed)?),
            Update::SetAttributes { file, mode, accessed, modified } => {
                let author = (self.client, self.time);
                Ok(attributes::set(self.tree, author, *file, *mode, [*accessed, *modified])?)
            }
            Update::SetExtended { file, name, value } => {
                let author = (self.client, self.time);
                attributes::set_extended(self.tree, author, *file, name, value)?
                    .map_err(Stop::Refused)
            }
            Update::Write { base, content, at, mode } => self.write(*base, *content, at, *mode),
            Update::SetSharing { file, rule } => {
                let id = conflict::meant(self.tree, self.client, *file)?.id;
                self.tree.shown(id)?.ok_or(Stop::Refused(Failure::NotFound))?;
                Ok(sharing::set_rule(self.tree, id, *rule)?)
            }
        }
    }

    fn create(&mut self, at: &Place, id: FileId, kind: &Kind, mode: Mode) -> Result<(), Stop> {
        require(id.is_made_by(self.client), "the new file's id is not this client's to give")?;
        let is_free = id > self.tree.catalog.progress(self.client)?.last_id
            || self.tree.catalog.find(id)?.is_none_or(|file| file.is_forgettable());
        require(is_free, "the new file's id is in use")?;
        self.tree.catalog.edit_progress(self.client, |it| it.last_id = it.last_id.max(id))?;
        let at = self.home(at)?;
        self.touch_directory(at.directory)?;
        let mut file = File::new(id, kind.clone(), mode.0.into(), self.time);
        self.tree.catalog.learn_unused(id);
        if file.is_directory() {
            if let Some(twin) = self.tree.occupant(&at)?.filter(File::is_directory) {
                self.tree.catalog.put_alias(self.client, file.seen(), twin.seen());
                return Ok(self.tree.catalog.promise(twin.id, self.client)?);
            }
            self.tree.catalog.promise(id, self.client)?;
        }
        self.undo_sidestep(&at, id)?;
        file.unsaved_by = (*kind == Kind::File).then_some(self.client);
        self.tree.catalog.put_file(file);
        let place = conflict::lodge(self.tree, self.client, id, &at)?;
        if *kind != Kind::File {
            layout::make(self.tree, &place, id)?;
        }
        Ok(())
    }

    fn link(&mut self, at: &Place, seen: Seen) -> Result<(), Stop> {
        let file = self.find(seen, at)?.ok_or(Stop::Refused(Failure::NotFound))?.file;
        require(!file.is_directory(), "a directory cannot have a second name")?;
        let at = self.home(at)?;
        self.touch_directory(at.directory)?;
        self.undo_sidestep(&at, file.id)?;
        if self.tree.slot(&at)?.shown != Some(file.id) {
            let place = conflict::lodge(self.tree, self.client, file.id, &at)?;
            layout::link(self.tree, file.id, &place)?;
        }
        Ok(self.touch(file.id)?)
    }

    fn rename(
        &mut self,
        from: &Place,
        to: &Place,
        moved: Seen,
        old: Option<&Found>,
    ) -> Result<(), Stop> {
        // If it is gone, someone who had seen it has removed it.
        let Some(moved) = self.find(moved, from)? else { return Ok(()) };
        let (id, to) = (moved.file.id, self.home(to)?);
        self.touch_directory(to.directory)?;
        if moved.file.names.contains(&to) {
            return Ok(());
        }
        let makes_cycle = self.tree.lineage(&to)?.iter().any(|place| place.directory == id);
        let Some(from) = moved.place.clone().filter(|_| !makes_cycle) else {
            return Ok(self.report_left_undone(&moved.file)?);
        };
        self.undo_sidestep(&to, id)?;
        let (target, diversion) = self.rename_target(&moved.file, &to, old)?;
        self.touch_directory(from.directory)?;
        self.move_name(id, &from, &target)?;
        self.touch(id)?;
        if let Some(diversion) = diversion {
            conflict::divert(self.tree, id, diversion)?;
        } else if !moved.is_as_seen() {
            let sidestep = Sidestep { file: id, from, to: target, sequence: self.now.sequence };
            self.tree.catalog.edit_progress(self.client, |it| it.sidestep = Some(sidestep))?;
        }
        Ok(())
    }

    /// A rename replaces only what the client saw, which may be a copy that was diverted earlier.
    fn rename_target(
        &mut self,
        moved: &File,
        to: &Place,
        old: Option<&Found>,
    ) -> Result<(Place, Option<Diversion>)> {
        if let Some(old @ Found { file, place: Some(place), .. }) = old
            && self.tree.slot(place)?.shown == Some(file.id)
            && place.directory == to.directory
            && file.id != moved.id
            && file.is_directory() == moved.is_directory()
            && self.may_remove(old)?
        {
            return Ok((place.clone(), file.diversion.clone().filter(|_| place != to)));
        }
        if self.tree.slot(to)?.shown.is_none() {
            return Ok((to.clone(), None));
        }
        let diversion = conflict::diversion(self.tree, self.client, to)?;
        Ok((diversion.to.clone(), Some(diversion)))
    }

    fn move_name(&mut self, id: FileId, from: &Place, to: &Place) -> Result<()> {
        let tree = &mut *self.tree;
        let file = tree.file(id)?;
        tree.hide(to)?;
        if file.is_directory() {
            layout::bury(tree, to, self.now)?;
        }
        tree.hide(from)?;
        if file.is_pending() && tree.slot(to)?.backing().is_some() {
            // The replaced bytes stand in until the new ones arrive.
            layout::bury(tree, from, self.now)?;
            if tree.file(id)?.stored_at() == std::slice::from_ref(from) {
                layout::disown_body(tree, id)?;
            }
        } else if tree.slot(from)?.backing().is_some() {
            layout::carry(tree, from, to)?;
        }
        tree.show(to, id)?;
        if file.is_directory() { layout::ensure_stored(tree, id) } else { Ok(()) }
    }

    /// Gives the server's side its name back from a client that is saving over it unawares.
    fn undo_sidestep(&mut self, wanted: &Place, newcomer: FileId) -> Result<()> {
        if let Some(sidestep) = self.tree.catalog.progress(self.client)?.sidestep
            && sidestep.from == *wanted
            && sidestep.file != newcomer
            && self.now.sequence.0.saturating_sub(sidestep.sequence.0) <= SIDESTEP_REACH
            && self.tree.slot(wanted)?.shown.is_none()
            && self.tree.slot(&sidestep.to)?.shown == Some(sidestep.file)
            && !self.tree.file(sidestep.file)?.is_directory()
        {
            self.move_name(sidestep.file, &sidestep.to, wanted)?;
        }
        Ok(())
    }

    fn remove(&mut self, at: &Place, unlinked: &Unlinked) -> Result<()> {
        let Some(found) = self.find(unlinked.file, at)? else { return Ok(()) };
        let file = &found.file;
        // The client counts on another name to keep its edit, and someone has removed that one.
        let loses_edit = !unlinked.last_name
            && (file.names.len(), file.unseen_links) == (1, 0)
            && file.owed.iter().any(|owed| owed.client == self.client);
        match &found.place {
            Some(place) if !loses_edit && self.may_remove(&found)? => {
                self.touch_directory(place.directory)?;
                self.tree.hide(place)?;
                self.let_go(&found, unlinked)?;
                layout::bury(self.tree, place, self.now)
            }
            place => {
                let sidestep = self.tree.catalog.progress(self.client)?.sidestep;
                let is_reported = sidestep
                    .is_some_and(|step| step.file == file.id && file.names.contains(&step.from));
                if !is_reported && (place.is_some() || unlinked.last_name) {
                    self.report_left_undone(file)?;
                }
                self.let_go(&found, unlinked)
            }
        }
    }

    /// An edit beats a remove, and so does a new entry in a directory.
    fn may_remove(&mut self, found: &Found) -> Result<bool> {
        if found.file.is_directory() {
            return Ok(self.tree.catalog.page(found.file.id, None, 1)?.is_empty());
        }
        Ok(found.is_as_seen())
    }

    fn let_go(&mut self, found: &Found, unlinked: &Unlinked) -> Result<()> {
        let id = found.file.id;
        if self.tree.file(id)?.names.len() < found.file.names.len() {
            self.touch(id)?;
        }
        debts::abandon(self.tree, id, unlinked.last_name.then_some(found.version), self.now)
    }

    fn write(&mut self, base: Seen, content: Content, at: &Place, mode: Mode) -> Result<(), Stop> {
        let (client, version) = (self.client, content.version);
        require(content.size <= MAX_FILE_BYTES, "the file is too large")?;
        require(version != Version::NONE, "a write must make a version")?;
        let is_new = self.tree.catalog.debt(Owed { client, version })?.is_none();
        require(is_new, "the version has been announced already")?;
        let meant = conflict::meant(self.tree, client, base)?;
        let known = self.tree.catalog.find(meant.id)?;
        require(known.as_ref().is_none_or(|file| file.kind == Kind::File), "it is not a file")?;

        let id = match known {
            Some(file) if file.is_shown() && file.content.version == meant.version => file.id,
            Some(file) if file.is_shown() => {
                let beside = file.names.iter().find(|name| *name == at).unwrap_or(&file.names[0]);
                let copy = File::new(self.tree.fresh_id()?, Kind::File, mode.0.into(), self.time);
                self.add_pending(copy, beside)?
            }
            _ => {
                require(self.has_been_given_out(meant.id)?, "no file has ever had that id")?;
                let at = self.home(at)?;
                if self.tree.catalog.find(meant.id)?.is_some() {
                    layout::disown_body(self.tree, meant.id)?;
                }
                self.add_pending(File::new(meant.id, Kind::File, mode.0.into(), self.time), &at)?
            }
        };
        if id != base.id {
            self.tree.catalog.put_alias(
                client,
                Seen { id: base.id, version },
                Seen { id, version },
            );
        }
        debts::incur(self.tree, id, content, self.now)?;
        sharing::note_save(self.tree, client, id)?;
        if self.tree.file(id)?.diversion.is_some() {
            self.tree.plan.intent.contested.insert(id);
        }
        Ok(self.touch(id)?)
    }

    fn add_pending(&mut self, file: File, at: &Place) -> Result<FileId> {
        let id = file.id;
        self.tree.catalog.put_file(file);
        self.touch_directory(at.directory)?;
        conflict::lodge(self.tree, self.client, id, at).map(|_| id)
    }

    fn has_been_given_out(&mut self, id: FileId) -> Result<bool> {
        let catalog = &mut self.tree.catalog;
        if id.is_made_by(ClientId::SERVER) {
            return Ok(FileId::ROOT < id && id <= catalog.counters()?.last_id);
        }
        let maker = catalog.db().clients()?.into_iter().find(|maker| id.is_made_by(maker.id));
        maker.map_or(Ok(false), |maker| Ok(id <= catalog.progress(maker.id)?.last_id))
    }

    fn refuse(&mut self, update: &Update, failure: Failure) -> Result<()> {
        let place = match update {
            Update::Write { base, content, at, .. } => {
                let owed = Owed { client: self.client, version: content.version };
                if self.tree.catalog.debt(owed)?.is_none() {
                    let (sequence, refusal) = (self.now.sequence, Some(failure.clone()));
                    let debt = Debt { file: base.id, sequence, content: *content, refusal };
                    self.tree.catalog.put_debt(owed, Some(debt));
                }
                Some(at.clone())
            }
            Update::SetAttributes { file, .. }
            | Update::SetSharing { file, .. }
            | Update::SetExtended { file, .. } => {
                self.tree.shown(file.id)?.and_then(|file| file.names.into_iter().next())
            }
            _ => update.places().next().cloned(),
        };
        let path = place.map(|place| self.tree.path(&place)).transpose()?.unwrap_or_default();
        self.tree.notify(self.client, Notice::Refused { path, failure })
    }

    fn report_left_undone(&mut self, file: &File) -> Result<()> {
        let path = file.names.first().map(|place| self.tree.path(place)).transpose()?;
        let notice = Notice::Conflict { path: path.unwrap_or_default(), copy: None };
        self.tree.notify(self.client, notice)
    }

    /// The file that the client saw at `at`, unless it is gone.
    fn find(&mut self, seen: Seen, at: &Place) -> Result<Option<Found>> {
        let Seen { id, version } = conflict::meant(self.tree, self.client, seen)?;
        let Some(file) = self.tree.shown(id)? else { return Ok(None) };
        let at = self.meant_place(at)?;
        let diverted = file.diversion.as_ref().filter(|diversion| diversion.client == self.client);
        let place = match diverted {
            _ if file.names.contains(&at) => Some(at),
            Some(diversion) if diversion.from.name == at.name => Some(diversion.to.clone()),
            _ => None,
        };
        Ok(Some(Found { file, version, place }))
    }

    fn is_taken(&mut self, place: &Place) -> Result<bool> {
        let place = self.meant_place(place)?;
        Ok(self.tree.slot(&place)?.shown.is_some())
    }

    fn meant_place(&mut self, place: &Place) -> Result<Place> {
        let directory = Seen { id: place.directory, version: Version::NONE };
        let directory = conflict::meant(self.tree, self.client, directory)?.id;
        Ok(Place { directory, name: place.name.clone() })
    }

    /// Where a new name goes. Its directory is brought back if someone has removed it.
    fn home(&mut self, place: &Place) -> Result<Place, Stop> {
        let place = self.meant_place(place)?;
        let known = self.tree.catalog.find(place.directory)?.filter(File::is_directory);
        let known = known.ok_or(Stop::Refused(Failure::NotFound))?;
        require(self.tree.lineage(&place)?.len() <= MAX_DEPTH, "the path is too deep")?;
        let directory = conflict::revive(self.tree, self.client, known.id)?;
        if !known.is_shown() {
            self.tree.catalog.promise(directory, self.client)?;
        }
        if directory != known.id {
            let successor = Seen { id: directory, version: Version::NONE };
            self.tree.catalog.put_alias(self.client, known.seen(), successor);
        }
        Ok(Place { directory, ..place })
    }

    fn touch(&mut self, id: FileId) -> Result<()> {
        self.tree.edit(id, |file| file.changed = self.time)
    }

    fn touch_directory(&mut self, id: FileId) -> Result<()> {
        layout::ensure_stored(self.tree, id)?;
        self.tree.plan.dress(id).times = true;
        self.tree.edit(id, |file| (file.content.modified, file.changed) = (self.time, self.time))
    }
}
