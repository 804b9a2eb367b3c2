//! One served directory as programs use it: the file system, without FUSE.
//!
//! Each call runs an operation of [`crate::state`], fetching what that says it needs. A call that
//! needs nothing completes on its first poll.

mod base;
mod freshness;
pub mod locks;
pub mod offline;
pub mod options;
mod start;
pub mod status;
mod sync;
mod volumes;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mfs_proto::{
    Attributes, CLOSE_UNMOUNTED, ExtendedName, FileId, Kind, Place, Request, Response, Seen, Space,
    priority,
};
use parking_lot::Mutex;
use rustix::fs::XattrFlags;
use rustix::io::Errno;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use self::freshness::{Attempt, BRIEF_WAIT};
pub use self::options::Options;
use self::options::{Consistency, Fsync, Writeback};
pub use self::start::{Launch, StartError, start};
pub use self::sync::{delivered, sync};
pub use self::volumes::{Slot, Volumes};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::remote::{Dialer, Fetcher, Link, Lister, Reach, Snapshotter, wait_for_server};
use crate::state::files::{self, Access, Position};
use crate::state::names::{self, DirectoryPage, NewAttributes};
use crate::state::prefetch::hints;
use crate::state::sharing::Invalidations;
use crate::state::{Need, Node, State, Step, Stop, extended, saves, sharing};

/// A read in the middle of a version that is still arriving outwaits this much of a break.
const WRITER_BREAK: Duration = Duration::from_secs(3);
const WRITER_INTERVAL: Duration = Duration::from_millis(200);

/// How long an update that is to wait for the server waits on a silent one. It stays queued.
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
    lister: Arc<Lister>,
    snapshotter: Arc<Snapshotter>,
    dialer: Arc<Dialer>,
    options: Options,
    space_asked: Mutex<Option<Instant>>,
    /// The session and the cache's upkeep, which end with the volume.
    background: Mutex<JoinSet<()>>,
}

impl Volume {
    pub async fn lookup(&self, place: &Place) -> Result<Option<Attributes>> {
        self.look_into(place.directory, |it| Ok(it.tree.lookup(place)?.map(Node::shown))).await
    }

    pub async fn attributes(&self, id: FileId) -> Result<Attributes> {
        self.run(|state| state.tree.attributes(id)).await
    }

    /// The entries after a cookie. There are none only at the end.
    pub async fn read_directory(&self, directory: FileId, after: u64) -> Result<DirectoryPage> {
        self.look_into(directory, |state| names::read_directory(state, directory, after)).await
    }

    /// A regular file comes back open, as for [`Access::Write`].
    pub async fn create(&self, at: &Place, kind: Kind, mode: u32) -> Result<Attributes> {
        let is_strict = self.options.consistency == Consistency::Strict;
        let created = self.run(|state| names::create(state, at, &kind, mode, is_strict)).await?;
        let confirmed = match is_strict {
            true => self.confirm_creation(at, &created).await,
            false => self.await_server_if_synchronous(false).await,
        };
        if confirmed.is_err() && kind == Kind::File {
            self.release(created.id, Access::Write).await?;
        }
        confirmed.map(|()| created)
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
        if new.size.is_none_or(|size| size == 0) {
            return self.update(|state| names::set_attributes(state, id, new)).await;
        }
        // Only a writer keeps the base, fetched or in a snapshot, from being let go meanwhile.
        self.run(|state| files::open(state, id, Access::Write)).await?;
        let resized = self.run(|state| names::set_attributes(state, id, new)).await;
        self.update(|state| files::release(state, id, Access::Write)).await.and(resized)
    }

    pub async fn set_extended(
        &self,
        id: FileId,
        name: ExtendedName,
        value: Option<Bytes>,
        flags: XattrFlags,
    ) -> Result<()> {
        self.update(|state| extended::set(state, id, &name, value.as_ref(), flags)).await
    }

    pub async fn open(&self, id: FileId, access: Access) -> Result<()> {
        freshness::open(self, id, access, Attempt::First).await
    }

    /// The same for a program that has just had ESTALE, and would be shown another.
    pub async fn open_again(&self, id: FileId, access: Access) -> Result<()> {
        freshness::open(self, id, access, Attempt::Last).await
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
        let Options { writeback, policy, .. } = self.options;
        let invalidates = self
            .run(|state| {
                files::flush(state, id)?;
                let invalidates = policy.invalidations == Invalidations::Sync
                    && sharing::status(state, id)?.is_shared();
                // `release` cannot make `close` wait, so these policies save here, but not the
                // empty file that a shell closes before it writes.
                let is_written = state.tree.node(id)?.content().size > 0;
                if is_written && (invalidates || writeback == Writeback::Sync) {
                    saves::cut(state, id)?;
                }
                Ok(invalidates)
            })
            .await?;
        if invalidates {
            delivered(&self.cache, &self.link, false, SYNCHRONOUS_SILENCE).await?;
        }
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
        if self.options.fsync == Fsync::Server {
            sync::deliver_file(&self.cache, &self.link, id, SYNCHRONOUS_SILENCE).await?;
        }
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
        // First, or the session would take its own end for an outage.
        background.abort_all();
        if self.cache.with(|state| state.log.len() == 0) {
            self.link.close(CLOSE_UNMOUNTED);
        }
        background.shutdown().await;
        let (saved, ()) = tokio::join!(self.cache.checkpoint(), self.dialer.hang_up());
        saved
    }

    async fn run<T>(&self, mut operation: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let mut quest = base::Quest::default();
        loop {
            match self.cache.attempt(&mut operation).await {
                Ok(output) => return Ok(output),
                Err(Stop::Fail(error)) => return Err(error),
                Err(Stop::Need(Need::Listing(directory))) => Box::pin(self.list(directory)).await?,
                Err(Stop::Need(Need::Bytes(file, range))) => {
                    Box::pin(self.fetch(file, range)).await?
                }
                Err(Stop::Need(Need::Base(file, missing))) => {
                    Box::pin(quest.advance(self, file, missing)).await?
                }
                Err(Stop::Need(Need::Pen(id))) => Box::pin(locks::take_pen(self, id)).await?,
                Err(Stop::Need(Need::Nodes(_) | Need::Entries(_) | Need::Room)) => {}
            }
        }
    }

    async fn look_into<T>(&self, directory: FileId, look: impl Fn(&State) -> Step<T>) -> Result<T> {
        let visit = |state: &mut State| {
            look(state).inspect(|_| hints::note_visit(&mut state.prefetch, directory))
        };
        self.run(visit).await
    }

    async fn list(&self, directory: FileId) -> Result<()> {
        self.cache.with(|state| hints::note_listing_wanted(state, directory, Instant::now()));
        self.lister.list(directory, &priority::FETCH.into()).await?;
        self.cache
            .with(|it| hints::note_listing_given(&mut it.prefetch, directory, Instant::now()));
        Ok(())
    }

    async fn fetch(&self, file: Seen, range: Range<u64>) -> Result<()> {
        let began = Instant::now();
        loop {
            let outcome = self.fetcher.bytes(file, range.clone()).await;
            let Err(cause @ Error::NeverArrived(older)) = outcome else { return outcome };
            match freshness::fall_back(self, file, older, cause).await {
                Err(Error::NeverArrived(_)) if began.elapsed() < WRITER_BREAK => {
                    sleep(WRITER_INTERVAL).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits to hear whether the server gave the name to this file. If not, it is taken back.
    async fn confirm_creation(&self, at: &Place, created: &Attributes) -> Result<()> {
        let logged = self.cache.with(|state| sharing::expedite(state, created.id));
        let heard = wait_for_server(&self.cache, &self.link, |it| it.log.is_retired(logged)).await;
        let conclude = |state: &mut State| {
            let is_ours = state.tree.lookup(at)?.is_some_and(|it| it.attributes.id == created.id);
            match &heard {
                Ok(()) if is_ours => return Ok(()),
                Err(_) if is_ours => names::remove(state, at, created.kind == Kind::Directory)?,
                _ => names::forsake(state, created.id)?,
            }
            Err(heard.clone().err().unwrap_or(Errno::EXIST.into()).into())
        };
        self.run(conclude).await
    }

    async fn update<T>(&self, operation: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let output = self.run(operation).await?;
        self.await_server_if_synchronous(false).await?;
        Ok(output)
    }

    async fn await_server_if_synchronous(&self, with_data: bool) -> Result<()> {
        if self.options.writeback != Writeback::Sync {
            return Ok(());
        }
        delivered(&self.cache, &self.link, with_data, SYNCHRONOUS_SILENCE).await
    }
}
