//! All the SQL. Callers block: they are the engine's thread, or a command.

mod catalog;
mod groups;
mod members;
mod rows;

use std::path::Path;
use std::time::Duration;

use futures::executor::block_on;
use mfs_proto::{decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::migrate::MigrateError;
use sqlx::query::Query;
use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqliteJournalMode, SqliteRow, SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection, Row, Sqlite, SqliteConnection, query};

pub(crate) use catalog::Catalog;
pub(crate) use members::Client;

use crate::error::{Error, Result};

const FILE_NAME: &str = "state.db";

/// A command waits this long for the server's transaction, which may be reading a huge directory.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// The first reading of a large directory changes pages all over the index of inodes.
const CACHE_KIBIBYTES: u32 = 32 << 10;

type Statement<'a> = Query<'a, Sqlite, SqliteArguments>;

/// A single value that the database keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Setting {
    /// The path of the served directory.
    Directory,
    /// The address that the server last listened on.
    Address,
    Counters,
    /// Changes to the disk that may not have been made yet.
    Intent,
}

impl Setting {
    fn name(self) -> &'static str {
        match self {
            Self::Directory => "directory",
            Self::Address => "address",
            Self::Counters => "counters",
            Self::Intent => "intent",
        }
    }
}

/// A connection. The first write begins a transaction, which lasts until [`Db::commit`].
#[derive(Debug)]
pub(crate) struct Db {
    connection: SqliteConnection,
    in_transaction: bool,
}

impl Db {
    pub(crate) fn exists(state: &Path) -> bool {
        state.join(FILE_NAME).exists()
    }

    pub(crate) fn open(state: &Path) -> Result<Self, Error> {
        let unusable = |cause: String| Error::State(state.into(), cause);
        let options = SqliteConnectOptions::new()
            .filename(state.join(FILE_NAME))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("cache_size", format!("-{CACHE_KIBIBYTES}"))
            .busy_timeout(BUSY_TIMEOUT)
            .disable_statement_logging();
        let mut connection = block_on(options.connect()).map_err(|e| unusable(e.to_string()))?;
        match block_on(sqlx::migrate!().run(&mut connection)) {
            Ok(()) => Ok(Self { connection, in_transaction: false }),
            Err(MigrateError::VersionMissing(_)) => Err(Error::StateTooNew(state.into())),
            Err(error) => Err(unusable(error.to_string())),
        }
    }

    /// Waits until the files are closed, so that another server may open them.
    pub(crate) fn close(self) {
        if let Err(error) = block_on(self.connection.close()) {
            tracing::warn!(%error, "cannot close the database");
        }
    }

    /// Keeps other writers out from now on, so that what is read next stays true.
    pub(crate) fn begin(&mut self) -> Result<()> {
        if !self.in_transaction {
            block_on(query("BEGIN IMMEDIATE").execute(&mut self.connection))?;
            self.in_transaction = true;
        }
        Ok(())
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        if self.in_transaction {
            block_on(query("COMMIT").execute(&mut self.connection))?;
            self.in_transaction = false;
        }
        Ok(())
    }

    pub(crate) fn roll_back(&mut self) {
        if std::mem::take(&mut self.in_transaction) {
            // It fails only if SQLite has rolled back by itself, as it does on a full disk.
            let _ = block_on(query("ROLLBACK").execute(&mut self.connection));
        }
    }

    pub(crate) fn setting<T: DeserializeOwned>(&mut self, setting: Setting) -> Result<Option<T>> {
        self.record(query("SELECT value FROM settings WHERE name = ?").bind(setting.name()))
    }

    pub(crate) fn set<T: Serialize>(&mut self, setting: Setting, value: &T) -> Result<()> {
        let statement = query("REPLACE INTO settings VALUES (?, ?)");
        self.write(statement.bind(setting.name()).bind(blob(value))).map(drop)
    }

    /// Gives the number of rows changed.
    fn write(&mut self, statement: Statement<'_>) -> Result<u64> {
        self.begin()?;
        Ok(block_on(statement.execute(&mut self.connection))?.rows_affected())
    }

    fn rows(&mut self, statement: Statement<'_>) -> Result<Vec<SqliteRow>> {
        Ok(block_on(statement.fetch_all(&mut self.connection))?)
    }

    /// Decodes the first column of the only row.
    fn record<T: DeserializeOwned>(&mut self, statement: Statement<'_>) -> Result<Option<T>> {
        self.rows(statement)?.first().map(|row| decoded(row, 0)).transpose()
    }
}

fn blob<T: Serialize>(value: &T) -> Vec<u8> {
    encode(value).into()
}

fn decoded<T: DeserializeOwned>(row: &SqliteRow, column: usize) -> Result<T> {
    Ok(decode(row.try_get(column)?)?)
}

/// SQLite's integers are signed. Ids and versions keep their bits; ordered numbers are below 2^63.
fn number(row: &SqliteRow, column: usize) -> Result<u64> {
    Ok(row.try_get::<i64, _>(column)? as u64)
}
