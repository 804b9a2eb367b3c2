//! Sends the log: in order, in batches, without waiting for one batch before sending the next.

use std::collections::VecDeque;
use std::time::Duration;

use atp::Connection;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{Request, Response, Sequence, encode, priority};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Link, Urgency};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::State;
use crate::state::sharing::Invalidations;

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
    // The first entry of each batch in flight.
    let mut urgencies: VecDeque<(Sequence, Urgency)> = VecDeque::new();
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

        let through = cache.with(|state| last_to_send(state, released, durable));
        while in_flight.len() < MAX_BATCHES_IN_FLIGHT {
            let batch = cache.with(|state| state.log.take_batch(sent, through, MAX_BATCH_ITEMS));
            let Some(last) = batch.last().map(|entry| entry.sequence) else { break };
            let urgency = Urgency::from(priority::STORE_ATTR);
            urgencies.push_back((Sequence(sent.0 + 1), urgency.clone()));
            let request = encode(&Request::Announce { after: sent, announcements: batch });
            in_flight.push_back(async move {
                link.call_on(connection, urgency, request).await.map(|r| (last, r))
            });
            sent = last;
        }
        for (first, urgency) in &urgencies {
            if cache.with(|state| state.haste.covers(*first, Instant::now())) {
                urgency.raise(priority::VALIDATE);
            }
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
                urgencies.pop_front();
                cache.with(|state| state.haste.note_answer(last, Instant::now()));
                link.set_announcement_failure(None);
            }
        }
    }
}

/// Whatever someone waits for goes as soon as it is durable, under any policy.
fn last_to_send(state: &State, released: Sequence, durable: Sequence) -> Sequence {
    let due = match state.haste.policy.invalidations {
        Invalidations::None => state.uploads.last_announcement_due(),
        Invalidations::Async | Invalidations::Sync => None,
    };
    due.map_or(released, |due| due.min(released)).max(state.haste.through().min(durable))
}
