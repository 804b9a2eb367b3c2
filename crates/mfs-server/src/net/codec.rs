//! Messages to and from a client that has been let in, compressed where that pays.

use atp::Connection;
use bytes::Bytes;
use mfs_proto::compression::{Effort, decompress, decompressed_size};
use mfs_proto::{Failure, Request, decode, encode};
use serde::Serialize;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::blocking;
use crate::error::invalid;

/// What one client's unanswered requests may grow to. ATP bounds only what was sent.
const MAX_DECOMPRESSED_BYTES: usize = 64 << 20;

pub(super) struct Codec {
    connection: Connection,
    room: Semaphore,
}

impl Codec {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, room: Semaphore::new(MAX_DECOMPRESSED_BYTES) }
    }

    /// `None` if there is no room for it now. To wait could block the request that makes room.
    pub(super) async fn decode(
        &self,
        message: &Bytes,
    ) -> Result<Option<(Request, SemaphorePermit<'_>)>, Failure> {
        let malformed = |error: mfs_proto::DecodeError| invalid(&error.to_string());
        let size = decompressed_size(message).map_err(malformed)?;
        let Ok(room) = self.room.try_acquire_many(size.unwrap_or(0) as u32) else {
            return Ok(None);
        };
        let mut message = message.clone();
        if size.is_some() {
            message = blocking(|| decompress(message)).await?.map_err(malformed)?;
        }
        Ok(Some((decode(&message).map_err(malformed)?, room)))
    }

    pub(super) async fn encode(&self, message: impl Serialize) -> Bytes {
        let plain = encode(&message);
        drop(message);
        let rate = self.connection.link().send_bytes_per_second;
        let Some(effort) = Effort::worth(&plain, rate) else { return plain };
        let copy = plain.clone();
        blocking(move || effort.compress(copy)).await.unwrap_or(plain)
    }
}
