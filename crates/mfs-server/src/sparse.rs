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
    range: Range<u64>,
    hasher: &mut ContentHasher,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut hashed_to = range.start;
    read_data(file, range.clone(), |offset, bytes| {
        hasher.update_with_zeros(offset - hashed_to);
        hasher.update(bytes);
        hashed_to = offset + bytes.len() as u64;
        visit(offset, bytes)
    })?;
    hasher.update_with_zeros(range.end.saturating_sub(hashed_to));
    Ok(())
}

/// Copies a range to the same place in a file that holds nothing there yet.
pub(crate) fn copy(from: &File, range: Range<u64>, to: &File) -> io::Result<()> {
    read_data(from, range, |offset, bytes| write(to, offset, bytes))
}

/// Shows `visit` all of a range but its holes, in order.
pub(crate) fn read_data(
    file: &File,
    Range { start: mut offset, end: size }: Range<u64>,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; size.saturating_sub(offset).min(READ_BYTES) as usize];
    while offset < size {
        offset = next_data(file, offset, size)?;
        let end = if offset < size { seek(file, SeekFrom::Hole(offset))?.min(size) } else { size };
        while offset < end {
            let bytes = &mut buffer[..(end - offset).min(READ_BYTES) as usize];
            file.read_exact_at(bytes, offset)?;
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
