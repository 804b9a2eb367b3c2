//! Gets ranges of files into the cache. Whatever is asked for twice is fetched once.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use atp::Priority;
use futures::future::try_join_all;
use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_RANGE_BYTES};
use mfs_proto::{Fetched, FileId, Piece, Prefetched, Request, Response, Seen, priority};
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::flight::{Flight, call_unless_stalled};
use super::refresh::Refresher;
use super::{Link, Urgency, wait_for_server};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::prefetch::{self, plan::Pace};
use crate::state::{BULK_BYTES, State, Window, feed, fetches, snapshots};

/// A range holds about this much of the link's time, so the first bytes of a read come early.
const RANGE_TIME: Duration = Duration::from_millis(50);
const MIN_RANGE_BYTES: u64 = 32 << 10;

/// A program that wants one file of a prefetched batch waits for all of it.
const BATCH_TIME: Duration = Duration::from_millis(25);
const MIN_BATCH_BYTES: u64 = 16 << 10;

/// Read-ahead covers this many round trips, which rides out a lost packet, and the server's disk.
const WINDOW_ROUND_TRIPS: u32 = 4;
const SERVER_TIME: Duration = Duration::from_millis(100);
const MIN_WINDOW_BYTES: u64 = 256 << 10;
const MAX_WINDOW_BYTES: u64 = 16 << 20;

/// Read-ahead must not push out of a small cache what has yet to be read.
const CACHE_SHARE: u64 = 8;

/// The open of a large file waits for this much. While most are opened and not read, no more follows.
const PROBE_BYTES: u64 = 4 << 10;
const MAX_HEAD_CREDIT: i32 = 4;

/// The kernel's reads for a sequential reader soon grow beyond this.
const SMALL_READ_BYTES: u64 = 32 << 10;

#[derive(Debug)]
pub struct Fetcher {
    cache: Arc<Cache>,
    link: Arc<Link>,
    refresher: Arc<Refresher>,
    ranges: Mutex<Ranges>,
    /// Falls when a large file is opened, and rises twice as far when its start is read.
    head_credit: Mutex<i32>,
}

type Ranges = HashMap<FileId, Vec<(Piece, Flight)>>;

impl Fetcher {
    pub fn new(cache: Arc<Cache>, link: Arc<Link>) -> Arc<Self> {
        let refresher = Refresher::new(cache.clone(), link.clone());
        let head_credit = Mutex::new(MAX_HEAD_CREDIT);
        Arc::new(Self { cache, link, refresher, ranges: Mutex::default(), head_credit })
    }

    /// Starts on what an open finds `missing`, and waits for its first bytes.
    pub async fn head(self: &Arc<Self>, file: Seen, missing: Range<u64>) -> Result<()> {
        if missing.is_empty() {
            return self.fetch_range(file, missing, &priority::FETCH.into()).await;
        }
        let (start, initial_bytes) = (missing.start, self.window().initial_bytes);
        if missing.end - start <= initial_bytes {
            return self.first_of(file, missing, priority::FETCH).await;
        }
        if self.change_head_credit(-1) >= 0 {
            self.start(file, start + PROBE_BYTES..start + initial_bytes, priority::FETCH_AHEAD);
        }
        self.first_of(file, start..start + PROBE_BYTES, priority::FETCH).await
    }

    /// Starts on a range that a read or a write needs, and waits for its first bytes.
    pub async fn bytes(self: &Arc<Self>, file: Seen, range: Range<u64>) -> Result<()> {
        let is_bulk =
            |it: &mut State| it.tree.node(file.id).is_ok_and(|it| it.read_ahead.is_bulk());
        let priority = priority_for(&range, self.cache.with(is_bulk));
        self.first_of(file, self.windowful(range), priority).await
    }

    /// Fetches the start of a range with what the link has left, and waits for its first bytes.
    pub async fn at_leisure(self: &Arc<Self>, file: Seen, range: Range<u64>) -> Result<()> {
        self.first_of(file, self.windowful(range), priority::PREFETCH).await
    }

    /// News that replaces `file` also ends the wait.
    async fn first_of(
        self: &Arc<Self>,
        file: Seen,
        range: Range<u64>,
        priority: Priority,
    ) -> Result<()> {
        loop {
            match self.start(file, range.clone(), priority) {
                Some(prefetch) if prefetch.is_ahead => _ = prefetch.outcome.await,
                Some(fetch) => return fetch.outcome.await,
                None => return Ok(()),
            }
        }
    }

    /// Starts to fetch what a read needs, and what its reader is likely to want next.
    pub fn read_ahead(self: &Arc<Self>, id: FileId, read: Range<u64>) {
        if !matches!(self.cache.with(|state| fetches::missing(state, id)), Ok(Some(_))) {
            return;
        }
        let window = self.window();
        let advice = self.cache.with(|state| fetches::advise(state, id, read.clone(), window));
        if let Ok(Some((file, advice))) = advice {
            let ahead = if advice.is_bulk { priority::FETCH_BULK } else { priority::FETCH_AHEAD };
            if read.start == 0 {
                self.change_head_credit(2);
            }
            let priority = if advice.is_urgent {
                priority::FETCH
            } else {
                priority_for(&read, advice.is_bulk)
            };
            self.start(file, read, priority);
            if !advice.ahead.is_empty() {
                // Whole ranges only, or a window that slides would ask for slivers.
                let end = advice.ahead.end.next_multiple_of(self.range_bytes());
                self.start(file, advice.ahead.start..end, ahead);
            }
        }
    }

    /// Fetches in one request what is neither here nor on its way of some pieces, which no program
    /// has asked for. One that does raises the request, and waits for it.
    pub async fn pieces_ahead(self: &Arc<Self>, pieces: &[Piece], urgency: &Urgency) -> Result<()> {
        let flight = {
            let mut ranges = self.ranges.lock();
            let unclaimed = |Piece { file, range }: &Piece| {
                let (file, gaps) = (*file, self.unclaimed(&ranges, *file, range));
                gaps.into_iter().map(move |range| Piece { file, range })
            };
            let pieces = Vec::from_iter(pieces.iter().flat_map(unclaimed));
            let (this, claimed, steering) = (self.clone(), pieces.clone(), urgency.clone());
            let flight = Flight::launch(urgency.clone(), true, async move {
                let outcome = this.fetch_pieces(&claimed, &steering).await;
                claimed.iter().for_each(|piece| this.land(piece));
                outcome
            });
            for piece in pieces {
                ranges.entry(piece.file.id).or_default().push((piece, flight.clone()));
            }
            flight
        };
        flight.outcome.await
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
        for gap in self.unclaimed(&ranges, file, &wanted) {
            for offset in gap.clone().step_by(range_bytes as usize) {
                let piece = Piece { file, range: offset..gap.end.min(offset + range_bytes) };
                let urgency = Urgency::from(priority);
                let fetch = self.clone().fly(piece.clone(), urgency.clone());
                ranges
                    .entry(file.id)
                    .or_default()
                    .push((piece, Flight::launch(urgency, false, fetch)));
            }
        }
        let mut first = None;
        for (Piece { range, .. }, flight) in
            ranges.get(&file.id)?.iter().filter(|it| it.0.file == file)
        {
            if range.start < wanted.end && wanted.start < range.end {
                flight.urgency.raise(priority);
            }
            first = first.or(range.contains(&wanted.start).then(|| flight.clone()));
        }
        first
    }

    fn unclaimed(&self, ranges: &Ranges, file: Seen, wanted: &Range<u64>) -> RangeSet<u64> {
        let mut gaps = RangeSet::from_iter(self.gaps(file, wanted));
        let coming = ranges.get(&file.id).into_iter().flatten().filter(|it| it.0.file == file);
        coming.for_each(|(piece, _)| gaps.remove(piece.range.clone()));
        gaps
    }

    fn gaps(&self, file: Seen, range: &Range<u64>) -> Vec<Range<u64>> {
        self.cache.with(|state| fetches::gaps(state, file, range.clone())).unwrap_or_default()
    }

    /// What is left to fetch of a piece, once an older version has given what it can.
    async fn after_reuse(
        &self,
        Piece { file, range }: &Piece,
        urgency: &Urgency,
    ) -> Vec<Range<u64>> {
        self.refresher.reuse(*file, range, urgency).await;
        self.gaps(*file, range)
    }

    async fn fly(self: Arc<Self>, piece: Piece, urgency: Urgency) -> Result<()> {
        let gaps = self.after_reuse(&piece, &urgency).await;
        let fetches = gaps.into_iter().map(|gap| self.fetch_range(piece.file, gap, &urgency));
        let outcome = try_join_all(fetches).await.map(drop);
        self.land(&piece);
        outcome
    }

    fn land(&self, piece: &Piece) {
        let mut ranges = self.ranges.lock();
        let flights = ranges.entry(piece.file.id).or_default();
        flights.retain(|(other, _)| other != piece);
        if flights.is_empty() {
            ranges.remove(&piece.file.id);
        }
    }

    async fn fetch_pieces(&self, claimed: &[Piece], urgency: &Urgency) -> Result<()> {
        let mut pieces = Vec::new();
        for piece @ &Piece { file, .. } in claimed {
            let gaps = self.after_reuse(piece, urgency).await.into_iter();
            if self.cache.with(|state| snapshots::behind(state, file)).is_some() {
                try_join_all(gaps.map(|gap| self.fetch_range(file, gap, urgency))).await?;
            } else {
                pieces.extend(gaps.map(|range| Piece { file, range }));
            }
        }
        for batch in pieces.chunks(MAX_BATCH_ITEMS) {
            let request = Request::Prefetch(batch.to_vec());
            let Response::Prefetched(answers) =
                call_unless_stalled(&self.link, urgency, &request).await?
            else {
                return Err(Error::unexpected_reply());
            };
            for (Piece { file, range }, Prefetched { fetched, other_user }) in
                batch.iter().zip(answers)
            {
                let store = |state: &mut State| match &fetched {
                    Some(Fetched::Bytes(bytes))
                        if bytes.len() as u64 == range.end - range.start =>
                    {
                        prefetch::store(state, *file, (range.start, bytes), other_user)
                    }
                    Some(Fetched::Hole(end)) => fetches::fill_hole(state, *file, range.start..*end),
                    Some(Fetched::Changed(now, moment)) if now.id == file.id => {
                        feed::adopt(state, now, *moment)
                    }
                    _ => Ok(()),
                };
                match self.cache.run(store).await {
                    Ok(()) | Err(Error::Gone) => self.refresher.conclude(*file),
                    failure => return failure,
                }
            }
        }
        Ok(())
    }

    async fn fetch_range(&self, file: Seen, range: Range<u64>, urgency: &Urgency) -> Result<()> {
        let (offset, length) = (range.start, (range.end - range.start) as u32);
        let cache = &self.cache;
        let snapshot_now = || cache.with(|state| snapshots::behind(state, file));
        let snapshot = snapshot_now();
        let request = match snapshot {
            Some(snapshot) => Request::FetchSnapshot { snapshot, offset, length },
            None => Request::Fetch { file, offset, length },
        };
        let fetched = match self.link.call(urgency.clone(), &request).await {
            Ok(Response::Fetched(data @ (Fetched::Bytes(_) | Fetched::Hole(_)))) => data,
            // The range is to be had elsewhere by now, so whoever wants it asks again.
            _ if snapshot_now() != snapshot => return Ok(()),
            Ok(Response::Fetched(fetched)) => fetched,
            Ok(_) => return Err(Error::unexpected_reply()),
            Err(error) => return Err(error),
        };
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

    /// The files of which most is on its way, and how much that is.
    pub fn in_flight(&self, limit: usize) -> Vec<(FileId, u64)> {
        let bytes = |flights: &[(Piece, Flight)]| {
            flights.iter().map(|(it, _)| it.range.end - it.range.start).sum()
        };
        let mut files = Vec::from_iter(self.ranges.lock().iter().map(|(id, it)| (*id, bytes(it))));
        files.sort_by_key(|&(id, bytes): &(FileId, u64)| (Reverse(bytes), id));
        files.truncate(limit);
        files
    }

    fn change_head_credit(&self, change: i32) -> i32 {
        let mut credit = self.head_credit.lock();
        *credit = (*credit + change).clamp(-MAX_HEAD_CREDIT, MAX_HEAD_CREDIT);
        *credit
    }

    /// How much to ask for at once, and to keep in flight, ahead of need.
    pub fn pace(&self) -> Pace {
        let time = BATCH_TIME.mul_f64(self.link.gains().receiving);
        let batch_bytes =
            self.bytes_in(time).clamp(MIN_BATCH_BYTES, u64::from(MAX_RANGE_BYTES) / 2);
        Pace { batch_bytes, window_bytes: self.window().full_bytes }
    }

    fn windowful(&self, range: Range<u64>) -> Range<u64> {
        let end = (range.start + self.window().full_bytes).next_multiple_of(self.range_bytes());
        range.start..range.end.min(end)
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

/// A call that is raised keeps its age. So a transfer whose ranges became urgent in turn, as its
/// reader reached them, would stay ahead of an open for all of its window.
fn priority_for(range: &Range<u64>, is_bulk: bool) -> Priority {
    match range.end - range.start {
        // Only a write needs this much at once: all of the file that it changes.
        length if is_bulk || length > BULK_BYTES => priority::FETCH_AHEAD,
        length if length > SMALL_READ_BYTES => priority::FETCH_MORE,
        _ => priority::FETCH,
    }
}
