//! Sessions and their requests. Whatever waits, or moves file data, happens here and not in the
//! engine.

mod announcer;
mod codec;
mod fetch;
mod locks;
mod offer;
mod peer;
mod prefetch;
mod session;
mod snapshot;
mod turns;
mod upload;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use mfs_proto::{ClientId, Failure};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(crate) use session::serve;

use crate::engine::{Batch, Handle, Run, announce};
use crate::error::failure;
use crate::metrics::Metrics;
use crate::snapshots::Snapshots;
use crate::staging::Staging;
use locks::Locks;
use peer::Peer;
use upload::Uploads;

/// Connections that have not been let in yet. Several hundred clients may return at once.
const MAX_STRANGERS: usize = 512;

/// Fetches that are reading the disk, each with a descriptor and up to a megabyte.
const MAX_READS: usize = 32;

/// What all sessions share.
pub(crate) struct Shared {
    engine: Handle,
    pub(crate) metrics: Arc<Metrics>,
    announcements: Arc<Batch<Run, ()>>,
    snapshots: Snapshots,
    uploads: Uploads,
    locks: Locks,
    peers: Mutex<HashMap<ClientId, Arc<Peer>>>,
    strangers: Semaphore,
    reads: Arc<Semaphore>,
}

impl Shared {
    pub(crate) fn new(engine: Handle, staging: Staging, token_holders: BTreeSet<ClientId>) -> Self {
        Self {
            engine,
            metrics: Metrics::new(),
            announcements: Batch::new(announce),
            snapshots: staging.snapshots.clone(),
            uploads: Uploads::new(staging),
            locks: Locks::new(token_holders),
            peers: Mutex::default(),
            strangers: Semaphore::new(MAX_STRANGERS),
            reads: Arc::new(Semaphore::new(MAX_READS)),
        }
    }

    fn peer(&self, client: ClientId) -> Option<Arc<Peer>> {
        self.peers.lock().get(&client).cloned()
    }
}

/// Runs disk work where it stalls no other request.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    tokio::task::spawn_blocking(work).await.map_err(|error| failure(&error.into()))
}

async fn blocking_io<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, Failure> {
    blocking(work).await?.map_err(|error| failure(&error))
}

fn session_ended() -> Failure {
    Failure::Other("the session has ended".into())
}
