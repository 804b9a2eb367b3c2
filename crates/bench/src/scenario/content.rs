//! Incompressible files whose bytes follow from their names, so that every read can be checked.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::process::wait_until;

/// What `cp` reads and writes at a time.
const CHUNK_BYTES: usize = 128 << 10;
/// Enough for 32 MB, the most that a save waits behind, at 64 KB/s.
pub(super) const ARRIVAL_LIMIT: Duration = Duration::from_secs(600);
/// How long a change may stay unseen before a scenario stops looking for it.
pub(super) const STALENESS_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Content {
    name: String,
    version: u32,
    pub(super) size: u64,
}

impl Content {
    pub(super) fn new(name: impl Into<String>, size: u64) -> Self {
        Self { name: name.into(), version: 0, size }
    }

    pub(super) fn numbered(stem: &str, count: usize, size: u64) -> Vec<Self> {
        (0..count).map(|number| Self::new(format!("{stem}-{number:04}"), size)).collect()
    }

    /// The same file, with no byte in common.
    pub(super) fn version(&self, version: u32) -> Self {
        Self { version, ..self.clone() }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn directory(&self) -> &str {
        self.name.rsplit_once('/').map_or("", |(directory, _)| directory)
    }

    pub(super) fn path_in(&self, directory: &Path) -> PathBuf {
        directory.join(&self.name)
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        self.range(0, self.size)
    }

    pub(super) fn save_in(&self, directory: &Path) -> Result<()> {
        let save = || {
            let mut file = File::create(self.path_in(directory))?;
            self.for_each_chunk(|chunk| Ok(file.write_all(chunk)?))
        };
        save().with_context(|| format!("cannot save {}", self.name))
    }

    /// Reads the file to its end, and fails unless every byte is right.
    pub(super) fn read_in(&self, directory: &Path) -> Result<()> {
        let read = || {
            let mut file = File::open(self.path_in(directory))?;
            let mut buffer = vec![0; CHUNK_BYTES];
            self.for_each_chunk(|chunk| {
                file.read_exact(&mut buffer[..chunk.len()])?;
                ensure!(buffer.starts_with(chunk), "it has wrong bytes");
                Ok(())
            })?;
            ensure!(file.read(&mut buffer)? == 0, "it is too long");
            Ok(())
        };
        read().with_context(|| format!("cannot read {}", self.name))
    }

    /// Reads a part of the open file, and fails unless every byte is right.
    pub(super) fn read_at(&self, file: &File, offset: u64, length: u64) -> Result<()> {
        let mut buffer = vec![0; length as usize];
        file.read_exact_at(&mut buffer, offset)?;
        ensure!(buffer == self.range(offset, length), "{} has wrong bytes at {offset}", self.name);
        Ok(())
    }

    /// When the file was first seen whole in the served directory.
    pub(super) fn await_in(&self, served: &Path) -> Result<Instant> {
        wait_until(&format!("the server had {}", self.name), ARRIVAL_LIMIT, || {
            let size = fs::metadata(self.path_in(served)).map(|metadata| metadata.len());
            Ok(size.is_ok_and(|size| size == self.size) && self.read_in(served).is_ok())
        })
    }

    fn stream(&self) -> blake3::OutputReader {
        let mut seed = blake3::Hasher::new();
        seed.update(&self.version.to_le_bytes()).update(self.name.as_bytes()).finalize_xof()
    }

    fn range(&self, offset: u64, length: u64) -> Vec<u8> {
        let (mut stream, mut bytes) = (self.stream(), vec![0; length as usize]);
        stream.set_position(offset);
        stream.fill(&mut bytes);
        bytes
    }

    fn for_each_chunk(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut bytes = self.stream();
        let mut buffer = vec![0; CHUNK_BYTES];
        (0..self.size).step_by(CHUNK_BYTES).try_for_each(|offset| {
            let chunk = &mut buffer[..(self.size - offset).min(CHUNK_BYTES as u64) as usize];
            bytes.fill(chunk);
            visit(chunk)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_notices_any_difference() {
        let directory = tempfile::tempdir().unwrap();
        let (directory, path) = (directory.path(), directory.path().join("file"));
        let content = Content::new("file", 200_000);
        content.save_in(directory).unwrap();
        content.read_in(directory).unwrap();

        let right = fs::read(&path).unwrap();
        assert!(right == content.bytes() && content.version(1).read_in(directory).is_err());
        let mut flipped = right.clone();
        flipped[199_999] ^= 1;
        for wrong in [&flipped, &right[..199_999], &[&right[..], b"x"].concat()] {
            fs::write(&path, wrong).unwrap();
            assert!(content.read_in(directory).is_err());
        }
        fs::write(&path, flipped).unwrap();
        let read_at = |offset| content.read_at(&File::open(&path).unwrap(), offset, 1000);
        assert!(read_at(198_999).is_ok() && read_at(199_000).is_err());
    }
}
