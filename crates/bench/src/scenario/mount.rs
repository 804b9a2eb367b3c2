//! A laptop's mount, and what a person can do with it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::content::Content;
use super::parallel;
use crate::lab::Laptop;
use crate::process::{START_LIMIT, run, wait_until};
use crate::system::mfs;

/// Enough to keep a link busy with small files.
pub(super) const CACHING_THREADS: usize = 32;

pub(super) struct Mount {
    pub(super) name: String,
    pub(super) laptop: Laptop,
    pub(super) root: PathBuf,
}

/// What `mfs status --json` said at one moment.
pub(super) struct Counters(serde_json::Value);

impl Counters {
    /// `name` is such as `sharing.pulls`.
    pub(super) fn get(&self, name: &str) -> Result<f64> {
        let value = name.split('.').fold(&self.0, |value, field| &value[field]);
        value.as_f64().with_context(|| format!("`mfs status --json` has no number {name}"))
    }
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

    pub(super) fn counters(&self) -> Result<Counters> {
        Ok(Counters(serde_json::from_str(&self.mfs(&["status", "--json"])?)?))
    }

    /// Returns when MFS's daemon has ended.
    pub(super) fn unmount(&self) -> Result<()> {
        self.mfs(&["unmount"])?;
        let has_ended = || Ok(self.laptop.namespace.processes()?.is_empty());
        wait_until("the daemon had ended", START_LIMIT, has_ended).map(drop)
    }

    /// Runs `mfs ARGUMENTS MOUNTPOINT`.
    pub(super) fn mfs(&self, arguments: &[&str]) -> Result<String> {
        run(mfs::command()?.args(arguments).arg(&self.root))
    }
}
