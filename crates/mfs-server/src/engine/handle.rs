//! The way to the engine from async code.
//!
//! Work that commits is slow, and so waits behind all else. Meanwhile it gathers, and what has
//! gathered from all clients shares one set of syncs.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use futures::executor::block_on;
use mfs_proto::{ClientId, Failure, JournalNumber};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::{Engine, Volume};
use crate::error::Result;

/// Jobs waiting for the thread. Requests beyond these wait in their own tasks.
const MAX_QUEUED_JOBS: usize = 256;

/// Quick jobs that may go ahead of one slow one.
const MAX_OVERTAKING: usize = 64;

/// Requests in one batch: enough to share its syncs, too few to hold up fetches.
const MAX_BATCHED: usize = 16;

/// Some rules recurse once for each level of a path.
const STACK_BYTES: usize = 64 << 20;

/// `None` stops the thread.
type Job = Option<Box<dyn FnOnce(&mut Engine) + Send>>;

type Answer<T> = oneshot::Sender<Result<T, Failure>>;

#[derive(Clone, Debug)]
pub(crate) struct Handle {
    quick: mpsc::Sender<Job>,
    slow: mpsc::Sender<Job>,
    journal: watch::Receiver<JournalNumber>,
}

/// Requests of one kind, from any clients, that can be carried out together.
pub(crate) struct Batch<I, T> {
    /// Gives one output for each input.
    work: fn(&mut Engine, Vec<I>) -> Result<Vec<T>>,
    waiting: Mutex<VecDeque<(ClientId, I, Answer<T>)>>,
}

impl<I, T> Batch<I, T> {
    pub(crate) fn new(work: fn(&mut Engine, Vec<I>) -> Result<Vec<T>>) -> Arc<Self> {
        Arc::new(Self { work, waiting: Mutex::default() })
    }

    fn run(&self, engine: &mut Engine) {
        let (mut inputs, mut answers) = (Vec::new(), Vec::new());
        while inputs.len() < MAX_BATCHED
            && let Some((client, input, answer)) = self.waiting.lock().pop_front()
        {
            if engine.sessions.contains_key(&client) {
                inputs.push(input);
                answers.push(answer);
            } else {
                _ = answer.send(Err(revoked()));
            }
        }
        if inputs.is_empty() {
            return;
        }
        match engine.run(|engine| (self.work)(engine, inputs)) {
            Ok(outputs) => {
                answers.into_iter().zip(outputs).for_each(|(to, it)| _ = to.send(Ok(it)))
            }
            Err(failure) => answers.into_iter().for_each(|to| _ = to.send(Err(failure.clone()))),
        }
    }
}

impl Handle {
    /// Starts the thread. It holds `lock` until the database is closed.
    pub(crate) fn start(volume: Volume, lock: std::fs::File) -> io::Result<Self> {
        let [(quick, mut quick_jobs), (slow, mut slow_jobs)] =
            [(); 2].map(|()| mpsc::channel::<Job>(MAX_QUEUED_JOBS));
        let mut engine = Engine::new(volume);
        let journal = engine.journal.subscribe();
        let work = move || {
            let mut overtaken = 0;
            let mut next = async || {
                tokio::select! {
                    biased;
                    job = quick_jobs.recv(), if overtaken < MAX_OVERTAKING || slow_jobs.is_empty() => {
                        overtaken = (overtaken + 1).min(MAX_OVERTAKING);
                        job?
                    }
                    job = slow_jobs.recv() => {
                        overtaken = 0;
                        job?
                    }
                }
            };
            while let Some(job) = block_on(next()) {
                job(&mut engine);
            }
            engine.volume.tree.catalog.close();
            // Closing would not unlock it while a child that is about to exec has a copy.
            let _ = lock.unlock();
            drop(slow_jobs);
        };
        std::thread::Builder::new().name("engine".into()).stack_size(STACK_BYTES).spawn(work)?;
        Ok(Self { quick, slow, journal })
    }

    /// Runs a job. Once queued, it runs even if nobody waits for it any more.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (answer, answered) = oneshot::channel();
        let span = tracing::Span::current();
        let job: Job = Some(Box::new(move |it| drop(answer.send(span.in_scope(|| it.run(job))))));
        self.quick.send(job).await.map_err(|_| stopped())?;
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
        self.run(job).await?.ok_or_else(revoked)
    }

    /// The same for slow work, together with whatever else of its kind is waiting by then.
    pub(crate) async fn run_in<I: Send + 'static, T: Send + 'static>(
        &self,
        batch: &Arc<Batch<I, T>>,
        client: ClientId,
        input: I,
    ) -> Result<T, Failure> {
        let (answer, answered) = oneshot::channel();
        let place = self.slow.reserve().await.map_err(|_| stopped())?;
        batch.waiting.lock().push_back((client, input, answer));
        let batch = Arc::clone(batch);
        place.send(Some(Box::new(move |engine| batch.run(engine))));
        tokio::select! {
            biased;
            outcome = answered => outcome.map_err(|_| stopped())?,
            () = self.stopped() => Err(stopped()),
        }
    }

    /// Changes whenever anything does.
    pub(crate) fn journal(&self) -> watch::Receiver<JournalNumber> {
        self.journal.clone()
    }

    /// Completes when the thread has ended.
    pub(crate) async fn stopped(&self) {
        self.slow.closed().await;
    }

    pub(crate) async fn stop(&self) {
        if self.slow.send(None).await.is_ok() {
            self.stopped().await;
        }
    }
}

fn stopped() -> Failure {
    Failure::Other("it is shutting down".into())
}

fn revoked() -> Failure {
    Failure::Other("this client has been revoked".into())
}
