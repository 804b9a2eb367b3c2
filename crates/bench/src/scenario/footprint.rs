//! What a mount costs in time and memory: on very many files, and with nothing to do.

use std::fs::{self, File};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::content::Content;
use super::stage::Stage;
use crate::metric::{Metric, Outcome};
use crate::units::KB;
use crate::usage::Usage;

const SUBDIRECTORIES: usize = 100;
/// Sizes run up to this, so that their sum shows whether attributes were right.
const LARGEST_BYTES: usize = 4000;
const IDLING: Duration = Duration::from_secs(60);
/// For the last save's receipts and checkpoints.
const WINDING_DOWN: Duration = Duration::from_secs(3);

/// Lists a cold tree as `ls -lR` does.
pub(super) fn walk(stage: &mut Stage, files: usize, per_directory: usize) -> Result<Outcome> {
    let planted = plant(&stage.served.join("tree"), stage.shrunk(files), per_directory)?;
    // Otherwise the server's first sync would wait for all of that.
    rustix::fs::syncfs(File::open(&stage.served)?)?;

    let start = Instant::now();
    let mount = stage.mount()?;
    let mounted = start.elapsed();
    planted.walk(&mount.root.join("tree"))?;
    let walked = start.elapsed() - mounted;
    let outcome = Outcome::default()
        .with(Metric::MountSeconds, mounted.as_secs_f64())
        .with(Metric::PerFile, walked.as_secs_f64() * 1e6 / planted.files as f64);
    stage.with_peak_memory(outcome, &mount)
}

pub(super) fn idle(stage: &mut Stage) -> Result<Outcome> {
    let (read, saved) = (Content::new("read", 64 * KB), Content::new("saved", 64 * KB));
    read.save_in(&stage.served)?;
    let mount = stage.mount()?;
    read.read_in(&mount.root)?;
    saved.save_in(&mount.root)?;
    saved.await_in(&stage.served)?;
    thread::sleep(WINDING_DOWN);

    let length = IDLING / stage.job.cell.shrink;
    let (laptop, lab) = (&mount.laptop, &stage.lab);
    let (before, packets_before) = (Usage::of(&laptop.namespace)?, lab.packets(laptop)?);
    thread::sleep(length);
    let (after, packets) = (Usage::of(&laptop.namespace)?, lab.packets(laptop)? - packets_before);
    read.read_in(&mount.root)?;
    let busy = after.processor.saturating_sub(before.processor);
    Ok(Outcome::default()
        .with(Metric::ResidentBytes, after.resident_bytes as f64)
        .with(Metric::CoreShare, busy.div_duration_f64(length))
        .with(Metric::PacketsPerMinute, packets as f64 * 60.0 / length.as_secs_f64()))
}

/// What a tree holds.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Census {
    files: usize,
    bytes: u64,
}

/// Makes a tree of files that are all holes, which is quick and takes no room.
pub(super) fn plant(root: &Path, files: usize, per_directory: usize) -> Result<Census> {
    let mut census = Census { files, bytes: 0 };
    for (leaf, first) in (0..files).step_by(per_directory).enumerate() {
        let directory = root.join(format!("part-{}/folder-{leaf}", leaf / SUBDIRECTORIES));
        fs::create_dir_all(&directory)?;
        for number in first..files.min(first + per_directory) {
            let size = (number % LARGEST_BYTES) as u64;
            File::create(directory.join(format!("file-{number:07}")))?.set_len(size)?;
            census.bytes += size;
        }
    }
    Ok(census)
}

impl Census {
    /// Reads every name and its attributes, and fails unless they add up to this.
    fn walk(&self, root: &Path) -> Result<()> {
        let mut found = Self::default();
        found.count(root)?;
        ensure!(found == *self, "the walk found {found:?}, not {self:?}");
        Ok(())
    }

    fn count(&mut self, directory: &Path) -> Result<()> {
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            let attributes = entry.metadata()?;
            if attributes.is_dir() {
                self.count(&entry.path())?;
            } else {
                self.files += 1;
                self.bytes += attributes.len();
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_notices_a_wrong_size_and_a_missing_file() {
        let root = tempfile::tempdir().unwrap();
        let census = plant(root.path(), 25, 10).unwrap();
        census.walk(root.path()).unwrap();

        let empty = root.path().join("part-0/folder-0/file-0000000");
        fs::write(&empty, "x").unwrap();
        assert!(census.walk(root.path()).is_err());
        fs::remove_file(empty).unwrap();
        assert!(census.walk(root.path()).is_err());
    }
}
