//! What MFS has to reach, as the median of a scenario's runs.

use self::Bound::{AtLeast, AtMost, OfBestPeer};
use crate::metric::Metric::{self, *};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Bound {
    AtMost(f64),
    AtLeast(f64),
    /// At most this share of the lowest figure among the peers.
    OfBestPeer(f64),
}

/// A scenario, its links, and the bounds that hold on each of them.
type Targets = (&'static str, &'static [&'static str], &'static [(Metric, Bound)]);

const TARGETS: &[Targets] = &[
    ("busy-open", &["cafe"], &[(P95OverFloor, AtMost(1.5)), (UplinkUsed, AtLeast(0.9))]),
    ("busy-open", &["weak"], &[(P95OverFloor, AtMost(1.5)), (UplinkUsed, AtLeast(0.8))]),
    ("busy-open", &["walk"], &[(P95Ms, AtMost(200.0)), (UplinkUsed, AtLeast(0.8))]),
    (
        "busy-open",
        &["wifi-cafe", "wifi-office", "lte"],
        &[(P95Ms, OfBestPeer(0.5)), (UplinkUsed, AtLeast(0.75))],
    ),
    (
        "busy-open",
        &["cafe,buffer=16KB", "cafe,jitter=10ms"],
        &[(P95OverFloor, AtMost(2.0)), (UplinkUsed, AtLeast(0.75))],
    ),
    ("bystander", &["cafe"], &[(MedianRiseMs, AtMost(15.0)), (P95RiseMs, AtMost(25.0))]),
    ("read-write", &["cafe-shared"], &[(OverFloor, AtMost(1.35))]),
    ("read-write", &["cafe"], &[(OverFloor, AtMost(1.25)), (UplinkUsed, AtLeast(0.6))]),
    ("bulk-down", &["home"], &[(LineRate, AtLeast(0.88))]),
    ("bulk-down", &["lossy"], &[(LineRate, AtLeast(0.85))]),
    ("bulk-up", &["home"], &[(LineRate, AtLeast(0.88))]),
    ("bulk-up", &["lossy"], &[(LineRate, AtLeast(0.85))]),
    ("beside-tcp-down", &["cafe"], &[(LinkShare, AtLeast(0.3))]),
    ("beside-tcp-up", &["cafe"], &[(LinkShare, AtLeast(0.1))]),
    ("two-clients-down", &["cafe"], &[(SmallerShare, AtLeast(0.35))]),
    ("two-clients-up", &["cafe"], &[(SmallerShare, AtLeast(0.35))]),
    ("untar", &["cafe"], &[(PromptSeconds, AtMost(0.5)), (OnServerSeconds, AtMost(2.5))]),
];

pub(crate) fn of(scenario: &str, link: &str) -> &'static [(Metric, Bound)] {
    let targets =
        TARGETS.iter().find(|(name, links, _)| *name == scenario && links.contains(&link));
    targets.map_or(&[], |(_, _, bounds)| bounds)
}

impl Bound {
    pub(crate) fn describe(self, metric: Metric) -> String {
        match self {
            AtMost(limit) => format!("≤ {}", metric.format(limit)),
            AtLeast(limit) => format!("≥ {}", metric.format(limit)),
            OfBestPeer(share) => format!("≤ {share} × best peer"),
        }
    }

    /// `None` if that takes a peer's figure and there is none.
    pub(crate) fn is_met(self, value: f64, peers: &[f64]) -> Option<bool> {
        Some(match self {
            AtMost(limit) => value <= limit,
            AtLeast(limit) => value >= limit,
            OfBestPeer(share) => value <= share * peers.iter().copied().reduce(f64::min)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_run_measures_every_target() {
        for (name, links, _) in TARGETS {
            let scenario = crate::scenario::find(name).unwrap();
            assert!(links.iter().all(|link| scenario.links.contains(link)), "{name} on {links:?}");
        }
    }
}
