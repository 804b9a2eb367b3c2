//! Tables whose rows are read one at a time and written many at a time.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use mfs_proto::delta::MIN_DESCRIBED_BYTES;
use mfs_proto::{ClientId, FileId, Place, Seen, Version};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::query_builder::Separated;
use sqlx::{QueryBuilder, Sqlite, query};

use super::{Db, Statement, blob};
use crate::error::Result;
use crate::records::{Debt, File, Owed, Progress, Slot};
use crate::usage::Usage;

/// Each statement costs a trip to SQLite's thread. This many rows stay under its 32,766 parameters.
pub(super) const ROWS_PER_STATEMENT: usize = 1024;

/// Preparing an insertion takes as long as running it, so they come in a few sizes that are kept.
const PREPARED_SIZES: [usize; 6] = [512, 128, 32, 8, 2, 1];

type Values<'a> = Separated<'a, Sqlite, &'static str>;

/// A record, and the table that holds it. Key columns come first, and `record` last.
pub(super) trait Record: Clone + Serialize + DeserializeOwned {
    type Key: Clone + Eq + Hash;
    const TABLE: &str;
    const KEY_COLUMNS: &str;

    fn select(key: &Self::Key) -> Statement<'static>;
    fn bind_key(key: &Self::Key, values: &mut Values<'_>);
    fn bind_indexed(&self, _values: &mut Values<'_>) {}
    fn is_worth_keeping(&self) -> bool {
        true
    }
}

/// The rows of one table that have been used lately, some of them not written yet.
pub(super) struct Rows<R: Record> {
    known: HashMap<R::Key, Option<R>>,
    dirty: HashSet<R::Key>,
}

impl<R: Record> Default for Rows<R> {
    fn default() -> Self {
        Self { known: HashMap::new(), dirty: HashSet::new() }
    }
}

impl<R: Record> Rows<R> {
    pub(super) fn len(&self) -> usize {
        self.known.len()
    }

    pub(super) fn get(&mut self, db: &mut Db, key: &R::Key) -> Result<Option<R>> {
        if let Some(known) = self.known.get(key) {
            return Ok(known.clone());
        }
        let record = db.record(R::select(key))?;
        self.known.insert(key.clone(), record.clone());
        Ok(record)
    }

    pub(super) fn put(&mut self, key: R::Key, record: Option<R>) {
        self.dirty.insert(key.clone());
        self.known.insert(key, record);
    }

    /// Saves a later query for a row that another one has already returned.
    pub(super) fn learn(&mut self, key: R::Key, record: Option<R>) {
        self.known.entry(key).or_insert(record);
    }

    pub(super) fn write(&mut self, db: &mut Db) -> Result<()> {
        let (mut kept, mut deleted) = (Vec::new(), Vec::new());
        for key in self.dirty.drain() {
            match self.known.get(&key) {
                Some(Some(record)) if record.is_worth_keeping() => kept.push((key, record)),
                _ => deleted.push(key),
            }
        }
        insert(db, R::TABLE, &kept, |(key, record), values| {
            R::bind_key(key, values);
            record.bind_indexed(values);
            values.push_bind(blob(record));
        })?;
        for keys in deleted.chunks(ROWS_PER_STATEMENT) {
            // Without the inner SELECT, SQLite would scan the table for a key of two columns.
            let (table, columns) = (R::TABLE, R::KEY_COLUMNS);
            let start = format!("DELETE FROM {table} WHERE ({columns}) IN (SELECT * FROM (");
            let mut sql = QueryBuilder::new(start);
            sql.push_values(keys, |mut values, key| R::bind_key(key, &mut values)).push("))");
            db.write(sql.build().persistent(false))?;
        }
        Ok(())
    }
}

/// Inserts or replaces whole rows.
pub(super) fn insert<T>(
    db: &mut Db,
    table: &'static str,
    rows: &[T],
    bind: impl Fn(&T, &mut Values<'_>),
) -> Result<()> {
    let mut rest = rows;
    while let Some((rows, more)) =
        PREPARED_SIZES.iter().find_map(|size| rest.split_at_checked(*size))
    {
        rest = more;
        let mut sql = QueryBuilder::new(format!("REPLACE INTO {table} "));
        sql.push_values(rows, |mut values, row| bind(row, &mut values));
        db.write(sql.build())?;
    }
    Ok(())
}

impl Record for File {
    type Key = FileId;
    const TABLE: &str = "files";
    const KEY_COLUMNS: &str = "id";

    fn select(id: &FileId) -> Statement<'static> {
        query("SELECT record FROM files WHERE id = ?").bind(id.0 as i64)
    }

    fn bind_key(id: &FileId, values: &mut Values<'_>) {
        values.push_bind(id.0 as i64);
    }

    fn bind_indexed(&self, values: &mut Values<'_>) {
        values.push_bind(self.inode().as_ref().map(blob));
        values.push_bind(self.unsaved_by.map(|client| client.0));
        let size = self.body.as_ref().map(|body| body.content.size);
        values.push_bind(size.filter(|size| *size > MIN_DESCRIBED_BYTES).map(|size| size as i64));
    }

    fn is_worth_keeping(&self) -> bool {
        !self.is_forgettable()
    }
}

impl Record for Slot {
    type Key = Place;
    const TABLE: &str = "slots";
    const KEY_COLUMNS: &str = "directory, name";

    fn select(place: &Place) -> Statement<'static> {
        query("SELECT record FROM slots WHERE directory = ? AND name = ?")
            .bind(place.directory.0 as i64)
            .bind(place.name.as_bytes())
    }

    fn bind_key(place: &Place, values: &mut Values<'_>) {
        values.push_bind(place.directory.0 as i64).push_bind(place.name.as_bytes());
    }

    fn bind_indexed(&self, values: &mut Values<'_>) {
        values.push_bind(self.shown.map(|id| id.0 as i64));
        values.push_bind(self.hold.map(|hold| hold.client.0));
        values.push_bind(self.hold.map(|hold| hold.sequence.0 as i64));
    }

    fn is_worth_keeping(&self) -> bool {
        *self != Self::default()
    }
}

impl Record for Debt {
    type Key = Owed;
    const TABLE: &str = "debts";
    const KEY_COLUMNS: &str = "client, version";

    fn select(owed: &Owed) -> Statement<'static> {
        query("SELECT record FROM debts WHERE client = ? AND version = ?")
            .bind(owed.client.0)
            .bind(owed.version.0 as i64)
    }

    fn bind_key(owed: &Owed, values: &mut Values<'_>) {
        values.push_bind(owed.client.0).push_bind(owed.version.0 as i64);
    }

    fn bind_indexed(&self, values: &mut Values<'_>) {
        values.push_bind(self.refusal.is_none().then_some(self.sequence.0 as i64));
    }
}

impl Record for Usage {
    type Key = FileId;
    const TABLE: &str = "uses";
    const KEY_COLUMNS: &str = "file";

    fn select(id: &FileId) -> Statement<'static> {
        query("SELECT record FROM uses WHERE file = ?").bind(id.0 as i64)
    }

    fn bind_key(id: &FileId, values: &mut Values<'_>) {
        values.push_bind(id.0 as i64);
    }

    fn bind_indexed(&self, values: &mut Values<'_>) {
        values.push_bind(self.shared_through.map(|period| period.start_ms as i64));
    }

    fn is_worth_keeping(&self) -> bool {
        *self != Self::default()
    }
}

impl Record for Progress {
    type Key = ClientId;
    const TABLE: &str = "progress";
    const KEY_COLUMNS: &str = "client";

    fn select(client: &ClientId) -> Statement<'static> {
        query("SELECT record FROM progress WHERE client = ?").bind(client.0)
    }

    fn bind_key(client: &ClientId, values: &mut Values<'_>) {
        values.push_bind(client.0);
    }
}

/// An alias: what a client means when it names a file that a conflict has split or merged.
impl Record for Seen {
    type Key = (ClientId, FileId, Version);
    const TABLE: &str = "aliases";
    const KEY_COLUMNS: &str = "client, seen";

    fn select((client, id, version): &Self::Key) -> Statement<'static> {
        query("SELECT record FROM aliases WHERE client = ? AND seen = ?")
            .bind(client.0)
            .bind(blob(&(id, version)))
    }

    fn bind_key((client, id, version): &Self::Key, values: &mut Values<'_>) {
        values.push_bind(client.0).push_bind(blob(&(id, version)));
    }
}
