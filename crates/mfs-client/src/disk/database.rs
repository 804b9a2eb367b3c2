//! All of the client's SQL.

use std::path::Path;

use mfs_proto::{FileId, Name, decode, encode};
use serde::de::DeserializeOwned;
use sqlx::migrate::MigrateError;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use super::{Batch, BlobId, EntryRow, blocking};
use crate::error::{Error, Result};

/// Each statement is a hop to another thread, so rows go many at a time.
const ROWS_PER_STATEMENT: usize = 512;

/// One connection. A second one can read while the first commits.
#[derive(Debug)]
pub struct Database(SqliteConnection);

impl Database {
    pub async fn open(path: &Path) -> Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // Statements differ in their number of rows, and the long ones are large.
            .statement_cache_capacity(32);
        let mut connection = SqliteConnection::connect_with(&options).await?;
        // The compiler cannot prove that the migrator's future may move between threads.
        let runtime = tokio::runtime::Handle::current();
        let migrate = move || {
            Ok(runtime.block_on(sqlx::migrate!().run(&mut connection)).map(|()| connection))
        };
        match blocking(migrate).await? {
            Ok(connection) => Ok(Self(connection)),
            Err(MigrateError::VersionMissing(_)) => Err(Error::NewerState),
            Err(error) => Err(sqlx::Error::from(error).into()),
        }
    }

    /// The last segment of the tail that is included, and the blobs that died in it.
    pub async fn last_checkpoint(&mut self) -> Result<(u64, Vec<BlobId>)> {
        let (segment, dead): (i64, Vec<u8>) =
            sqlx::query_as("SELECT segment, dead FROM volume").fetch_one(&mut self.0).await?;
        Ok((segment as u64, value(&dead)?))
    }

    pub async fn counters<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        Ok(self.values("SELECT counters FROM volume WHERE counters NOT NULL").await?.pop())
    }

    pub async fn profile<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        Ok(self.values("SELECT profile FROM volume WHERE profile NOT NULL").await?.pop())
    }

    pub async fn log<T: DeserializeOwned>(&mut self) -> Result<Vec<T>> {
        self.values("SELECT value FROM log ORDER BY sequence").await
    }

    pub async fn unfinished_nodes<T: DeserializeOwned>(&mut self) -> Result<Vec<T>> {
        self.values("SELECT value FROM node WHERE unfinished").await
    }

    /// Those of the nodes that exist.
    pub async fn nodes<T: DeserializeOwned>(&mut self, ids: &[FileId]) -> Result<Vec<T>> {
        let mut nodes = Vec::new();
        for ids in ids.chunks(ROWS_PER_STATEMENT) {
            let mut query = QueryBuilder::<Sqlite>::new("SELECT value FROM node WHERE id IN (");
            query.push_values(ids, |mut row, id| _ = row.push_bind(id.0 as i64)).push(")");
            for bytes in query.build_query_scalar::<Vec<u8>>().fetch_all(&mut self.0).await? {
                nodes.push(value(&bytes)?);
            }
        }
        Ok(nodes)
    }

    pub async fn entries(&mut self, directory: FileId) -> Result<Vec<(Name, EntryRow)>> {
        let rows: Vec<(Vec<u8>, i64, bool)> =
            sqlx::query_as("SELECT name, file, is_directory FROM entry WHERE directory = ?")
                .bind(directory.0 as i64)
                .fetch_all(&mut self.0)
                .await?;
        let entry = |(name, file, is_directory): (Vec<u8>, i64, bool)| {
            Ok((Name::new(name)?, EntryRow { file: FileId(file as u64), is_directory }))
        };
        rows.into_iter().map(entry).collect()
    }

    /// The next files with bytes to evict, after skipping the `skip` least recently used.
    pub async fn least_recently_used(&mut self, skip: usize) -> Result<Vec<FileId>> {
        let ids: Vec<i64> = sqlx::query_scalar(
            "SELECT id FROM node WHERE last_used IS NOT NULL ORDER BY last_used LIMIT ? OFFSET ?",
        )
        .bind(ROWS_PER_STATEMENT as i64)
        .bind(skip as i64)
        .fetch_all(&mut self.0)
        .await?;
        Ok(ids.into_iter().map(|id| FileId(id as u64)).collect())
    }

    /// Durably commits the records of the tail up to and including `segment`.
    pub async fn commit(&mut self, batch: &Batch, segment: u64) -> Result<()> {
        let mut transaction = self.0.begin().await?;
        write_nodes(&mut transaction, batch).await?;
        write_entries(&mut transaction, batch).await?;
        write_log(&mut transaction, batch).await?;
        sqlx::query(
            "UPDATE volume SET segment = ?, dead = ?,
                counters = coalesce(?, counters), profile = coalesce(?, profile)",
        )
        .bind(segment as i64)
        .bind(&encode(&batch.dead)[..])
        .bind(batch.counters.as_deref())
        .bind(batch.profile.as_deref())
        .execute(&mut *transaction)
        .await?;
        Ok(transaction.commit().await?)
    }

    async fn values<T: DeserializeOwned>(&mut self, query: &'static str) -> Result<Vec<T>> {
        let rows: Vec<Vec<u8>> = sqlx::query_scalar(query).fetch_all(&mut self.0).await?;
        rows.iter().map(|bytes| value(bytes)).collect()
    }
}

fn value<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode(bytes).map_err(|_| Error::Damaged("a row of its database cannot be read".into()))
}

async fn write_nodes(connection: &mut SqliteConnection, batch: &Batch) -> Result<()> {
    let (mut kept, mut deleted) = (Vec::new(), Vec::new());
    for (id, row) in &batch.nodes {
        let id = Cell::Integer(Some(id.0 as i64));
        match row {
            Some(row) => kept.push([
                id,
                Cell::Blob(&row.value),
                Cell::Integer(Some(row.unfinished.into())),
                Cell::Integer(row.last_used.map(|used| used as i64)),
            ]),
            None => deleted.push([id]),
        }
    }
    execute(connection, "REPLACE INTO node ", &kept, "").await?;
    execute(connection, "DELETE FROM node WHERE id IN (", &deleted, ")").await
}

async fn write_entries(connection: &mut SqliteConnection, batch: &Batch) -> Result<()> {
    let id = |id: &FileId| Cell::Integer(Some(id.0 as i64));
    let unlisted: Vec<_> = batch.unlisted.iter().map(|directory| [id(directory)]).collect();
    let (mut kept, mut deleted) = (Vec::new(), Vec::new());
    for (directory, entries) in &batch.entries {
        for (name, row) in entries {
            let name = Cell::Blob(name.as_bytes());
            match row {
                Some(EntryRow { file, is_directory }) => {
                    let is_directory = Cell::Integer(Some(i64::from(*is_directory)));
                    kept.push([id(directory), name, id(file), is_directory]);
                }
                None => deleted.push([id(directory), name]),
            }
        }
    }
    execute(connection, "DELETE FROM entry WHERE directory IN (", &unlisted, ")").await?;
    execute(connection, "REPLACE INTO entry ", &kept, "").await?;
    // Without the SELECT, SQLite scans the table instead of using its key.
    let delete = "DELETE FROM entry WHERE (directory, name) IN (SELECT column1, column2 FROM (";
    execute(connection, delete, &deleted, "))").await
}

async fn write_log(connection: &mut SqliteConnection, batch: &Batch) -> Result<()> {
    let (mut kept, mut deleted) = (Vec::new(), Vec::new());
    for (sequence, value) in &batch.log {
        let sequence = Cell::Integer(Some(sequence.0 as i64));
        match value {
            Some(value) => kept.push([sequence, Cell::Blob(value)]),
            None => deleted.push([sequence]),
        }
    }
    execute(connection, "REPLACE INTO log ", &kept, "").await?;
    execute(connection, "DELETE FROM log WHERE sequence IN (", &deleted, ")").await
}

#[derive(Clone, Copy)]
enum Cell<'a> {
    Integer(Option<i64>),
    Blob(&'a [u8]),
}

/// Runs `before VALUES (?, ..), .. after` over all the rows.
async fn execute<const COLUMNS: usize>(
    connection: &mut SqliteConnection,
    before: &'static str,
    rows: &[[Cell<'_>; COLUMNS]],
    after: &'static str,
) -> Result<()> {
    for rows in rows.chunks(ROWS_PER_STATEMENT) {
        let mut query = QueryBuilder::<Sqlite>::new(before);
        query.push_values(rows, |mut bound, row| {
            for cell in row {
                match *cell {
                    Cell::Integer(integer) => bound.push_bind(integer),
                    Cell::Blob(bytes) => bound.push_bind(bytes),
                };
            }
        });
        query.push(after).build().execute(&mut *connection).await?;
    }
    Ok(())
}
