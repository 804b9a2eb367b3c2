//! What MFS has to reach, as the median of a scenario's runs.

use self::Bound::{AtLeast, AtMost};
use self::Limit::{Fixed, OfBestPeer, OfScenario};
use crate::metric::Metric::{self, *};
use crate::units::{KB, MB};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Bound {
    AtMost(Limit),
    AtLeast(Limit),
}

/// A figure, or a multiple of the same figure elsewhere.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Limit {
    Fixed(f64),
    /// The lowest among the peers.
    OfBestPeer(f64),
    OfScenario(f64, &'static str),
}

const fn at_most(limit: f64) -> Bound {
    AtMost(Fixed(limit))
}

const fn at_least(limit: f64) -> Bound {
    AtLeast(Fixed(limit))
}

const fn at_most_bytes(limit: u64) -> Bound {
    at_most(limit as f64)
}

/// Scenarios, their links, and the bounds that hold for each on each.
type Targets = (&'static [&'static str], &'static [&'static str], &'static [(Metric, Bound)]);

const TARGETS: &[Targets] = &[
    (&["busy-open"], &["cafe"], &[(P95OverFloor, at_most(1.5)), (UplinkUsed, at_least(0.9))]),
    (&["busy-open"], &["weak"], &[(P95OverFloor, at_most(1.5)), (UplinkUsed, at_least(0.8))]),
    (&["busy-open"], &["walk"], &[(P95Ms, at_most(200.0)), (UplinkUsed, at_least(0.8))]),
    (
        &["busy-open"],
        &["wifi-cafe", "wifi-office", "lte"],
        &[(P95Ms, AtMost(OfBestPeer(0.5))), (UplinkUsed, at_least(0.75))],
    ),
    (
        &["busy-open"],
        &["cafe,buffer=16KB", "cafe,jitter=10ms"],
        &[(P95OverFloor, at_most(2.0)), (UplinkUsed, at_least(0.75))],
    ),
    (&["bystander"], &["cafe"], &[(MedianRiseMs, at_most(15.0)), (P95RiseMs, at_most(25.0))]),
    (&["read-write"], &["cafe-shared"], &[(OverFloor, at_most(1.35))]),
    (&["read-write"], &["cafe"], &[(OverFloor, at_most(1.25)), (UplinkUsed, at_least(0.6))]),
    (&["bulk-down", "bulk-up"], &["home"], &[(LineRate, at_least(0.88))]),
    (&["bulk-down", "bulk-up"], &["lossy"], &[(LineRate, at_least(0.85))]),
    (&["bulk-down", "bulk-up"], &["lan"], &[(LineRate, at_least(0.8))]),
    (&["beside-tcp-down"], &["cafe"], &[(LinkShare, at_least(0.3))]),
    (&["beside-tcp-up"], &["cafe"], &[(LinkShare, at_least(0.1))]),
    (&["two-clients-down", "two-clients-up"], &["cafe"], &[(SmallerShare, at_least(0.35))]),
    (
        &["untar"],
        &["cafe"],
        &[
            (PromptSeconds, at_most(0.5)),
            (OnServerSeconds, at_most(2.5)),
            (OverFloor, at_most(4.0)),
        ],
    ),
    (
        &["small-edit"],
        &["cafe"],
        &[(SaveBytes, at_most_bytes(64 * KB)), (RefreshBytes, at_most_bytes(64 * KB))],
    ),
    (&["seek"], &["cafe"], &[(OverFloor, at_most(3.0))]),
    (&["warm"], &["cafe"], &[(GitStatusOverLocal, at_most(1.5)), (GrepOverLocal, at_most(2.5))]),
    (
        &["revalidate"],
        &["cafe"],
        &[(RoundTrips, at_most(2.0)), (WireBytes, at_most_bytes(10 * KB))],
    ),
    (&["handoff"], &["cafe"], &[(StaleReads, at_most(0.0)), (NewBytesWorst, at_most(0.6))]),
    (&["shared-scan"], &["cafe"], &[(AwakeRoundTrips, at_most(5.0)), (AsleepDelay, at_most(2.0))]),
    // No delay at all, give or take what two sets of saves differ by anyway.
    (&["shared-save"], &["cafe"], &[(AsleepDelay, at_most(0.05))]),
    (
        &["huge-down", "huge-up"],
        &["lan"],
        &[(ClientPeakBytes, at_most_bytes(100 * MB)), (ServerPeakBytes, at_most_bytes(100 * MB))],
    ),
    (
        &["tree-100k", "tree-1m", "directory-10k", "directory-100k"],
        &["lan"],
        &[
            (MountSeconds, at_most(1.0)),
            (ClientPeakBytes, at_most_bytes(500 * MB)),
            (ServerPeakBytes, at_most_bytes(500 * MB)),
        ],
    ),
    (&["tree-1m"], &["lan"], &[(PerFile, AtMost(OfScenario(1.5, "tree-100k")))]),
    (&["directory-100k"], &["lan"], &[(PerFile, AtMost(OfScenario(1.5, "directory-10k")))]),
    (&["crowd"], &["cafe"], &[(LostSaves, at_most(0.0)), (P95OverLone, at_most(3.0))]),
    (
        &["idle"],
        &["cafe"],
        &[
            (ResidentBytes, at_most_bytes(30 * MB)),
            (CoreShare, at_most(0.001)),
            (PacketsPerMinute, at_most(10.0)),
        ],
    ),
];

pub(crate) fn of(scenario: &str, link: &str) -> impl Iterator<Item = (Metric, Bound)> {
    let apply =
        move |(names, links, _): &&Targets| names.contains(&scenario) && links.contains(&link);
    TARGETS.iter().filter(apply).flat_map(|(_, _, bounds)| bounds.iter().copied())
}

impl Bound {
    pub(crate) fn limit(self) -> Limit {
        let (AtMost(limit) | AtLeast(limit)) = self;
        limit
    }

    pub(crate) fn describe(self, metric: Metric) -> String {
        let sign = match self {
            AtMost(_) => '≤',
            AtLeast(_) => '≥',
        };
        match self.limit() {
            Fixed(limit) => format!("{sign} {}", metric.format(limit)),
            OfBestPeer(factor) => format!("{sign} {factor} × best peer"),
            OfScenario(factor, name) => format!("{sign} {factor} × {name}"),
        }
    }

    /// `limit` is what [`Self::limit`] came to.
    pub(crate) fn is_met(self, value: f64, limit: f64) -> bool {
        match self {
            AtMost(_) => value <= limit,
            AtLeast(_) => value >= limit,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario;

    #[test]
    fn a_full_run_measures_every_target() {
        for (names, links, bounds) in TARGETS {
            let others = bounds.iter().filter_map(|(_, bound)| match bound.limit() {
                OfScenario(_, name) => Some(name),
                _ => None,
            });
            for name in names.iter().copied().chain(others) {
                let has = |link| scenario::find(name).unwrap().links.contains(link);
                assert!(links.iter().all(has), "{name} on {links:?}");
            }
        }
    }
}
