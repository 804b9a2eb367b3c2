//! The part of the name space that is in memory, and what of it has changed.
//!
//! The database has the rest. Anything asked for that is not here is a [`Need`].

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap, VecDeque};

use mfs_proto::{Attributes, FileId, Name, Place, Seen};
use rustix::io::Errno;

use super::entries::Entries;
use super::{Need, Node, Step};
use crate::disk::{Blobs, EntryRow, Record};
use crate::error::Error;

/// Linux's longest path has no more components, so a longer walk to the root is going round.
const MAX_DEPTH: usize = 2048;

/// The order of eviction is kept to this fraction of the cache, so that opening a file that was
/// used a moment ago writes nothing.
const RECENCY_STEPS: u64 = 64;

/// A call that has looked a file up comes for it a moment later.
const MAX_DEPARTED: usize = 1024;

/// Something in memory, and whether it has been used since memory was last trimmed.
#[derive(Debug)]
struct Resident<T> {
    value: T,
    used: Cell<bool>,
}

impl<T> Resident<T> {
    fn new(value: T) -> Self {
        Self { value, used: Cell::new(true) }
    }

    fn get(&self) -> &T {
        self.used.set(true);
        &self.value
    }

    fn get_mut(&mut self) -> &mut T {
        self.used.set(true);
        &mut self.value
    }
}

#[derive(Debug)]
struct Counted {
    node: Node,
    /// Its share of `cache_bytes`.
    disk_bytes: u64,
}

#[derive(Debug, Default)]
pub struct Tree {
    /// `None` for a node that is known not to exist, whatever the database still says.
    nodes: HashMap<FileId, Resident<Option<Box<Counted>>>>,
    directories: HashMap<FileId, Resident<Entries>>,
    /// The nodes that were deleted last, without their bytes.
    departed: VecDeque<(Attributes, Option<Place>)>,
    changed: BTreeSet<FileId>,
    records: Vec<Record>,
    cache_bytes: u64,
    cache_limit_bytes: u64,
    /// All the bytes ever cached: a clock that ticks as the cache fills, and is never wrong.
    cache_clock: u64,
}

impl Tree {
    pub fn new(cache_bytes: u64, cache_clock: u64, cache_limit_bytes: u64) -> Self {
        Self { cache_bytes, cache_clock, cache_limit_bytes, ..Self::default() }
    }

    pub fn cache_bytes(&self) -> u64 {
        self.cache_bytes
    }

    pub fn cache_limit_bytes(&self) -> u64 {
        self.cache_limit_bytes
    }

    pub fn set_cache_limit(&mut self, limit_bytes: u64) {
        self.cache_limit_bytes = limit_bytes;
    }

    pub fn cache_clock(&self) -> u64 {
        self.cache_clock
    }

    /// Stops unless it is known, for each id, what node it is or that there is none.
    pub fn require(&self, ids: impl IntoIterator<Item = FileId>) -> Step<()> {
        let is_missing = |id: &FileId| self.nodes.get(id).map(Resident::get).is_none();
        let missing: Vec<FileId> = ids.into_iter().filter(is_missing).collect();
        if missing.is_empty() { Ok(()) } else { Err(Need::Nodes(missing).into()) }
    }

    pub fn find(&self, id: FileId) -> Step<Option<&Node>> {
        let slot = self.nodes.get(&id).ok_or_else(|| Need::Nodes(vec![id]))?;
        Ok(slot.get().as_ref().map(|counted| &counted.node))
    }

    pub fn node(&self, id: FileId) -> Step<&Node> {
        Ok(self.find(id)?.ok_or(Error::Gone)?)
    }

    /// The attributes that programs see, also of a file that has just lost its last name.
    pub fn attributes(&self, id: FileId) -> Step<Attributes> {
        match self.find(id)? {
            Some(node) => Ok(node.shown()),
            None => Ok(self.departed(id)?.attributes),
        }
    }

    /// Brings back a node that has just been deleted. Unless it is opened at once, it goes again.
    pub fn revive(&mut self, id: FileId) -> Step<()> {
        if self.find(id)?.is_none() {
            self.insert(self.departed(id)?);
        }
        Ok(())
    }

    fn departed(&self, id: FileId) -> Step<Node> {
        let (attributes, place) =
            self.departed.iter().find(|it| it.0.id == id).ok_or(Error::Gone)?;
        Ok(Node::new(attributes.clone(), place.clone()))
    }

    /// Whether programs still see this version of the file.
    pub fn shows(&self, file: Seen) -> bool {
        self.node(file.id).is_ok_and(|node| node.seen() == file)
    }

    /// A node, for a change that is to be stored.
    pub fn node_mut(&mut self, id: FileId) -> Step<&mut Node> {
        self.node(id)?;
        self.changed.insert(id);
        self.node_mut_unrecorded(id)
    }

    /// A node, for a change that a crash may forget.
    pub fn node_mut_unrecorded(&mut self, id: FileId) -> Step<&mut Node> {
        let slot = self.nodes.get_mut(&id).ok_or_else(|| Need::Nodes(vec![id]))?;
        Ok(&mut slot.get_mut().as_mut().ok_or(Error::Gone)?.node)
    }

    /// Adds a node that did not exist.
    pub fn insert(&mut self, node: Node) {
        let id = node.attributes.id;
        self.nodes.insert(id, Resident::new(Some(Box::new(Counted { node, disk_bytes: 0 }))));
        self.changed.insert(id);
    }

    /// Moves a file to the back of the order of eviction. Returns whether it had far to go.
    pub fn note_use(&mut self, id: FileId) -> Step<bool> {
        let age = self.cache_clock.saturating_sub(self.node(id)?.last_used);
        let is_old = age > self.cache_limit_bytes / RECENCY_STEPS;
        if is_old {
            self.node_mut(id)?.last_used = self.cache_clock;
        }
        Ok(is_old)
    }

    pub fn entries(&self, directory: FileId) -> Step<&Entries> {
        let node = self.node(directory)?;
        if !node.is_directory() {
            Err(Errno::NOTDIR.into())
        } else if !node.listed {
            Err(Need::Listing(directory).into())
        } else {
            Ok(self.directories.get(&directory).ok_or(Need::Entries(directory))?.get())
        }
    }

    /// What a name holds.
    pub fn lookup(&self, place: &Place) -> Step<Option<&Node>> {
        let id = self.entries(place.directory)?.get(&place.name);
        id.map_or(Ok(None), |id| self.find(id))
    }

    /// Changes an entry of a directory whose [`entries`](Self::entries) are here.
    pub fn set_entry(&mut self, place: &Place, file: Option<FileId>) -> Step<()> {
        let row =
            |file| self.node(file).map(|it| EntryRow { file, is_directory: it.is_directory() });
        let (row, directory) = (file.map(row).transpose()?, place.directory);
        let entries = self.directories.get_mut(&directory).ok_or(Need::Entries(directory))?;
        let old = entries.get_mut().set(place.name.clone(), row);
        self.records.push(Record::Entry(place.clone(), row));
        let [gained, lost] = [row, old].map(|row| u32::from(row.is_some_and(|it| it.is_directory)));
        if gained != lost {
            let count = &mut self.node_mut(directory)?.subdirectories;
            *count = (*count + gained).saturating_sub(lost);
        }
        Ok(())
    }

    /// Makes a directory listed, and empty.
    pub fn start_listing(&mut self, directory: FileId) -> Step<()> {
        self.node_mut(directory)?.listed = true;
        self.directories.insert(directory, Resident::new(Entries::default()));
        Ok(())
    }

    /// The places from a node's up to the root's child.
    pub fn ancestry(&self, mut id: FileId) -> Step<Vec<&Place>> {
        let mut places = Vec::new();
        while let Some(place) = self.find(id)?.and_then(|node| node.place.as_ref())
            && places.len() < MAX_DEPTH
        {
            places.push(place);
            id = place.directory;
        }
        Ok(places)
    }

    /// The path of a node from the root.
    pub fn path(&self, id: FileId) -> Step<Vec<Name>> {
        Ok(self.ancestry(id)?.into_iter().rev().map(|place| place.name.clone()).collect())
    }

    /// What a path from the root leads to.
    pub fn resolve(&self, path: &[Name]) -> Step<Option<&Node>> {
        let mut node = self.find(FileId::ROOT)?;
        for name in path {
            let Some(directory) = node.map(|node| node.attributes.id) else { break };
            node = self.lookup(&Place { directory, name: name.clone() })?;
        }
        Ok(node)
    }

    pub fn is_within(&self, id: FileId, ancestor: FileId) -> Step<bool> {
        Ok(id == ancestor || self.ancestry(id)?.iter().any(|place| place.directory == ancestor))
    }

    /// Takes what the database holds for `asked`. What is in memory already is newer.
    pub fn load_nodes(&mut self, asked: &[FileId], found: Vec<Node>) {
        for node in found {
            self.nodes.entry(node.attributes.id).or_insert_with(|| {
                Resident::new(Some(Box::new(Counted { disk_bytes: node.body.disk_bytes(), node })))
            });
        }
        for &id in asked {
            self.nodes.entry(id).or_insert_with(|| Resident::new(None));
        }
    }

    pub fn load_entries(&mut self, directory: FileId, found: Vec<(Name, EntryRow)>) {
        self.directories.entry(directory).or_insert_with(|| {
            let mut entries = Entries::default();
            found.into_iter().for_each(|(name, row)| _ = entries.set(name, Some(row)));
            Resident::new(entries)
        });
    }

    pub fn has_open_files(&self) -> bool {
        self.nodes.values().flat_map(|slot| &slot.value).any(|counted| counted.node.opens > 0)
    }

    /// How many nodes and entries are in memory.
    pub fn resident_count(&self) -> usize {
        self.nodes.len() + self.directories.values().map(|dir| dir.value.len()).sum::<usize>()
    }

    /// Starts to watch what is used, for [`trim`](Self::trim).
    pub fn mark_all_unused(&mut self) {
        self.nodes.values().for_each(|slot| slot.used.set(false));
        self.directories.values().for_each(|slot| slot.used.set(false));
    }

    /// Forgets what has not been used since the mark. A checkpoint must have followed the mark.
    pub fn trim(&mut self) {
        self.nodes.retain(|_, slot| {
            let is_pinned = |node: &Node| node.is_in_use() || node.stand_in.is_some();
            slot.used.get() || slot.value.as_ref().is_some_and(|counted| is_pinned(&counted.node))
        });
        self.directories.retain(|_, slot| slot.used.get());
        self.nodes.shrink_to_fit();
    }

    /// Deletes the nodes and blobs that nothing reaches any more, and records all that changed.
    pub fn drain_records(&mut self, blobs: &mut Blobs, into: &mut Vec<Record>) {
        into.append(&mut self.records);
        for id in std::mem::take(&mut self.changed) {
            let Some(Resident { value: slot, .. }) = self.nodes.get_mut(&id) else { continue };
            let Some(Counted { node, disk_bytes }) = slot.as_deref_mut() else { continue };
            let is_dead = !node.is_named() && !node.is_in_use();
            if is_dead {
                node.body.evict();
            }
            if node.body.is_patched() && !node.needs_snapshots() {
                node.body.forget_snapshots();
            }
            node.body.collect_garbage(blobs);

            let before = std::mem::replace(disk_bytes, node.body.disk_bytes());
            self.cache_bytes = (self.cache_bytes + *disk_bytes).saturating_sub(before);
            // A guess starts half way to eviction, so it displaces nothing that was used lately.
            let is_guess = std::mem::take(&mut node.has_grown_by_a_guess);
            let handicap = if is_guess { self.cache_limit_bytes / 2 } else { 0 };
            if *disk_bytes > before {
                self.cache_clock += *disk_bytes - before;
                node.last_used = node.last_used.max(self.cache_clock.saturating_sub(handicap));
            }

            into.push(Record::Node(id, (!is_dead).then(|| node.row())));
            let Some(dead) = slot.take_if(|_| is_dead).map(|it| it.node) else { continue };
            if dead.listed {
                self.directories.remove(&id);
                into.push(Record::Unlisted(id));
            }
            self.departed.truncate(MAX_DEPARTED - 1);
            self.departed.push_front((dead.attributes, dead.place));
        }
    }
}
