//! Runs a plan's cells side by side, and records each as it ends.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::machine;
use crate::metric::Outcome;
use crate::options::Options;
use crate::plan::{FULL_LOAD, Plan, Planned, check_cell};
use crate::report::printable;
use crate::results::{Provenance, Record, Results};
use crate::sandbox::Job;
use crate::system::System;

/// Setting up is the busiest part of a cell, so cells start at least this far apart.
const STAGGER: Duration = Duration::from_millis(400);
const FULL_LOADS_PER_PROCESSOR: usize = 4;

/// Returns the records of all cells asked for, those that an earlier run made included.
pub(crate) async fn run(options: &Options) -> Result<Results> {
    let mut plan = Plan::new(options)?;
    machine::check_lab()?;
    plan.left_out.sort();
    plan.left_out.dedup();
    if !plan.left_out.is_empty() {
        eprintln!("Left out for want of --traces DIR: {}", plan.left_out.join(", "));
    }

    let (earlier, file) = open_results(options)?;
    let mut results = Results::default();
    for cells in [&mut plan.checks, &mut plan.cells] {
        cells.retain(|planned| {
            let record = earlier.get(&planned.cell).filter(|record| options.keeps(record));
            record.map(|record| results.insert(record.clone())).is_none()
        });
    }
    let kept = results.records().count();
    if kept > 0 {
        eprintln!("The results file has {kept} of these cells; --again measures them afresh.");
    }

    let mut runner = Runner {
        options,
        origin: Provenance {
            command: options.command(),
            machine: machine::describe()?,
            version: None,
        },
        versions: versions(&plan.cells)?,
        interrupted: on_interrupt()?,
        total: kept + plan.checks.len() + plan.cells.len(),
        file,
        results,
    };
    // A build leaves gigabytes unwritten, and the first cell to sync a file would wait for them.
    rustix::fs::syncfs(File::open(std::env::temp_dir()).context("cannot open TMPDIR")?)?;
    runner.run_all(&plan.checks).await?;
    let has_failed =
        |link| runner.results.get(&check_cell(link)).is_some_and(|check| check.result.is_err());
    let trusted: Vec<_> =
        plan.cells.iter().filter(|planned| !has_failed(&planned.cell.link)).collect();
    if trusted.len() < plan.cells.len() {
        eprintln!(
            "Skipping {} cells whose link failed its check.",
            plan.cells.len() - trusted.len()
        );
    }
    runner.run_all(trusted).await?;
    Ok(runner.results)
}

/// What the results file holds, and the file to add to.
fn open_results(options: &Options) -> Result<(Results, Option<File>)> {
    let mut earlier = Results::default();
    let Some(path) = &options.results else { return Ok((earlier, None)) };
    earlier.load(path)?;
    let file = File::options().create(true).append(true).open(path);
    let file = file.with_context(|| format!("cannot write to {path:?}"))?;
    Ok((earlier, Some(file)))
}

/// Asking each system for its version also shows, before any wait, that it is installed.
fn versions(cells: &[Planned]) -> Result<Vec<(System, String)>> {
    let mut versions: Vec<(System, String)> = Vec::new();
    for system in cells.iter().filter_map(|planned| planned.system.as_ref()) {
        if !versions.iter().any(|(known, _)| known == system) {
            versions.push((system.clone(), system.version()?));
        }
    }
    Ok(versions)
}

fn on_interrupt() -> Result<CancellationToken> {
    let interrupted = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let (mut signal, interrupted) = (signal(kind)?, interrupted.clone());
        tokio::spawn(async move {
            signal.recv().await;
            interrupted.cancel();
        });
    }
    Ok(interrupted)
}

struct Runner<'a> {
    options: &'a Options,
    origin: Provenance,
    versions: Vec<(System, String)>,
    interrupted: CancellationToken,
    total: usize,
    file: Option<File>,
    results: Results,
}

impl Runner<'_> {
    async fn run_all(&mut self, cells: impl IntoIterator<Item = &Planned>) -> Result<()> {
        let (alone, mut together): (Vec<_>, _) =
            cells.into_iter().partition(|planned| planned.load.is_none());
        // The slowest links take longest, so they start first.
        together.sort_by_key(|planned| planned.load);
        self.run_batch(together, self.options.jobs.map(usize::from)).await?;
        self.run_batch(alone, Some(1)).await
    }

    /// Runs `jobs` cells at a time, or else as many as the processors have room for.
    async fn run_batch(&mut self, cells: Vec<&Planned>, jobs: Option<usize>) -> Result<()> {
        if !cells.is_empty() {
            let how = if jobs == Some(1) { "one at a time" } else { "side by side" };
            eprintln!("Running {} cells, {how}.", cells.len());
        }
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let capacity = jobs.unwrap_or(FULL_LOADS_PER_PROCESSOR * processors) * FULL_LOAD as usize;
        let room = Semaphore::new(capacity);
        let (options, stop) = (self.options, self.interrupted.clone());
        let turn = Mutex::new(());
        let mut finished = stream::iter(cells)
            .take_until(Box::pin(stop.cancelled()))
            .map(async |planned| {
                let wait_for_turn = async {
                    let load = planned.load.filter(|_| jobs.is_none()).unwrap_or(FULL_LOAD);
                    let place = room.acquire_many(load).await;
                    let _turn = turn.lock().await;
                    tokio::time::sleep(STAGGER).await;
                    place
                };
                let _place = stop.run_until_cancelled(wait_for_turn).await?;
                Some((planned, run_cell(options, planned, &stop).await))
            })
            .buffer_unordered(capacity);
        // Whatever goes wrong, every cell that has started is awaited, so that it cleans up.
        let mut recorded = Ok(());
        while let Some(ended) = finished.next().await {
            if let Some((planned, result)) = ended.filter(|_| !stop.is_cancelled()) {
                recorded = self.record(planned, result).inspect_err(|_| stop.cancel());
            }
        }
        recorded?;
        ensure!(!stop.is_cancelled(), "interrupted; with --results, the same command resumes");
        Ok(())
    }

    fn record(&mut self, planned: &Planned, result: Result<Outcome>) -> Result<()> {
        let news = match &result {
            Ok(outcome) if outcome.is_disturbed() => format!(
                "{} (disturbed: the machine was {:.0}% busy, and {:.0}% of packets were late)",
                outcome.summary(),
                outcome.busy_share * 100.0,
                outcome.late_share * 100.0
            ),
            Ok(outcome) => outcome.summary(),
            Err(error) => format!("FAILED: {error:#}"),
        };
        let news = news.lines().map(printable).collect::<Vec<_>>().join("\n");
        eprintln!(
            "[{}/{}] {}: {news}",
            self.results.records().count() + 1,
            self.total,
            planned.cell
        );

        let version =
            self.versions.iter().find(|(system, _)| Some(system) == planned.system.as_ref());
        let record = Record {
            cell: planned.cell.clone(),
            origin: Provenance {
                version: version.map(|(_, text)| text.clone()),
                ..self.origin.clone()
            },
            result: result.map_err(|error| format!("{error:#}")),
        };
        self.file.iter().try_for_each(|file| record.append_to(file))?;
        self.results.insert(record);
        Ok(())
    }
}

async fn run_cell(
    options: &Options,
    planned: &Planned,
    stop: &CancellationToken,
) -> Result<Outcome> {
    let cell = &planned.cell;
    let scratch = tempfile::TempDir::with_prefix("mfs-bench-").context("cannot write in TMPDIR")?;
    let work = cell.trace.as_ref().unwrap_or(&cell.scenario);
    let name = format!("{work}_{}_{}_{}", cell.link, cell.system, cell.run);
    let logs = match &options.logs {
        Some(directory) => directory.join(name.replace('/', "_")),
        None => scratch.path().join("logs"),
    };
    fs::create_dir_all(&logs).with_context(|| format!("cannot create {logs:?}"))?;
    let job = Job {
        cell: cell.clone(),
        window: options.window(),
        traces: options.traces(),
        replay: planned.replay.clone(),
        scratch: scratch.path().to_owned(),
        logs,
    };
    job.run(planned.limit, stop).await
}
