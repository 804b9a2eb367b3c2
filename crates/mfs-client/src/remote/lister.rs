//! Gets listings into the cache. Whatever is asked for twice is fetched once.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use mfs_proto::{FileId, Listing, Request, Response};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::flight::{Flight, call_unless_stalled};
use super::{Link, Urgency, wait_for_server};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::{State, feed};

/// Bounds the memory that a server can make a listing take.
const MAX_DIRECTORY_ENTRIES: usize = 4_000_000;

/// Directories in one request.
const BATCH: usize = 64;
const BATCHES_IN_FLIGHT: usize = 4;

#[derive(Debug)]
pub struct Lister {
    cache: Arc<Cache>,
    link: Arc<Link>,
    flights: Mutex<HashMap<FileId, Flight>>,
}

impl Lister {
    pub fn new(cache: Arc<Cache>, link: Arc<Link>) -> Arc<Self> {
        Arc::new(Self { cache, link, flights: Mutex::default() })
    }

    pub async fn list(self: &Arc<Self>, directory: FileId, urgency: &Urgency) -> Result<()> {
        while !self.cache.with(|state| is_listed(state, directory)) {
            let flight = {
                let mut flights = self.flights.lock();
                let flight = flights.entry(directory).or_insert_with(|| {
                    let fetch = self.clone().fetch_all_pages(directory, urgency.clone());
                    Flight::launch(urgency.clone(), false, self.watching(vec![directory], fetch))
                });
                flight.clone()
            };
            flight.urgency.raise(urgency.get());
            let outcome = flight.outcome.await;
            if !flight.is_ahead {
                return outcome;
            }
        }
        Ok(())
    }

    /// Lists in one request those that fit on a page. Returns those that the server did not get to.
    pub async fn list_ahead(
        self: &Arc<Self>,
        directories: &[FileId],
        urgency: &Urgency,
    ) -> Result<Vec<FileId>> {
        let (postponed, on_postponed) = oneshot::channel();
        let outcomes = {
            let mut flights = self.flights.lock();
            let mut new = directories.to_vec();
            self.cache.with(|it| new.retain(|id| !flights.contains_key(id) && !is_listed(it, *id)));
            let fetch = self.clone().fetch_first_pages(new.clone(), urgency.clone(), postponed);
            if !new.is_empty() {
                let flight =
                    Flight::launch(urgency.clone(), true, self.watching(new.clone(), fetch));
                flights.extend(new.into_iter().map(|id| (id, flight.clone())));
            }
            Vec::from_iter(
                directories.iter().filter_map(|id| Some(flights.get(id)?.outcome.clone())),
            )
        };
        try_join_all(outcomes).await?;
        Ok(on_postponed.await.unwrap_or_default())
    }

    /// Lists them all, however large. One that the server cannot list does not stop the others.
    pub async fn list_all(
        self: &Arc<Self>,
        directories: &[FileId],
        urgency: &Urgency,
    ) -> Result<()> {
        let batches = directories.chunks(BATCH).map(|batch| async {
            let mut left = batch.to_vec();
            while !left.is_empty() {
                left = self.list_ahead(&left, urgency).await?;
            }
            Ok::<_, Error>(())
        });
        stream::iter(Vec::from_iter(batches))
            .buffered(BATCHES_IN_FLIGHT)
            .try_collect::<()>()
            .await?;
        for &directory in directories {
            match self.list(directory, urgency).await {
                Err(Error::Gone | Error::Server(_)) => {}
                listed => listed?,
            }
        }
        Ok(())
    }

    /// Keeps the callbacks that overtake a fetch, and forgets its flight when it ends.
    fn watching<F: Future<Output = Result<()>>>(
        self: &Arc<Self>,
        directories: Vec<FileId>,
        fetch: F,
    ) -> impl Future<Output = Result<()>> + use<F> {
        let this = self.clone();
        async move {
            this.cache.with(|it| directories.iter().for_each(|id| it.feed.watch_listing(*id)));
            let outcome = fetch.await;
            this.cache.with(|it| directories.iter().for_each(|id| it.feed.unwatch_listing(*id)));
            let mut flights = this.flights.lock();
            directories.iter().for_each(|id| _ = flights.remove(id));
            outcome
        }
    }

    async fn fetch_all_pages(self: Arc<Self>, directory: FileId, urgency: Urgency) -> Result<()> {
        let mut pages: Vec<Listing> = Vec::new();
        let (mut after, mut count) = (None, 0);
        while pages.last().is_none_or(|page| page.more) {
            let request = Request::List { directory, after: after.clone() };
            let Response::Listing(page) = self.link.call(urgency.clone(), &request).await? else {
                return Err(Error::unexpected_reply());
            };
            let last = page.entries.last().map(|(name, _)| name.clone());
            count += page.entries.len();
            if page.more && last <= after || count > MAX_DIRECTORY_ENTRIES {
                return Err(Error::BadReply("the listing does not end".into()));
            }
            after = last;
            pages.push(page);
        }
        self.install(directory, &pages).await
    }

    async fn fetch_first_pages(
        self: Arc<Self>,
        mut directories: Vec<FileId>,
        urgency: Urgency,
        postponed: oneshot::Sender<Vec<FileId>>,
    ) -> Result<()> {
        let request = Request::ListMany(directories.clone());
        let pages = match call_unless_stalled(&self.link, &urgency, &request).await? {
            Response::Listings(pages) if (1..=directories.len()).contains(&pages.len()) => pages,
            _ => return Err(Error::unexpected_reply()),
        };
        _ = postponed.send(directories.split_off(pages.len()));
        for (directory, page) in directories.into_iter().zip(pages) {
            let Some(page) = page.filter(|page| !page.more) else { continue };
            match self.install(directory, &[page]).await {
                Err(Error::Gone) => {}
                installed => installed?,
            }
        }
        Ok(())
    }

    async fn install(&self, directory: FileId, pages: &[Listing]) -> Result<()> {
        let due = pages.iter().map(|page| page.moment.due).max().unwrap_or_default();
        wait_for_server(&self.cache, &self.link, |state| state.feed.has_reached(due)).await?;
        self.cache.run(|state| feed::install_listing(state, directory, pages)).await
    }
}

fn is_listed(state: &State, directory: FileId) -> bool {
    state.tree.node(directory).is_ok_and(|node| node.listed)
}
