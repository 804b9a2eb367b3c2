//! Recorded and synthetic traces of file calls, replayed with their think times.

use std::fs::File;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mfs_traces::{Pace, Report, Synthetic, Trace};

use super::stage::Stage;
use crate::metric::{Metric, Outcome};
use crate::system::{MFS, System};

pub(super) fn recorded(stage: &mut Stage) -> Result<Outcome> {
    let path = stage.job.replay.as_ref().context("no trace was named")?;
    replay(stage, Trace::open(path)?)
}

/// Section 3.5 of the paper, which comes before it has prefetching. Figure 5.
pub(super) fn synthetic(stage: &mut Stage, kind: Synthetic) -> Result<Outcome> {
    stage.prefer("prefetch=off");
    replay(stage, kind.trace(stage.job.cell.run.into())?)
}

fn replay(stage: &mut Stage, trace: Trace) -> Result<Outcome> {
    let calls = stage.shrunk(trace.calls() as usize);
    let trace = trace.first_calls(calls as u64);
    trace.prepare(&stage.served)?;
    // The laptop shares this disk, and its first sync would wait for the server's files.
    rustix::fs::syncfs(File::open(&stage.served)?)?;
    let mount = stage.mount()?;
    stage.access_point.clock();
    let start = Instant::now();
    let report = trace.replay(&mount.root, Pace::Recorded)?;
    let outcome = Outcome::default()
        .with(Metric::WaitingSeconds, report.waiting_s)
        .with(Metric::LastReadSeconds, report.last_read_s)
        .with(Metric::Seconds, report.total_s);
    // A peer's wrong answers are counted, so that it still has a figure to compare with.
    if System::parse(&stage.job.cell.system)?.name() != MFS {
        return Ok(outcome.with(Metric::FailedCalls, report.errors as f64));
    }
    ensure_no_errors(&report)?;
    mount.mfs(&["sync"])?;
    Ok(outcome.with(Metric::DeliveredSeconds, start.elapsed().as_secs_f64()))
}

pub(super) fn ensure_no_errors(report: &Report) -> Result<()> {
    let first = report.first_errors.first().map_or("", String::as_str);
    ensure!(report.errors == 0, "{} calls went wrong, the first so: {first}", report.errors);
    Ok(())
}
