//! Fetches what pinned trees lack, whenever they do.

use std::collections::VecDeque;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{Piece, Seen, priority};
use tokio::time::{Instant, sleep};

use super::{Remote, Urgency};
use crate::error::{Error, Result};
use crate::state::pins::{self, Lack};
use crate::state::{State, Step, fetches};

/// After a failure, and between rounds so that a burst of changes is one round.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
const ROUND_PAUSE: Duration = Duration::from_millis(20);

pub struct PinKeeper(pub Remote);

impl PinKeeper {
    pub async fn run(self) {
        loop {
            while !self.0.cache.with(|state| state.pins.has_doubts()) {
                self.0.cache.pins_stirred().await;
                sleep(ROUND_PAUSE).await;
            }
            let mut lack = Lack::default();
            let mut outcome = self.0.cache.run(|state| pins::review(state, &mut lack)).await;
            if outcome.is_ok() && lack.directories.len() + lack.pieces.len() == 0 {
                self.0.cache.with(|state| state.pins.note_nothing_lacking());
                tokio::task::yield_now().await;
                continue;
            }
            if outcome.is_ok() {
                outcome = self.supply(&lack).await;
            }
            let failure = outcome.clone().err().filter(|it| !matches!(it, Error::Silent));
            self.0.cache.with(|state| state.pins.fetch_failure = failure);
            if outcome.is_err() {
                let files = lack.pieces.iter().map(|piece| piece.file.id);
                self.0.cache.with(|state| state.pins.doubt(files.chain(lack.directories)));
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Fetches at the priority of a prefetch, until someone waits for it.
    async fn supply(&self, lack: &Lack) -> Result<()> {
        self.0.link.connection().await?;
        let urgency = Urgency::from(priority::PREFETCH);
        let hurry = async {
            while !self.0.cache.with(|state| state.pins.is_hurried(Instant::now())) {
                self.0.cache.pins_stirred().await;
            }
            urgency.raise(priority::PIN);
            std::future::pending().await
        };
        let fetch = async {
            self.0.lister.list_all(&lack.directories, &urgency).await?;
            self.fetch(lack.pieces.iter().cloned().collect(), &urgency).await
        };
        tokio::select! {
            biased;
            never = hurry => never,
            outcome = fetch => outcome,
        }
    }

    async fn fetch(&self, mut pieces: VecDeque<Piece>, urgency: &Urgency) -> Result<()> {
        let mut flights = FuturesUnordered::new();
        while !pieces.is_empty() || !flights.is_empty() {
            let pace = self.0.fetcher.pace();
            if pieces.is_empty() || flights.len() as u64 * pace.batch_bytes >= pace.window_bytes {
                flights.next().await.transpose()?;
                continue;
            }
            self.check_room(pieces.front().map(|piece| piece.file)).await?;
            let mut batch = Vec::new();
            self.0
                .cache
                .run(|state| take(state, &mut pieces, &mut batch, pace.batch_bytes))
                .await?;
            flights.push(async move { self.0.fetcher.pieces_ahead(&batch, urgency).await });
        }
        Ok(())
    }

    /// A pinned tree can grow on the server, and must not grow the cache without end.
    /// The version that `next` replaces does not count, since it goes when that has come.
    async fn check_room(&self, next: Option<Seen>) -> Result<()> {
        let usage = || {
            self.0.cache.with(|state| {
                let older = next.and_then(|file| fetches::forerunner(state, file));
                let older_bytes = older.map_or(0, |(_, older)| older.content.size);
                (
                    state.tree.cache_bytes().saturating_sub(older_bytes),
                    state.tree.cache_limit_bytes(),
                )
            })
        };
        let (bytes, limit_bytes) = usage();
        if bytes > limit_bytes {
            let target_bytes = limit_bytes - limit_bytes / 16;
            self.0.cache.evict_down_to(target_bytes).await?;
        }
        if usage().0 > limit_bytes { Err(Error::PinsDoNotFit) } else { Ok(()) }
    }
}

/// Moves about `bytes` into the batch, and drops what is no longer pinned or missing.
fn take(
    state: &State,
    pieces: &mut VecDeque<Piece>,
    batch: &mut Vec<Piece>,
    bytes: u64,
) -> Step<()> {
    let mut taken: u64 = batch.iter().map(|piece| piece.range.end - piece.range.start).sum();
    while let Some(Piece { file, range }) = pieces.front_mut()
        && taken < bytes
        && batch.len() < MAX_BATCH_ITEMS
    {
        let gaps = match pins::holder(state, file.id)? {
            Some(_) => fetches::gaps(state, *file, range.clone())?,
            None => Vec::new(),
        };
        range.start = gaps.first().map_or(range.end, |gap| {
            let end = gap.end.min(gap.start + bytes);
            batch.push(Piece { file: *file, range: gap.start..end });
            taken += end - gap.start;
            end
        });
        pieces.pop_front_if(|piece| piece.range.is_empty());
    }
    Ok(())
}
