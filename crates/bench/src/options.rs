//! What the command line asks to be measured.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

use crate::results::Record;
use crate::scenario::Page;

const DEFAULT_SECONDS: u64 = 16;

#[derive(Args)]
pub(crate) struct Options {
    /// Scenarios to run; `bulk` stands for `bulk-down` and `bulk-up` [default: all on the page]
    #[arg(value_name = "SCENARIO")]
    pub(crate) scenarios: Vec<String>,
    /// A link such as `weak` or `cafe,rate=64KB`; may be repeated [default: each scenario's own]
    #[arg(long = "link", value_name = "LINK")]
    pub(crate) links: Vec<String>,
    /// `mfs`, `sshfs`, `rclone` or `mfs,OPTION=VALUE`; may be repeated [default: each scenario's own]
    #[arg(long = "system", value_name = "SYSTEM")]
    pub(crate) systems: Vec<String>,
    /// A Process Monitor capture, or any trace that `mfs-trace` reads; may be repeated
    #[arg(long = "replay", value_name = "FILE")]
    pub(crate) replays: Vec<PathBuf>,
    /// Runs of each; figures are their medians
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    pub(crate) runs: u32,
    /// Seconds of measuring, where a scenario has no end of its own
    #[arg(long, default_value_t = DEFAULT_SECONDS, value_parser = value_parser!(u64).range(1..=300))]
    seconds: u64,
    /// Divide the counts and sizes of the long scenarios by this, for a quick look
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    pub(crate) shrink: u32,
    /// Cells to run side by side [default: 4 for each processor, and more on slow links]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub(crate) jobs: Option<u16>,
    /// The directory of bandwidth traces; without it, links that follow one are left out
    #[arg(long, value_name = "DIR")]
    pub(crate) traces: Option<PathBuf>,
    /// Add results to this file, and skip the cells that it already has
    #[arg(long, value_name = "FILE")]
    pub(crate) results: Option<PathBuf>,
    /// Measure the cells that the results file already has, too
    #[arg(long)]
    again: bool,
    /// Of those, measure only the ones that a busy machine disturbed
    #[arg(long, conflicts_with = "again")]
    again_if_disturbed: bool,
    /// Trust the links without checking them
    #[arg(long)]
    pub(crate) unchecked: bool,
    /// Keep the logs of servers and mounts in this directory
    #[arg(long, value_name = "DIR")]
    pub(crate) logs: Option<PathBuf>,
    /// Whose scenarios run when none is named.
    #[arg(skip = Page::Benchmarks)]
    pub(crate) page: Page,
}

impl Options {
    /// Whether an earlier record stands, so that its cell need not run.
    pub(crate) fn keeps(&self, record: &Record) -> bool {
        let Ok(outcome) = &record.result else { return false };
        !(self.again || (self.again_if_disturbed && outcome.is_disturbed()))
    }

    pub(crate) fn traces(&self) -> PathBuf {
        self.traces.clone().unwrap_or_default()
    }

    pub(crate) fn window(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    /// The command that measures the same again, less the paths of this machine.
    pub(crate) fn command(&self) -> String {
        let verb = if self.page == Page::Paper { "paper" } else { "run" };
        let mut words = vec![format!("mfs-bench {verb}")];
        words.extend(self.scenarios.iter().cloned());
        words.extend(self.links.iter().map(|link| format!("--link {link}")));
        words.extend(self.systems.iter().map(|system| format!("--system {system}")));
        let names = self.replays.iter().filter_map(|path| path.file_name());
        words.extend(names.map(|name| format!("--replay {}", name.display())));
        words.push(format!("--runs {} --seconds {}", self.runs, self.seconds));
        words.extend(self.jobs.map(|jobs| format!("--jobs {jobs}")));
        words.extend((self.shrink > 1).then(|| format!("--shrink {}", self.shrink)));
        words.extend(self.traces.is_some().then(|| "--traces DIR".into()));
        words.extend(self.unchecked.then(|| "--unchecked".into()));
        words.join(" ")
    }
}
