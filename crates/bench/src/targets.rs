//! What MFS has to reach, as the median of a scenario's runs. The targets that span several of
//! the paper's experiments stand with its claims, in `report/paper/claims.rs`.

use crate::metric::Metric::{self, *};
use crate::metric::Unit;
use crate::system::PREFETCH_OFF;
use crate::units::{KB, MB};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bound {
    relation: Relation,
    limit: f64,
    /// If there is one, the limit is a multiple of its figure.
    of: Option<Other>,
}

#[derive(Clone, Copy, Debug)]
enum Relation {
    AtMost,
    AtLeast,
    Below,
}

/// Where else the same metric was measured.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Other {
    /// The one with the lowest figure.
    BestPeer,
    System(&'static str),
    Scenario(&'static str),
}

pub(crate) const fn at_most(limit: f64) -> Bound {
    Bound { relation: Relation::AtMost, limit, of: None }
}

pub(crate) const fn at_least(limit: f64) -> Bound {
    Bound { relation: Relation::AtLeast, limit, of: None }
}

pub(crate) const fn below(limit: f64) -> Bound {
    Bound { relation: Relation::Below, limit, of: None }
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
        &[(P95Ms, at_most(0.5).times(Other::BestPeer)), (UplinkUsed, at_least(0.75))],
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
    (&["cold-tree"], &["cafe"], &[(OverFloor, at_most(5.0))]),
    (&["cold-list"], &["cafe"], &[(OverFloor, at_most(3.0))]),
    (
        &["cold-git", "cold-build"],
        &["cafe"],
        &[(Seconds, at_most(0.2).times(Other::System(PREFETCH_OFF)))],
    ),
    (&["cold-random"], &["cafe"], &[(UnusedOfAllowance, at_most(1.0))]),
    (&["replay"], &["cafe"], &[(WaitingSeconds, at_most(1.0 / 3.0).times(Other::BestPeer))]),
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
    (&["tree-1m"], &["lan"], &[(PerFile, at_most(1.5).times(Other::Scenario("tree-100k")))]),
    (
        &["directory-100k"],
        &["lan"],
        &[(PerFile, at_most(1.5).times(Other::Scenario("directory-10k")))],
    ),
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
    const fn times(self, other: Other) -> Self {
        Self { of: Some(other), ..self }
    }

    pub(crate) fn compares_with(self, system: &str) -> bool {
        matches!(self.of, Some(Other::System(other)) if other == system)
    }

    pub(crate) fn describe(self, unit: Unit) -> String {
        let sign = match self.relation {
            Relation::AtMost => "≤",
            Relation::AtLeast => "≥",
            Relation::Below => "below",
        };
        let other = match self.of {
            None => return format!("{sign} {}", unit.format(self.limit)),
            Some(Other::BestPeer) => "best peer",
            Some(Other::System(name) | Other::Scenario(name)) => name,
        };
        format!("{sign} {} × {other}", (self.limit * 100.0).round() / 100.0)
    }

    /// `None` if that takes another figure and `look_up` has none.
    pub(crate) fn is_met(
        self,
        value: f64,
        look_up: impl FnOnce(Other) -> Option<f64>,
    ) -> Option<bool> {
        let limit = self.limit * self.of.map_or(Some(1.0), look_up)?;
        Some(match self.relation {
            Relation::AtMost => value <= limit,
            Relation::AtLeast => value >= limit,
            Relation::Below => value < limit,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario;

    #[test]
    fn a_full_run_measures_every_target() {
        for (names, links, bounds) in TARGETS {
            let others = bounds.iter().filter_map(|(_, bound)| match bound.of {
                Some(Other::Scenario(name)) => Some(name),
                _ => None,
            });
            for name in names.iter().copied().chain(others) {
                let has = |link| scenario::find(name).unwrap().links.contains(link);
                assert!(links.iter().all(has), "{name} on {links:?}");
            }
        }
    }
}
