//! The paper's evaluation, measured again: its claims, its figures and the tables behind them.

mod claims;
mod figures;
mod measures;

use std::collections::BTreeSet;
use std::mem::take;

use anyhow::Result;

use super::figures::{Case, systems};
use super::plots::Plot;
use super::table;
use crate::metric::Metric;
use crate::scenario::{Page, RATES};

pub(super) use self::claims::{table as claims_table, verdicts};

/// The cases of the paper's scenarios.
pub(super) struct Evaluation<'a>(Vec<&'a Case<'a>>);

impl<'a> Evaluation<'a> {
    pub(super) fn of(cases: &'a [Case<'a>]) -> Self {
        Self(cases.iter().filter(|case| case.scenario.page != Page::Benchmarks).collect())
    }

    pub(super) fn plots(&self) -> Result<Vec<Plot>> {
        figures::all(self).iter().filter_map(|figure| figure.draw().transpose()).collect()
    }

    /// For each family of scenarios, a table with a column for each link.
    pub(super) fn tables(&self) -> String {
        let mut cases = self.0.clone();
        cases.retain(|case| case.scenario.page == Page::Paper);
        let family = |case: &Case| case.scenario.name.split('-').next();
        let families = cases.chunk_by(|a, b| family(a) == family(b));
        families.map(by_link).collect()
    }

    fn family(&self, name: &str) -> impl Iterator<Item = &'a Case<'a>> {
        self.0.iter().copied().filter(move |case| case.scenario.answers_to(name))
    }

    fn case(&self, scenario: &str, link: &str) -> Option<&'a Case<'a>> {
        self.0.iter().copied().find(|case| case.scenario.name == scenario && case.link == link)
    }

    fn figure(&self, scenario: &str, link: &str, system: &str, metric: Metric) -> Option<f64> {
        self.case(scenario, link)?.figure(system, metric)
    }
}

/// What the paper's five links are called in a table or a plot.
const RATE_NAMES: [&str; RATES.len()] = ["64", "128", "256", "512", "1,024"];

fn by_link(cases: &[&Case]) -> String {
    let mut links: Vec<_> = cases.iter().map(|case| case.link).collect();
    links.sort_by_key(|link| (RATES.iter().position(|rate| rate == link), *link));
    links.dedup();
    let link_names: Vec<_> = links.iter().map(|link| link_name(link)).collect();
    let mut heading = vec!["scenario", "figure", "system"];
    heading.extend(link_names.iter().map(String::as_str));

    let mut rows = Vec::new();
    for cases in cases.chunk_by(|a, b| a.scenario.name == b.scenario.name) {
        let mut title = cases[0].title();
        for metric in BTreeSet::from_iter(cases.iter().flat_map(|case| case.metrics())) {
            let mut label = metric.label().to_owned();
            for system in systems(cases) {
                let figure = |link: &&str| {
                    let case = cases.iter().find(|case| case.link == *link);
                    case.map(|case| table::figure(case, system, metric))
                };
                let mut row = vec![take(&mut title), take(&mut label), system.into()];
                row.extend(links.iter().map(figure).map(Option::unwrap_or_default));
                rows.push(row);
            }
        }
    }
    table::layout(&heading, &rows)
}

fn link_name(link: &str) -> String {
    let rate = RATES.iter().zip(RATE_NAMES).find(|(rate, _)| **rate == link);
    rate.map_or_else(|| link.to_owned(), |(_, name)| format!("{name} KB/s"))
}
