//! Incompressible files whose bytes follow from their names, so that every read can be checked.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::process::wait_until;

/// What `cp` reads and writes at a time.
const CHUNK_BYTES: usize = 128 << 10;
/// Several times what the slowest peer needs.
pub(super) const ARRIVAL_LIMIT: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(super) struct Content {
    name: String,
    pub(super) size: u64,
}

impl Content {
    pub(super) fn new(name: impl Into<String>, size: u64) -> Self {
        Self { name: name.into(), size }
    }

    pub(super) fn numbered(stem: &str, count: usize, size: u64) -> Vec<Self> {
        (0..count).map(|number| Self::new(format!("{stem}-{number:04}"), size)).collect()
    }

    pub(super) fn save_in(&self, directory: &Path) -> Result<()> {
        let save = || {
            let mut file = File::create(directory.join(&self.name))?;
            self.for_each_chunk(|chunk| Ok(file.write_all(chunk)?))
        };
        save().with_context(|| format!("cannot save {}", self.name))
    }

    /// Reads the file to its end, and fails unless every byte is right.
    pub(super) fn read_in(&self, directory: &Path) -> Result<()> {
        let read = || {
            let mut file = File::open(directory.join(&self.name))?;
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

    /// When the file was first seen whole in the served directory.
    pub(super) fn await_in(&self, served: &Path) -> Result<Instant> {
        wait_until(&format!("the server had {}", self.name), ARRIVAL_LIMIT, || {
            let size = fs::metadata(served.join(&self.name)).map(|metadata| metadata.len());
            Ok(size.is_ok_and(|size| size == self.size) && self.read_in(served).is_ok())
        })
    }

    fn for_each_chunk(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut bytes = blake3::Hasher::new().update(self.name.as_bytes()).finalize_xof();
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
        let mut flipped = right.clone();
        flipped[199_999] ^= 1;
        for wrong in [&flipped, &right[..199_999], &[&right[..], b"x"].concat()] {
            fs::write(&path, wrong).unwrap();
            assert!(content.read_in(directory).is_err());
        }
    }
}
