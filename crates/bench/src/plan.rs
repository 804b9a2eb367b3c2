//! From the command line to the cells that it asks for.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mfs_traces::Trace;

use crate::link::Link;
use crate::options::Options;
use crate::results::Cell;
use crate::scenario::{self, Page, REPLAY, Scenario, Subject};
use crate::system::{MFS, System};
use crate::units::{KB, LONGEST_TIME, MB};

/// The load of a cell on a link of 1 MB/s or more, which takes up to a fifth of a processor.
pub(crate) const FULL_LOAD: u32 = 8;
/// The bytes a second that make one unit of load.
const RATE_PER_LOAD: u64 = 128 * KB;
/// However slow its link, a cell has three or more processes that keep waking.
const LEAST_LOAD: u32 = 3;
/// A cell has this long, and the time that its link needs for more than any scenario moves.
const BASE_LIMIT: Duration = Duration::from_secs(900);
const MOST_BYTES: u64 = 128 * MB;

/// A cell, and how to run it.
pub(crate) struct Planned {
    pub(crate) cell: Cell,
    pub(crate) system: Option<System>,
    pub(crate) replay: Option<PathBuf>,
    /// `None` if its figure depends on the processor, which it then must not share.
    pub(crate) load: Option<u32>,
    pub(crate) limit: Duration,
}

#[derive(Default)]
pub(crate) struct Plan {
    /// One for each link, to pass before any cell runs on it.
    pub(crate) checks: Vec<Planned>,
    pub(crate) cells: Vec<Planned>,
    /// The links left out for want of `--traces`.
    pub(crate) left_out: Vec<String>,
}

impl Plan {
    /// Refuses a bad name, link or trace before anything runs.
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let mut plan = Self::default();
        options.systems.iter().try_for_each(|system| System::parse(system).map(drop))?;
        let scenarios = chosen_scenarios(options)?;
        check_replays(&options.replays)?;
        for scenario in scenarios {
            for link in chosen(&options.links, scenario.links) {
                if options.links.is_empty() && options.traces.is_none() && Link::needs_traces(link)
                {
                    plan.left_out.push(link.to_owned());
                    continue;
                }
                let shape = Link::parse(link, 1, &options.traces())?;
                let cells = cells_of(options, scenario, link, &shape)?;
                let is_used = !cells.is_empty() && !options.unchecked;
                let is_new = !plan.checks.iter().any(|check| check.cell.link == link);
                if is_new && (is_used || scenario.subject == Subject::Link) {
                    plan.checks.push(Planned::new(check_cell(link), &shape));
                }
                plan.cells.extend(cells);
            }
        }
        ensure!(
            plan.checks.len() + plan.cells.len() > 0,
            "only MFS can run those scenarios; add `--system mfs`"
        );
        Ok(plan)
    }
}

impl Planned {
    fn new(cell: Cell, link: &Link) -> Self {
        let load = (link.mean_rate() / RATE_PER_LOAD as f64).ceil() as u32;
        Self {
            cell,
            system: None,
            replay: None,
            load: (!link.is_fast()).then_some(load.clamp(LEAST_LOAD, FULL_LOAD)),
            limit: BASE_LIMIT + link.up.time_for(MOST_BYTES),
        }
    }
}

fn chosen_scenarios(options: &Options) -> Result<Vec<&'static Scenario>> {
    let Options { scenarios: names, replays, page, .. } = options;
    for name in names {
        let is_known = scenario::ALL.iter().any(|scenario| scenario.answers_to(name));
        ensure!(is_known, "no scenario is called {name:?}; see `mfs-bench list`");
        ensure!(name != REPLAY || !replays.is_empty(), "name the trace with --replay FILE");
    }
    let is_chosen = |scenario: &&Scenario| match scenario.name {
        REPLAY => !replays.is_empty(),
        _ if names.is_empty() => replays.is_empty() && [*page, Page::Both].contains(&scenario.page),
        _ => names.iter().any(|name| scenario.answers_to(name)),
    };
    Ok(scenario::ALL.iter().filter(is_chosen).collect())
}

fn check_replays(paths: &[PathBuf]) -> Result<()> {
    for (index, path) in paths.iter().enumerate() {
        let is_repeated = paths[..index].iter().any(|other| other.file_name() == path.file_name());
        ensure!(!is_repeated, "results go by a trace's name, and two have that of {path:?}");
        Trace::open(path).with_context(|| format!("cannot replay {path:?}"))?;
    }
    Ok(())
}

fn cells_of(
    options: &Options,
    scenario: &Scenario,
    link: &str,
    shape: &Link,
) -> Result<Vec<Planned>> {
    let names = match scenario.subject {
        Subject::Link => Vec::new(),
        Subject::Atp => vec![scenario.subject.name()],
        Subject::Mount | Subject::Mfs => chosen(&options.systems, scenario.systems),
    };
    let replays: Vec<Option<&Path>> = match scenario.name {
        REPLAY => options.replays.iter().map(|path| Some(path.as_path())).collect(),
        _ => vec![None],
    };
    let mut cells = Vec::new();
    for name in names {
        let system = (scenario.subject != Subject::Atp).then(|| System::parse(name)).transpose()?;
        let kind = system.as_ref().map_or(name, |system| system.name());
        if scenario.subject == Subject::Mfs && kind != MFS {
            continue;
        }
        for (replay, run) in
            replays.iter().flat_map(|replay| (1..=options.runs).map(move |run| (replay, run)))
        {
            let cell = Cell {
                scenario: scenario.name.into(),
                trace: replay.and_then(Path::file_name).map(|name| name.display().to_string()),
                link: link.into(),
                system: name.into(),
                run,
                shrink: if scenario.shrinks { options.shrink } else { 1 },
            };
            let Planned { cell, load, limit, .. } = Planned::new(cell, shape);
            cells.push(Planned {
                cell,
                system: system.clone(),
                replay: replay.map(PathBuf::from),
                load: load.filter(|_| !scenario.alone.contains(&kind)),
                // Only its owner knows how long a trace may take.
                limit: replay.map_or(limit, |_| LONGEST_TIME),
            });
        }
    }
    Ok(cells)
}

pub(crate) fn check_cell(link: &str) -> Cell {
    let (scenario, system) = (scenario::CHECK.into(), Subject::Link.name().into());
    Cell { scenario, trace: None, link: link.into(), system, run: 1, shrink: 1 }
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
    use std::collections::BTreeSet;

    use clap::Parser;

    use super::*;
    use crate::metric::Outcome;
    use crate::results::Record;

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
        let plan = Plan::new(&options(
            "run bulk-up untar revalidate --system mfs --system sshfs --system mfs",
        ))
        .unwrap();
        let alone = plan.cells.iter().filter(|planned| planned.load.is_none());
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
    fn each_command_runs_its_own_page_and_a_trace_runs_alone() {
        let scenarios = |options: &Options| {
            BTreeSet::from_iter(
                chosen_scenarios(options).unwrap().iter().map(|scenario| scenario.name),
            )
        };
        let benchmarks = scenarios(&options("run"));
        let mut paper = options("paper");
        paper.page = Page::Paper;
        assert!(benchmarks.contains("seek") && !benchmarks.contains(REPLAY));
        assert!(scenarios(&paper).intersection(&benchmarks).eq(&["modal", "modeless"]));
        assert_eq!(scenarios(&options("run --replay work.csv")), [REPLAY].into());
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
