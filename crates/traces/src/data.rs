//! The bytes that are written: incompressible, and known again from a stamp and an offset.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::path::TracePath;

/// The most that one system call moves, which bounds memory whatever a trace asks for.
pub(crate) const CHUNK_BYTES: u64 = 1 << 20;

/// Names an endless run of random bytes. A file's byte is the run's byte at the same offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp([u8; 8]);

impl Stamp {
    /// The stamp of one version of a file. Version 0 is what `prepare` writes.
    pub(crate) fn of(path: &TracePath, version: u64) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&version.to_le_bytes()).update(path.as_str().as_bytes());
        let mut stamp = [0; 8];
        hasher.finalize_xof().fill(&mut stamp);
        Self(stamp)
    }

    /// The stamp of what a trace's call of this number writes.
    pub(crate) fn of_call(number: u64) -> Self {
        Self(number.to_le_bytes())
    }

    pub(crate) fn fill(self, offset: u64, buffer: &mut [u8]) {
        let mut run = blake3::Hasher::new().update(&self.0).finalize_xof();
        run.set_position(offset);
        run.fill(buffer);
    }

    pub(crate) fn bytes(self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.fill(range.start, &mut bytes);
        bytes
    }
}

/// Cuts a range into pieces of at most [`CHUNK_BYTES`].
pub(crate) fn chunks(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(CHUNK_BYTES as usize).map(move |start| start..end.min(start + CHUNK_BYTES))
}

/// Writes a new file's bytes, and closes it.
pub(crate) fn write_whole(file: File, stamp: Stamp, size: u64) -> io::Result<()> {
    for chunk in chunks(0..size) {
        file.write_all_at(&stamp.bytes(chunk.clone()), chunk.start)?;
    }
    close(file)
}

/// Dropping a file would hide the error, and a network file system reports failed writes here.
pub(crate) fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}
