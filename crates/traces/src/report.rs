//! What a replay measured.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Enough errors to see what went wrong. The rest are only counted.
const ERRORS_KEPT: usize = 20;

/// The outcome of a replay.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Seconds from the start until the last call returned.
    pub total_s: f64,
    /// Seconds from the start until the last read returned.
    pub last_read_s: f64,
    /// Seconds spent in file calls, summed over all processes.
    pub waiting_s: f64,
    /// Reads that gave the right bytes.
    pub reads: u64,
    /// Writes that succeeded.
    pub writes: u64,
    /// The bytes of those reads.
    pub bytes_read: u64,
    /// The bytes of those writes.
    pub bytes_written: u64,
    /// How long the calls took, failed ones too, by operation: `open`, `read`, `write` and so on.
    pub operations: BTreeMap<String, Latency>,
    /// Calls that failed or gave a wrong answer.
    pub errors: u64,
    /// The first few of them, in words.
    pub first_errors: Vec<String>,
}

/// How long the calls of one operation took.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    /// The number of calls.
    pub count: u64,
    /// Their sum, in seconds.
    pub total_s: f64,
    /// The mean, in milliseconds.
    pub mean_ms: f64,
    /// The median.
    pub p50_ms: f64,
    /// The 95th percentile.
    pub p95_ms: f64,
    /// The 99th percentile.
    pub p99_ms: f64,
    /// The slowest.
    pub max_ms: f64,
}

/// What a call that succeeded has moved.
#[derive(Clone, Copy)]
pub(crate) enum Moved {
    Nothing,
    Read(u64),
    Written(u64),
}

/// Gathers a [`Report`] in constant memory.
pub(crate) struct Recorder {
    start: Instant,
    report: Report,
    timings: BTreeMap<&'static str, Timings>,
}

impl Recorder {
    pub(crate) fn new(start: Instant) -> Self {
        Self { start, report: Report::default(), timings: BTreeMap::new() }
    }

    /// Counts a call that has just returned.
    pub(crate) fn record(
        &mut self,
        operation: &'static str,
        took: Duration,
        outcome: Result<Moved, String>,
    ) {
        self.timings.entry(operation).or_insert_with(Timings::new).add(took);
        let report = &mut self.report;
        report.total_s = self.start.elapsed().as_secs_f64();
        report.waiting_s += took.as_secs_f64();
        match outcome {
            Ok(Moved::Nothing) => {}
            Ok(Moved::Read(bytes)) => {
                report.reads += 1;
                report.bytes_read += bytes;
                report.last_read_s = report.total_s;
            }
            Ok(Moved::Written(bytes)) => {
                report.writes += 1;
                report.bytes_written += bytes;
            }
            Err(error) => {
                report.errors += 1;
                if report.first_errors.len() < ERRORS_KEPT {
                    report.first_errors.push(error);
                }
            }
        }
    }

    pub(crate) fn finish(self) -> Report {
        let latencies = self.timings.iter().map(|(name, each)| (name.to_string(), each.latency()));
        Report { operations: latencies.collect(), ..self.report }
    }
}

struct Timings {
    nanoseconds: Histogram<u64>,
    total: Duration,
}

impl Timings {
    fn new() -> Self {
        let nanoseconds = Histogram::new_with_max(u64::MAX, 3).expect("these bounds are valid");
        Self { nanoseconds, total: Duration::ZERO }
    }

    fn add(&mut self, took: Duration) {
        self.nanoseconds.saturating_record(took.as_nanos() as u64);
        self.total += took;
    }

    fn latency(&self) -> Latency {
        let quantile_ms = |quantile| self.nanoseconds.value_at_quantile(quantile) as f64 / 1e6;
        let (count, total_s) = (self.nanoseconds.len(), self.total.as_secs_f64());
        Latency {
            count,
            total_s,
            mean_ms: total_s * 1e3 / count as f64,
            p50_ms: quantile_ms(0.5),
            p95_ms: quantile_ms(0.95),
            p99_ms: quantile_ms(0.99),
            max_ms: quantile_ms(1.0),
        }
    }
}
