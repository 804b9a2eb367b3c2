//! Reads and writes whole versions so that holes stay holes.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use mfs_proto::ContentHasher;
use rustix::fs::{Advice, SeekFrom, fadvise, seek};
use rustix::io::Errno;

const PAGE_BYTES: usize = 4096;
const READ_BYTES: u64 = 1 << 20;
const WRITEBACK_BYTES: u64 = 2 << 20;

/// A large file is synced as it grows, or one sync of its disk would stall everyone for seconds.
const SYNC_EVERY_BYTES: u64 = 32 << 20;

/// Writes into a part of a file that holds nothing yet, and leaves out the pages of zeros.
pub(crate) fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let (mut written_to, mut at) = (0, 0);
    let mut write_up_to = |end: usize, resume: usize| {
        let start = std::mem::replace(&mut written_to, resume);
        file.write_all_at(&bytes[start..end], offset + start as u64)
    };
    while at < bytes.len() {
        let end = bytes.len().min(at + PAGE_BYTES - (offset as usize + at) % PAGE_BYTES);
        if bytes[at..end] == [0; PAGE_BYTES][..end - at] {
            write_up_to(at, end)?;
        }
        at = end;
    }
    write_up_to(at, at)?;
    write_back(file, offset..offset + bytes.len() as u64)
}

/// Where the first data at or after `offset` is, or else `size`.
pub(crate) fn next_data(file: &File, offset: u64, size: u64) -> io::Result<u64> {
    match seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(size),
        start => Ok(start?.min(size)),
    }
}

/// Hashes a range of a file, and shows `visit` its data on the way.
pub(crate) fn hash(
    file: &File,
    Range { start: mut offset, end: size }: Range<u64>,
    hasher: &mut ContentHasher,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; size.saturating_sub(offset).min(READ_BYTES) as usize];
    while offset < size {
        let start = next_data(file, offset, size)?;
        hasher.update_with_zeros(start - offset);
        offset = start;
        let end = if start < size { seek(file, SeekFrom::Hole(start))?.min(size) } else { size };
        while offset < end {
            let bytes = &mut buffer[..(end - offset).min(READ_BYTES) as usize];
            file.read_exact_at(bytes, offset)?;
            hasher.update(bytes);
            visit(offset, bytes)?;
            offset += bytes.len() as u64;
        }
    }
    Ok(())
}

/// Has the disk start on each stretch that a write completes, so that a sync finds little to do.
fn write_back(file: &File, written: Range<u64>) -> io::Result<()> {
    let [start, end] = [written.start, written.end].map(|at| at - at % WRITEBACK_BYTES);
    if let Some(length) = NonZeroU64::new(end - start) {
        // Dirty pages are written, and stay cached.
        _ = fadvise(file, start, Some(length), Advice::DontNeed);
    }
    if start / SYNC_EVERY_BYTES == end / SYNC_EVERY_BYTES { Ok(()) } else { file.sync_data() }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn zeros_take_no_space_and_hash_as_if_they_did() {
        let file = tempfile::tempfile().unwrap();
        let bytes = [&b"start"[..], &vec![0; 3 << 20], b"end", &[0; 9999]].concat();
        write(&file, 0, &bytes[..3]).unwrap();
        write(&file, 3, &bytes[3..]).unwrap();
        assert!(file.metadata().unwrap().blocks() < 100);
        let mut hasher = ContentHasher::default();
        for range in [0..2, 2..1 << 20, 1 << 20..bytes.len() as u64] {
            hash(&file, range, &mut hasher, |_, _| Ok(())).unwrap();
        }
        assert_eq!(hasher.finish(), mfs_proto::ContentHash::of(&bytes));
    }
}
