//! What scenarios measure.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// With more late packets than this, the lab's own delays show in a 95th percentile.
const MOST_LATE_SHARE: f64 = 0.05;
/// On a busier machine than this, programs wait for a processor as well as for the link.
const MOST_BUSY_SHARE: f64 = 0.85;

/// In the order that tables show them. A share is stored as a fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Metric {
    MedianMs,
    P95Ms,
    P95OverFloor,
    MedianRiseMs,
    P95RiseMs,
    PromptSeconds,
    OnServerSeconds,
    Seconds,
    OverFloor,
    LineRate,
    LinkShare,
    SmallerShare,
    RoundTripMs,
    UplinkUsed,
    DownlinkUsed,
    DeliveredMb,
}

#[derive(Clone, Copy)]
enum Unit {
    Milliseconds,
    Seconds,
    Times,
    Share,
    Megabytes,
}

impl Metric {
    fn definition(self) -> (&'static str, Unit) {
        match self {
            Self::MedianMs => ("median", Unit::Milliseconds),
            Self::P95Ms => ("p95", Unit::Milliseconds),
            Self::P95OverFloor => ("p95 over the floor", Unit::Times),
            Self::MedianRiseMs => ("ping's rise, median", Unit::Milliseconds),
            Self::P95RiseMs => ("ping's rise, p95", Unit::Milliseconds),
            Self::PromptSeconds => ("prompt back", Unit::Seconds),
            Self::OnServerSeconds => ("on the server", Unit::Seconds),
            Self::Seconds => ("time", Unit::Seconds),
            Self::OverFloor => ("over the floor", Unit::Times),
            Self::LineRate => ("of line rate", Unit::Share),
            Self::LinkShare => ("share of the link", Unit::Share),
            Self::SmallerShare => ("smaller share", Unit::Share),
            Self::RoundTripMs => ("round trip", Unit::Milliseconds),
            Self::UplinkUsed => ("uplink used", Unit::Share),
            Self::DownlinkUsed => ("downlink used", Unit::Share),
            Self::DeliveredMb => ("delivered", Unit::Megabytes),
        }
    }

    pub(crate) fn label(self) -> &'static str {
        self.definition().0
    }

    pub(crate) fn format(self, value: f64) -> String {
        let three_digits = [100.0, 10.0].iter().filter(|limit| value.abs() < **limit).count();
        match self.definition().1 {
            Unit::Milliseconds => format!("{value:.*} ms", three_digits.min(1)),
            Unit::Seconds => format!("{value:.three_digits$} s"),
            Unit::Times => format!("{value:.three_digits$}×"),
            Unit::Share => format!("{:.1}%", value * 100.0),
            Unit::Megabytes => format!("{value:.three_digits$} MB"),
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
    /// A figure that is not a number, such as a share of no capacity, is left out.
    pub(crate) fn with(mut self, metric: Metric, value: f64) -> Self {
        if value.is_finite() {
            self.metrics.insert(metric, value);
        }
        self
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
