//! A simple model of the name space: the effect of each update, and of each change heard.

use std::collections::{BTreeMap, HashMap, HashSet};

use mfs_proto::{
    Announcement, Attributes, Change, Content, FileId, JournalNumber, Kind, Name, Place, Sharing,
    Update, Version,
};

pub(crate) fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

#[derive(Clone, Default)]
pub(crate) struct View {
    entries: BTreeMap<Place, FileId>,
    pub(crate) files: HashMap<FileId, Attributes>,
    pub(crate) listed: HashSet<FileId>,
    /// A listing may overtake a callback, or the other way round.
    entry_ages: HashMap<Place, JournalNumber>,
    file_ages: HashMap<FileId, JournalNumber>,
}

impl View {
    pub(crate) fn hear(&mut self, change: Change, at: JournalNumber) {
        let is_news = |age: &mut JournalNumber| std::mem::replace(age, at.max(*age)) <= at;
        match change {
            Change::Entry(place, file) => {
                if is_news(self.entry_ages.entry(place.clone()).or_default()) {
                    self.entries.remove(&place);
                    self.entries.extend(file.as_ref().map(|file| (place, file.id)));
                }
                file.into_iter().for_each(|file| self.hear(Change::File(file), at));
            }
            Change::File(file) if is_news(self.file_ages.entry(file.id).or_default()) => {
                self.files.insert(file.id, file);
            }
            Change::Gone(id) if is_news(self.file_ages.entry(id).or_default()) => {
                self.files.remove(&id);
                self.listed.remove(&id);
            }
            Change::File(_) | Change::Gone(_) => {}
        }
    }

    /// What the protocol says that an update does when nothing is in its way.
    pub(crate) fn predict(&mut self, Announcement { time, update, .. }: &Announcement) {
        match update {
            Update::Create { at, id, kind, mode, .. } => {
                let size =
                    if let Kind::Symlink(to) = kind { to.as_bytes().len() as u64 } else { 0 };
                let file = Attributes {
                    sharing: Sharing::default(),
                    groups: Vec::new(),
                    extended: Default::default(),
                    id: *id,
                    kind: kind.clone(),
                    mode: *mode,
                    links: 0,
                    content: Content { version: Version::NONE, size, modified: *time },
                    pending: *kind == Kind::File,
                    accessed: *time,
                    changed: *time,
                };
                self.files.insert(*id, file);
                self.set(at, Some(*id));
            }
            Update::Link { at, file } => self.set(at, Some(file.id)),
            Update::Rename { from, to, moved, .. } => {
                self.set(from, None);
                self.set(to, Some(moved.id));
            }
            Update::Remove { at, .. } => self.set(at, None),
            Update::SetAttributes { file, mode, accessed, modified } => {
                let file = self.file(file.id);
                file.mode = mode.unwrap_or(file.mode);
                file.accessed = accessed.unwrap_or(file.accessed);
                file.content.modified = modified.unwrap_or(file.content.modified);
            }
            Update::Write { base, content, .. } => self.file(base.id).content = *content,
            Update::SetSharing { .. } | Update::SetExtended { .. } => return,
        }
        update.files().for_each(|id| self.file(id).changed = *time);
        update.places().for_each(|place| self.file(place.directory).content.modified = *time);
    }

    fn file(&mut self, id: FileId) -> &mut Attributes {
        self.files.get_mut(&id).unwrap()
    }

    fn set(&mut self, place: &Place, id: Option<FileId>) {
        if let Some(old) = self.entries.remove(place) {
            self.file(old).links -= 1;
        }
        if let Some(id) = id {
            self.entries.insert(place.clone(), id);
            self.file(id).links += 1;
        }
    }

    pub(crate) fn place(&self, path: &str) -> Place {
        let (parent, last) = path.rsplit_once('/').unwrap_or(("", path));
        Place { directory: self.get(parent).unwrap().id, name: name(last) }
    }

    pub(crate) fn get(&self, path: &str) -> Option<&Attributes> {
        let id =
            if path.is_empty() { &FileId::ROOT } else { self.entries.get(&self.place(path))? };
        self.files.get(id)
    }

    /// Everything that can be reached, by path.
    pub(crate) fn paths(&self) -> BTreeMap<String, Attributes> {
        let (mut found, mut todo) = (BTreeMap::new(), vec![(String::new(), FileId::ROOT)]);
        while let Some((path, directory)) = todo.pop() {
            let inside = self.entries.range(Place { directory, name: name("\x01") }..);
            for (place, id) in inside.take_while(|(place, _)| place.directory == directory) {
                todo.push((format!("{path}/{}", place.name).trim_start_matches('/').into(), *id));
            }
            let file = self.files.get(&directory);
            found.insert(path.clone(), file.unwrap_or_else(|| panic!("{path} is gone")).clone());
        }
        found
    }
}
