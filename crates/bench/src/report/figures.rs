//! From records to figures: the median of each metric's runs, judged against its target.

use std::collections::BTreeSet;

use crate::metric::{Metric, median};
use crate::results::{Record, Results};
use crate::scenario::{self, Scenario};
use crate::system::{FILE_SYSTEMS, PEERS};
use crate::targets::{self, Bound, Limit};

/// All records of one scenario on one link.
pub(super) struct Case<'a> {
    pub(super) scenario: &'static Scenario,
    pub(super) link: &'a str,
    records: Vec<&'a Record>,
    /// For targets that compare scenarios.
    results: &'a Results,
}

/// In the order of the scenarios and of their own links; other links follow.
pub(super) fn cases(results: &Results) -> Vec<Case<'_>> {
    let mut cases = Vec::new();
    for scenario in scenario::ALL {
        let records = results.records().filter(|record| record.cell.scenario == scenario.name);
        let links = in_order(records.map(|record| record.cell.link.as_str()), scenario.links);
        cases.extend(links.into_iter().map(|link| Case::new(results, scenario, link)));
    }
    cases
}

pub(super) fn systems<'a>(cases: &[&Case<'a>]) -> Vec<&'a str> {
    let records = cases.iter().flat_map(|case| case.records.iter().copied());
    in_order(records.map(|record| record.cell.system.as_str()), &FILE_SYSTEMS)
}

/// Each name once: those in `order` first, and the rest by the alphabet.
fn in_order<'a>(names: impl Iterator<Item = &'a str>, order: &[&str]) -> Vec<&'a str> {
    let mut names = Vec::from_iter(BTreeSet::from_iter(names));
    names.sort_by_key(|name| order.iter().position(|known| known == name).unwrap_or(order.len()));
    names
}

impl<'a> Case<'a> {
    fn new(results: &'a Results, scenario: &'static Scenario, link: &'a str) -> Self {
        let is_ours =
            |record: &&Record| record.cell.scenario == scenario.name && record.cell.link == link;
        Self { scenario, link, records: results.records().filter(is_ours).collect(), results }
    }

    /// The scenario's name, and its size unless that is the full one.
    pub(super) fn title(&self) -> String {
        match self.shrink() {
            1 => self.scenario.name.to_owned(),
            shrink => format!("{} at 1/{shrink} size", self.scenario.name),
        }
    }

    fn shrink(&self) -> u32 {
        self.records.first().map_or(1, |record| record.cell.shrink)
    }

    /// Those measured, and those with a target even if every run failed.
    pub(super) fn metrics(&self) -> BTreeSet<Metric> {
        let outcomes = self.records.iter().flat_map(|record| &record.result);
        let targeted = targets::of(self.scenario.name, self.link).map(|(metric, _)| metric);
        outcomes.flat_map(|outcome| outcome.metrics.keys()).copied().chain(targeted).collect()
    }

    pub(super) fn runs(&self, system: &str) -> impl Iterator<Item = &'a Record> {
        self.records.iter().copied().filter(move |record| record.cell.system == system)
    }

    pub(super) fn has_failed(&self, system: &str) -> bool {
        self.runs(system).any(|record| record.result.is_err())
    }

    pub(super) fn figure(&self, system: &str, metric: Metric) -> Option<f64> {
        let outcomes = self.runs(system).flat_map(|record| &record.result);
        let runs = outcomes.filter_map(|outcome| outcome.metrics.get(&metric).copied());
        match metric {
            // A fault in one run of three must show.
            Metric::StaleReads | Metric::LostSaves => runs.reduce(f64::max),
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
        let (bound, judged) = (self.target(metric)?, self.scenario.systems[0]);
        self.runs(judged).next()?;
        match self.figure(judged, metric) {
            Some(figure) if !self.has_failed(judged) => {
                Some(bound.is_met(figure, self.resolve(bound.limit(), judged, metric)?))
            }
            _ => Some(false),
        }
    }

    fn resolve(&self, limit: Limit, judged: &str, metric: Metric) -> Option<f64> {
        let lowest = |systems: &[&str]| {
            systems.iter().filter_map(|system| self.figure(system, metric)).reduce(f64::min)
        };
        Some(match limit {
            Limit::Fixed(limit) => limit,
            Limit::OfBestPeer(factor) => factor * lowest(&PEERS)?,
            Limit::OfScenario(factor, name) => {
                let other = Self::new(self.results, scenario::find(name)?, self.link);
                factor * other.figure(judged, metric).filter(|_| other.shrink() == self.shrink())?
            }
        })
    }
}
