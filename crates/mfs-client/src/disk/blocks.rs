//! How a blob's bytes lie in its file: in blocks, each behind its checksum, so that damage is found
//! by the read that meets it. A block that was never written is a hole.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, fadvise};

const BLOCK_BYTES: usize = 4096;
const SUM_BYTES: usize = size_of::<u32>();
const SLOT_BYTES: usize = SUM_BYTES + BLOCK_BYTES;

/// The disk starts on each stretch of this size as it fills, since a large save is not announced
/// until it has been synced.
const WRITEBACK_BYTES: u64 = 2 << 20;

pub fn read(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    let (position, skip, count) = locate(offset, buffer.len());
    let mut slots = vec![0; count * SLOT_BYTES];
    read_up_to_end(file, position, &mut slots)?;
    let (mut skip, mut rest) = (skip, buffer);
    for slot in slots.chunks_exact(SLOT_BYTES) {
        check(slot)?;
        let bytes = &slot[SUM_BYTES + std::mem::take(&mut skip)..];
        let (now, later) = rest.split_at_mut(bytes.len().min(rest.len()));
        now.copy_from_slice(&bytes[..now.len()]);
        rest = later;
    }
    Ok(())
}

pub fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let (position, skip, count) = locate(offset, bytes.len());
    let mut slots = vec![0; count * SLOT_BYTES];
    let (mut skip, mut rest, mut end) = (skip, bytes, 0);
    for (index, slot) in slots.chunks_exact_mut(SLOT_BYTES).enumerate() {
        let start = SUM_BYTES + std::mem::take(&mut skip);
        let (now, later) = rest.split_at(rest.len().min(SLOT_BYTES - start));
        if now.len() < BLOCK_BYTES {
            read_up_to_end(file, position + (index * SLOT_BYTES) as u64, slot)?;
            if slot.iter().any(|byte| *byte != 0) {
                check(slot)?;
            }
        }
        slot[start..][..now.len()].copy_from_slice(now);
        let sum = sum(slot);
        slot[..SUM_BYTES].copy_from_slice(&sum);
        (rest, end) = (later, index * SLOT_BYTES + start + now.len());
    }
    file.write_all_at(&slots[..end], position)?;

    let [start, end] = [position, position + end as u64].map(|at| at - at % WRITEBACK_BYTES);
    if let Some(length) = NonZeroU64::new(end - start) {
        // Dirty pages are written, and stay cached.
        _ = fadvise(file, start, Some(length), Advice::DontNeed);
    }
    Ok(())
}

/// Where a range's first slot is, how far into that block the range starts, and how many it spans.
fn locate(offset: u64, length: usize) -> (u64, usize, usize) {
    let skip = (offset % BLOCK_BYTES as u64) as usize;
    let count = if length == 0 { 0 } else { (skip + length).div_ceil(BLOCK_BYTES) };
    (offset / BLOCK_BYTES as u64 * SLOT_BYTES as u64, skip, count)
}

fn sum(slot: &[u8]) -> [u8; SUM_BYTES] {
    crc32fast::hash(&slot[SUM_BYTES..]).to_le_bytes()
}

fn check(slot: &[u8]) -> io::Result<()> {
    match slot.starts_with(&sum(slot)) {
        true => Ok(()),
        false => Err(io::Error::new(io::ErrorKind::InvalidData, "the cached bytes are damaged")),
    }
}

/// Leaves the part of `buffer` that is past the end of the file as it is.
pub fn read_up_to_end(file: &File, mut position: u64, mut buffer: &mut [u8]) -> io::Result<()> {
    while !buffer.is_empty() {
        match file.read_at(buffer, position)? {
            0 => break,
            count => (position, buffer) = (position + count as u64, &mut buffer[count..]),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, RngExt, SeedableRng};

    use super::*;

    #[test]
    fn overlapping_writes_of_any_shape_read_back() {
        let (file, mut random) = (tempfile::tempfile().unwrap(), StdRng::seed_from_u64(1));
        let mut model = vec![0; 10 * BLOCK_BYTES];
        let mut written = Vec::new();
        for _ in 0..200 {
            let start = random.random_range(0..7 * BLOCK_BYTES);
            let range = start..start + random.random_range(0..3 * BLOCK_BYTES) / (1 + start % 9);
            random.fill_bytes(&mut model[range.clone()]);
            write(&file, start as u64, &model[range.clone()]).unwrap();
            written.push(range);
            let range = written[random.random_range(0..written.len())].clone();
            let mut found = vec![0; range.len()];
            read(&file, range.start as u64, &mut found).unwrap();
            assert!(found == model[range]);
        }
    }

    #[test]
    fn a_flipped_zeroed_or_shortened_block_is_an_error() {
        let damages: [fn(&File) -> io::Result<()>; 3] = [
            |file| file.write_all_at(&[6], 5000),
            |file| file.write_all_at(&[0; SLOT_BYTES], SLOT_BYTES as u64),
            |file| file.set_len(5000),
        ];
        for damage in damages {
            let file = tempfile::tempfile().unwrap();
            write(&file, 0, &[7; 6000]).unwrap();
            damage(&file).unwrap();
            assert!(read(&file, 0, &mut [0; 100]).is_ok());
            assert!(read(&file, 4090, &mut [0; 100]).is_err());
        }
    }
}
