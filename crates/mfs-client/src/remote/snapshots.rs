//! Has the server take snapshots for changes to build on, and discard them afterwards.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use atp::Connection;
use mfs_proto::{Fetched, FileId, Request, Response, Seen, SnapshotId, encode, priority};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::flight::Flight;
use super::{Link, Remote};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::prefetch::Policy;
use crate::state::{State, Step, fetches, snapshots};

/// Less than this is fetched on any link, as is what takes less than a round trip.
const MIN_SPARED_BYTES: u64 = 32 << 10;

/// The rest of a changed file is fetched only if it is no more than this part of the cache.
const CACHE_SHARE: u64 = 8;

/// Files that are waiting for that. Any more stay as they are.
const MAX_PARTIAL_FILES: usize = 256;

const RETRY_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Snapshotter {
    remote: Remote,
    /// Writes through a mapping come side by side, and must share one copy.
    taking: Mutex<HashMap<Seen, Flight>>,
    partial: mpsc::Sender<FileId>,
}

impl Snapshotter {
    /// Also gives its background work.
    pub fn new(remote: Remote) -> (Arc<Self>, impl Future<Output = ()>) {
        let (partial, receiver) = mpsc::channel(MAX_PARTIAL_FILES);
        let background = fetch_the_rest(remote.clone(), receiver);
        (Arc::new(Self { remote, taking: Mutex::default(), partial }), background)
    }

    /// Whether a change that lacks some of `range` would be on its way sooner with a snapshot.
    pub fn pays(&self, file: Seen, range: &Range<u64>) -> bool {
        let Some(link) = self.remote.link.estimate() else { return false };
        let quick_bytes = (link.receive_bytes_per_second as f64 * link.rtt.as_secs_f64()) as u64;
        let quick_bytes = quick_bytes.max(MIN_SPARED_BYTES);
        let pays = |state: &mut State| snapshots::pays(state, file, range.clone(), quick_bytes);
        self.remote.cache.with(pays).unwrap_or(false)
    }

    /// Fails only if a fetch would have too. If the server takes none, the change must fetch after all.
    pub async fn take(self: &Arc<Self>, file: Seen) -> Result<()> {
        let launch = || Flight::launch(priority::FETCH.into(), false, self.clone().fly(file));
        let flight = self.taking.lock().entry(file).or_insert_with(launch).clone();
        match flight.outcome.await {
            Err(cause @ (Error::Server(_) | Error::Gone)) => {
                tracing::debug!(file = %file.id, %cause, "no snapshot");
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn fly(self: Arc<Self>, file: Seen) -> Result<()> {
        let cache = &self.remote.cache;
        let id = cache.with(|state| state.snapshots.reserve());
        let outcome = self.ask(file, id).await;
        cache.with(|state| state.snapshots.stop_awaiting(id));
        cache.note_progress();
        self.taking.lock().remove(&file);
        outcome
    }

    async fn ask(&self, file: Seen, id: SnapshotId) -> Result<()> {
        let Remote { cache, link, .. } = &self.remote;
        // Any other answer comes again to the fetch that follows.
        let answer = link.call(priority::FETCH, &Request::Snapshot(file, id)).await?;
        if answer == Response::Fetched(Fetched::Kept) {
            cache.run(|state| snapshots::adopt(state, file, id)).await?;
            _ = self.partial.try_send(file.id);
        }
        Ok(())
    }
}

/// A file that is being worked on will be wanted offline too, so what the link has left goes to the
/// parts that were not changed.
async fn fetch_the_rest(remote: Remote, mut partial: mpsc::Receiver<FileId>) {
    while let Some(id) = partial.recv().await {
        if let Err(error) = fetch_rest_of(&remote, id).await {
            tracing::debug!(file = %id, %error, "leaving a changed file partly cached");
        }
    }
}

async fn fetch_rest_of(Remote { cache, link, fetcher, .. }: &Remote, id: FileId) -> Result<()> {
    let mut offset = 0;
    while let Some((file, rest)) = cache.run(|state| wanted_rest(state, id, offset)).await? {
        offset = rest.start;
        link.connection().await?;
        match fetcher.at_leisure(file, rest).await {
            Err(Error::Silent) => sleep(RETRY_PAUSE).await,
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Someone else's version, of which nothing is here, ends the fetch.
fn wanted_rest(state: &State, id: FileId, offset: u64) -> Step<Option<(Seen, Range<u64>)>> {
    let node = state.tree.node(id)?;
    let is_wanted = state.prefetch.policy == Policy::Auto
        && node.is_named()
        && node.layout().is_some()
        && node.content().size <= state.tree.cache_limit_bytes() / CACHE_SHARE;
    let gap = fetches::gaps(state, node.origin(), offset..u64::MAX)?.into_iter().next();
    Ok(gap.filter(|_| is_wanted).map(|gap| (node.origin(), gap.start..node.content().size)))
}

/// Runs for as long as the session does.
pub async fn discard_unneeded(cache: &Cache, link: &Link, connection: &Connection) -> Result<()> {
    let ask = async |request: Request| {
        match link.call_on(connection, priority::STORE_ATTR, encode(&request)).await {
            // Tidying is not worth the session.
            Err(Error::Server(_)) => Ok(None),
            answer => answer.map(Some),
        }
    };
    if let Some(Response::Snapshots(all)) = ask(Request::Snapshots).await? {
        cache.with(|state| state.snapshots.note_listed(all));
    }
    loop {
        cache.wait_until(|state| state.snapshots.unneeded().next().is_some()).await;
        let unneeded = cache.with(|state| Vec::from_iter(state.snapshots.unneeded()));
        // Or a power cut could bring back a draft that rests on one.
        let is_durable = cache.checkpoint().await.is_ok();
        for id in unneeded {
            if is_durable {
                ask(Request::DiscardSnapshot(id)).await?;
            }
            // One that has stayed after all is listed again in the next session.
            cache.with(|state| state.snapshots.note_discarded(id));
        }
        cache.note_progress();
    }
}
