//! From records to figures: the median of each metric's runs, judged against its target.

use std::collections::BTreeSet;

use crate::metric::{Metric, median};
use crate::results::{Record, Results};
use crate::scenario::{self, Scenario};
use crate::system::FILE_SYSTEMS;
use crate::targets::{self, Bound};

/// The system that targets are for, with no options.
const JUDGED: &str = FILE_SYSTEMS[0];
const PEERS: &[&str] = FILE_SYSTEMS.split_at(1).1;

/// All records of one scenario on one link.
pub(super) struct Case<'a> {
    pub(super) scenario: &'static Scenario,
    pub(super) link: &'a str,
    records: Vec<&'a Record>,
}

/// In the order of the scenarios and of their own links; other links follow.
pub(super) fn cases(results: &Results) -> Vec<Case<'_>> {
    let mut cases = Vec::new();
    for scenario in scenario::ALL {
        let records = || results.records().filter(|record| record.cell.scenario == scenario.name);
        for link in in_order(records().map(|record| record.cell.link.as_str()), scenario.links) {
            let records = records().filter(|record| record.cell.link == link).collect();
            cases.push(Case { scenario, link, records });
        }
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
    /// Those measured, and those with a target even if every run failed.
    pub(super) fn metrics(&self) -> BTreeSet<Metric> {
        let outcomes = self.records.iter().flat_map(|record| &record.result);
        let targeted = targets::of(self.scenario.name, self.link).iter().map(|(metric, _)| metric);
        outcomes.flat_map(|outcome| outcome.metrics.keys()).chain(targeted).copied().collect()
    }

    pub(super) fn runs(&self, system: &str) -> impl Iterator<Item = &'a Record> {
        self.records.iter().copied().filter(move |record| record.cell.system == system)
    }

    pub(super) fn has_failed(&self, system: &str) -> bool {
        self.runs(system).any(|record| record.result.is_err())
    }

    pub(super) fn figure(&self, system: &str, metric: Metric) -> Option<f64> {
        let outcomes = self.runs(system).flat_map(|record| &record.result);
        median(&Vec::from_iter(
            outcomes.filter_map(|outcome| outcome.metrics.get(&metric).copied()),
        ))
    }

    /// From the first run that has it.
    pub(super) fn series(&self, system: &str, name: &str) -> &'a [(f64, f64)] {
        let mut outcomes = self.runs(system).flat_map(|record| &record.result);
        outcomes.find_map(|outcome| outcome.series.get(name)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn target(&self, metric: Metric) -> Option<Bound> {
        let targets = targets::of(self.scenario.name, self.link);
        targets.iter().find(|(targeted, _)| *targeted == metric).map(|(_, bound)| *bound)
    }

    fn peers(&self, metric: Metric) -> Vec<f64> {
        PEERS.iter().filter_map(|peer| self.figure(peer, metric)).collect()
    }

    /// `None` without a target, or without the runs to judge by. One failed run is a miss.
    pub(super) fn is_met(&self, metric: Metric) -> Option<bool> {
        let bound = self.target(metric)?;
        self.runs(JUDGED).next()?;
        match self.figure(JUDGED, metric) {
            Some(figure) if !self.has_failed(JUDGED) => bound.is_met(figure, &self.peers(metric)),
            _ => Some(false),
        }
    }
}
