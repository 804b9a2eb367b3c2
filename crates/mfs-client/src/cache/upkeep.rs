//! What a cache does by itself, for as long as it is open.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Cache;
use crate::state::saves;

/// Only the log is in a hurry, since nothing is sent before it is durable. Other changes gather.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(1);

/// About 80 MB. Beyond it, what has not been used for a `TRIM_PERIOD` is left to the database.
const MAX_RESIDENT: usize = 100_000;
const TRIM_PERIOD: Duration = Duration::from_secs(3);

pub async fn run(cache: Arc<Cache>) {
    tokio::join!(checkpoint_and_evict(&cache), cut_due_drafts(&cache), trim_memory(&cache));
}

async fn checkpoint_and_evict(cache: &Cache) {
    loop {
        let limit_bytes = cache.with(|state| state.tree.cache_limit_bytes());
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

async fn cut_due_drafts(cache: &Cache) {
    loop {
        let due = cache.with(|state| state.drafts.next_due());
        _ = timeout_at(due, cache.appended.notified()).await;
        if let Err(error) = cache.run(|state| saves::cut_due(state, Instant::now())).await {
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
