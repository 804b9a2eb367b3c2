//! What scenarios measure.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{KB, MB};

/// With more late packets than this, the lab's own delays show in a 95th percentile.
const MOST_LATE_SHARE: f64 = 0.05;
/// On a busier machine than this, programs wait for a processor as well as for the link.
const MOST_BUSY_SHARE: f64 = 0.85;

/// Defines each metric with its label and unit.
macro_rules! metrics {
    ($($name:ident: $label:literal in $unit:ident,)*) => {
        /// In the order that tables show them. A share is stored as a fraction.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub(crate) enum Metric {
            $($name,)*
        }

        impl Metric {
            fn definition(self) -> (&'static str, Unit) {
                match self {
                    $(Self::$name => ($label, Unit::$unit),)*
                }
            }
        }
    };
}

metrics! {
    MedianMs: "median" in Milliseconds,
    P95Ms: "p95" in Milliseconds,
    P95OverFloor: "p95 over the floor" in Times,
    P95OverLone: "p95 over a lone laptop's" in Times,
    PrefetchedShare: "opens with no fetch" in Share,
    MedianRiseMs: "ping's rise, median" in Milliseconds,
    P95RiseMs: "ping's rise, p95" in Milliseconds,
    PromptSeconds: "prompt back" in Seconds,
    OnServerSeconds: "on the server" in Seconds,
    WaitingSeconds: "in file calls" in Seconds,
    LastReadSeconds: "last read" in Seconds,
    ForegroundSeconds: "foreground" in Seconds,
    BackgroundSeconds: "background" in Seconds,
    Seconds: "time" in Seconds,
    DeliveredSeconds: "all on the server" in Seconds,
    FailedCalls: "failed calls" in Count,
    OverFloor: "over the floor" in Times,
    LineRate: "of line rate" in Share,
    LinkShare: "share of the link" in Share,
    SmallerShare: "smaller share" in Share,
    RoundTripMs: "round trip" in Milliseconds,
    UplinkUsed: "uplink used" in Share,
    DownlinkUsed: "downlink used" in Share,
    DeliveredMb: "delivered" in Megabytes,
    RoundTrips: "round trips" in Number,
    WireBytes: "on the wire" in Bytes,
    UnusedBytes: "unused prefetch" in Bytes,
    UnusedOfAllowance: "unused, of the allowance" in Share,
    SaveBytes: "the save, on the wire" in Bytes,
    RefreshBytes: "the refresh, on the wire" in Bytes,
    GitStatusMs: "git status" in Milliseconds,
    GitStatusOverLocal: "git status over local" in Times,
    GrepMs: "grep -r" in Milliseconds,
    GrepOverLocal: "grep -r over local" in Times,
    WritesPerSecond: "writes a second" in Number,
    StoreSeconds: "mean store" in Seconds,
    ReadMs: "reader's mean read" in Milliseconds,
    Invalidations: "invalidations" in Count,
    Pulls: "pulls" in Count,
    InvalidationSeconds: "time on invalidations" in Seconds,
    ReadsOfSavedFiles: "reads of saved files" in Count,
    Tries: "tries" in Count,
    StaleReads: "stale reads" in Count,
    NewBytesMedian: "new bytes read, median" in Seconds,
    NewBytesWorst: "new bytes read, worst" in Seconds,
    AwakeRoundTrips: "round trips added, awake" in Number,
    AsleepDelay: "time added, asleep" in Seconds,
    LostSaves: "saves lost" in Count,
    MountSeconds: "time to mount" in Seconds,
    PerFile: "time per file" in Microseconds,
    ClientPeakBytes: "laptop's peak memory" in Bytes,
    ServerPeakBytes: "server's peak memory" in Bytes,
    ResidentBytes: "resident memory" in Bytes,
    CoreShare: "of a core" in SmallShare,
    PacketsPerMinute: "packets a minute" in Count,
}

#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Microseconds,
    Milliseconds,
    Seconds,
    Times,
    Share,
    SmallShare,
    Bytes,
    Megabytes,
    Count,
    Number,
}

impl Metric {
    pub(crate) fn label(self) -> &'static str {
        self.definition().0
    }

    pub(crate) fn unit(self) -> Unit {
        self.definition().1
    }

    pub(crate) fn format(self, value: f64) -> String {
        self.unit().format(value)
    }
}

impl Unit {
    pub(crate) fn format(self, value: f64) -> String {
        let three_digits = [100.0, 10.0].iter().filter(|limit| value.abs() < **limit).count();
        match self {
            Self::Microseconds => format!("{value:.*} µs", three_digits.min(1)),
            Self::Milliseconds => format!("{value:.*} ms", three_digits.min(1)),
            Self::Seconds => format!("{value:.three_digits$} s"),
            Self::Times => format!("{value:.three_digits$}×"),
            Self::Share => format!("{:.1}%", value * 100.0),
            Self::SmallShare => format!("{:.2}%", value * 100.0),
            Self::Bytes if value < MB as f64 => Self::Number.format(value / KB as f64) + " KB",
            Self::Bytes => Self::Megabytes.format(value / MB as f64),
            Self::Megabytes => format!("{value:.three_digits$} MB"),
            Self::Count => format!("{value:.0}"),
            Self::Number => format!("{value:.three_digits$}"),
        }
    }
}

/// What one cell measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub(crate) metrics: BTreeMap<Metric, f64>,
    /// Named points for plots, each a time in seconds and a value.
    pub(crate) series: BTreeMap<String, Vec<(f64, f64)>>,
    /// The share of packets that the lab itself made late.
    pub(crate) late_share: f64,
    /// The share of the whole machine's processor time that was not idle meanwhile.
    pub(crate) busy_share: f64,
}

impl Outcome {
    pub(crate) fn timed(time: Duration, floor: Duration) -> Self {
        Self::default()
            .with(Metric::Seconds, time.as_secs_f64())
            .with(Metric::OverFloor, time.div_duration_f64(floor))
    }

    /// A figure that is not a number, such as a share of no capacity, is left out.
    pub(crate) fn with(mut self, metric: Metric, value: f64) -> Self {
        if value.is_finite() {
            self.metrics.insert(metric, value);
        }
        self
    }

    pub(crate) fn with_some(self, metric: Metric, value: Option<f64>) -> Self {
        self.with(metric, value.unwrap_or(f64::NAN))
    }

    pub(crate) fn with_series(mut self, name: &str, points: Vec<(f64, f64)>) -> Self {
        self.series.insert(name.to_owned(), points);
        self
    }

    /// Whether the figures may tell of the machine as much as of the system under test.
    pub(crate) fn is_disturbed(&self) -> bool {
        self.late_share > MOST_LATE_SHARE || self.busy_share > MOST_BUSY_SHARE
    }

    pub(crate) fn summary(&self) -> String {
        let figure = |(metric, value): (&Metric, &f64)| {
            format!("{} {}", metric.label(), metric.format(*value))
        };
        self.metrics.iter().map(figure).collect::<Vec<_>>().join(", ")
    }
}

/// The least value that `percent` of the values do not exceed.
pub(crate) fn percentile(values: &[f64], percent: usize) -> Option<f64> {
    let rank = (values.len() * percent).div_ceil(100);
    sorted(values).get(rank.saturating_sub(1)).copied()
}

pub(crate) fn median(values: &[f64]) -> Option<f64> {
    let sorted = sorted(values);
    let upper = sorted.get(sorted.len() / 2)?;
    Some(upper.midpoint(sorted[(sorted.len() - 1) / 2]))
}

fn sorted(values: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let values: Vec<_> = (1..=40).rev().map(f64::from).collect();
        assert_eq!(percentile(&values, 95), Some(38.0));
        assert_eq!(percentile(&[3.0, 9.0, 1.0], 95), Some(9.0));
        assert_eq!(percentile(&[], 95), None);
        assert_eq!([median(&values), median(&[3.0, 9.0, 1.0])], [Some(20.5), Some(3.0)]);
        assert_eq!(median(&[]), None);
    }
}
