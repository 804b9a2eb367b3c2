//! The parts of the served directory that are due for a look.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use mfs_proto::{FileId, Name, Place};

use crate::disk::{Event, Watcher};
use crate::records::File;

#[derive(Debug, Default)]
pub(super) struct Survey {
    /// Some names in each directory, or with `None` all of them.
    pub(super) directories: BTreeMap<FileId, Option<BTreeSet<Name>>>,
    /// Directories whose own attributes are in doubt.
    pub(super) attributes: BTreeSet<FileId>,
    /// Places at which inotify says that bytes were written.
    pub(super) written: HashSet<Place>,
}

impl Survey {
    pub(super) fn is_empty(&self) -> bool {
        self.directories.is_empty() && self.attributes.is_empty()
    }

    /// The whole directory, which is watched from then on.
    pub(super) fn scan(&mut self, directory: FileId) {
        self.directories.insert(directory, None);
        self.attributes.insert(directory);
    }

    pub(super) fn place(&mut self, place: &Place) {
        let names = self.directories.entry(place.directory).or_insert(Some(BTreeSet::new()));
        if let Some(names) = names {
            names.insert(place.name.clone());
        }
    }

    pub(super) fn file(&mut self, file: &File) {
        file.stored_at().iter().for_each(|place| self.place(place));
        self.attributes.extend((file.id == FileId::ROOT).then_some(file.id));
    }

    pub(super) fn take_events(&mut self, watcher: &mut Watcher) {
        for event in watcher.events() {
            match event {
                Event::Touched(place) => {
                    self.place(&place);
                    self.attributes.insert(place.directory);
                }
                Event::Written(place) => {
                    self.place(&place);
                    self.written.insert(place);
                }
                Event::Directory(directory) => drop(self.attributes.insert(directory)),
                Event::Overflow => watcher.watched().for_each(|directory| self.scan(directory)),
            }
        }
    }
}
