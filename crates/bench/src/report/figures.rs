//! From records to figures: the median of each metric's runs, judged against its target.

use std::collections::BTreeSet;

use crate::metric::{Metric, median};
use crate::results::{Record, Results};
use crate::scenario::{self, Page, Scenario};
use crate::system::{FILE_SYSTEMS, PEERS};
use crate::targets::{self, Bound, Other};

/// All records of one scenario on one link.
pub(super) struct Case<'a> {
    pub(super) scenario: &'static Scenario,
    /// The name of the trace that it replays, if it is a user's.
    trace: Option<&'a str>,
    pub(super) link: &'a str,
    pub(super) records: Vec<&'a Record>,
    /// For targets that compare scenarios.
    results: &'a Results,
}

/// In the order of the scenarios and of their own links; other links follow.
pub(super) fn cases(results: &Results) -> Vec<Case<'_>> {
    let mut cases = Vec::new();
    for scenario in scenario::ALL {
        let cells = results.records().map(|record| &record.cell);
        let cells: Vec<_> = cells.filter(|cell| cell.scenario == scenario.name).collect();
        let links = in_order(cells.iter().map(|cell| cell.link.as_str()), scenario.links);
        for trace in BTreeSet::from_iter(cells.iter().map(|cell| cell.trace.as_deref())) {
            cases.extend(links.iter().map(|link| Case::new(results, scenario, trace, link)));
        }
    }
    cases.retain(|case| !case.records.is_empty());
    cases
}

pub(super) fn systems<'a>(cases: &[&Case<'a>]) -> Vec<&'a str> {
    let records = cases.iter().flat_map(|case| case.records.iter().copied());
    let order = match cases.first() {
        Some(case) if case.scenario.page == Page::Paper => case.scenario.systems,
        _ => &FILE_SYSTEMS,
    };
    in_order(records.map(|record| record.cell.system.as_str()), order)
}

/// Each name once: those in `order` first, and the rest by the alphabet.
fn in_order<'a>(names: impl Iterator<Item = &'a str>, order: &[&str]) -> Vec<&'a str> {
    let mut names = Vec::from_iter(BTreeSet::from_iter(names));
    names.sort_by_key(|name| order.iter().position(|known| known == name).unwrap_or(order.len()));
    names
}

impl<'a> Case<'a> {
    fn new(
        results: &'a Results,
        scenario: &'static Scenario,
        trace: Option<&'a str>,
        link: &'a str,
    ) -> Self {
        let is_ours = |Record { cell, .. }: &&Record| {
            cell.scenario == scenario.name && cell.trace.as_deref() == trace && cell.link == link
        };
        Self {
            scenario,
            trace,
            link,
            records: results.records().filter(is_ours).collect(),
            results,
        }
    }

    /// The scenario's name, its trace, and its size unless that is the full one.
    pub(super) fn title(&self) -> String {
        let mut words = vec![self.scenario.name.to_owned()];
        words.extend(self.trace.map(String::from));
        words.extend((self.shrink() > 1).then(|| format!("at 1/{} size", self.shrink())));
        words.join(" ")
    }

    pub(super) fn shrink(&self) -> u32 {
        self.records.first().map_or(1, |record| record.cell.shrink)
    }

    /// Those measured or with a target. There is always one, so that a failure has a row.
    pub(super) fn metrics(&self) -> BTreeSet<Metric> {
        let outcomes = self.records.iter().flat_map(|record| &record.result);
        let mut metrics =
            BTreeSet::from_iter(outcomes.flat_map(|outcome| outcome.metrics.keys()).copied());
        metrics.extend(targets::of(self.scenario.name, self.link).map(|(metric, _)| metric));
        metrics.extend(metrics.is_empty().then_some(Metric::Seconds));
        metrics
    }

    pub(super) fn runs(&self, system: &str) -> impl Iterator<Item = &'a Record> {
        self.records.iter().copied().filter(move |record| record.cell.system == system)
    }

    pub(super) fn has_failed(&self, system: &str) -> bool {
        self.runs(system).any(|record| record.result.is_err())
    }

    pub(super) fn has_any_failed(&self) -> bool {
        self.records.iter().any(|record| record.result.is_err())
    }

    pub(super) fn figure(&self, system: &str, metric: Metric) -> Option<f64> {
        let outcomes = self.runs(system).flat_map(|record| &record.result);
        let runs = outcomes.filter_map(|outcome| outcome.metrics.get(&metric).copied());
        match metric {
            // A fault in one run of three must show.
            Metric::StaleReads | Metric::LostSaves if self.target(metric).is_some() => {
                runs.reduce(f64::max)
            }
            _ => median(&Vec::from_iter(runs)),
        }
    }

    /// From the first run that has it.
    pub(super) fn series(&self, system: &str, name: &str) -> &'a [(f64, f64)] {
        let mut outcomes = self.runs(system).flat_map(|record| &record.result);
        outcomes.find_map(|outcome| outcome.series.get(name)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn target(&self, metric: Metric) -> Option<Bound> {
        let mut targets = targets::of(self.scenario.name, self.link);
        targets.find(|(targeted, _)| *targeted == metric).map(|(_, bound)| bound)
    }

    /// `None` without a target, or without the runs to judge by. One failed run is a miss.
    pub(super) fn is_met(&self, metric: Metric) -> Option<bool> {
        let bound = self.target(metric)?;
        let is_judged = |system: &&&str| {
            !PEERS.contains(system)
                && !bound.compares_with(system)
                && self.runs(system).next().is_some()
        };
        let verdicts = self.scenario.systems.iter().filter(is_judged).map(|system| {
            match self.figure(system, metric).filter(|_| !self.has_failed(system)) {
                Some(figure) => bound.is_met(figure, |other| self.look_up(other, system, metric)),
                None => Some(false),
            }
        });
        verdicts.flatten().min()
    }

    fn look_up(&self, other: Other, judged: &str, metric: Metric) -> Option<f64> {
        match other {
            Other::BestPeer => {
                PEERS.iter().filter_map(|peer| self.figure(peer, metric)).reduce(f64::min)
            }
            Other::System(system) => self.figure(system, metric),
            Other::Scenario(name) => {
                let other = Self::new(self.results, scenario::find(name)?, self.trace, self.link);
                other.figure(judged, metric).filter(|_| other.shrink() == self.shrink())
            }
        }
    }
}
