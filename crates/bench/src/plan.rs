//! From the command line to the cells that it asks for.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};

use crate::link::Link;
use crate::results::{Cell, Record};
use crate::scenario::{self, Scenario, Subject};
use crate::system::{MFS, System};

const DEFAULT_SECONDS: u64 = 16;
/// A cell on a link of 1 MB/s takes up to a fifth of a processor.
const JOBS_PER_PROCESSOR: usize = 4;

#[derive(Args)]
pub(crate) struct Options {
    /// Scenarios to run; `bulk` stands for `bulk-down` and `bulk-up` [default: all]
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<String>,
    /// A link such as `weak` or `cafe,rate=64KB`; may be repeated [default: each scenario's own]
    #[arg(long = "link", value_name = "LINK")]
    links: Vec<String>,
    /// `mfs`, `sshfs`, `rclone` or `mfs,OPTION=VALUE`; may be repeated [default: each scenario's own]
    #[arg(long = "system", value_name = "SYSTEM")]
    systems: Vec<String>,
    /// Runs of each; figures are their medians
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    runs: u32,
    /// Seconds of measuring, where a scenario has no end of its own
    #[arg(long, default_value_t = DEFAULT_SECONDS, value_parser = value_parser!(u64).range(1..=300))]
    seconds: u64,
    /// Divide the counts and sizes of the long scenarios by this, for a quick look
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    shrink: u32,
    /// Cells to run side by side [default: 4 for each processor]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// The directory of bandwidth traces; without it, links that follow one are left out
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// Add results to this file, and skip the cells that it already has
    #[arg(long, value_name = "FILE")]
    pub(crate) results: Option<PathBuf>,
    /// Measure the cells that the results file already has, too
    #[arg(long, requires = "results")]
    again: bool,
    /// Of those, measure only the ones that a busy machine disturbed
    #[arg(long, requires = "results", conflicts_with = "again")]
    again_if_disturbed: bool,
    /// Trust the links without checking them
    #[arg(long)]
    unchecked: bool,
    /// Keep the logs of servers and mounts in this directory
    #[arg(long, value_name = "DIR")]
    pub(crate) logs: Option<PathBuf>,
}

/// A cell, and how to run it.
pub(crate) struct Planned {
    pub(crate) cell: Cell,
    pub(crate) system: Option<System>,
    /// Whether its figure depends on the processor, which it then must not share.
    pub(crate) alone: bool,
}

pub(crate) struct Plan {
    /// One for each link, to pass before any cell runs on it.
    pub(crate) checks: Vec<Planned>,
    pub(crate) cells: Vec<Planned>,
    /// The links left out for want of `--traces`.
    pub(crate) left_out: Vec<String>,
}

impl Options {
    /// Refuses a bad name, link or trace before anything runs.
    pub(crate) fn plan(&self) -> Result<Plan> {
        let mut plan = Plan { checks: Vec::new(), cells: Vec::new(), left_out: Vec::new() };
        self.systems.iter().try_for_each(|system| System::parse(system).map(drop))?;
        for scenario in self.chosen_scenarios()? {
            for link in chosen(&self.links, scenario.links) {
                if self.links.is_empty() && self.traces.is_none() && Link::needs_traces(link) {
                    plan.left_out.push(link.to_owned());
                    continue;
                }
                let is_new = !plan.checks.iter().any(|check| check.cell.link == link);
                let cells_before = plan.cells.len();
                self.add_cells(scenario, link, &mut plan.cells)?;
                let is_used = plan.cells.len() > cells_before;
                if scenario.subject == Subject::Link || (is_used && !self.unchecked) {
                    plan.checks.extend(is_new.then(|| self.check_of(link)).transpose()?);
                }
            }
        }
        ensure!(
            plan.checks.len() + plan.cells.len() > 0,
            "only MFS can run those scenarios; add `--system mfs`"
        );
        Ok(plan)
    }

    fn chosen_scenarios(&self) -> Result<Vec<&'static Scenario>> {
        for name in &self.scenarios {
            let is_known = scenario::ALL.iter().any(|scenario| scenario.answers_to(name));
            ensure!(is_known, "no scenario is called {name:?}; see `mfs-bench list`");
        }
        let is_chosen = |scenario: &&Scenario| {
            self.scenarios.is_empty() || self.scenarios.iter().any(|name| scenario.answers_to(name))
        };
        Ok(scenario::ALL.iter().filter(is_chosen).collect())
    }

    fn check_of(&self, link: &str) -> Result<Planned> {
        let alone = Link::parse(link, 1, &self.traces())?.is_fast();
        Ok(Planned { cell: check_cell(link), system: None, alone })
    }

    fn add_cells(&self, scenario: &Scenario, link: &str, cells: &mut Vec<Planned>) -> Result<()> {
        let is_fast = Link::parse(link, 1, &self.traces())?.is_fast();
        let names = match scenario.subject {
            Subject::Link => Vec::new(),
            Subject::Atp => vec![scenario.subject.name()],
            Subject::Mount | Subject::Mfs => chosen(&self.systems, scenario.systems),
        };
        for name in names {
            let system =
                (scenario.subject != Subject::Atp).then(|| System::parse(name)).transpose()?;
            let kind = system.as_ref().map_or(name, |system| system.name());
            if scenario.subject == Subject::Mfs && kind != MFS {
                continue;
            }
            let alone = is_fast || scenario.alone.contains(&kind);
            cells.extend((1..=self.runs).map(|run| Planned {
                cell: Cell {
                    scenario: scenario.name.into(),
                    link: link.into(),
                    system: name.into(),
                    run,
                    shrink: if scenario.shrinks { self.shrink } else { 1 },
                },
                system: system.clone(),
                alone,
            }));
        }
        Ok(())
    }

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

    pub(crate) fn jobs(&self) -> usize {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        self.jobs.map_or(JOBS_PER_PROCESSOR * processors, usize::from)
    }

    /// The command that measures the same again, less the paths of this machine.
    pub(crate) fn command(&self) -> String {
        let mut words = vec!["mfs-bench run".to_owned()];
        words.extend(self.scenarios.iter().cloned());
        words.extend(self.links.iter().map(|link| format!("--link {link}")));
        words.extend(self.systems.iter().map(|system| format!("--system {system}")));
        words.push(format!(
            "--runs {} --seconds {} --jobs {}",
            self.runs,
            self.seconds,
            self.jobs()
        ));
        words.extend((self.shrink > 1).then(|| format!("--shrink {}", self.shrink)));
        words.extend(self.traces.is_some().then(|| "--traces DIR".into()));
        words.extend(self.unchecked.then(|| "--unchecked".into()));
        words.join(" ")
    }
}

pub(crate) fn check_cell(link: &str) -> Cell {
    let (scenario, system) = (scenario::CHECK.into(), Subject::Link.name().into());
    Cell { scenario, link: link.into(), system, run: 1, shrink: 1 }
}

/// The names given, each once, or else the defaults.
fn chosen<'a>(given: &'a [String], defaults: &[&'a str]) -> Vec<&'a str> {
    if given.is_empty() {
        return defaults.to_vec();
    }
    let firsts = given.iter().enumerate().filter(|(index, name)| !given[..*index].contains(name));
    firsts.map(|(_, name)| name.as_str()).collect()
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::metric::Outcome;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        options: Options,
    }

    fn options(line: &str) -> Options {
        Line::try_parse_from(line.split(' ')).unwrap().options
    }

    #[test]
    fn only_cells_that_need_the_processor_run_alone() {
        let plan = options("run bulk-up untar revalidate --system mfs --system sshfs --system mfs")
            .plan()
            .unwrap();
        let alone = plan.cells.iter().filter(|planned| planned.alone);
        let expected = [
            "bulk-up on home, mfs, run 1",
            "bulk-up on home, sshfs, run 1",
            "bulk-up on lan, mfs, run 1",
            "bulk-up on lan, sshfs, run 1",
            "untar on cafe, mfs, run 1",
        ];
        assert_eq!(alone.map(|planned| planned.cell.to_string()).collect::<Vec<_>>(), expected);
        assert_eq!((plan.checks.len(), plan.cells.len()), (4, 9));
    }

    #[test]
    fn a_resumed_run_repeats_failures_and_what_it_is_asked_to() {
        let busy = Outcome { busy_share: 1.0, ..Outcome::default() };
        let records = [Ok(Outcome::default()), Ok(busy), Err("it broke".to_owned())]
            .map(|result| Record::sample(["untar", "cafe", "mfs"], 1, result));
        let kept = |line| records.each_ref().map(|record| options(line).keeps(record));
        assert_eq!(kept("run --results r"), [true, true, false]);
        assert_eq!(kept("run --results r --again-if-disturbed"), [true, false, false]);
        assert_eq!(kept("run --results r --again"), [false, false, false]);
    }
}
