//! A laptop's mount, and what a person can do with it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::content::Content;
use super::parallel;
use crate::lab::Laptop;
use crate::process::run;
use crate::system::mfs;

/// Enough to keep a link busy with small files.
pub(super) const CACHING_THREADS: usize = 32;

pub(super) struct Mount {
    pub(super) name: String,
    pub(super) laptop: Laptop,
    pub(super) root: PathBuf,
}

impl Mount {
    /// Lists one directory as `ls -l` does.
    pub(super) fn list(&self, directory: impl AsRef<Path>) -> Result<()> {
        for entry in fs::read_dir(self.root.join(directory)).context("cannot list the mount")? {
            entry?.metadata()?;
        }
        Ok(())
    }

    /// Reads the files, many at a time, so that they are cached.
    pub(super) fn cache(&self, files: &[Content]) -> Result<()> {
        parallel::map(files, CACHING_THREADS, |file| file.read_in(&self.root)).map(drop)
    }

    /// Reads the files one after another.
    pub(super) fn read(&self, files: &[Content]) -> Result<()> {
        files.iter().try_for_each(|file| file.read_in(&self.root))
    }

    /// Runs `mfs ARGUMENTS MOUNTPOINT`.
    pub(super) fn mfs(&self, arguments: &[&str]) -> Result<String> {
        run(mfs::command()?.args(arguments).arg(&self.root))
    }
}
