//! Everyday commands on files that are all cached, against the same on the local disk.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::mount::CACHING_THREADS;
use super::parallel;
use super::stage::Stage;
use super::tree::{Tool, files_in, header_names, make_repository};
use crate::metric::{Metric, Outcome, median};
use crate::units::millis;

/// Longer than the second for which FUSE file systems commonly let the kernel trust attributes.
const PAUSE: Duration = Duration::from_secs(2);
const SAMPLES: usize = 5;
/// A system that has used this long on one command is slow enough to need no more samples.
const SAMPLING_LIMIT: Duration = Duration::from_secs(15);

pub(super) fn commands(stage: &mut Stage) -> Result<Outcome> {
    let mut names = header_names()?;
    names.truncate(stage.shrunk(names.len()));
    let local = stage.job.scratch.join("local");
    make_repository(&local, &names)?;
    make_repository(&stage.served.join("project"), &names)?;
    let files = files_in(&stage.served)?;
    let mount = stage.mount()?;
    parallel::map(&files, CACHING_THREADS, |name| Ok(fs::read(mount.root.join(name))?.len()))?;
    let mounted = mount.root.join("project");
    // The first run writes the mount's inode numbers into the index.
    Tool::GitStatus.run_in(&mounted)?;

    let (git, git_ratio) = compare(Tool::GitStatus, &mounted, &local)?;
    let (grep, grep_ratio) = compare(Tool::Grep, &mounted, &local)?;
    Ok(Outcome::default()
        .with(Metric::GitStatusMs, git)
        .with(Metric::GitStatusOverLocal, git_ratio)
        .with(Metric::GrepMs, grep)
        .with(Metric::GrepOverLocal, grep_ratio))
}

/// The median on the mount in milliseconds, and its ratio to the median on the local disk.
fn compare(tool: Tool, mounted: &Path, local: &Path) -> Result<(f64, f64)> {
    let (mut on_mount, mut on_disk) = (Vec::new(), Vec::new());
    let start = Instant::now();
    while on_mount.len() < SAMPLES && start.elapsed() < SAMPLING_LIMIT {
        thread::sleep(PAUSE);
        // Untimed, so that neither figure includes the processor's waking up.
        let expected = tool.run_in(local)?;
        for (directory, samples) in [(local, &mut on_disk), (mounted, &mut on_mount)] {
            let start = Instant::now();
            let output = tool.run_in(directory)?;
            samples.push(millis(start.elapsed()));
            ensure!(output == expected, "{tool:?} printed something else in {directory:?}");
        }
    }
    let (on_mount, on_disk) = median(&on_mount).zip(median(&on_disk)).context("no samples")?;
    Ok((on_mount, on_mount / on_disk))
}
