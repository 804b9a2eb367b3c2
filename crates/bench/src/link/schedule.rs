//! A link's rate over time.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::units::KB;

/// A link that carries nothing for this long is out. Cellular links pause for less all the time.
const SHORTEST_OUTAGE: Duration = Duration::from_millis(250);
/// Less than this is a rounding error, which must not hold a packet back for a whole outage.
const ROUNDING_BYTES: f64 = 0.5;

/// Rates that follow one another, and start again after the last.
#[derive(Clone, Debug)]
pub(crate) struct Schedule {
    /// The running total at the end of each step, after a first point of zeros.
    points: Vec<Point>,
    /// The last point.
    lap: Point,
    /// How far into the steps time zero is.
    offset: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
struct Point {
    seconds: f64,
    bytes: f64,
}

impl Schedule {
    /// From steps of a length and a rate in bytes a second.
    pub(crate) fn new(steps: impl IntoIterator<Item = (Duration, f64)>) -> Result<Self> {
        let mut lap = Point::default();
        let mut points = vec![lap];
        for (length, rate) in steps.into_iter().filter(|(length, _)| !length.is_zero()) {
            lap.seconds += length.as_secs_f64();
            lap.bytes += length.as_secs_f64() * rate;
            points.push(lap);
        }
        ensure!(
            lap.bytes / lap.seconds >= KB as f64,
            "the mean rate must be at least 1KB a second"
        );
        Ok(Self { points, lap, offset: Duration::ZERO })
    }

    pub(crate) fn steady(rate: u64) -> Result<Self> {
        Self::new([(Duration::from_secs(1), rate as f64)])
    }

    pub(crate) fn starting_at(self, offset: Duration) -> Self {
        Self { offset, ..self }
    }

    pub(crate) fn is_steady(&self) -> bool {
        self.points.len() == 2
    }

    /// In bytes a second.
    pub(crate) fn mean_rate(&self) -> f64 {
        self.lap.bytes / self.lap.seconds
    }

    /// How long `bytes` take at the mean rate.
    pub(crate) fn time_for(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.mean_rate())
    }

    /// The bytes that the link can carry between two times.
    pub(crate) fn capacity(&self, from: Duration, to: Duration) -> f64 {
        self.total_at(to) - self.total_at(from)
    }

    /// When the last of `bytes` has been sent, if the first goes at `start`.
    pub(crate) fn finish(&self, start: Duration, bytes: usize) -> Duration {
        let total = self.total_at(start) + bytes as f64;
        let laps = ((total - ROUNDING_BYTES) / self.lap.bytes).floor();
        let rest = total - laps * self.lap.bytes;
        let (a, b) = self.step_where(|point| point.bytes <= rest - ROUNDING_BYTES);
        let share = ((rest - a.bytes) / (b.bytes - a.bytes)).min(1.0);
        let seconds = laps * self.lap.seconds + a.seconds + share * (b.seconds - a.seconds);
        let finish = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        finish.saturating_sub(self.offset).max(start)
    }

    /// Whether any part of an outage falls between two times.
    pub(crate) fn has_outage(&self, from: Duration, to: Duration) -> bool {
        let earliest = from.saturating_sub(SHORTEST_OUTAGE);
        (1..)
            .map(|millis| earliest + Duration::from_millis(millis))
            .take_while(|start| *start < to)
            .any(|start| self.capacity(start, start + SHORTEST_OUTAGE) < ROUNDING_BYTES)
    }

    fn total_at(&self, time: Duration) -> f64 {
        let seconds = (time + self.offset).as_secs_f64();
        let laps = (seconds / self.lap.seconds).floor();
        let rest = seconds - laps * self.lap.seconds;
        let (a, b) = self.step_where(|point| point.seconds <= rest);
        let share = (rest - a.seconds) / (b.seconds - a.seconds);
        laps * self.lap.bytes + a.bytes + share * (b.bytes - a.bytes)
    }

    /// The two ends of the step that starts at the last point which `is_before`.
    fn step_where(&self, is_before: impl Fn(&Point) -> bool) -> (Point, Point) {
        let end = self.points.partition_point(is_before).clamp(1, self.points.len() - 1);
        (self.points[end - 1], self.points[end])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// A second at 8,000 bytes a second, one at 4,000, and one of outage.
    fn fading() -> Schedule {
        Schedule::new([(ms(1000), 8000.0), (ms(1000), 4000.0), (ms(1000), 0.0)]).unwrap()
    }

    #[test]
    fn capacity_follows_the_steps_and_repeats() {
        assert_eq!(fading().capacity(ms(500), ms(1500)), 6000.0);
        assert_eq!(fading().capacity(ms(2000), ms(3000)), 0.0);
        assert_eq!(fading().capacity(ms(2500), ms(6500)), 16_000.0);
        assert_eq!(fading().starting_at(ms(1000)).capacity(ms(0), ms(2000)), 4000.0);
    }

    #[test]
    fn sending_waits_out_an_outage() {
        assert_eq!(fading().finish(ms(0), 4000), ms(500));
        assert_eq!(fading().finish(ms(0), 12_000), ms(2000));
        assert_eq!(fading().finish(ms(1750), 3000), ms(3250));
        assert_eq!(fading().starting_at(ms(2000)).finish(ms(0), 2000), ms(1250));
    }

    #[test]
    fn only_a_long_pause_is_an_outage() {
        assert!(fading().has_outage(ms(1900), ms(2010)));
        assert!(fading().has_outage(ms(2990), ms(3100)));
        assert!(!fading().has_outage(ms(0), ms(1990)));
        assert!(!fading().has_outage(ms(3010), ms(4000)));
        let stutter = Schedule::new([(ms(100), 1e6), (ms(200), 0.0)]).unwrap();
        assert!(!stutter.has_outage(ms(0), ms(2000)));
    }

    #[test]
    fn a_link_that_never_carries_anything_is_refused() {
        assert!(Schedule::new([]).is_err());
        assert!(Schedule::steady(0).is_err());
    }
}
