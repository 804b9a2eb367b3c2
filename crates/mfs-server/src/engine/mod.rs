//! The one thread that reads and changes the name space. Requests reach it as jobs, each of which
//! starts with direct edits taken in and ends with everything durable.

mod admit;
mod announce;
pub(crate) mod install;
pub(crate) mod kin;
mod observe;
pub(crate) mod read;
mod survey;
mod volume;

use std::collections::HashMap;
use std::io;
use std::ops::Bound;
use std::time::{Duration, Instant};

use mfs_proto::{ClientId, Failure, FileId, JournalNumber, Moment};
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use admit::{Admitted, admit};
pub(crate) use announce::announce;
pub(crate) use observe::found_file;
pub(crate) use volume::Volume;

use crate::db::Client;
use crate::error::{Fault, Result};
use crate::tree::{feed, revoke, sharing};
use read::KeptOpen;

/// Jobs waiting for the thread. Requests beyond these wait in their own tasks.
const MAX_QUEUED_JOBS: usize = 64;

/// Some rules recurse once for each level of a path.
const STACK_BYTES: usize = 64 << 20;

/// How often to look for revoked clients, and at directories that have no watch.
const CHORE_PERIOD: Duration = Duration::from_millis(250);

/// Directories polled at one go, so that requests get their turn.
const MAX_POLLED: usize = 256;

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// What a session needs to know without asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub(crate) moment: Moment,
    pub(crate) revoked: bool,
}

pub(crate) struct Engine {
    pub(crate) volume: Volume,
    kept_open: KeptOpen,
    /// The clients that have been let in since the start, and not revoked.
    sessions: HashMap<ClientId, watch::Sender<Status>>,
    journal: watch::Sender<JournalNumber>,
    last_chores: Instant,
    last_polled: FileId,
}

/// The way to the engine from async code.
#[derive(Clone, Debug)]
pub(crate) struct Handle {
    /// `None` stops the thread.
    jobs: mpsc::Sender<Option<Job>>,
    journal: watch::Receiver<JournalNumber>,
}

impl Handle {
    /// Starts the thread. It holds `lock` until the database is closed.
    pub(crate) fn start(volume: Volume, lock: std::fs::File) -> io::Result<Self> {
        let (jobs, mut queue) = mpsc::channel::<Option<Job>>(MAX_QUEUED_JOBS);
        let mut engine = Engine {
            volume,
            kept_open: KeptOpen::default(),
            sessions: HashMap::new(),
            journal: watch::Sender::default(),
            last_chores: Instant::now(),
            last_polled: FileId::default(),
        };
        let journal = engine.journal.subscribe();
        let work = move || {
            while let Some(Some(job)) = queue.blocking_recv() {
                job(&mut engine);
            }
            engine.volume.tree.catalog.close();
            // Closing would not unlock it while a child that is about to exec has a copy.
            let _ = lock.unlock();
            drop(queue);
        };
        std::thread::Builder::new().name("engine".into()).stack_size(STACK_BYTES).spawn(work)?;
        Ok(Self { jobs, journal })
    }

    /// Runs a job. Once queued, it runs even if nobody waits for it any more.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (answer, answered) = oneshot::channel();
        let span = tracing::Span::current();
        let job: Job = Box::new(move |engine| drop(answer.send(span.in_scope(|| engine.run(job)))));
        let stopped = || Failure::Other("it is shutting down".into());
        self.jobs.send(Some(job)).await.map_err(|_| stopped())?;
        answered.await.map_err(|_| stopped())?
    }

    /// Runs a job for a client, unless that client has been revoked.
    pub(crate) async fn run_for<T: Send + 'static>(
        &self,
        client: ClientId,
        job: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let job = move |engine: &mut Engine| {
            engine.sessions.contains_key(&client).then(|| job(engine)).transpose()
        };
        self.run(job).await?.ok_or(Failure::Other("this client has been revoked".into()))
    }

    /// Changes whenever anything does.
    pub(crate) fn journal(&self) -> watch::Receiver<JournalNumber> {
        self.journal.clone()
    }

    /// Completes when the thread has ended.
    pub(crate) async fn stopped(&self) {
        self.jobs.closed().await;
    }

    pub(crate) async fn stop(&self) {
        if self.jobs.send(None).await.is_ok() {
            self.stopped().await;
        }
    }
}

impl Engine {
    fn run<T>(&mut self, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T, Failure> {
        let attempt = || {
            self.volume.catch_up()?;
            let value = job(self)?;
            self.volume.flush()?;
            self.publish()?;
            Ok(value)
        };
        attempt().map_err(|fault: Fault| {
            tracing::error!(%fault, "rolling back");
            self.volume.roll_back();
            fault.into()
        })
    }

    fn publish(&mut self) -> Result<()> {
        let journal = self.volume.tree.catalog.counters()?.journal;
        if journal == *self.journal.borrow() {
            return Ok(());
        }
        for (&client, status) in &self.sessions {
            let moment = feed::moment(&mut self.volume.tree, client)?;
            status.send_if_modified(|status| {
                let old = std::mem::replace(&mut status.moment, moment);
                (old.applied, old.due) != (moment.applied, moment.due)
            });
        }
        self.journal.send_replace(journal);
        Ok(())
    }

    /// What needs doing from time to time, beside taking in direct edits, which every job does.
    pub(crate) fn chores(&mut self) -> Result<()> {
        if self.last_chores.elapsed() < CHORE_PERIOD {
            return Ok(());
        }
        self.revoke()?;
        self.kept_open.expire();
        sharing::review(&mut self.volume.tree)?;
        let later = (Bound::Excluded(self.last_polled), Bound::Unbounded);
        let polled = self.volume.watcher.polled();
        let turn = polled.range(later).chain(polled.range(..=self.last_polled)).take(MAX_POLLED);
        let turn = Vec::from_iter(turn.copied());
        self.last_polled = turn.last().copied().unwrap_or_default();
        self.volume.freshen(turn)?;
        self.last_chores = Instant::now();
        Ok(())
    }

    /// Acts on what the `revoke` command has written.
    fn revoke(&mut self) -> Result<()> {
        while let Some(Client { id, name, .. }) = self.volume.tree.catalog.db().next_to_revoke()? {
            tracing::info!(client = name, "revoked");
            if let Some(status) = self.sessions.remove(&id) {
                status.send_modify(|status| status.revoked = true);
            }
            let undone = revoke::clear_marks(&mut self.volume.tree, id)?;
            self.volume.tree.catalog.db().finish_revoking(id, &undone)?;
            self.volume.flush()?;
        }
        Ok(())
    }
}
