//! Getting ready to go offline: what of a tree is here, and pinning it.

use bytesize::ByteSize;
use mfs_proto::{FileId, priority};
use tokio::time::Instant;

use super::Volume;
use crate::error::{Error, Result};
use crate::state::pins::{self, Stock, Stocktaking};
use crate::state::{BLOB_OVERHEAD_BYTES, State};

/// A tree that lacks something is not counted beyond this many files, unless it is being pinned.
const MAX_COUNTED_FILES: u64 = 20_000;

#[derive(Debug, thiserror::Error)]
pub enum PinError {
    #[error("it needs {needed} of the cache, where other pins leave {free}")]
    CacheTooSmall { needed: ByteSize, free: ByteSize },
    #[error("it needs {needed} more on this machine's disk, which has {free}")]
    DiskTooSmall { needed: ByteSize, free: ByteSize },
    #[error(transparent)]
    Other(#[from] Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Glance,
    AllCached,
    /// Directories are listed as they are met.
    All,
}

/// Enough of a count to say whether the tree is all here.
pub async fn glance(volume: &Volume, id: FileId) -> Result<Stock> {
    take_stock(volume, id, Depth::Glance).await
}

/// Pins a tree if it fits. Fetching it goes on in the background.
pub async fn pin(volume: &Volume, id: FileId) -> Result<Stock, PinError> {
    let cache = &volume.cache;
    let footprint = |stock: Stock| stock.bytes + stock.files * BLOB_OVERHEAD_BYTES;
    let stock = take_stock(volume, id, Depth::All).await?;
    let mut free = cache.with(|state| state.tree.cache_limit_bytes());
    for other in cache.with(|state| state.profile().pins.clone()) {
        let is_apart = |state: &mut State| {
            let overlaps = state.tree.is_within(other, id)? || state.tree.is_within(id, other)?;
            Ok(!overlaps && pins::holder(state, other)? == Some(other))
        };
        if cache.run(is_apart).await? {
            free =
                free.saturating_sub(footprint(take_stock(volume, other, Depth::AllCached).await?));
        }
    }
    if footprint(stock) > free {
        let (needed, free) = (ByteSize(footprint(stock)), ByteSize(free));
        return Err(PinError::CacheTooSmall { needed, free });
    }
    let room = cache.blobs().room_bytes().map_err(Error::from)?;
    if stock.missing_bytes > room {
        let (needed, free) = (ByteSize(stock.missing_bytes), ByteSize(room));
        return Err(PinError::DiskTooSmall { needed, free });
    }
    cache.run(|state| pins::pin(state, id)).await?;
    cache.checkpoint().await?;
    Ok(stock)
}

/// Says how far a pinned tree has got, for someone who is waiting for it.
pub async fn hurry(volume: &Volume, id: FileId) -> Result<Stock> {
    let failure = volume.cache.with(|state| {
        state.pins.hurry(Instant::now());
        state.pins.failure()
    });
    match (take_stock(volume, id, Depth::AllCached).await?, failure) {
        (stock, _) if stock.is_complete() => volume.cache.checkpoint().await.map(|()| stock),
        (stock, failure) => failure.map_or(Ok(stock), Err),
    }
}

async fn take_stock(volume: &Volume, id: FileId, depth: Depth) -> Result<Stock> {
    let mut count = Stocktaking { todo: vec![id], ..Stocktaking::default() };
    loop {
        volume.cache.run(|state| count.advance(state)).await?;
        let has_seen_enough = count.stock.files > MAX_COUNTED_FILES && !count.stock.is_complete();
        if depth == Depth::All && count.todo.is_empty() {
            let unlisted = std::mem::take(&mut count.unlisted);
            let urgency = priority::PIN.into();
            volume.lister.list_all(&unlisted, &urgency).await?;
            for &directory in &unlisted {
                // If it could not be listed, this says why.
                volume.lister.list(directory, &urgency).await?;
            }
            count.todo = unlisted;
        }
        if count.todo.is_empty() || depth == Depth::Glance && has_seen_enough {
            return Ok(count.stock);
        }
        tokio::task::yield_now().await;
    }
}
