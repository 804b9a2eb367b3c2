//! The update log: every local change that the server has not yet reported back.
//!
//! While an entry is here, what the server says of the names and files in it may be older than the
//! entry. The log *shadows* those, and the client keeps its own view of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use mfs_proto::{Announcement, FileId, Place, Sequence, Timestamp, Update, encode};

use crate::disk::Record;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Place(Place),
    File(FileId),
}

#[derive(Debug, Default)]
pub struct UpdateLog {
    entries: BTreeMap<Sequence, Announcement>,
    /// The entries that name each place and file.
    index: HashMap<Key, BTreeSet<Sequence>>,
    last: Sequence,
    applied: Sequence,
    /// Entries up to here cannot be taken back.
    fixed: Sequence,
    records: Vec<Record>,
}

impl UpdateLog {
    /// Any of the entries may have been sent before the restart.
    pub fn restore(entries: Vec<Announcement>, last: Sequence, applied: Sequence) -> Self {
        let mut log = Self { last, applied, fixed: last, ..Self::default() };
        entries.into_iter().for_each(|entry| log.insert(entry));
        log
    }

    pub fn last(&self) -> Sequence {
        self.last
    }

    pub fn next(&self) -> Sequence {
        Sequence(self.last.0 + 1)
    }

    /// The last entry that the server has reported back.
    pub fn applied(&self) -> Sequence {
        self.applied
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether no entry up to `through` is left.
    pub fn is_retired(&self, through: Sequence) -> bool {
        self.oldest().is_none_or(|oldest| oldest > through)
    }

    fn oldest(&self) -> Option<Sequence> {
        self.entries.keys().next().copied()
    }

    pub fn append(&mut self, time: Timestamp, update: Update) -> Sequence {
        self.last = self.next();
        let entry = Announcement { sequence: self.last, time, update };
        self.records.push(Record::Log(self.last, Some(encode(&entry))));
        self.insert(entry);
        self.last
    }

    /// Up to `limit` entries in `after + 1 ..= through`, to be sent.
    pub fn take_batch(
        &mut self,
        after: Sequence,
        through: Sequence,
        limit: usize,
    ) -> Vec<Announcement> {
        let batch: Vec<Announcement> = (self.entries.range(Sequence(after.0 + 1)..))
            .take_while(|(sequence, _)| **sequence <= through)
            .take(limit)
            .map(|(_, entry)| entry.clone())
            .collect();
        self.fixed = batch.last().map_or(self.fixed, |entry| self.fixed.max(entry.sequence));
        batch
    }

    /// Drops the entries that the server has reported back.
    pub fn retire_through(&mut self, applied: Sequence) {
        self.applied = self.applied.max(applied);
        while let Some(oldest) = self.oldest().filter(|oldest| *oldest <= applied) {
            self.remove(oldest);
        }
    }

    pub fn mentions(&self, file: FileId) -> bool {
        self.index.contains_key(&Key::File(file))
    }

    /// Whether to ignore what the server said of `key` when it had applied `applied`.
    ///
    /// The server will speak of it again after the entry that shadows it, so from now on that entry
    /// must be sent.
    pub fn shadows(&mut self, key: &Key, applied: Sequence) -> bool {
        let newest = self.index.get(key).and_then(BTreeSet::last);
        let shadow = newest.filter(|newest| **newest > applied);
        self.fixed = shadow.map_or(self.fixed, |shadow| self.fixed.max(*shadow));
        shadow.is_some()
    }

    /// If the server need never hear of `file`, the directories that it has been in.
    ///
    /// That is so when its creation is still unsent, and no entry ties it to another file.
    pub fn retractable(&self, file: FileId) -> Option<BTreeSet<FileId>> {
        let sequences = self.index.get(&Key::File(file))?;
        let updates = || sequences.iter().filter_map(|sequence| self.entries.get(sequence));
        let is_unsent = updates().next().is_some_and(|first| {
            first.sequence > self.fixed && matches!(first.update, Update::Create { .. })
        });
        let concerns_it_alone = |entry: &Announcement| {
            entry.update.files().next() == Some(file)
                && !matches!(entry.update, Update::Rename { replaced: Some(_), .. })
        };
        (is_unsent && updates().all(concerns_it_alone)).then(|| {
            updates().flat_map(|entry| entry.update.places()).map(|place| place.directory).collect()
        })
    }

    /// Takes back every entry of a file that is [`retractable`](Self::retractable).
    pub fn retract(&mut self, file: FileId) {
        for sequence in self.index.get(&Key::File(file)).cloned().unwrap_or_default() {
            self.remove(sequence);
        }
    }

    /// Takes back the newest entries of `file` that are unsent and only set its modification time.
    pub fn retract_touches(&mut self, file: FileId) {
        while let Some(newest) = self.index.get(&Key::File(file)).and_then(BTreeSet::last)
            && let Some(entry) = self.entries.get(newest)
            && entry.sequence > self.fixed
            && matches!(entry.update, Update::SetAttributes { mode: None, accessed: None, .. })
        {
            self.remove(entry.sequence);
        }
    }

    pub fn drain_records(&mut self, into: &mut Vec<Record>) {
        into.append(&mut self.records);
    }

    fn insert(&mut self, entry: Announcement) {
        for key in keys(&entry.update) {
            self.index.entry(key).or_default().insert(entry.sequence);
        }
        self.entries.insert(entry.sequence, entry);
    }

    fn remove(&mut self, sequence: Sequence) {
        let Some(entry) = self.entries.remove(&sequence) else { return };
        for key in keys(&entry.update) {
            if let Some(sequences) = self.index.get_mut(&key)
                && sequences.remove(&sequence)
                && sequences.is_empty()
            {
                self.index.remove(&key);
            }
        }
        self.records.push(Record::Log(sequence, None));
    }
}

fn keys(update: &Update) -> impl Iterator<Item = Key> {
    update.places().cloned().map(Key::Place).chain(update.files().map(Key::File))
}
