//! The [`State`] behind a lock, with its disk. This is the half of a volume that needs no network.

mod checkpoint;
mod invalidations;
pub mod upkeep;

use std::sync::Arc;

use mfs_proto::FileId;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::{Mutex as AsyncMutex, Notify, watch};

use self::checkpoint::Checkpointer;
pub use self::invalidations::Invalidations;
use crate::disk::{BlobDirectory, Database, Record, StateDirectory, Tail};
use crate::error::Result;
use crate::state::{Counters, Need, Node, State, Step, Stop, fetches, saves};

/// How much is evicted at a time when the disk is full.
const ROOM_BYTES: u64 = 64 << 20;

#[derive(Debug)]
pub struct Cache {
    recorded: Mutex<RecordedState>,
    /// Held from a query until its rows are in the tree, so that no older rows can follow them.
    reader: AsyncMutex<Database>,
    checkpointer: AsyncMutex<Checkpointer>,
    blobs: BlobDirectory,
    /// The counters of the last checkpoint. It is also touched on any other progress.
    progress: watch::Sender<Counters>,
    changed: Notify,
    logged: Notify,
    appended: Notify,
    hinted: Notify,
    pins_stirred: Notify,
    invalidations: Invalidations,
}

#[derive(Debug)]
struct RecordedState {
    state: State,
    tail: Tail,
    /// What the tail has and the checkpointer has not taken.
    records: Vec<Record>,
}

impl Cache {
    /// Opens a state directory, and takes up whatever its last mount left unfinished.
    pub async fn open(directory: &StateDirectory, limit_bytes: u64) -> Result<Arc<Self>> {
        let (checkpointer, tail, blobs) = Checkpointer::recover(directory).await?;
        let mut reader = Database::open(&directory.database()).await?;
        let counters: Counters = reader.counters().await?.unwrap_or_default();
        let profile = reader.profile().await?.unwrap_or_default();
        let log = reader.log().await?;
        let mut state = State::restore(counters, profile, log, blobs.clone(), limit_bytes);

        let nodes: Vec<Node> = reader.unfinished_nodes().await?;
        let unfinished: Vec<FileId> = nodes.iter().map(|node| node.attributes.id).collect();
        state.resume(nodes);
        let cache = Arc::new(Self {
            recorded: Mutex::new(RecordedState { state, tail, records: Vec::new() }),
            reader: AsyncMutex::new(reader),
            checkpointer: AsyncMutex::new(checkpointer),
            blobs,
            progress: watch::Sender::new(counters),
            changed: Notify::new(),
            logged: Notify::new(),
            appended: Notify::new(),
            hinted: Notify::new(),
            pins_stirred: Notify::new(),
            invalidations: Invalidations::default(),
        });
        for id in unfinished {
            cache.run(|state| saves::recover_draft(state, id)).await?;
        }
        Ok(cache)
    }

    pub fn blobs(&self) -> &BlobDirectory {
        &self.blobs
    }

    pub fn invalidations(&self) -> &Invalidations {
        &self.invalidations
    }

    /// Runs one operation. When this returns, what it changed survives `kill -9`.
    pub fn with<T>(&self, operation: impl FnOnce(&mut State) -> T) -> T {
        let RecordedState { state, tail, records } = &mut *self.recorded.lock();
        let last_logged = state.log.last();
        let output = operation(state);
        let new = state.take_records();
        if !new.is_empty() {
            if let Err(error) = tail.append(&new) {
                state.disk_failure = Some(error.into());
            }
            // Only a checkpoint frees their space.
            if new.iter().any(|record| matches!(record, Record::Dead(_))) {
                self.logged.notify_one();
            }
            records.extend(new);
            self.changed.notify_one();
        }
        if state.log.last() > last_logged {
            self.logged.notify_one();
        }
        if state.drafts.take_is_any_sooner() {
            self.appended.notify_one();
        }
        if state.prefetch.take_is_stirred() {
            self.hinted.notify_one();
        }
        if state.pins.take_is_stirred() {
            self.pins_stirred.notify_one();
        }
        self.invalidations.push(&mut state.stale);
        output
    }

    /// Runs an operation until it needs nothing more that the disk can give.
    pub async fn attempt<T>(&self, mut operation: impl FnMut(&mut State) -> Step<T>) -> Step<T> {
        loop {
            match self.with(&mut operation) {
                Err(Stop::Need(Need::Nodes(ids))) => self.load_nodes(&ids).await?,
                Err(Stop::Need(Need::Entries(directory))) => self.load_entries(directory).await?,
                Err(Stop::Need(Need::Room)) => Box::pin(self.make_room()).await?,
                outcome => return outcome,
            }
        }
    }

    /// Runs an operation that has no business with the server.
    pub async fn run<T>(&self, operation: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        self.attempt(operation).await.map_err(Stop::into_error)
    }

    /// Makes everything so far survive a power cut. Callers that come together share the work.
    pub async fn checkpoint(&self) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock().await;
        let (records, segment, counters) = {
            let RecordedState { state, tail, records } = &mut *self.recorded.lock();
            (std::mem::take(records), tail.rotate(), state.counters())
        };
        let committed = checkpointer.commit(records, segment).await;
        if committed.is_ok() {
            self.progress.send_replace(counters);
        }
        let RecordedState { state, tail, .. } = &mut *self.recorded.lock();
        state.disk_failure = committed.clone().and_then(|()| Ok(tail.append(&[])?)).err();
        committed
    }

    /// The counters that would be found after a power cut.
    pub fn durable(&self) -> Counters {
        *self.progress.borrow()
    }

    /// Wakes on each checkpoint and each [`note_progress`](Self::note_progress).
    pub fn watch_progress(&self) -> watch::Receiver<Counters> {
        self.progress.subscribe()
    }

    /// The feed or an upload has moved on.
    pub fn note_progress(&self) {
        self.progress.send_modify(|_| {});
    }

    /// Waits for a condition that only progress can bring about.
    pub async fn wait_until(&self, mut condition: impl FnMut(&mut State) -> bool) {
        let mut progress = self.watch_progress();
        while !self.with(&mut condition) && progress.changed().await.is_ok() {}
    }

    pub fn set_limit(&self, limit_bytes: u64) {
        self.with(|state| state.tree.set_cache_limit(limit_bytes));
        if self.with(|state| state.tree.cache_bytes()) > limit_bytes {
            self.changed.notify_one();
        }
    }

    /// Waits until the prefetch list may have more to do.
    pub async fn hinted(&self) {
        self.hinted.notified().await;
    }

    /// The same for the pins.
    pub async fn pins_stirred(&self) {
        self.pins_stirred.notified().await;
    }

    /// Evicts the least recently used files until the cache is that small or no more can go.
    pub async fn evict_down_to(&self, target_bytes: u64) -> Result<()> {
        let is_over = || self.with(|state| state.tree.cache_bytes()) > target_bytes;
        let mut kept = 0;
        while is_over() {
            self.checkpoint().await?;
            let candidates = self.reader.lock().await.least_recently_used(kept).await?;
            if candidates.is_empty() {
                break;
            }
            self.load_nodes(&candidates).await?;
            for id in candidates.into_iter().take_while(|_| is_over()) {
                kept += usize::from(!self.evict(id).await?);
            }
        }
        self.checkpoint().await
    }

    async fn evict(&self, id: FileId) -> Result<bool> {
        loop {
            match self.with(|state| fetches::evict(state, id)) {
                Err(Stop::Need(Need::Nodes(ids))) => self.load_nodes(&ids).await?,
                outcome => return Ok(matches!(outcome, Ok(true))),
            }
        }
    }

    async fn make_room(&self) -> Result<()> {
        let before = self.with(|state| state.tree.cache_bytes());
        let room_before = self.blobs.room_bytes()?;
        self.evict_down_to(before.saturating_sub(ROOM_BYTES)).await?;
        if self.blobs.room_bytes()? > room_before { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    async fn load_nodes(&self, ids: &[FileId]) -> Result<()> {
        let mut reader = self.reader.lock().await;
        let found = reader.nodes(ids).await?;
        self.with(|state| state.tree.load_nodes(ids, found));
        Ok(())
    }

    async fn load_entries(&self, directory: FileId) -> Result<()> {
        let mut reader = self.reader.lock().await;
        let found = reader.entries(directory).await?;
        self.with(|state| state.tree.load_entries(directory, found));
        Ok(())
    }
}
