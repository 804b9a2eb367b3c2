//! One served directory as programs use it: the file system, without FUSE.
//!
//! Each call runs an operation of [`crate::state`], fetching what that says it needs. A call that
//! needs nothing completes on its first poll.

mod start;
pub mod status;
mod sync;

use std::sync::Arc;
use std::time::Duration;

use mfs_proto::{Attributes, FileId, Kind, Place, Request, Response, Space, priority};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

pub use self::start::{Options, StartError, Writeback, start};
pub use self::sync::{delivered, sync};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::remote::{Dialer, Fetcher, Link, Reach};
use crate::state::files::{self, Access, Position};
use crate::state::names::{self, DirectoryPage, NewAttributes};
use crate::state::{Need, State, Step, Stop, feed, saves};

/// How long an open waits for news, or for a newer version, before it makes do with what is here.
const BRIEF_WAIT: Duration = Duration::from_secs(1);

/// How long `--writeback sync` waits on a silent server. The update stays queued.
const SYNCHRONOUS_SILENCE: Duration = Duration::from_secs(8);

/// If a `close` was the last, its `release` has come by this time.
const RELEASE_TIME: Duration = Duration::from_millis(50);

/// File managers ask for the free space far more often than it matters.
const SPACE_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Volume {
    pub cache: Arc<Cache>,
    pub link: Arc<Link>,
    fetcher: Arc<Fetcher>,
    dialer: Arc<Dialer>,
    writeback: Writeback,
    space_asked: Mutex<Option<Instant>>,
    /// The session and the cache's upkeep, which end with the volume.
    background: Mutex<JoinSet<()>>,
}

impl Volume {
    pub async fn lookup(&self, place: &Place) -> Result<Option<Attributes>> {
        self.run(|state| Ok(state.tree.lookup(place)?.map(|node| node.shown()))).await
    }

    pub async fn attributes(&self, id: FileId) -> Result<Attributes> {
        self.run(|state| Ok(state.tree.node(id)?.shown())).await
    }

    /// The entries after a cookie. There are none only at the end.
    pub async fn read_directory(&self, directory: FileId, after: u64) -> Result<DirectoryPage> {
        self.run(|state| names::read_directory(state, directory, after)).await
    }

    /// A regular file comes back open, as for [`Access::Write`].
    pub async fn create(&self, at: &Place, kind: Kind, mode: u32) -> Result<Attributes> {
        let attributes = self.run(|state| names::create(state, at, &kind, mode)).await?;
        let announced = self.await_server_if_synchronous(false).await;
        if announced.is_err() && kind == Kind::File {
            self.release(attributes.id, Access::Write).await?;
        }
        announced.map(|()| attributes)
    }

    pub async fn link(&self, id: FileId, at: &Place) -> Result<Attributes> {
        self.update(|state| names::link(state, id, at)).await
    }

    pub async fn remove(&self, at: &Place, is_directory: bool) -> Result<()> {
        self.update(|state| names::remove(state, at, is_directory)).await
    }

    pub async fn rename(&self, from: &Place, to: &Place, may_replace: bool) -> Result<()> {
        self.update(|state| names::rename(state, from, to, may_replace)).await
    }

    pub async fn set_attributes(&self, id: FileId, new: NewAttributes) -> Result<Attributes> {
        self.update(|state| names::set_attributes(state, id, new)).await
    }

    pub async fn open(&self, id: FileId, access: Access) -> Result<()> {
        self.catch_up().await;
        if access != Access::Overwrite {
            self.choose_version(id).await?;
        }
        let kernel = self.cache.invalidations();
        if !kernel.is_flushed() {
            _ = timeout(BRIEF_WAIT, kernel.flushed()).await;
        }
        self.run(|state| files::open(state, id, access)).await
    }

    pub async fn read(&self, id: FileId, offset: u64, length: u32) -> Result<Vec<u8>> {
        self.fetcher.read_ahead(id, offset..offset.saturating_add(length.into()));
        self.run(|state| files::read(state, id, offset, length)).await
    }

    pub async fn write(&self, id: FileId, at: Position, bytes: &[u8]) -> Result<()> {
        self.run(|state| files::write(state, id, at, bytes)).await
    }

    /// A descriptor that was open for writing is being closed.
    pub async fn flush(&self, id: FileId) -> Result<()> {
        let is_synchronous = self.writeback == Writeback::Sync;
        self.run(|state| {
            files::flush(state, id)?;
            // `release` cannot make `close` wait, so this policy saves here, but not the empty file
            // that a shell closes before it writes.
            let is_written = state.tree.node(id)?.content().size > 0;
            if is_synchronous && is_written { saves::cut(state, id) } else { Ok(()) }
        })
        .await?;
        self.cache.with(|state| state.disk_failure.clone()).map_or(Ok(()), Err)?;
        if self.run(|state| files::is_emptied(state, id)).await? {
            let cache = self.cache.clone();
            tokio::spawn(async move {
                sleep(RELEASE_TIME).await;
                cache.run(|state| files::unflush_if_emptied(state, id)).await
            });
        }
        self.await_server_if_synchronous(true).await
    }

    /// Never waits, so that no later call overtakes the save that it makes.
    pub async fn release(&self, id: FileId, access: Access) -> Result<()> {
        self.run(|state| files::release(state, id, access)).await
    }

    /// Saves the file, and makes that and all before it survive a power cut.
    pub async fn fsync(&self, id: FileId) -> Result<()> {
        self.run(|state| saves::cut(state, id)).await?;
        self.cache.checkpoint().await?;
        self.await_server_if_synchronous(true).await
    }

    /// The size of the server's disk, or what it last was.
    pub async fn space(&self) -> Space {
        let is_old = self.space_asked.lock().is_none_or(|asked| asked.elapsed() > SPACE_LIFETIME);
        if is_old && matches!(self.link.reach(), Reach::Connected) {
            let call = self.link.call(priority::VALIDATE, &Request::Space);
            if let Ok(Ok(Response::Space(space))) = timeout(BRIEF_WAIT, call).await {
                self.cache.with(|state| state.profile_mut().space = space);
            }
            *self.space_asked.lock() = Some(Instant::now());
        }
        self.cache.with(|state| state.profile().space)
    }

    /// Stops all work, and leaves what is unsent durable for the next mount.
    pub async fn stop(&self) -> Result<()> {
        let mut background = std::mem::take(&mut *self.background.lock());
        background.shutdown().await;
        let (saved, ()) = tokio::join!(self.cache.checkpoint(), self.dialer.hang_up());
        saved
    }

    async fn run<T>(&self, mut operation: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        loop {
            match self.cache.attempt(&mut operation).await {
                Ok(output) => return Ok(output),
                Err(Stop::Fail(error)) => return Err(error),
                Err(Stop::Need(Need::Listing(directory))) => {
                    self.fetcher.listing(directory).await?
                }
                Err(Stop::Need(Need::Bytes(file, range))) => {
                    self.fetcher.bytes(file, range).await?
                }
                Err(Stop::Need(Need::Nodes(_) | Need::Entries(_) | Need::Room)) => {}
            }
        }
    }

    async fn update<T>(&self, operation: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let output = self.run(operation).await?;
        self.await_server_if_synchronous(false).await?;
        Ok(output)
    }

    async fn await_server_if_synchronous(&self, with_data: bool) -> Result<()> {
        if self.writeback != Writeback::Sync {
            return Ok(());
        }
        delivered(&self.cache, &self.link, with_data, SYNCHRONOUS_SILENCE).await
    }

    /// Waits briefly for changes that are known, or likely, to be on their way.
    async fn catch_up(&self) {
        self.link.note_interest();
        if matches!(self.link.reach(), Reach::Connecting) {
            tokio::select! {
                _ = self.link.connection() => {}
                () = self.link.silent_for(BRIEF_WAIT) => {}
            }
        }
        if !self.cache.with(|state| state.feed.is_current()) {
            let current = self.cache.wait_until(|state| state.feed.is_current());
            if timeout(BRIEF_WAIT, current).await.is_err() {
                self.cache.with(|state| state.feed.stop_expecting());
            }
        }
    }

    /// Makes sure that the version shown can be read, falling back on the last whole one.
    async fn choose_version(&self, id: FileId) -> Result<()> {
        while let Some(doubt) = self.run(|state| files::doubt(state, id)).await? {
            let first_bytes = 0..doubt.size.min(self.fetcher.initial_bytes());
            let fetched = match self.link.reach() {
                Reach::Silent | Reach::Refused(_) if doubt.fallback.is_some() => Err(Error::Silent),
                _ if doubt.is_started => break,
                _ => tokio::select! {
                    fetched = self.fetcher.bytes(doubt.file, first_bytes) => fetched,
                    () = self.link.silent_for(BRIEF_WAIT), if doubt.fallback.is_some() => {
                        Err(Error::Silent)
                    }
                },
            };
            match (fetched, doubt.fallback) {
                (Err(Error::Silent | Error::Refused(_) | Error::WrongKey), Some(older)) => {
                    self.run(|state| feed::stand_in(state, doubt.file, older)).await?;
                }
                (Ok(()), _)
                    if doubt.size == 0 && self.cache.with(|it| it.tree.shows(doubt.file)) =>
                {
                    break;
                }
                (fetched, _) => fetched?,
            }
        }
        Ok(())
    }
}
