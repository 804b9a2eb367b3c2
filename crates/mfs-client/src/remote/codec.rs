//! Compresses and decompresses where that stalls nothing, and keeps track of what it gains.

use bytes::Bytes;
use mfs_proto::compression::{self, Effort};
use parking_lot::Mutex;

use crate::disk::blocking;
use crate::error::Result;

/// This much is decompressed in less time than it takes to hand it to another thread.
const QUICK_BYTES: usize = 32 << 10;

/// Only bulk says how far the link stretches.
const MIN_SAMPLE_BYTES: usize = 4 << 10;

/// What is queued for data that compresses well must not take long if the next does not.
const MAX_GAIN: f64 = 8.0;

/// How many bytes each one on the wire has lately stood for.
#[derive(Clone, Copy, Debug)]
pub struct Gains {
    pub sending: f64,
    pub receiving: f64,
}

#[derive(Debug)]
pub struct Codec(Mutex<Gains>);

impl Default for Codec {
    fn default() -> Self {
        Self(Mutex::new(Gains { sending: 1.0, receiving: 1.0 }))
    }
}

impl Codec {
    pub fn gains(&self) -> Gains {
        *self.0.lock()
    }

    pub async fn compress(&self, message: Bytes, link_bytes_per_second: u64) -> Result<Bytes> {
        let plain_bytes = message.len();
        let wire = match Effort::worth(&message, link_bytes_per_second) {
            Some(effort) => blocking(move || Ok(effort.compress(message))).await?,
            None => message,
        };
        learn(&mut self.0.lock().sending, plain_bytes, wire.len());
        Ok(wire)
    }

    pub async fn decompress(&self, message: Bytes) -> Result<Bytes> {
        let wire_bytes = message.len();
        let plain = decompress(message).await?;
        learn(&mut self.0.lock().receiving, plain.len(), wire_bytes);
        Ok(plain)
    }
}

pub async fn decompress(message: Bytes) -> Result<Bytes> {
    Ok(match compression::decompressed_size(&message)? {
        Some(QUICK_BYTES..) => blocking(|| Ok(compression::decompress(message))).await??,
        _ => compression::decompress(message)?,
    })
}

fn learn(gain: &mut f64, plain_bytes: usize, wire_bytes: usize) {
    if plain_bytes >= MIN_SAMPLE_BYTES {
        *gain = gain.midpoint((plain_bytes as f64 / wire_bytes as f64).min(MAX_GAIN));
    }
}
