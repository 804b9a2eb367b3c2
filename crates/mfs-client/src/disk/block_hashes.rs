//! Remembers the hashes of a large blob's blocks in a file beside it, so that a small change to a
//! large file hashes little.
//!
//! A block is hashed only once a version holds all of it, and after that it never changes. The file
//! is not synced: a hash that a power cut has taken reads as zeros, and is worked out again.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use mfs_proto::{BlockHash, ContentHasher};

use super::blocks;

const BLOCK_BYTES: u64 = BlockHash::BLOCK_BYTES;
const UNKNOWN: [u8; 32] = [0; 32];

/// Less than this is hashed again in about a millisecond.
pub const MIN_REMEMBERED_BYTES: u64 = 1 << 20;

const BLOCKS_PER_READ: u64 = 128;

/// Gives `hasher`, which has taken all before it, a range of a blob.
pub fn hash(
    blob: &File,
    memory: Option<&File>,
    range: Range<u64>,
    hasher: &mut ContentHasher,
) -> io::Result<()> {
    let mut buffer = vec![0; BLOCK_BYTES.min(range.end - range.start) as usize];
    let whole = range.start.div_ceil(BLOCK_BYTES)..range.end / BLOCK_BYTES;
    let head_end = range.end.min(whole.start * BLOCK_BYTES);
    let mut take = |part: Range<u64>, take: &mut dyn FnMut(&[u8])| {
        let bytes = &mut buffer[..(part.end - part.start) as usize];
        blocks::read(blob, part.start, bytes).map(|()| take(bytes))
    };
    take(range.start..head_end, &mut |bytes| hasher.update(bytes))?;
    for first in whole.clone().step_by(BLOCKS_PER_READ as usize) {
        let position = first * size_of_val(&UNKNOWN) as u64;
        let mut hashes = vec![UNKNOWN; BLOCKS_PER_READ.min(whole.end - first) as usize];
        if let Some(memory) = memory {
            blocks::read_up_to_end(memory, position, hashes.as_flattened_mut())?;
        }
        let is_known = !hashes.contains(&UNKNOWN);
        for (block, hash) in (first..).zip(&mut hashes) {
            if *hash == UNKNOWN {
                let part = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
                take(part, &mut |bytes| *hash = BlockHash::of(bytes).0)?;
            }
            hasher.update_with_block(BlockHash(*hash));
        }
        if let Some(memory) = memory.filter(|_| !is_known) {
            // A full disk costs only time.
            _ = memory.write_all_at(hashes.as_flattened(), position);
        }
    }
    take(head_end.max(whole.end * BLOCK_BYTES)..range.end, &mut |bytes| hasher.update(bytes))
}

#[cfg(test)]
mod tests {
    use mfs_proto::ContentHash;

    use super::*;

    #[test]
    fn pieces_of_any_shape_hash_as_the_whole_does_and_known_blocks_are_not_read() {
        let (blob, memory) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        let bytes: Vec<u8> = (0..400_000u32).map(|at| (at % 251) as u8).collect();
        blocks::write(&blob, 0, &bytes).unwrap();
        let hash_in_pieces = |memory| {
            let mut hasher = ContentHasher::default();
            for range in [0..10, 10..20, 20..65_536, 65_536..70_000, 70_000..400_000] {
                hash(&blob, memory, range, &mut hasher)?;
            }
            io::Result::Ok(hasher.finish())
        };
        assert_eq!(hash_in_pieces(Some(&memory)).unwrap(), ContentHash::of(&bytes));
        blob.write_all_at(b"damage", 200_000).unwrap();
        assert_eq!(hash_in_pieces(Some(&memory)).unwrap(), ContentHash::of(&bytes));
        assert!(hash_in_pieces(None).is_err());
    }
}
