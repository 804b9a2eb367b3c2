//! The hash of a version: BLAKE3 over its blocks' BLAKE3 hashes and its length. A block that is
//! known, as a hole is, need not be read.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

const BLOCK_BYTES: usize = BlockHash::BLOCK_BYTES as usize;

static ZERO_BLOCK: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
static ZERO_BLOCK_HASH: LazyLock<BlockHash> = LazyLock::new(|| BlockHash::of(&ZERO_BLOCK));

/// The hash of one whole block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockHash(pub [u8; 32]);

impl BlockHash {
    /// Large enough for BLAKE3 to use every SIMD lane, small enough that an edit touches little.
    pub const BLOCK_BYTES: u64 = 64 << 10;

    /// The hash of a block that holds `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// The hash of a whole version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContentHash([u8; 32]);

impl ContentHash {
    /// The hash of a version that holds `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = ContentHasher::default();
        hasher.update(bytes);
        hasher.finish()
    }
}

/// Takes a version's bytes in order, in pieces of any size.
#[derive(Debug, Default)]
pub struct ContentHasher {
    blocks: blake3::Hasher,
    block: blake3::Hasher,
    length: u64,
}

impl ContentHasher {
    /// Takes the next bytes.
    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(self.room_in_block()));
            self.block.update(now);
            self.length += now.len() as u64;
            if self.room_in_block() == BLOCK_BYTES {
                self.blocks.update(self.block.finalize().as_bytes());
                self.block.reset();
            }
            bytes = later;
        }
    }

    /// Takes a block by its hash. What has been taken so far must be whole blocks.
    pub fn update_with_block(&mut self, block: BlockHash) {
        self.blocks.update(&block.0);
        self.length += BlockHash::BLOCK_BYTES;
    }

    /// Takes a hole.
    pub fn update_with_zeros(&mut self, mut length: u64) {
        while length > 0 {
            let now = length.min(self.room_in_block() as u64);
            if now == BLOCK_BYTES as u64 {
                self.update_with_block(*ZERO_BLOCK_HASH);
            } else {
                self.update(&ZERO_BLOCK[..now as usize]);
            }
            length -= now;
        }
    }

    /// The hash of all that was taken.
    pub fn finish(mut self) -> ContentHash {
        self.blocks.update(self.block.finalize().as_bytes());
        self.blocks.update(&self.length.to_le_bytes());
        ContentHash(self.blocks.finalize().into())
    }

    fn room_in_block(&self) -> usize {
        BLOCK_BYTES - (self.length % BLOCK_BYTES as u64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_hashes_as_its_zeros_do() {
        for hole in [0, 1, BLOCK_BYTES - 3, BLOCK_BYTES, 3 * BLOCK_BYTES + 7] {
            let mut hasher = ContentHasher::default();
            hasher.update(b"abc");
            hasher.update_with_zeros(hole as u64);
            hasher.update(b"z");
            let bytes = [&b"abc"[..], &vec![0; hole], b"z"].concat();
            assert_eq!(hasher.finish(), ContentHash::of(&bytes));
            assert_ne!(ContentHash::of(&bytes[1..]), ContentHash::of(&bytes));
        }
    }
}
