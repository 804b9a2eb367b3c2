//! Gets listings and ranges into the cache. Whatever is asked for twice is fetched once.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use atp::Priority;
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture, Shared, try_join_all};
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{Fetched, FileId, Listing, Request, Response, Seen, priority};
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::refresh::Refresher;
use super::{Link, Urgency, wait_for_server};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::{State, Window, feed, fetches};

/// A range holds about this much of the link's time, so the first bytes of a read come early.
const RANGE_TIME: Duration = Duration::from_millis(50);
const MIN_RANGE_BYTES: u64 = 32 << 10;

/// Read-ahead covers this many round trips, which rides out a lost packet, and the server's disk.
const WINDOW_ROUND_TRIPS: u32 = 4;
const SERVER_TIME: Duration = Duration::from_millis(100);
const MIN_WINDOW_BYTES: u64 = 256 << 10;
const MAX_WINDOW_BYTES: u64 = 16 << 20;

/// Read-ahead must not push out of a small cache what has yet to be read.
const CACHE_SHARE: u64 = 8;

/// Bounds the memory that a server can make a listing take.
const MAX_DIRECTORY_ENTRIES: usize = 4_000_000;

/// A fetch under way. It goes on even if all who wait for it give up.
type Flight = Shared<BoxFuture<'static, Result<()>>>;

#[derive(Debug)]
pub struct Fetcher {
    cache: Arc<Cache>,
    link: Arc<Link>,
    refresher: Arc<Refresher>,
    listings: Mutex<HashMap<FileId, Flight>>,
    ranges: Mutex<HashMap<FileId, Vec<RangeFlight>>>,
}

#[derive(Debug)]
struct RangeFlight {
    file: Seen,
    range: Range<u64>,
    urgency: Urgency,
    flight: Flight,
}

impl Fetcher {
    pub fn new(cache: Arc<Cache>, link: Arc<Link>) -> Arc<Self> {
        let refresher = Refresher::new(cache.clone(), link.clone());
        Arc::new(Self {
            cache,
            link,
            refresher,
            listings: Mutex::default(),
            ranges: Mutex::default(),
        })
    }

    pub async fn listing(self: &Arc<Self>, directory: FileId) -> Result<()> {
        let start = || {
            let this = self.clone();
            launch(async move {
                this.cache.with(|state| state.feed.watch_listing(directory));
                let outcome = this.fetch_listing(directory).await;
                this.cache.with(|state| state.feed.unwatch_listing(directory));
                this.listings.lock().remove(&directory);
                outcome
            })
        };
        let flight = self.listings.lock().entry(directory).or_insert_with(start).clone();
        flight.await
    }

    /// Starts on `range`, and waits for its first bytes or for news that replaces `file`.
    pub async fn bytes(self: &Arc<Self>, file: Seen, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return self.fetch_range(file, range, &priority::FETCH.into()).await;
        }
        let window = self.window();
        let end = range.end.min(range.start + window.full_bytes);
        let urgent_end = end.min(range.start + window.initial_bytes);
        let first = self.start(file, range.start..urgent_end, priority::FETCH);
        self.start(file, urgent_end..end, priority::FETCH_MORE);
        OptionFuture::from(first).await.unwrap_or(Ok(()))
    }

    /// Starts to fetch what a read needs, and what its reader is likely to want next.
    pub fn read_ahead(self: &Arc<Self>, id: FileId, read: Range<u64>) {
        if !matches!(self.cache.with(|state| fetches::missing(state, id)), Ok(Some(_))) {
            return;
        }
        let window = self.window();
        let advice = self.cache.with(|state| fetches::advise(state, id, read.clone(), window));
        if let Ok(Some((file, advice))) = advice {
            let priority = if advice.is_urgent { priority::FETCH } else { priority::FETCH_MORE };
            self.start(file, read, priority);
            if !advice.ahead.is_empty() {
                // Whole ranges only, or a window that slides would ask for slivers.
                let end = advice.ahead.end.next_multiple_of(self.range_bytes());
                self.start(file, advice.ahead.start..end, priority::FETCH_MORE);
            }
        }
    }

    /// Asks for the parts of `wanted` that are neither here nor on their way. Returns the flight
    /// that brings its first byte, unless that is here.
    fn start(
        self: &Arc<Self>,
        file: Seen,
        wanted: Range<u64>,
        priority: Priority,
    ) -> Option<Flight> {
        let range_bytes = self.range_bytes();
        let mut ranges = self.ranges.lock();
        let gaps =
            self.cache.with(|state| fetches::gaps(state, file, wanted.clone())).unwrap_or_default();
        let mut gaps: RangeSet<u64> = gaps.into_iter().collect();
        for coming in ranges.get(&file.id).into_iter().flatten().filter(|it| it.file == file) {
            gaps.remove(coming.range.clone());
            if coming.range.start < wanted.end && wanted.start < coming.range.end {
                coming.urgency.raise(priority);
            }
        }
        for gap in gaps {
            for offset in gap.clone().step_by(range_bytes as usize) {
                let range = offset..gap.end.min(offset + range_bytes);
                let urgency = Urgency::from(priority);
                let flight = launch(self.clone().fly(file, range.clone(), urgency.clone()));
                ranges.entry(file.id).or_default().push(RangeFlight {
                    file,
                    range,
                    urgency,
                    flight,
                });
            }
        }
        let is_first = |it: &&RangeFlight| it.file == file && it.range.contains(&wanted.start);
        Some(ranges.get(&file.id)?.iter().find(is_first)?.flight.clone())
    }

    async fn fly(self: Arc<Self>, file: Seen, range: Range<u64>, urgency: Urgency) -> Result<()> {
        self.refresher.reuse(file, &range, &urgency).await;
        let gaps =
            self.cache.with(|state| fetches::gaps(state, file, range.clone())).unwrap_or_default();
        let fetches = gaps.into_iter().map(|gap| self.fetch_range(file, gap, &urgency));
        let outcome = try_join_all(fetches).await.map(drop);
        let mut ranges = self.ranges.lock();
        let flights = ranges.entry(file.id).or_default();
        flights.retain(|it| it.file != file || it.range != range);
        if flights.is_empty() {
            ranges.remove(&file.id);
        }
        outcome
    }

    async fn fetch_range(&self, file: Seen, range: Range<u64>, urgency: &Urgency) -> Result<()> {
        let (offset, length) = (range.start, (range.end - range.start) as u32);
        let request = Request::Fetch { file, offset, length };
        let Response::Fetched(fetched) = self.link.call(urgency.clone(), &request).await? else {
            return Err(Error::unexpected_reply());
        };
        let cache = &self.cache;
        match fetched {
            Fetched::Bytes(bytes) if bytes.len() == length as usize => {
                cache.run(|state| fetches::fill(state, file, offset, &bytes)).await?;
                self.refresher.conclude(file);
            }
            Fetched::Hole(end) if end >= range.end => {
                cache.run(|state| fetches::fill_hole(state, file, offset..end)).await?;
                self.refresher.conclude(file);
            }
            Fetched::Changed(now, moment) if now.id == file.id => {
                cache.run(|state| feed::adopt(state, &now, moment)).await?;
                // If an update of ours shadows the news, it comes again with that update's echo.
                let logged = cache.with(|state| state.log.last());
                let is_over = |it: &mut State| !it.tree.shows(file) || it.log.is_retired(logged);
                wait_for_server(cache, &self.link, is_over).await?;
                if cache.with(|state| state.tree.shows(file)) {
                    return Err(Error::Gone);
                }
            }
            Fetched::Stalled(older) => {
                return Err(Error::NeverArrived(older.filter(|it| it.version != file.version)));
            }
            _ => return Err(Error::unexpected_reply()),
        }
        Ok(())
    }

    async fn fetch_listing(&self, directory: FileId) -> Result<()> {
        let mut pages: Vec<Listing> = Vec::new();
        let (mut after, mut count) = (None, 0);
        while pages.last().is_none_or(|page| page.more) {
            let request = Request::List { directory, after: after.clone() };
            let Response::Listing(page) = self.link.call(priority::FETCH, &request).await? else {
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
        let due = pages.iter().map(|page| page.moment.due).max().unwrap_or_default();
        wait_for_server(&self.cache, &self.link, |state| state.feed.has_reached(due)).await?;
        self.cache.run(|state| feed::install_listing(state, directory, &pages)).await
    }

    /// How much of a file is worth fetching as soon as it is opened.
    pub fn initial_bytes(&self) -> u64 {
        self.window().initial_bytes
    }

    fn window(&self) -> Window {
        let round_trip = self.link.estimate().map_or(Duration::ZERO, |link| link.rtt);
        let time =
            (WINDOW_ROUND_TRIPS * round_trip + SERVER_TIME).mul_f64(self.link.gains().receiving);
        let room = self.cache.with(|state| state.tree.cache_limit_bytes()) / CACHE_SHARE;
        let full_bytes = self.bytes_in(time).min(room).clamp(MIN_WINDOW_BYTES, MAX_WINDOW_BYTES);
        let initial_bytes = self.bytes_in(2 * round_trip).clamp(MIN_RANGE_BYTES, full_bytes);
        Window { initial_bytes, full_bytes }
    }

    /// A power of two, so that ranges stay aligned while the estimate wavers.
    fn range_bytes(&self) -> u64 {
        1 << self.bytes_in(RANGE_TIME).clamp(MIN_RANGE_BYTES, MAX_RANGE_BYTES.into()).ilog2()
    }

    fn bytes_in(&self, time: Duration) -> u64 {
        let rate = self.link.estimate().map_or(0, |link| link.receive_bytes_per_second);
        (rate as f64 * time.as_secs_f64()) as u64
    }
}

fn launch(fetch: impl Future<Output = Result<()>> + Send + 'static) -> Flight {
    let task = tokio::spawn(fetch);
    async move { task.await.map_err(std::io::Error::other)? }.boxed().shared()
}
