//! The name space: what clients see, what the disk holds, and the rules that relate the two.
//!
//! [`Tree`] has the few moves from which the rules are built. Each keeps slots and files
//! consistent, and journals whatever clients could notice.

pub(crate) mod apply;
mod attributes;
pub(crate) mod conflict;
pub(crate) mod debts;
pub(crate) mod feed;
pub(crate) mod groups;
pub(crate) mod layout;
mod legacy;
mod plan;
pub(crate) mod revoke;
pub(crate) mod sharing;

use std::time::Duration;

use mfs_proto::{ClientId, FileId, JournalNumber, Name, Notice, Place};

pub(crate) use plan::{Arrival, Intent, Plan, Planned};

use crate::db::Catalog;
use crate::disk::DiskPath;
use crate::error::{Fault, Result};
use crate::records::{File, Slot, Topic};

/// Far deeper than any real tree. It turns a cycle in a damaged database into an error.
const MAX_ANCESTORS: usize = 1 << 14;

pub(crate) struct Tree {
    pub(crate) catalog: Catalog,
    pub(crate) plan: Plan,
    observations: sharing::Observations,
    vacancies: legacy::Vacancies,
}

impl Tree {
    pub(crate) fn new(catalog: Catalog, sharing_window: Duration) -> Self {
        let observations = sharing::Observations::new(sharing_window);
        Self { catalog, plan: Plan::default(), observations, vacancies: Default::default() }
    }

    pub(crate) fn file(&mut self, id: FileId) -> Result<File> {
        self.catalog.file(id)
    }

    pub(crate) fn slot(&mut self, place: &Place) -> Result<Slot> {
        self.catalog.slot(place)
    }

    /// A file that clients can see.
    pub(crate) fn shown(&mut self, id: FileId) -> Result<Option<File>> {
        Ok(self.catalog.find(id)?.filter(File::is_shown))
    }

    /// The file that clients see at a place.
    pub(crate) fn occupant(&mut self, place: &Place) -> Result<Option<File>> {
        self.slot(place)?.shown.map(|id| self.file(id)).transpose()
    }

    pub(crate) fn fresh_id(&mut self) -> Result<FileId> {
        let mut counters = self.catalog.counters()?;
        counters.last_id = FileId(counters.last_id.0 + 1);
        self.catalog.put_counters(counters);
        Ok(counters.last_id)
    }

    /// Changes a file's record, and tells those who can see the difference.
    pub(crate) fn edit(&mut self, id: FileId, change: impl FnOnce(&mut File)) -> Result<()> {
        let mut file = self.file(id)?;
        let before = file.attributes();
        let mut directories = Vec::from_iter(file.names.iter().map(|place| place.directory));
        change(&mut file);
        if file.attributes() != before {
            directories.extend(file.names.last().map(|place| place.directory));
            directories.extend(file.is_directory().then_some(id));
            directories.extend((id == FileId::ROOT).then_some(feed::ROOT_ATTRIBUTES));
            let mut audience = Vec::new();
            for directory in directories {
                audience.extend(self.catalog.promised(directory)?);
            }
            self.journal(&audience, &Topic::File(id))?;
        }
        self.catalog.put_file(file);
        Ok(())
    }

    /// Gives a file a name that clients see as free.
    pub(crate) fn show(&mut self, place: &Place, id: FileId) -> Result<()> {
        let slot = self.slot(place)?;
        let hold = slot.hold.filter(|_| slot.stored != Some(id));
        self.put_shown(place, Slot { shown: Some(id), hold, ..slot })?;
        self.edit(id, |file| file.names.push(place.clone()))?;
        legacy::inherit(self, place, id)
    }

    /// Takes a name from clients' sight. The caller decides about what the disk holds there.
    pub(crate) fn hide(&mut self, place: &Place) -> Result<()> {
        let slot = self.slot(place)?;
        let Some(id) = slot.shown else { return Ok(()) };
        self.put_shown(place, Slot { shown: None, ..slot })?;
        legacy::bequeath(self, place, id)?;
        self.edit(id, |file| {
            file.names.retain(|name| name != place);
            file.last_name = Some(place.clone());
            file.diversion.take_if(|diversion| diversion.to == *place);
        })
    }

    fn put_shown(&mut self, place: &Place, slot: Slot) -> Result<()> {
        self.catalog.put_slot(place, slot);
        let audience = self.catalog.promised(place.directory)?;
        self.journal(&audience, &Topic::Entry(place.clone()))
    }

    /// Records whose body the disk holds at a place. A body that is left with no place is kept, in
    /// case it turns up at another; see [`Self::forget_lost_body`].
    pub(crate) fn store(&mut self, place: &Place, id: Option<FileId>) -> Result<()> {
        let slot = self.slot(place)?;
        self.catalog.put_slot(place, Slot { stored: id, hold: None, ..slot });
        if let Some(former) = slot.stored {
            self.edit(former, |file| {
                file.body.iter_mut().for_each(|body| body.places.retain(|at| at != place));
            })?;
        }
        if let Some(id) = id {
            self.edit(id, |file| {
                file.body.iter_mut().for_each(|body| body.places.push(place.clone()));
            })?;
        }
        Ok(())
    }

    pub(crate) fn forget_lost_body(&mut self, id: FileId) -> Result<()> {
        self.edit(id, |file| drop(file.body.take_if(|body| body.places.is_empty())))
    }

    /// The places from the root down to `place`. A directory that is gone goes by its last name.
    pub(crate) fn lineage(&mut self, place: &Place) -> Result<Vec<Place>> {
        self.climb(place, |file| file.names.into_iter().next().or(file.last_name))
    }

    /// The path by which people know a place.
    pub(crate) fn path(&mut self, place: &Place) -> Result<Vec<Name>> {
        // A notice must fit in a message however deep the tree is.
        const MAX_NAMES: usize = 1024;
        let lineage = self.lineage(place)?;
        let skipped = lineage.len().saturating_sub(MAX_NAMES);
        Ok(lineage.into_iter().skip(skipped).map(|place| place.name).collect())
    }

    /// Where a place will be on the disk once the planned steps have run.
    pub(crate) fn disk_path(&mut self, place: &Place) -> Result<DiskPath> {
        let places = self.climb(place, |file| file.stored_at().first().cloned())?;
        if places.first().is_none_or(|top| top.directory != FileId::ROOT) {
            return Err(Fault::Inconsistent(place.directory));
        }
        Ok(places.into_iter().map(|place| place.name).collect())
    }

    /// The same for a file's body, if it has one.
    pub(crate) fn body_path(&mut self, file: &File) -> Result<Option<DiskPath>> {
        match file.stored_at().first() {
            Some(place) => self.disk_path(place).map(Some),
            None => Ok((file.id == FileId::ROOT).then(Vec::new)),
        }
    }

    fn climb(
        &mut self,
        place: &Place,
        place_of: impl Fn(File) -> Option<Place>,
    ) -> Result<Vec<Place>> {
        let (mut places, mut next) = (Vec::new(), Some(place.clone()));
        while let Some(place) = next {
            if places.len() == MAX_ANCESTORS {
                return Err(Fault::Inconsistent(place.directory));
            }
            next = self.catalog.find(place.directory)?.and_then(&place_of);
            places.push(place);
        }
        places.reverse();
        Ok(places)
    }

    pub(crate) fn notify(&mut self, client: ClientId, notice: Notice) -> Result<()> {
        tracing::info!(%client, ?notice);
        let distinct = self.catalog.counters()?.journal;
        self.journal(&[client], &Topic::Notice(distinct, notice))
    }

    /// Every change takes a number, heard or not, so that a newer fact always has a higher one.
    pub(crate) fn journal(&mut self, audience: &[ClientId], topic: &Topic) -> Result<()> {
        let mut counters = self.catalog.counters()?;
        counters.journal = JournalNumber(counters.journal.0 + 1);
        self.catalog.put_counters(counters);
        for &client in audience {
            self.catalog.put_journal(client, topic, counters.journal);
            self.catalog.edit_progress(client, |progress| progress.due = counters.journal)?;
        }
        Ok(())
    }
}
