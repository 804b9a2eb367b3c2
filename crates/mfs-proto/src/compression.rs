//! A message that starts with zstd's magic number is one zstd frame, which holds the real message.
//! No request, response or callback starts that way. A hello and its answer are never compressed.

use bytes::Bytes;

use crate::DecodeError;
use crate::limits::MAX_MESSAGE_BYTES;

const MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// Anything shorter fits in a packet as it is.
const MIN_BYTES: usize = 512;

/// Levels, each with the bytes a second that a modest processor compresses at it.
const LEVELS: [(i32, u64); 4] = [(9, 40 << 20), (6, 70 << 20), (3, 200 << 20), (1, 350 << 20)];

/// Compressing may take this fraction of the time that sending would, and must save as much.
const MARGIN: usize = 12;

/// How hard to compress one message.
#[derive(Clone, Copy, Debug)]
pub struct Effort(i32);

impl Effort {
    /// The most that is sure to pay on a link of that speed, if any is.
    pub fn worth(message: &[u8], link_bytes_per_second: u64) -> Option<Self> {
        let least_speed = link_bytes_per_second.saturating_mul(MARGIN as u64);
        let (level, _) = LEVELS.into_iter().find(|(_, speed)| *speed >= least_speed)?;
        (message.len() >= MIN_BYTES).then_some(Self(level))
    }

    /// Leaves a message that would gain too little as it is.
    pub fn compress(self, message: Bytes) -> Bytes {
        let pays = |frame: &Vec<u8>| frame.len() < message.len() - message.len() / MARGIN;
        // The lowest level skips through what is incompressible at the speed of memory.
        let quick = zstd::bulk::compress(&message, 1).ok().filter(pays);
        let thorough = match &quick {
            Some(_) if self.0 > 1 => zstd::bulk::compress(&message, self.0).ok().filter(pays),
            _ => None,
        };
        thorough.or(quick).map_or(message, Bytes::from)
    }
}

/// How large a compressed message will be, or `None` if it is not compressed.
pub fn decompressed_size(message: &[u8]) -> Result<Option<usize>, DecodeError> {
    if !message.starts_with(&MAGIC) {
        return Ok(None);
    }
    match zstd::zstd_safe::get_frame_content_size(message) {
        Ok(Some(size)) if size <= MAX_MESSAGE_BYTES as u64 => Ok(Some(size as usize)),
        _ => Err(DecodeError::new("its decompressed size is missing or over the limit")),
    }
}

/// Passes a message that is not compressed through.
pub fn decompress(message: Bytes) -> Result<Bytes, DecodeError> {
    match decompressed_size(&message)? {
        Some(size) => Ok(zstd::bulk::decompress(&message, size).map_err(DecodeError::new)?.into()),
        None => Ok(message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_link(message: &Bytes, bytes_per_second: u64) -> Bytes {
        Effort::worth(message, bytes_per_second)
            .map_or(message.clone(), |it| it.compress(message.clone()))
    }

    #[test]
    fn only_what_shrinks_is_compressed_and_only_where_the_link_is_the_slower() {
        let text = Bytes::from("some words, ".repeat(999));
        let mut noise = vec![0; 9999];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        assert!(on_link(&text, 1 << 20).len() < 99);
        assert_eq!(decompress(on_link(&text, 1 << 20)).unwrap(), text);
        assert_eq!(on_link(&text, 100 << 20), text);
        assert_eq!(on_link(&noise.clone().into(), 1 << 20), noise);
    }

    #[test]
    fn a_frame_cannot_grow_past_the_limit_or_past_what_it_says() {
        let frame = |size| Bytes::from(zstd::bulk::compress(&vec![0; size], 1).unwrap());
        assert!(decompress(frame(MAX_MESSAGE_BYTES)).is_ok());
        assert!(decompress(frame(MAX_MESSAGE_BYTES + 1)).is_err());
        assert!(decompress([frame(9), frame(MAX_MESSAGE_BYTES)].concat().into()).is_err());
        let whole = frame(99_999);
        assert!((MAGIC.len()..whole.len()).all(|end| decompress(whole.slice(..end)).is_err()));
    }
}
