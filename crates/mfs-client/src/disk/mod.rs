//! The state directory, and how it stays true through a crash.
//!
//! File data is in [`Blobs`] and everything else in the [`Database`]. A save must not wait for
//! either to sync, so each change is first appended to the [`Tail`], which is enough to survive
//! `kill -9`. A checkpoint then syncs the blobs and commits the same records to the database, in
//! that order, so after a power cut no row speaks of bytes that are not there.

mod blobs;
mod block_hashes;
mod blocks;
mod database;
mod record;
mod state_directory;
mod tail;

pub use blobs::{BlobDirectory, BlobId, Blobs};
pub use block_hashes::MIN_REMEMBERED_BYTES;
pub use database::Database;
pub use record::{Batch, EntryRow, NodeRow, Record};
pub use state_directory::{ClaimError, StateDirectory};
pub use tail::Tail;

use crate::error::Result;

/// Runs disk work where it cannot stall the transport.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(std::io::Error::other)??)
}
