//! Trees that the laptop has never seen, with no hints of what it will need.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{SeedableRng, seq::IndexedRandom};

use super::content::Content;
use super::footprint::plant;
use super::mount::Mount;
use super::project;
use super::stage::Stage;
use super::tree::{FILES, Tool, copy_headers, header_names, make_repository, pack_headers};
use crate::link::Direction::Down;
use crate::metric::{Metric, Outcome};
use crate::process::{poll_until, time};
use crate::units::{KB, MB};

/// Beneath the top level, which every mount has listed.
const TREE: &str = "tree";
const OPENED_AT_RANDOM: usize = 20;
/// Time for a prefetcher to go astray in.
const BETWEEN_OPENS: Duration = Duration::from_millis(500);
/// A link that carries under a packet's worth in this time has no prefetch on it.
const QUIET: Duration = Duration::from_secs(1);
/// Unused prefetch may be twice the bytes demanded, and this much more.
const WASTE_ALLOWANCE_BYTES: u64 = 2 * MB;

pub(super) fn grep(stage: &mut Stage) -> Result<Outcome> {
    let names = &header_names()?[..FILES];
    copy_headers(&stage.served.join(TREE), names)?;
    let packed_bytes = pack_headers(&stage.job.scratch, names)?.metadata()?.len();
    let expected = Tool::Grep.run_in(&stage.served.join(TREE))?;
    let time = time_tool(stage, Tool::Grep, &expected)?;
    Ok(Outcome::timed(time, stage.link().floor(Down, packed_bytes)))
}

/// The listings' bytes are taken to be what `ls` prints, which is the same for every system.
pub(super) fn list(stage: &mut Stage) -> Result<Outcome> {
    let tree = stage.served.join(TREE);
    plant(&tree, stage.shrunk(10_000), 10)?;
    let floor = stage.link().rate(Down).time_for(Tool::List.output_in(&tree)?.len() as u64);
    Ok(Outcome::timed(time_tool(stage, Tool::List, &Tool::List.run_in(&tree)?)?, floor))
}

pub(super) fn git_status(stage: &mut Stage) -> Result<Outcome> {
    let (tree, names) = (stage.served.join(TREE), header_names()?);
    make_repository(&tree, &names[..stage.shrunk(names.len())])?;
    let time = time_tool(stage, Tool::GitStatus, &Tool::GitStatus.run_in(&tree)?)?;
    Ok(Outcome::default().with(Metric::Seconds, time.as_secs_f64()))
}

pub(super) fn build(stage: &mut Stage) -> Result<Outcome> {
    let answer = project::generate(&stage.served.join(TREE), stage.shrunk(project::MODULES))?;
    let time = time_tool(stage, Tool::Make, &[answer])?;
    Ok(Outcome::default().with(Metric::Seconds, time.as_secs_f64()))
}

pub(super) fn random(stage: &mut Stage) -> Result<Outcome> {
    let directory = |number| Content::numbered(&format!("{number}/file"), 100, 8 * KB);
    let files: Vec<_> = (0..100).flat_map(directory).collect();
    stage.serve(&files)?;
    let mount = stage.mount()?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(stage.job.cell.run.into());
    let opened: Vec<_> = files.sample(&mut random, OPENED_AT_RANDOM).cloned().collect();
    let mut waited = Duration::ZERO;
    for file in &opened {
        waited += time(|| file.read_in(&mount.root))?;
        thread::sleep(BETWEEN_OPENS);
    }
    let outcome = Outcome::default().with(Metric::WaitingSeconds, waited.as_secs_f64());
    with_waste(stage, &mount, &opened, outcome)
}

/// Lets prefetch run out, and adds how much of it was not used. A prefetch that does not end is
/// stopped once it is over the allowance. The link's own count stands beside MFS's.
pub(super) fn with_waste(
    stage: &Stage,
    mount: &Mount,
    demanded: &[Content],
    outcome: Outcome,
) -> Result<Outcome> {
    let allowed = 2 * demanded.iter().map(|file| file.size).sum::<u64>() + WASTE_ALLOWANCE_BYTES;
    poll_until(2 * stage.link().rate(Down).time_for(allowed), || {
        let before = stage.on_wire(mount)?;
        thread::sleep(QUIET);
        Ok(stage.on_wire(mount)? - before < KB)
    })?;
    let counters = mount.counters()?;
    let unused = counters.get("prefetch.fetched_bytes")? - counters.get("prefetch.used_bytes")?;
    Ok(outcome
        .with(Metric::WireBytes, stage.on_wire(mount)? as f64)
        .with(Metric::UnusedBytes, unused)
        .with(Metric::UnusedOfAllowance, unused / allowed as f64))
}

fn time_tool(stage: &mut Stage, tool: Tool, expected: &[String]) -> Result<Duration> {
    let tree = stage.mount()?.root.join(TREE);
    stage.access_point.clock();
    let mut output = String::new();
    let time = time(|| tool.output_in(&tree).map(|printed| output = printed))?;
    ensure!(tool.facts(&output) == expected, "{tool:?} printed something else on the mount");
    Ok(time)
}
