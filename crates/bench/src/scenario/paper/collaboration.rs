//! Section 5.2: a writer on the cell's link and a reader on a good one. Figure 8.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mfs_traces::Collaboration;

use crate::metric::{Metric, Outcome};
use crate::process::run;
use crate::scenario::mount::{CACHING_THREADS, Mount};
use crate::scenario::parallel;
use crate::scenario::replay::ensure_no_errors;
use crate::scenario::stage::Stage;
use crate::system::mfs;

const NOMINAL_DURATION: Duration = Duration::from_secs(120);
const READER_LINK: &str = "cafe-shared";

pub(in crate::scenario) fn write_and_read(stage: &mut Stage) -> Result<Outcome> {
    let cell = &stage.job.cell;
    let work = Collaboration::new(cell.run.into(), NOMINAL_DURATION / cell.shrink);
    work.prepare(&stage.served)?;
    let files: Vec<_> = work.files().collect();
    let writer = with_history(stage, &files, &cell.link)?;
    let reader = with_history(stage, &files, READER_LINK)?;

    let report = work.run(&writer.root, &reader.root)?;
    ensure_no_errors(&report.writer)?;
    ensure_no_errors(&report.reader)?;
    // The last stores are the slowest, and must count.
    writer.mfs(&["sync"])?;
    let counters = writer.counters()?;
    for file in files {
        let is_same = fs::read(stage.served.join(file))? == fs::read(writer.root.join(file))?;
        ensure!(is_same, "the server lacks the last save of {file:?}");
    }

    let reads = report.reader.operations.get("read").context("the reader read nothing")?;
    let store_ms = counters.get("stores.total_ms")? / counters.get("stores.versions")?;
    Ok(Outcome::default()
        .with(Metric::WritesPerSecond, report.writes_per_s)
        .with(Metric::StoreSeconds, store_ms / 1e3)
        .with(Metric::ReadMs, reads.mean_ms)
        .with(Metric::Invalidations, counters.get("sharing.invalidations")?)
        .with(Metric::Pulls, counters.get("sharing.pulls")?)
        .with(Metric::InvalidationSeconds, counters.get("sharing.invalidation_ms")? / 1e3)
        .with(Metric::StaleReads, report.stale_reads as f64)
        .with(Metric::ReadsOfSavedFiles, report.reads_of_saved_files as f64))
}

/// A laptop that has read the whole repository on a fast link, and marked its modules as shared,
/// and has then been carried to `link`. Its counters start there.
fn with_history(stage: &mut Stage, files: &[&Path], link: &str) -> Result<Mount> {
    let mount = stage.mount_nearby()?;
    for module in BTreeSet::from_iter(files.iter().filter_map(|file| file.parent())) {
        run(mfs::command()?.arg("share").arg(mount.root.join(module)))?;
    }
    parallel::map(files, CACHING_THREADS, |file| Ok(fs::read(mount.root.join(file))?.len()))?;
    mount.mfs(&["sync"])?;
    stage.carry(mount, link)
}
