//! The database and the disk together. They cannot commit as one, so each group of changes goes:
//! commit the intent, act, sync, look at the result, commit again.

use std::collections::{HashMap, HashSet};
use std::fs::File as Blank;
use std::io;
use std::mem::take;

use mfs_proto::{Failure, FileId, Kind, Notice};

use super::observe::observe;
use super::survey::Survey;
use crate::db::Setting;
use crate::disk::{Disk, Outcome, Reader, Step, Watcher};
use crate::error::{Result, failure};
use crate::records::{File, Owed};
use crate::staging::Staging;
use crate::tree::{Intent, Planned, Tree, conflict, debts, layout};

/// Comparing the two sides of a conflict holds the engine up. Larger ones count as different.
const MAX_COMPARED_BYTES: u64 = 64 << 20;

/// Why files could not be put on the disk or read there.
pub(crate) type Failures = HashMap<FileId, Failure>;

pub(crate) struct Volume {
    pub(crate) tree: Tree,
    pub(crate) disk: Disk,
    pub(crate) watcher: Watcher,
    staging: Staging,
    /// The files that the plan's arrivals will put in place.
    blanks: HashMap<Owed, Blank>,
    /// The database may hold an intent that has not been carried out.
    needs_recovery: bool,
}

impl Volume {
    pub(crate) fn new(tree: Tree, disk: Disk, watcher: Watcher, staging: Staging) -> Self {
        Self { tree, disk, watcher, staging, blanks: HashMap::new(), needs_recovery: true }
    }

    pub(super) fn add_blank(&mut self, owed: Owed, blank: Blank) {
        self.blanks.insert(owed, blank);
    }

    /// Goes back to the last commit. [`Self::catch_up`] starts from there, as after a crash.
    pub(super) fn roll_back(&mut self) {
        self.tree.catalog.roll_back();
        self.tree.plan = Default::default();
        self.blanks.clear();
        self.needs_recovery = true;
    }

    /// Takes in the direct edits that have been reported so far.
    pub(crate) fn catch_up(&mut self) -> Result<()> {
        let mut survey = Survey::default();
        if self.needs_recovery {
            if let Some(intent) = self.tree.catalog.db().setting(Setting::Intent)? {
                self.tree.catalog.db().set(Setting::Intent, &Intent::default())?;
                self.carry_out(intent, true)?;
                self.flush()?;
            }
            // Events that had been read went with the transaction.
            self.watcher.watched().for_each(|directory| survey.scan(directory));
        }
        survey.take_events(&mut self.watcher);
        self.observe(survey)?;
        self.needs_recovery = false;
        Ok(())
    }

    /// Reads those of some directories whose edits no watch has been reporting.
    pub(super) fn freshen(&mut self, ids: impl IntoIterator<Item = FileId>) -> Result<Failures> {
        let mut survey = Survey::default();
        ids.into_iter().filter(|id| !self.watcher.is_watching(*id)).for_each(|id| survey.scan(id));
        self.observe(survey)
    }

    pub(super) fn observe(&mut self, survey: Survey) -> Result<Failures> {
        if survey.is_empty() {
            return Ok(Failures::new());
        }
        self.flush()?;
        let unreadable = observe(&mut self.tree, &self.disk, &mut self.watcher, survey)?;
        self.flush()?;
        Ok(unreadable)
    }

    /// Makes all that has been decided true and durable, on the disk and in the database.
    pub(crate) fn flush(&mut self) -> Result<Failures> {
        let (mut failures, mut recorded) = (Failures::new(), false);
        loop {
            layout::finish(&mut self.tree)?;
            let intent = take(&mut self.tree.plan.intent);
            let is_done = intent == Intent::default();
            if recorded || !is_done {
                self.tree.catalog.db().set(Setting::Intent, &intent)?;
            }
            self.tree.catalog.commit()?;
            for owed in take(&mut self.tree.plan.settled) {
                self.staging.discard(owed);
            }
            if is_done {
                return Ok(failures);
            }
            failures.extend(self.carry_out(intent, false)?);
            recorded = true;
        }
    }

    fn carry_out(&mut self, intent: Intent, is_redo: bool) -> Result<Failures> {
        let (mut failures, mut survey) = (Failures::new(), Survey::default());
        let (mut touched, mut unsynced) = (HashSet::new(), HashSet::new());
        for arrival in &intent.arrivals {
            let outcomes = self.disk.land(&arrival.landing, self.blanks.remove(&arrival.owed));
            let mut reached = Vec::new();
            for (place, outcome) in arrival.places.iter().zip(outcomes) {
                survey.place(place);
                let slot = self.tree.slot(place)?;
                touched.extend(slot.stored);
                match outcome {
                    Ok(Outcome::Overtaken) => {}
                    Ok(_) => reached.push(place),
                    Err(error) => failures.extend(slot.shown.map(|id| (id, failure(&error)))),
                }
            }
            if !reached.is_empty() {
                debts::pay(&mut self.tree, arrival, &reached)?;
            }
        }
        for planned in &intent.steps {
            let outcome = self.disk.perform(&planned.step);
            if let Err(error) = &outcome {
                failures.insert(planned.file, failure(error));
            }
            self.note_outcome(planned, &outcome, is_redo)?;
            planned.places.iter().for_each(|place| survey.place(place));
            touched.insert(planned.file);
            // Every directory whose entries a step or an arrival changes is dressed.
            if let Step::Dress { path, .. } = &planned.step {
                unsynced.insert(&path[..]);
            }
        }
        self.disk.sync(&unsynced)?;

        for id in touched {
            let Some(file) = self.tree.catalog.find(id)? else { continue };
            survey.file(&file);
            if file.is_directory() && file.body.is_none() {
                self.watcher.remove(id);
            } else if file.is_directory() && !self.watcher.is_watching(id) {
                survey.scan(id);
            }
        }
        observe(&mut self.tree, &self.disk, &mut self.watcher, survey)?;
        // Judging reads the disk by its paths, so it waits while steps do.
        if self.tree.plan.intent.steps.is_empty() {
            intent.contested.into_iter().try_for_each(|id| self.judge(id))?;
        } else {
            self.tree.plan.intent.contested.extend(intent.contested);
        }
        Ok(failures)
    }

    /// A step that did not happen needs no undoing: the disk is looked at next, and it wins.
    fn note_outcome(
        &mut self,
        Planned { step, file: id, author, .. }: &Planned,
        outcome: &io::Result<Outcome>,
        is_redo: bool,
    ) -> Result<()> {
        if let Step::Dress { times: Some([_, wanted]), .. } = step {
            self.tree.edit(*id, |file| {
                let is_pending = file.is_pending();
                let Some(body) = &mut file.body else { return };
                match outcome {
                    Ok(Outcome::Dated(time)) => {
                        (body.stamp.modified, body.content.modified) = (*time, *wanted);
                    }
                    _ if is_pending => {}
                    _ => file.content.modified = body.content.modified,
                }
            })?;
        }
        let path = step.path().clone();
        let notice = match (outcome, step) {
            (Err(error), _) => Notice::Refused { path, failure: failure(error) },
            (
                Ok(Outcome::Overtaken),
                Step::Link { .. } | Step::Move { .. } | Step::Remove { .. },
            ) if !is_redo => Notice::Conflict { path, copy: None },
            _ => return Ok(()),
        };
        author.map_or(Ok(()), |client| self.tree.notify(client, notice))
    }

    /// Reports a diverted file once it is known to differ from its rival, and drops it if not.
    fn judge(&mut self, id: FileId) -> Result<()> {
        let Some(copy) = self.tree.shown(id)? else { return Ok(()) };
        let Some(diversion) = copy.diversion.clone().filter(|it| !it.reported) else {
            return Ok(());
        };
        let rival = self.tree.occupant(&diversion.from)?.filter(|rival| {
            (&rival.kind, rival.content.size) == (&copy.kind, copy.content.size)
                && !copy.is_directory()
                && copy.names.len() == 1
                && rival.id != id
        });
        match rival {
            _ if copy.unsaved_by.is_some() => Ok(()),
            Some(_) if copy.is_pending() => Ok(()),
            Some(rival) if self.have_same_bytes(&copy, &rival)? => {
                conflict::merge(&mut self.tree, &copy, &diversion, &rival)
            }
            _ => conflict::report(&mut self.tree, id, diversion),
        }
    }

    fn have_same_bytes(&mut self, one: &File, other: &File) -> Result<bool> {
        const CHUNK_BYTES: u32 = 256 << 10;
        if one.kind != Kind::File {
            return Ok(true);
        }
        if other.is_pending() || one.content.size > MAX_COMPARED_BYTES {
            return Ok(false);
        }
        let (Ok(Some(first)), Ok(Some(second))) = (self.reader(one)?, self.reader(other)?) else {
            return Ok(false);
        };
        Ok((0..one.content.size).step_by(CHUNK_BYTES as usize).all(|offset| {
            let chunks = (first.read(offset, CHUNK_BYTES), second.read(offset, CHUNK_BYTES));
            matches!(chunks, (Ok(Some(first)), Ok(Some(second))) if first == second)
        }))
    }

    /// Opens a file's body, unless the disk holds something other than is remembered.
    pub(super) fn reader(&mut self, file: &File) -> Result<io::Result<Option<Reader>>> {
        let Some(path) = self.tree.body_path(file)? else { return Ok(Ok(None)) };
        let stamp = layout::stamp(file)?;
        let reader = self.disk.reader(&path).map(|reader| {
            reader.filter(|reader| {
                stamp.is_intact(&reader.found)
                    && stamp.changed.is_none_or(|changed| changed == reader.found.changed)
            })
        });
        if let Ok(Some(reader)) = &reader
            && reader.opened.changed != reader.found.changed
        {
            let changed = Some(reader.opened.changed);
            layout::edit_stamp(&mut self.tree, file.id, |stamp| stamp.changed = changed)?;
        }
        Ok(reader)
    }
}
