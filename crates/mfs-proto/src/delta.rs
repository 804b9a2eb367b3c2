//! Sending only what the other side lacks. It is the same in both directions: the sender describes
//! the new version as chunks, and the receiver looks for those in whatever it already has.
//!
//! Chunks are cut by their content, so an insertion changes one or two and only moves the rest.

use std::io;
use std::ops::Range;
use std::time::Duration;

use fastcdc::v2020::{FastCDC, Normalization};
use serde::{Deserialize, Serialize};

use crate::{FileId, Sequence, Version};

/// No file is described that is this small, or smaller.
pub const MIN_DESCRIBED_BYTES: u64 = 32 << 10;

/// Nor one that is larger than this. Its recipe fits a message, and its index a few megabytes.
pub const MAX_DESCRIBED_BYTES: u64 = 64 << 30;

/// The most of a version that a client may have described to it at once.
pub const MAX_RECIPE_BYTES: u64 = 16 << 20;

/// The most separate ranges that are reused in one upload.
pub const MAX_REUSED_RANGES: usize = 400;

/// The length of each of a version's [`Ends`].
const END_BYTES: u64 = 2 << 10;

const READ_BYTES: usize = 1 << 20;

/// A delta costs round trips, so on this link it pays only for a file that is larger than this.
pub fn break_even_bytes(link_bytes_per_second: u64, round_trip: Duration) -> u64 {
    ((link_bytes_per_second as f64 * 3.0 * round_trip.as_secs_f64()) as u64)
        .max(MIN_DESCRIBED_BYTES)
}

/// Some bytes, by their length and the start of their BLAKE3 hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Chunk {
    /// The length.
    pub length: u32,
    hash: [u8; 12],
}

impl Chunk {
    /// The chunk that holds `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let hash = blake3::hash(bytes);
        Self { length: bytes.len() as u32, hash: std::array::from_fn(|at| hash.as_bytes()[at]) }
    }
}

/// How finely to cut: the logarithm of a chunk's usual length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grain(u8);

impl Grain {
    /// One at which the recipe of a file costs about as much as a changed chunk does.
    pub fn for_file(size: u64) -> Self {
        Self((2 * size.isqrt()).next_power_of_two().ilog2() as u8)
    }

    /// Cuts a range that `read` gives, and shows `visit` each chunk with its offset and bytes.
    pub fn cut(
        self,
        range: Range<u64>,
        mut read: impl FnMut(Range<u64>) -> io::Result<Vec<u8>>,
        mut visit: impl FnMut(u64, Chunk, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let usual = 1 << self.0.clamp(11, 19);
        let (mut offset, mut read_to, mut buffer) = (range.start, range.start, Vec::new());
        while read_to < range.end {
            let more = read_to..range.end.min(read_to + READ_BYTES as u64);
            read_to = more.end;
            buffer.extend(read(more)?);
            let mut used = 0;
            for cut in
                FastCDC::with_level(&buffer, usual / 4, usual, usual * 4, Normalization::Level2)
            {
                // Where the last one ends depends on bytes that are still to be read.
                if cut.offset + cut.length < buffer.len() || read_to == range.end {
                    let bytes = &buffer[cut.offset..][..cut.length];
                    visit(offset, Chunk::of(bytes), bytes)?;
                    (offset, used) = (offset + cut.length as u64, used + cut.length);
                }
            }
            buffer.drain(..used);
        }
        Ok(())
    }

    /// The chunks of a range, in order.
    pub fn chunks(
        self,
        range: Range<u64>,
        read: impl FnMut(Range<u64>) -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<Chunk>> {
        let mut chunks = Vec::new();
        self.cut(range, read, |_, chunk, _| {
            chunks.push(chunk);
            Ok(())
        })?;
        Ok(chunks)
    }
}

/// Each chunk with its range, if they follow one another from `start`.
pub fn laid_out(start: u64, chunks: &[Chunk]) -> impl Iterator<Item = (Range<u64>, Chunk)> + '_ {
    chunks.iter().scan(start, |offset, chunk| {
        let end = offset.checked_add(chunk.length.into())?;
        Some((std::mem::replace(offset, end)..end, *chunk))
    })
}

/// A version's first and last bytes. A copy has both in common with its original, and an edit in
/// one place leaves one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ends([Chunk; 2]);

impl Ends {
    /// Those of a version of that size.
    pub fn of(
        size: u64,
        mut read: impl FnMut(Range<u64>) -> io::Result<Vec<u8>>,
    ) -> io::Result<Self> {
        let (head, tail) =
            (read(0..size.min(END_BYTES))?, read(size.saturating_sub(END_BYTES)..size)?);
        Ok(Self([Chunk::of(&head), Chunk::of(&tail)]))
    }

    /// Whether either is the same.
    pub fn resemble(self, other: Self) -> bool {
        self.0[0] == other.0[0] || self.0[1] == other.0[1]
    }
}

/// What a client says of an announced version before it sends the bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// The announcement to wait for.
    pub after: Sequence,
    /// The version.
    pub version: Version,
    /// The version that it was made from.
    pub base: Version,
    /// A file of which it may be a copy.
    pub source: Option<FileId>,
    /// The ranges that are as they were in `base`.
    pub kept: Vec<Range<u64>>,
    /// By these the server finds other files that may have much of it. `None` reuses nothing.
    pub ends: Option<Ends>,
    /// Sent in a second offer, if the server has such files.
    pub recipe: Option<Recipe>,
}

/// Ranges of a version as chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipe {
    /// How they were cut.
    pub grain: Grain,
    /// The start of each range, and its chunks.
    pub runs: Vec<(u64, Vec<Chunk>)>,
}

/// The answer to an [`Offer`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// What the server now has of the version, from earlier parts too.
    pub ranges: Vec<Range<u64>>,
    /// A recipe may find more.
    pub wants_recipe: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks(bytes: &[u8]) -> Vec<Chunk> {
        let read = |range: Range<u64>| Ok(bytes[range.start as usize..range.end as usize].to_vec());
        Grain::for_file(8 << 20).chunks(0..bytes.len() as u64, read).unwrap()
    }

    #[test]
    fn an_insertion_changes_only_the_chunks_around_it() {
        let mut bytes = vec![0; 3 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let old = chunks(&bytes);
        bytes.splice(1000..1000, [7; 100]);
        let new = chunks(&bytes);
        assert!((1..=3).contains(&new.iter().filter(|chunk| !old.contains(chunk)).count()));
        for (range, chunk) in laid_out(0, &new) {
            assert_eq!(chunk, Chunk::of(&bytes[range.start as usize..range.end as usize]));
        }
        assert_eq!(laid_out(0, &new).last().unwrap().0.end, bytes.len() as u64);
    }
}
