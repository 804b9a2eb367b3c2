//! Sends the bytes of announced versions, keeping just enough in flight to fill the link.

use std::sync::Arc;
use std::time::Duration;

use atp::{Connection, Priority};
use futures::StreamExt;
use futures::future::{AbortHandle, abortable};
use futures::stream::FuturesUnordered;
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{Receipt, Version, delta, priority};
use tokio::time::{Instant, sleep_until};

use super::job::{Channel, Job, Outcome, Reading};
use super::{Link, Urgency};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::{Lane, Share, State, saves};

/// A request holds this much of the link's time, so whatever jumps the line waits little.
const REQUEST_TIME: Duration = Duration::from_millis(50);
const MIN_REQUEST_BYTES: u64 = 16 << 10;

/// How long a large file has the link before the others get a turn.
const TURN_TIME: Duration = Duration::from_secs(2);

/// What is in flight must cover the round trips and this much of the server's disk.
const SERVER_TIME: Duration = Duration::from_millis(200);
const MIN_WINDOW_BYTES: u64 = 128 << 10;
const MAX_WINDOW_BYTES: u64 = 16 << 20;
const MAX_REQUESTS_IN_FLIGHT: usize = 32;

pub async fn run(cache: &Cache, link: &Link, connection: &Connection) -> Result<()> {
    let mut progress = cache.watch_progress();
    let reading = &Reading::new();
    let mut requests = FuturesUnordered::new();
    let mut flights: Vec<Flight> = Vec::new();
    loop {
        progress.mark_unchanged();
        cache.with(|state| flights.retain_mut(|flight| flight.review(state)));

        let (share, window_bytes) = measure(connection.link(), link.gains().sending);
        let mut is_line_empty = false;
        while has_room(&flights, cache.with(|state| state.uploads.next_lane()), window_bytes) {
            let Some(job) = cache.with(|state| Job::next(state, share)) else {
                is_line_empty = true;
                break;
            };
            let (versions, bytes, lane) = (job.versions(), job.bytes(), job.lane);
            let urgency = Urgency::from(priority_of(lane));
            let request = job.send(
                Channel { link, connection, urgency: urgency.clone(), reading },
                cache.blobs(),
            );
            let (request, handle) = abortable(request);
            flights.push(Flight { versions: versions.clone(), bytes, lane, urgency, handle });
            requests.push(async move { (versions, request.await) });
        }

        let wake = cache.with(|state| state.uploads.next_wake()).filter(|_| is_line_empty);
        tokio::select! {
            _ = progress.changed() => {}
            () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {}
            Some((versions, outcome)) = requests.next() => {
                flights.retain(|flight| !Arc::ptr_eq(&flight.versions, &versions));
                if let Ok(outcomes) = outcome {
                    note_outcomes(cache, outcomes?).await?;
                }
            }
        }
    }
}

/// What is in flight in a slower lane holds nothing up, since ATP lets the new request overtake it.
fn has_room(flights: &[Flight], next: Option<Lane>, window_bytes: u64) -> bool {
    let ahead = || flights.iter().filter(|flight| next.is_none_or(|next| flight.lane <= next));
    ahead().count() < MAX_REQUESTS_IN_FLIGHT
        && ahead().map(|flight| flight.bytes).sum::<u64>() < window_bytes
}

fn priority_of(lane: Lane) -> Priority {
    match lane {
        Lane::Pulled | Lane::Shared => priority::STORE_FAST,
        Lane::Private => priority::STORE_DATA,
    }
}

/// Sizes are of data before compression, which stretches the link by `gain`.
fn measure(link: atp::Link, gain: f64) -> (Share, u64) {
    let rate = link.send_bytes_per_second as f64 * gain;
    let bytes_in = |time: Duration| (rate * time.as_secs_f64()) as u64;
    let window = bytes_in(2 * link.rtt + SERVER_TIME).clamp(MIN_WINDOW_BYTES, MAX_WINDOW_BYTES);
    let share = Share {
        request_bytes: bytes_in(REQUEST_TIME).clamp(MIN_REQUEST_BYTES, MAX_RANGE_BYTES.into()),
        turn_bytes: bytes_in(TURN_TIME).max(window),
        offer_bytes: delta::break_even_bytes(link.send_bytes_per_second, link.rtt),
    };
    (share, window)
}

async fn note_outcomes(cache: &Cache, outcomes: Vec<(Version, Outcome)>) -> Result<()> {
    let now = Instant::now();
    for (version, outcome) in outcomes {
        let answered = |staged| cache.with(|state| state.uploads.answered(version, staged, now));
        match outcome {
            Outcome::Held(ranges) => cache.with(|state| state.uploads.offered(version, ranges)),
            Outcome::Receipt(Receipt::Settled) => {
                cache.run(|it| saves::settle(it, version)).await?
            }
            Outcome::Receipt(Receipt::Staged(bytes)) => answered(Ok(bytes)),
            Outcome::Receipt(Receipt::Failed(failure)) => answered(Err(Error::Server(failure))),
            Outcome::Failed(error) => answered(Err(error)),
        }
    }
    cache.note_progress();
    Ok(())
}

/// A request that has not been answered.
struct Flight {
    versions: Arc<[Version]>,
    bytes: u64,
    lane: Lane,
    urgency: Urgency,
    handle: AbortHandle,
}

impl Flight {
    /// Raises it along with its versions, or aborts it if they have gone. Returns whether it goes on.
    fn review(&mut self, state: &State) -> bool {
        let Some(lane) = self.versions.iter().filter_map(|it| state.uploads.lane(*it)).min() else {
            self.handle.abort();
            return false;
        };
        self.lane = lane;
        self.urgency.raise(priority_of(lane));
        true
    }
}
