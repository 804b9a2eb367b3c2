//! Reads a range for a client, pulling the version from its writer if it has yet to arrive.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use atp::Connection;
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{Callback, ClientId, Failure, Fetched, Seen, Version, encode, priority};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Shared, blocking};
use crate::engine::read::{Source, source};
use crate::error::{failure, invalid};

/// A writer that does not answer for this long is asleep. It is also how long a new file is given
/// to be saved.
const SILENCE_LIMIT: Duration = Duration::from_secs(2);

/// A writer that answers but sends no bytes for this long is stuck.
const PROGRESS_LIMIT: Duration = Duration::from_secs(10);

/// A pull that is still wanted is sent again after this long, which shows if the writer is awake.
const PULL_PERIOD: Duration = Duration::from_secs(1);

/// How long a waiting fetch goes without reconsidering, at the most and at the least.
const PATIENCE: Duration = Duration::from_millis(200);
const PAUSE: Duration = Duration::from_millis(5);

/// A version that is edited under a read has changed by the next attempt.
const MAX_READ_ATTEMPTS: usize = 8;

pub(super) async fn fetch(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
    offset: u64,
    length: u32,
) -> Result<Fetched, Failure> {
    if length > MAX_RANGE_BYTES {
        return Err(invalid("the range is too long"));
    }
    let (began, mut journal) = (Instant::now(), shared.engine.journal());
    let mut attempts = 0;
    while attempts < MAX_READ_ATTEMPTS {
        journal.mark_unchanged();
        let turn = shared.reads.acquire().await;
        match shared.engine.run_for(client, move |engine| source(engine, client, seen)).await? {
            Source::Answer(answer) => return answer,
            Source::Open(reader) => match blocking(move || reader.read(offset, length)).await? {
                Ok(Some(bytes)) => return Ok(Fetched::Bytes(bytes.into())),
                Ok(None) => attempts += 1,
                Err(error) => return Err(failure(&error)),
            },
            Source::Unsteady => attempts += 1,
            Source::Pending { writer, last_whole } => {
                drop(turn);
                let writer = shared.writers.lock().get(&writer).cloned();
                if !writer.is_some_and(|writer| writer.is_worth_waiting_for(seen.version, began)) {
                    return Ok(Fetched::Stalled(last_whole));
                }
                sleep(PAUSE).await;
                let _ = timeout(PATIENCE, journal.changed()).await;
            }
        }
    }
    Err(Failure::Other("the file keeps changing".into()))
}

/// A connected client, as those who wait for its bytes see it.
pub(super) struct Writer {
    connection: Connection,
    activity: Mutex<Activity>,
}

#[derive(Default)]
struct Activity {
    pulled: HashMap<Version, Instant>,
    /// When the first pull was sent since the writer was last heard.
    asked: Option<Instant>,
    stores_under_way: usize,
    progressed: Option<Instant>,
}

/// Counts as progress while it lives, since installing a large file takes a while.
pub(super) struct Storing<'a> {
    writer: &'a Writer,
    pub(super) progressed: bool,
}

impl Drop for Storing<'_> {
    fn drop(&mut self) {
        let mut activity = self.writer.activity.lock();
        activity.stores_under_way -= 1;
        if self.progressed {
            activity.progressed = Some(Instant::now());
        }
    }
}

impl Writer {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, activity: Mutex::default() }
    }

    pub(super) fn storing(&self) -> Storing<'_> {
        self.activity.lock().stores_under_way += 1;
        Storing { writer: self, progressed: false }
    }

    /// Pulls a version for a reader that has waited since `began`. Any bytes count as progress,
    /// since the writer may be sending another file that was pulled first.
    fn is_worth_waiting_for(&self, version: Version, began: Instant) -> bool {
        let mut activity = self.activity.lock();
        activity.asked.take_if(|asked| self.connection.silence() < asked.elapsed());
        let is_asleep = activity.asked.is_some_and(|asked| asked.elapsed() >= SILENCE_LIMIT);
        let is_storing = activity.stores_under_way > 0;
        if version == Version::NONE {
            return !is_asleep && began.elapsed() < SILENCE_LIMIT;
        } else if is_asleep {
            return is_storing;
        }
        activity.pulled.retain(|_, sent| sent.elapsed() < PULL_PERIOD);
        if let Entry::Vacant(unpulled) = activity.pulled.entry(version) {
            unpulled.insert(Instant::now());
            activity.asked.get_or_insert_with(Instant::now);
            let call = self.connection.call(priority::VALIDATE, encode(&Callback::Pull(version)));
            tokio::spawn(timeout(PROGRESS_LIMIT, call));
        }
        let progressed = activity.progressed.map_or(began, |time| time.max(began));
        is_storing || progressed.elapsed() < PROGRESS_LIMIT
    }
}
