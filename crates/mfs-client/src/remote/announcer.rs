//! Sends the log: in order, in batches, without waiting for one batch before sending the next.

use std::time::Duration;

use atp::Connection;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{Request, Response, Sequence, encode, priority};
use tokio::time::{Instant, sleep, sleep_until};

use super::Link;
use crate::cache::Cache;
use crate::error::{Error, Result};

/// When this many are unanswered, entries gather, and can still be taken back.
const MAX_BATCHES_IN_FLIGHT: usize = 8;

/// The pause after the server has failed to record a batch, as on a full disk.
const FAILURE_PAUSE: Duration = Duration::from_secs(2);

/// Sends every entry after `applied`, each `delay` or more after it became durable.
pub async fn run(
    cache: &Cache,
    link: &Link,
    connection: &Connection,
    mut applied: Sequence,
    delay: Duration,
) -> Result<()> {
    loop {
        match send_after(&mut applied, cache, link, connection, delay).await {
            Err(Error::Server(failure)) => link.set_announcement_failure(Some(failure)),
            outcome => return outcome,
        }
        sleep(FAILURE_PAUSE).await;
    }
}

async fn send_after(
    applied: &mut Sequence,
    cache: &Cache,
    link: &Link,
    connection: &Connection,
    delay: Duration,
) -> Result<()> {
    let mut progress = cache.watch_progress();
    let mut in_flight = FuturesOrdered::new();
    let (mut sent, mut released) = (*applied, *applied);
    let mut held: Option<(Sequence, Instant)> = None;
    loop {
        // An entry that a power cut could take back must not go, or its number would be used twice.
        let durable = progress.borrow_and_update().last_sequence;
        if let Some((through, _)) = held.take_if(|(_, until)| *until <= Instant::now()) {
            released = through;
        }
        if delay.is_zero() {
            released = durable;
        } else if durable > released {
            held.get_or_insert((durable, Instant::now() + delay));
        }

        while in_flight.len() < MAX_BATCHES_IN_FLIGHT {
            let batch = cache.with(|state| state.log.take_batch(sent, released, MAX_BATCH_ITEMS));
            let Some(last) = batch.last().map(|entry| entry.sequence) else { break };
            let request = encode(&Request::Announce { after: sent, announcements: batch });
            in_flight.push_back(async move {
                link.call_on(connection, priority::STORE_ATTR, request).await.map(|r| (last, r))
            });
            sent = last;
        }
        if cache.with(|state| state.uploads.announced_through(sent)) {
            cache.note_progress();
        }

        let release_time = held.map_or_else(Instant::now, |(_, until)| until);
        tokio::select! {
            _ = progress.changed() => {}
            () = sleep_until(release_time), if held.is_some() => {}
            Some(answer) = in_flight.next() => {
                let (last, Response::Done) = answer? else { return Err(Error::unexpected_reply()) };
                *applied = last;
                link.set_announcement_failure(None);
            }
        }
    }
}
