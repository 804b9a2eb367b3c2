//! The name space's records, behind a write-back cache that makes a batch cost a few statements.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Bound;

use bytes::Bytes;
use mfs_proto::{ClientId, FileId, JournalNumber, Name, Place, Seen, Sequence, Version, encode};
use sqlx::sqlite::SqliteRow;
use sqlx::{QueryBuilder, Row, query};

use super::rows::{ROWS_PER_STATEMENT, Rows, insert};
use super::{Db, Setting, blob, decoded, number};
use crate::disk::Inode;
use crate::error::{Fault, Result};
use crate::records::{Counters, Debt, File, Owed, Progress, Slot, Topic};
use crate::usage::{Period, Usage};

/// About 10 MB. Past it the cache starts afresh at the next commit.
const MAX_CACHED_ROWS: usize = 30_000;

pub(crate) struct Catalog {
    db: Db,
    cache: Cache,
}

#[derive(Default)]
struct Cache {
    files: Rows<File>,
    slots: Rows<Slot>,
    debts: Rows<Debt>,
    progress: Rows<Progress>,
    aliases: Rows<Seen>,
    uses: Rows<Usage>,
    /// For some directories, the names of all slots that hold anything, and perhaps of others.
    names: HashMap<FileId, BTreeSet<Name>>,
    /// The file that last had each inode.
    inodes: HashMap<Inode, Option<FileId>>,
    promises: HashMap<FileId, Vec<ClientId>>,
    oldest_debts: HashMap<ClientId, Option<Sequence>>,
    has_aliases: HashMap<ClientId, bool>,
    counters: Option<Counters>,
    counters_changed: bool,
    new_promises: Vec<(FileId, ClientId)>,
    new_journal: HashMap<(ClientId, Bytes), JournalNumber>,
}

impl Catalog {
    pub(crate) fn new(db: Db) -> Self {
        Self { db, cache: Cache::default() }
    }

    /// The same transaction, for what is not cached.
    pub(crate) fn db(&mut self) -> &mut Db {
        &mut self.db
    }

    pub(crate) fn close(self) {
        self.db.close();
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        let Self { db, cache } = self;
        // First, since deleting a file deletes its uses.
        cache.uses.write(db)?;
        cache.files.write(db)?;
        cache.slots.write(db)?;
        cache.debts.write(db)?;
        cache.progress.write(db)?;
        cache.aliases.write(db)?;
        insert(db, "promises", &std::mem::take(&mut cache.new_promises), |(id, client), row| {
            row.push_bind(id.0 as i64).push_bind(client.0);
        })?;
        let journal = Vec::from_iter(cache.new_journal.drain());
        insert(db, "journal", &journal, |((client, topic), number), row| {
            row.push_bind(client.0).push_bind(&topic[..]).push_bind(number.0 as i64);
        })?;
        if std::mem::take(&mut cache.counters_changed) {
            db.set(Setting::Counters, &cache.counters.unwrap_or_default())?;
        }
        db.commit()?;
        let records = cache.files.len() + cache.slots.len() + cache.debts.len() + cache.uses.len();
        if records + cache.aliases.len() + cache.inodes.len() > MAX_CACHED_ROWS {
            *cache = Cache::default();
        }
        Ok(())
    }

    pub(crate) fn roll_back(&mut self) {
        self.db.roll_back();
        self.cache = Cache::default();
    }

    pub(crate) fn counters(&mut self) -> Result<Counters> {
        if self.cache.counters.is_none() {
            self.cache.counters = self.db.setting(Setting::Counters)?;
        }
        Ok(self.cache.counters.unwrap_or_default())
    }

    pub(crate) fn put_counters(&mut self, counters: Counters) {
        self.cache.counters = Some(counters);
        self.cache.counters_changed = true;
    }

    pub(crate) fn find(&mut self, id: FileId) -> Result<Option<File>> {
        self.cache.files.get(&mut self.db, &id)
    }

    /// A file that another record refers to.
    pub(crate) fn file(&mut self, id: FileId) -> Result<File> {
        self.find(id)?.ok_or(Fault::Inconsistent(id))
    }

    pub(crate) fn put_file(&mut self, file: File) {
        if let Some(inode) = file.inode() {
            self.cache.inodes.insert(inode, Some(file.id));
        }
        self.cache.files.put(file.id, Some(file));
    }

    /// Looks many inodes up at once, ahead of [`Self::file_with_inode`].
    pub(crate) fn preload_inodes(&mut self, inodes: impl Iterator<Item = Inode>) -> Result<()> {
        let unknown = Vec::from_iter(inodes.filter(|inode| !self.cache.inodes.contains_key(inode)));
        for inodes in unknown.chunks(ROWS_PER_STATEMENT) {
            let mut sql = QueryBuilder::new("SELECT inode, id FROM files WHERE inode IN (");
            let mut list = sql.separated(",");
            for inode in inodes {
                list.push_bind(blob(inode));
                self.cache.inodes.insert(*inode, None);
            }
            for row in self.db.rows(sql.push(")").build().persistent(false))? {
                self.cache.inodes.insert(decoded(&row, 0)?, Some(FileId(number(&row, 1)?)));
            }
        }
        Ok(())
    }

    pub(crate) fn file_with_inode(&mut self, inode: Inode) -> Result<Option<File>> {
        self.preload_inodes([inode].into_iter())?;
        let Some(&Some(id)) = self.cache.inodes.get(&inode) else { return Ok(None) };
        Ok(self.find(id)?.filter(|file| file.inode() == Some(inode)))
    }

    pub(crate) fn unsaved_files(&mut self, client: ClientId) -> Result<Vec<FileId>> {
        self.cache.files.write(&mut self.db)?;
        let rows = self.db.rows(query("SELECT id FROM files WHERE unsaved_by = ?").bind(client.0));
        rows?.iter().map(|row| number(row, 0).map(FileId)).collect()
    }

    /// The files on the disk whose sizes are nearest, `limit` each way, within a factor of two.
    pub(crate) fn files_of_about(&mut self, size: u64, limit: u32) -> Result<Vec<File>> {
        self.cache.files.write(&mut self.db)?;
        let sql = "SELECT * FROM (SELECT record FROM files WHERE size BETWEEN ?1 / 2 AND ?1
                ORDER BY size DESC LIMIT ?2)
            UNION ALL SELECT * FROM (SELECT record FROM files WHERE size BETWEEN ?1 + 1 AND ?1 * 2
                ORDER BY size LIMIT ?2)";
        let rows = self.db.rows(query(sql).bind(size as i64).bind(limit))?;
        rows.iter().map(|row| decoded(row, 0)).collect()
    }

    pub(crate) fn slot(&mut self, place: &Place) -> Result<Slot> {
        Ok(self.cache.slots.get(&mut self.db, place)?.unwrap_or_default())
    }

    pub(crate) fn put_slot(&mut self, place: &Place, slot: Slot) {
        self.cache.slots.put(place.clone(), Some(slot));
        self.cache.names.entry(place.directory).and_modify(|it| _ = it.insert(place.name.clone()));
    }

    /// Records that a directory is new, to save asking about its slots and promises.
    pub(crate) fn learn_new_directory(&mut self, id: FileId) {
        self.cache.names.insert(id, BTreeSet::new());
        self.cache.promises.insert(id, Vec::new());
    }

    /// The first slots after a name that pass a test, if the directory's names are all cached.
    fn cached_slots(
        &mut self,
        (directory, after): (FileId, Option<&Name>),
        limit: usize,
        is_wanted: fn(&Slot) -> bool,
    ) -> Option<Result<Vec<(Place, Slot)>>> {
        let Self { db, cache: Cache { names, slots, .. } } = self;
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let names = names.get(&directory)?.range::<Name, _>((start, Bound::Unbounded));
        let slot = |name: &Name| {
            let place = Place { directory, name: name.clone() };
            slots
                .get(db, &place)
                .map(|slot| slot.filter(is_wanted).map(|it| (place, it)))
                .transpose()
        };
        Some(names.filter_map(slot).take(limit).collect())
    }

    /// Records that a place is missing from [`Self::slots`], to save asking about it.
    pub(crate) fn learn_vacant(&mut self, place: Place) {
        self.cache.slots.learn(place, None);
    }

    /// Every slot of a directory.
    pub(crate) fn slots(&mut self, directory: FileId) -> Result<Vec<(Place, Slot)>> {
        if let Some(slots) =
            self.cached_slots((directory, None), usize::MAX, |it| *it != Slot::default())
        {
            return slots;
        }
        self.cache.slots.write(&mut self.db)?;
        let sql = "SELECT directory, name, slots.record, files.record
            FROM slots LEFT JOIN files ON id = shown WHERE directory = ?";
        let rows = self.db.rows(query(sql).bind(directory.0 as i64))?;
        let slots: Vec<_> =
            rows.iter().map(|row| self.learn_slot_and_file(row)).collect::<Result<_>>()?;
        self.cache.names.insert(directory, slots.iter().map(|(at, _)| at.name.clone()).collect());
        Ok(slots)
    }

    /// The first slots that clients see after a name.
    pub(crate) fn page(
        &mut self,
        directory: FileId,
        after: Option<&Name>,
        limit: usize,
    ) -> Result<Vec<(Place, Slot)>> {
        if let Some(slots) = self.cached_slots((directory, after), limit, |it| it.shown.is_some()) {
            return slots;
        }
        self.cache.slots.write(&mut self.db)?;
        let sql = "SELECT directory, name, slots.record, files.record
            FROM slots LEFT JOIN files ON id = shown
            WHERE directory = ? AND name > ? AND shown IS NOT NULL ORDER BY name LIMIT ?";
        // No name holds a NUL byte, so every name sorts after one.
        let after = after.map_or(&[0][..], Name::as_bytes);
        let statement = query(sql).bind(directory.0 as i64).bind(after).bind(limit as i64);
        self.db.rows(statement)?.iter().map(|row| self.learn_slot_and_file(row)).collect()
    }

    /// Whether the disk is meant to hold anything in a directory.
    pub(crate) fn has_slots(&mut self, directory: FileId) -> Result<bool> {
        self.cache.slots.write(&mut self.db)?;
        let statement = query("SELECT 1 FROM slots WHERE directory = ? LIMIT 1");
        Ok(!self.db.rows(statement.bind(directory.0 as i64))?.is_empty())
    }

    /// A client's ghosts whose holds lie strictly between two of its announcements.
    pub(crate) fn ghosts(
        &mut self,
        client: ClientId,
        after: Sequence,
        before: Option<Sequence>,
    ) -> Result<Vec<(Place, Slot)>> {
        self.cache.slots.write(&mut self.db)?;
        let sql = "SELECT directory, name, record, NULL FROM slots
            WHERE held_by = ? AND held_at > ? AND held_at < ? ORDER BY held_at";
        let before = before.map_or(i64::MAX, |sequence| sequence.0 as i64);
        let rows = self.db.rows(query(sql).bind(client.0).bind(after.0 as i64).bind(before))?;
        rows.iter().map(|row| self.learn_slot_and_file(row)).collect()
    }

    fn learn_slot_and_file(&mut self, row: &SqliteRow) -> Result<(Place, Slot)> {
        let directory = FileId(number(row, 0)?);
        let name =
            Name::new(row.try_get::<&[u8], _>(1)?).or(Err(Fault::Inconsistent(directory)))?;
        let (place, slot) = (Place { directory, name }, decoded(row, 2)?);
        self.cache.slots.learn(place.clone(), Some(slot));
        if row.try_get::<Option<&[u8]>, _>(3)?.is_some() {
            let file: File = decoded(row, 3)?;
            self.cache.files.learn(file.id, Some(file));
        }
        Ok((place, slot))
    }

    pub(crate) fn debt(&mut self, owed: Owed) -> Result<Option<Debt>> {
        self.cache.debts.get(&mut self.db, &owed)
    }

    pub(crate) fn put_debt(&mut self, owed: Owed, debt: Option<Debt>) {
        self.cache.oldest_debts.remove(&owed.client);
        self.cache.debts.put(owed, debt);
    }

    /// When the oldest version that a client still owes was announced.
    pub(crate) fn oldest_debt(&mut self, client: ClientId) -> Result<Option<Sequence>> {
        if let Some(oldest) = self.cache.oldest_debts.get(&client) {
            return Ok(*oldest);
        }
        let oldest = self.debts(client, 1)?.first().map(|debt| debt.sequence);
        self.cache.oldest_debts.insert(client, oldest);
        Ok(oldest)
    }

    /// What a client owes and may deliver, oldest first.
    pub(crate) fn debts(&mut self, client: ClientId, limit: u32) -> Result<Vec<Debt>> {
        self.cache.debts.write(&mut self.db)?;
        let sql = "SELECT record FROM debts WHERE client = ? AND sequence IS NOT NULL
            ORDER BY sequence LIMIT ?";
        let rows = self.db.rows(query(sql).bind(client.0).bind(limit))?;
        rows.iter().map(|row| decoded(row, 0)).collect()
    }

    pub(crate) fn usage(&mut self, id: FileId) -> Result<Usage> {
        Ok(self.cache.uses.get(&mut self.db, &id)?.unwrap_or_default())
    }

    pub(crate) fn put_usage(&mut self, id: FileId, usage: Usage) {
        self.cache.uses.put(id, Some(usage));
    }

    /// Records that a file is new, to save asking about its uses.
    pub(crate) fn learn_unused(&mut self, id: FileId) {
        self.cache.uses.learn(id, None);
    }

    /// Some of the files that count as shared, and should no longer in `period`.
    pub(crate) fn shared_only_before(&mut self, period: Period, limit: u32) -> Result<Vec<FileId>> {
        self.cache.uses.write(&mut self.db)?;
        let statement = query("SELECT file FROM uses WHERE shared_through < ? LIMIT ?");
        let rows = self.db.rows(statement.bind(period.start_ms as i64).bind(limit))?;
        rows.iter().map(|row| number(row, 0).map(FileId)).collect()
    }

    pub(crate) fn progress(&mut self, client: ClientId) -> Result<Progress> {
        Ok(self.cache.progress.get(&mut self.db, &client)?.unwrap_or_default())
    }

    pub(crate) fn edit_progress(
        &mut self,
        client: ClientId,
        change: impl FnOnce(&mut Progress),
    ) -> Result<()> {
        let mut progress = self.progress(client)?;
        change(&mut progress);
        self.cache.progress.put(client, Some(progress));
        Ok(())
    }

    pub(crate) fn alias(&mut self, client: ClientId, seen: Seen) -> Result<Option<Seen>> {
        // Most clients have never had a conflict.
        if !self.cache.has_aliases.contains_key(&client) {
            let statement = query("SELECT 1 FROM aliases WHERE client = ? LIMIT 1").bind(client.0);
            self.cache.has_aliases.insert(client, !self.db.rows(statement)?.is_empty());
        }
        if self.cache.has_aliases.get(&client) == Some(&false) {
            return Ok(None);
        }
        self.cache.aliases.get(&mut self.db, &(client, seen.id, seen.version))
    }

    pub(crate) fn put_alias(&mut self, client: ClientId, seen: Seen, meant: Seen) {
        let key: (ClientId, FileId, Version) = (client, seen.id, seen.version);
        self.cache.has_aliases.insert(client, true);
        self.cache.aliases.put(key, Some(meant));
    }

    /// The clients that hold a promise on a directory.
    pub(crate) fn promised(&mut self, directory: FileId) -> Result<Vec<ClientId>> {
        if let Some(clients) = self.cache.promises.get(&directory) {
            return Ok(clients.clone());
        }
        let statement = query("SELECT client FROM promises WHERE directory = ?");
        let rows = self.db.rows(statement.bind(directory.0 as i64))?;
        let clients = rows.iter().map(|row| Ok(ClientId(row.try_get(0)?)));
        let clients = clients.collect::<Result<Vec<_>>>()?;
        self.cache.promises.insert(directory, clients.clone());
        Ok(clients)
    }

    pub(crate) fn promise(&mut self, directory: FileId, client: ClientId) -> Result<()> {
        if !self.promised(directory)?.contains(&client) {
            self.cache.promises.entry(directory).or_default().push(client);
            self.cache.new_promises.push((directory, client));
        }
        Ok(())
    }

    /// The directories on the disk that are promised to a client, or to any, as of the last commit.
    pub(crate) fn promises(&mut self, client: Option<ClientId>) -> Result<HashSet<FileId>> {
        let sql = "SELECT directory FROM promises JOIN files ON id = directory
            WHERE inode IS NOT NULL AND client = coalesce(?, client)";
        let rows = self.db.rows(query(sql).bind(client.map(|client| client.0)))?;
        rows.iter().map(|row| number(row, 0).map(FileId)).collect()
    }

    pub(crate) fn put_journal(&mut self, client: ClientId, topic: &Topic, number: JournalNumber) {
        self.cache.new_journal.insert((client, encode(topic)), number);
    }

    /// A client's next entries, as of the last commit.
    pub(crate) fn journal(
        &mut self,
        client: ClientId,
        after: JournalNumber,
        limit: usize,
    ) -> Result<Vec<(JournalNumber, Topic)>> {
        let sql = "SELECT number, topic FROM journal WHERE client = ? AND number > ?
            ORDER BY number LIMIT ?";
        let rows = self.db.rows(query(sql).bind(client.0).bind(after.0 as i64).bind(limit as i64));
        rows?.iter().map(|row| Ok((JournalNumber(number(row, 0)?), decoded(row, 1)?))).collect()
    }

    pub(crate) fn prune_journal(&mut self, client: ClientId, through: JournalNumber) -> Result<()> {
        let statement = query("DELETE FROM journal WHERE client = ? AND number <= ?");
        self.db.write(statement.bind(client.0).bind(through.0 as i64))?;
        self.edit_progress(client, |progress| progress.pruned = through)
    }
}
