//! Figures that take several cells to work out.

use super::Evaluation;
use crate::metric::Metric;
use crate::scenario::configuration::ASYNC_UNIFORM;
use crate::scenario::{CALL_PHASES, PREFETCH_WORKLOADS, RATES, call_series};
use crate::system::{MFS, PREFETCH_OFF};

impl Evaluation<'_> {
    pub(super) fn ratio(
        &self,
        name: &str,
        link: &str,
        systems: [&str; 2],
        metric: Metric,
    ) -> Option<f64> {
        let [first, second] = systems.map(|system| self.figure(name, link, system, metric));
        Some(first? / second?)
    }

    /// The share of the first system's figure that the second saves.
    pub(super) fn cut(
        &self,
        name: &str,
        link: &str,
        systems: [&str; 2],
        metric: Metric,
    ) -> Option<f64> {
        Some(1.0 - self.ratio(name, link, systems, metric)?.recip())
    }
}

pub(super) fn read_time_cut(all: &Evaluation, name: &str, link: &str) -> Option<f64> {
    all.cut(name, link, [ASYNC_UNIFORM, MFS], Metric::LastReadSeconds)
}

pub(super) fn speedups(all: &Evaluation, link: &str) -> impl Iterator<Item = Option<f64>> {
    let speedup = |name| all.ratio(name, link, [PREFETCH_OFF, MFS], Metric::Seconds);
    PREFETCH_WORKLOADS.map(|(name, _)| speedup(name)).into_iter()
}

pub(super) fn foreground_call_time(all: &Evaluation, system: &str) -> Option<f64> {
    let case = all.case("falling", "falling")?;
    let series =
        ["validate", "fetch"].map(|kind| CALL_PHASES.map(|phase| call_series(kind, phase)));
    let points = series.iter().flatten().flat_map(|name| case.series(system, name));
    points.map(|(_, seconds)| *seconds).reduce(|sum, seconds| sum + seconds)
}

pub(super) fn total(all: &Evaluation, writer: &str, metric: Metric) -> Option<f64> {
    RATES.iter().map(|link| all.figure("collaboration", link, writer, metric)).sum()
}

pub(super) fn over_the_lowest(all: &Evaluation, others: &[&str], metric: Metric) -> Option<f64> {
    let lowest = fold(others.iter().map(|writer| total(all, writer, metric)), f64::min)?;
    Some(total(all, MFS, metric)? / lowest)
}

/// `None` if any value is.
pub(super) fn fold(
    values: impl IntoIterator<Item = Option<f64>>,
    pick: fn(f64, f64) -> f64,
) -> Option<f64> {
    values.into_iter().collect::<Option<Vec<_>>>()?.into_iter().reduce(pick)
}
