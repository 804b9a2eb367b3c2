//! Carries out what the prefetch list plans.

use std::collections::HashMap;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use mfs_proto::{Request, priority};
use tokio::time::{Instant, sleep_until};

use super::{Reach, Remote, Urgency, groups};
use crate::error::Result;
use crate::state::prefetch::plan::{self, Outcome, Trip};
use crate::state::prefetch::{Hint, PrefetchList, Pursuit};

/// The opens of prefetched files are reported to the server this often, at most.
const REPORT_PERIOD: Duration = Duration::from_millis(100);

pub struct Prefetcher(pub Remote);

/// A trip that has not ended.
struct Away {
    number: u64,
    hint: Hint,
    bytes: u64,
    urgency: Urgency,
}

impl Prefetcher {
    pub async fn run(self) {
        let (mut trips, mut away) = (FuturesUnordered::new(), Vec::<Away>::new());
        let (mut numbers, mut report_at) = (0.., None);
        loop {
            let pace = self.0.fetcher.pace();
            let planned = match self.0.link.reach() {
                Reach::Connected => {
                    self.0.cache.run(|it| plan::next(it, pace, Instant::now())).await
                }
                _ => Ok(None),
            };
            let trip = planned.inspect_err(|error| tracing::warn!(%error, "cannot prefetch"));
            let has_more = matches!(trip, Ok(Some(_)));
            if let Some((trip, number)) = trip.ok().flatten().zip(numbers.next()) {
                let urgency = Urgency::from(priority::PREFETCH);
                away.push(Away {
                    number,
                    hint: trip.hint,
                    bytes: trip.bytes,
                    urgency: urgency.clone(),
                });
                trips.push(self.make(trip, urgency, number));
            }
            self.0.cache.with(|state| raise_pursued(&state.prefetch, &away, pace.window_bytes));

            tokio::select! {
                biased;
                Some(number) = trips.next() => away.retain(|it| it.number != number),
                () = sleep_until(report_at.unwrap_or_else(Instant::now)), if report_at.is_some() => {
                    report_at = None;
                    self.report_opens();
                }
                () = tokio::task::yield_now(), if has_more => {}
                () = self.0.cache.hinted() => {
                    report_at.get_or_insert(Instant::now() + REPORT_PERIOD);
                }
            }
        }
    }

    async fn make(&self, trip: Trip, urgency: Urgency, number: u64) -> u64 {
        let outcome = self.fetch(&trip, &urgency).await;
        let outcome = outcome.inspect_err(|error| tracing::debug!(%error, "giving up a prefetch"));
        self.0.cache.with(|state| plan::conclude(state, trip, outcome.ok(), Instant::now()));
        number
    }

    async fn fetch(&self, trip: &Trip, urgency: &Urgency) -> Result<Outcome> {
        if let Some(group) = trip.members_of {
            // It is small, and must not be starved by the very fetches that it is to replace.
            let members = groups::members(&self.0.link, group, priority::PREFETCH_SOON).await?;
            return Ok(Outcome { members: Some(members), ..Outcome::default() });
        }
        let (postponed, fetched) = tokio::join!(
            self.0.lister.list_ahead(&trip.directories, urgency),
            self.0.fetcher.pieces_ahead(&trip.pieces, urgency),
        );
        fetched.and(postponed).map(|postponed| Outcome { members: None, postponed })
    }

    fn report_opens(&self) {
        let opened = self.0.cache.with(|state| state.prefetch.take_opened());
        if !opened.is_empty() {
            self.0.link.mention(&Request::Used(opened));
        }
    }
}

/// Raises the first trips of each group that a program is working through. Writeback yields to the
/// foreground, so they go there only if the program is about to catch up.
fn raise_pursued(list: &PrefetchList, away: &[Away], window_bytes: u64) {
    let (now, mut pursuits) = (Instant::now(), HashMap::new());
    for trip in away {
        let Pursuit { bytes, is_close } =
            pursuits.entry(trip.hint).or_insert_with(|| list.pursuit(trip.hint, window_bytes, now));
        if *bytes > 0 {
            trip.urgency.raise(if *is_close {
                priority::FETCH_AHEAD
            } else {
                priority::PREFETCH_SOON
            });
            *bytes = bytes.saturating_sub(trip.bytes);
        }
    }
}
