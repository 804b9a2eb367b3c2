//! Section 4: workloads whose files are in groups. Figures 6 and 7.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::workload::Workload;
use crate::metric::{Metric, Outcome};
use crate::process::{run_with_input, time};
use crate::scenario::cold::with_waste;
use crate::scenario::content::Content;
use crate::scenario::mount::{Counters, Mount};
use crate::scenario::parallel;
use crate::scenario::stage::Stage;
use crate::system::mfs;
use crate::units::{KB, MB};

/// The kinds of call that Figure 7 shows, as `mfs status` names them.
pub(crate) const CALL_KINDS: [&str; 5] =
    ["validate", "fetch", "prefetch", "store_attr", "store_data"];
/// The parts of a call's time, as `mfs status` names them.
pub(crate) const CALL_PHASES: [&str; 2] = ["queued_ms", "in_transit_ms"];
/// When the rate of `falling` starts and stops falling.
const PERIOD_ENDS: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(13)];

const SMALL_FILE_BYTES: u64 = 16 * KB;
/// The paper says only that it is shorter than the one for Figure 7.
const THINKING: Duration = Duration::from_millis(50);
const LONG_THINKING: Duration = Duration::from_millis(250);

pub(in crate::scenario) fn read_write(stage: &mut Stage) -> Result<Outcome> {
    time_beside(stage, Workload::read(stage), Workload::write(stage))
}

pub(in crate::scenario) fn compile(stage: &mut Stage) -> Result<Outcome> {
    time_beside(stage, Workload::compile(stage), Workload::default())
}

pub(in crate::scenario) fn multigrep(stage: &mut Stage) -> Result<Outcome> {
    let files = Content::numbered("text/file", stage.shrunk(75), 2 * MB / 75);
    time_beside(stage, Workload::reading(files), Workload::default())
}

pub(in crate::scenario) fn pause(stage: &mut Stage) -> Result<Outcome> {
    let pause = Duration::from_secs(4) / stage.job.cell.shrink;
    let work = Workload::reading(small_files(stage, 8 * MB)).pausing_halfway(pause);
    time_beside(stage, work, Workload::default())
}

pub(in crate::scenario) fn demand_fetch(stage: &mut Stage) -> Result<Outcome> {
    let [grouped, other] =
        ["grouped", "other"].map(|name| Workload::reading(stream(stage, name)).thinking(THINKING));
    time_beside(stage, grouped, other)
}

pub(in crate::scenario) fn writeback(stage: &mut Stage) -> Result<Outcome> {
    let (reader, writer) = reader_and_writer(stage, THINKING);
    time_beside(stage, reader, writer)
}

pub(in crate::scenario) fn good_order(stage: &mut Stage) -> Result<Outcome> {
    time_beside(stage, Workload::reading(small_files(stage, 2 * MB)), Workload::default())
}

pub(in crate::scenario) fn bad_order(stage: &mut Stage) -> Result<Outcome> {
    let files = small_files(stage, 2 * MB);
    stage.serve(&files)?;
    let mount = mount_with_groups(stage, &files)?;
    let time = time(|| files.iter().rev().try_for_each(|file| file.read_in(&mount.root)))?;
    Ok(Outcome::default().with(Metric::Seconds, time.as_secs_f64()))
}

pub(in crate::scenario) fn bad_groups(stage: &mut Stage) -> Result<Outcome> {
    let group = |number| Content::numbered(&format!("group-{number}/file"), 64, 128 * KB);
    let groups: Vec<_> = (0..stage.shrunk(16)).map(group).collect();
    let files = groups.concat();
    stage.serve(&files)?;
    let mount = mount_with_groups(stage, &files)?;
    let demanded =
        [0, 32].map(|index| Vec::from_iter(groups.iter().map(|group| group[index].clone())));
    let demanded = demanded.concat();
    let time = time(|| mount.read(&demanded))?;
    with_waste(
        stage,
        &mount,
        &demanded,
        Outcome::default().with(Metric::Seconds, time.as_secs_f64()),
    )
}

/// Gives a series for each kind and phase of call, with its seconds in each period.
pub(in crate::scenario) fn falling(stage: &mut Stage) -> Result<Outcome> {
    let (reader, writer) = reader_and_writer(stage, LONG_THINKING);
    let mount = prepare(stage, &reader, &writer)?;
    let first = mount.counters()?;
    let start = stage.access_point.clock();
    let read_at = |end: &Duration| {
        thread::sleep((start + *end).saturating_sub(stage.access_point.clock()));
        mount.counters()
    };
    let (between, time) = parallel::both(
        || PERIOD_ENDS.iter().map(read_at).collect::<Result<Vec<_>>>(),
        || run_both(&mount, &reader, &writer),
    )?;
    mount.mfs(&["sync"])?;
    writer.await_in(&stage.served)?;
    let readings: Vec<_> = [first].into_iter().chain(between).chain([mount.counters()?]).collect();

    let mut outcome = Outcome::default().with(Metric::Seconds, time.as_secs_f64());
    for series in
        CALL_KINDS.iter().flat_map(|kind| CALL_PHASES.map(|phase| call_series(kind, phase)))
    {
        let seconds = |counters: &Counters| counters.get(&series).map(|millis| millis / 1e3);
        let periods = readings
            .windows(2)
            .zip(1..)
            .map(|(ends, period)| Ok((f64::from(period), seconds(&ends[1])? - seconds(&ends[0])?)));
        outcome = outcome.with_series(&series, periods.collect::<Result<_>>()?);
    }
    Ok(outcome)
}

pub(crate) fn call_series(kind: &str, phase: &str) -> String {
    format!("traffic.{kind}.{phase}")
}

fn small_files(stage: &Stage, bytes: u64) -> Vec<Content> {
    let count = stage.shrunk((bytes / SMALL_FILE_BYTES) as usize);
    Content::numbered("small/file", count, SMALL_FILE_BYTES)
}

/// The files of one process in the simultaneous workloads.
fn stream(stage: &Stage, directory: &str) -> Vec<Content> {
    Content::numbered(&format!("{directory}/file"), stage.shrunk(64), 64 * KB)
}

fn reader_and_writer(stage: &Stage, thinking: Duration) -> (Workload, Workload) {
    let reader = Workload::reading(stream(stage, "grouped"));
    (reader.thinking(thinking), Workload::saving(stream(stage, "saved")).thinking(thinking))
}

fn time_beside(stage: &mut Stage, foreground: Workload, background: Workload) -> Result<Outcome> {
    let mount = prepare(stage, &foreground, &background)?;
    let time = run_both(&mount, &foreground, &background)?;
    Ok(Outcome::default().with(Metric::Seconds, time.as_secs_f64()))
}

/// Only the foreground's files are in groups.
fn prepare(stage: &mut Stage, foreground: &Workload, background: &Workload) -> Result<Mount> {
    foreground.prepare(stage)?;
    background.prepare(stage)?;
    mount_with_groups(stage, &foreground.inputs)
}

/// Returns the foreground's time.
fn run_both(mount: &Mount, foreground: &Workload, background: &Workload) -> Result<Duration> {
    let in_front = || time(|| foreground.run_in(&mount.root));
    Ok(parallel::both(in_front, || background.run_in(&mount.root))?.0)
}

/// A colleague makes a group of the files in each directory, so that our own cache stays empty.
fn mount_with_groups(stage: &mut Stage, files: &[Content]) -> Result<Mount> {
    let colleague = stage.mount_nearby()?;
    for (number, group) in files.chunk_by(|a, b| a.directory() == b.directory()).enumerate() {
        let line = |file: &Content| format!("{}\n", file.path_in(&colleague.root).display());
        let mut create = mfs::command()?;
        create.args(["group", "create", &format!("group-{number}"), "-"]);
        run_with_input(&mut create, &group.iter().map(line).collect::<String>())?;
    }
    colleague.unmount()?;
    stage.mount()
}
