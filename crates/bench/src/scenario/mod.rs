//! What happens in the lab. A scenario is a function of a [`Stage`], and a row in [`ALL`].

mod bulk;
mod busy;
mod catalogue;
mod check;
mod cold;
mod content;
mod contention;
mod crowd;
mod footprint;
mod mount;
mod paper;
mod parallel;
mod partial;
mod project;
mod recovery;
mod replay;
mod sharing;
mod stage;
mod tree;
mod warm;

use anyhow::{Context, Result};

pub(crate) use self::busy::LATENCY_SERIES;
pub(crate) use self::catalogue::{ALL, CHECK, PREFETCH_WORKLOADS, REPLAY};
pub(crate) use self::paper::adaptation::{CAPACITY_SERIES, CLASS_SERIES};
pub(crate) use self::paper::prefetch::{CALL_KINDS, CALL_PHASES, call_series};
pub(crate) use self::paper::{RATES, configuration};
use self::stage::Stage;
use crate::machine::ProcessorTime;
use crate::metric::Outcome;
use crate::sandbox::Job;

pub(crate) struct Scenario {
    pub(crate) name: &'static str,
    pub(crate) about: &'static str,
    /// Where it runs unless other links are named.
    pub(crate) links: &'static [&'static str],
    /// What it runs on unless other systems are named. Targets are for each that is MFS.
    pub(crate) systems: &'static [&'static str],
    pub(crate) subject: Subject,
    pub(crate) page: Page,
    /// The file systems that wait on the processor here, and so must not share it.
    pub(crate) alone: &'static [&'static str],
    /// Whether `--shrink` makes it smaller.
    pub(crate) shrinks: bool,
    play: fn(&mut Stage) -> Result<Outcome>,
}

/// Where a scenario's figures are published.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Page {
    Benchmarks,
    Paper,
    Both,
}

/// What a scenario measures.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Subject {
    /// The lab's own link.
    Link,
    /// ATP, with no files.
    Atp,
    /// Any file system.
    Mount,
    /// Something that only MFS has or does.
    Mfs,
}

impl Subject {
    /// What stands in a cell in place of a file system's name.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Atp { "atp" } else { "lab" }
    }
}

impl Scenario {
    /// `bulk` names `bulk-up` too.
    pub(crate) fn answers_to(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    }
}

pub(crate) fn find(name: &str) -> Option<&'static Scenario> {
    ALL.iter().find(|scenario| scenario.name == name)
}

pub(crate) fn play(job: &Job) -> Result<Outcome> {
    let scenario = find(&job.cell.scenario).context("there is no such scenario")?;
    let mut stage = Stage::new(job)?;
    let start = ProcessorTime::now()?;
    let outcome = (scenario.play)(&mut stage)?;
    let busy_share = ProcessorTime::now()?.busy_share_since(&start);
    Ok(Outcome { late_share: stage.lab.late_share(), busy_share, ..outcome })
}
