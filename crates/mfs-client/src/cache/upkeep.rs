//! What a cache does by itself, for as long as it is open.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Cache;
use crate::state::saves;

/// Only the log is in a hurry, since nothing is sent before it is durable. Other changes gather.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(1);

/// A file that stays open is saved when it has not been written for this long.
const QUIET_TIME: Duration = Duration::from_secs(30);

/// About 40 MB. Beyond it, what has not been used for a `TRIM_PERIOD` is left to the database.
const MAX_RESIDENT: usize = 100_000;
const TRIM_PERIOD: Duration = Duration::from_secs(10);

pub async fn run(cache: Arc<Cache>) {
    tokio::join!(checkpoint_and_evict(&cache), cut_quiet_drafts(&cache), trim_memory(&cache));
}

async fn checkpoint_and_evict(cache: &Cache) {
    let limit_bytes = cache.with(|state| state.tree.cache_limit_bytes());
    loop {
        match cache.evict_down_to(limit_bytes).await {
            Ok(()) => {
                cache.changed.notified().await;
                _ = timeout(CHECKPOINT_DELAY, cache.logged.notified()).await;
            }
            Err(error) => {
                tracing::error!(%error, "cannot checkpoint");
                sleep(CHECKPOINT_DELAY).await;
            }
        }
    }
}

async fn cut_quiet_drafts(cache: &Cache) {
    loop {
        let last_write = cache.with(|state| state.drafts.quietest()).unwrap_or_else(Instant::now);
        sleep_until(last_write + QUIET_TIME).await;
        if let Err(error) = cache.run(|state| saves::cut_quiet_since(state, last_write)).await {
            tracing::error!(%error, "cannot save an open file");
        }
    }
}

async fn trim_memory(cache: &Cache) {
    loop {
        let is_large = cache.with(|state| state.tree.resident_count()) > MAX_RESIDENT;
        if is_large {
            cache.with(|state| state.tree.mark_all_unused());
        }
        sleep(TRIM_PERIOD).await;
        if is_large && cache.checkpoint().await.is_ok() {
            cache.with(|state| state.tree.trim());
        }
    }
}
