//! Measures a path from stamps and the peer's reports of them. No I/O, no clock.
//!
//! The peer reports when each stamp arrived, by its own clock. That less the time of sending is
//! the one-way delay plus an unknown offset, and its excess over the least seen is the queue on
//! the way there. Unlike a round-trip time, it is blind to the queue on the way back.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// Stamps awaiting a report. About eight leave each round trip, so this outlasts a long stall.
const MAX_STAMPS: usize = 256;
/// The queue is the least of this many reports, so that one late wake-up is not taken for it.
const FILTERED_REPORTS: usize = 3;
/// Jitter is averaged over about this many reports: several round trips.
const JITTER_REPORTS: u32 = 32;
/// A greater change between reports is a stall, which says nothing about the usual jitter.
const MAX_JITTER_STEP: Duration = Duration::from_millis(80);
/// Loss is averaged over about 100 packets: fewer would make 2% look like 10% now and then.
const LOSS_BYTES: f64 = 150_000.0;

/// With stamps out, this long without an ACK is a stall; or `STALL_ROUND_TRIPS`, if that is longer.
const MIN_STALL: Duration = Duration::from_millis(200);
const STALL_ROUND_TRIPS: u32 = 2;

/// What one report shows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) sent: Instant,
    pub(crate) rtt: Duration,
    /// The time that this stamp spent in queues on its way to the peer.
    pub(crate) stamp_queue: Duration,
    /// The same, filtered over the last few stamps.
    pub(crate) queue: Duration,
    /// The mean change in delay from one stamp to the next.
    pub(crate) jitter: Duration,
    /// Bytes a second delivered during the stamp's round trip.
    pub(crate) rate: f64,
    /// The recent share of bytes lost.
    pub(crate) loss: f64,
    /// Whether the path, and not the sender, limited `rate`.
    pub(crate) saturated: bool,
}

#[derive(Debug)]
struct Stamp {
    number: u16,
    sent: Instant,
    delivered_bytes: u64,
    saturated: bool,
}

#[derive(Debug)]
pub(crate) struct Estimator {
    epoch: Instant,
    stamps: VecDeque<Stamp>,
    next_number: u16,
    delivered_bytes: u64,
    delivered_at: Instant,
    /// The last sample's round trip, until a stall has been passed over.
    steady_rtt: Option<Duration>,
    loss: f64,
    /// The one-way delay with empty queues, plus the offset between the clocks.
    base_micros: Option<i64>,
    base_rtt: Duration,
    queues: VecDeque<Duration>,
    jitter: Duration,
}

impl Estimator {
    pub(crate) fn new(epoch: Instant) -> Self {
        Self {
            epoch,
            stamps: VecDeque::new(),
            next_number: 0,
            delivered_bytes: 0,
            delivered_at: epoch,
            steady_rtt: None,
            loss: 0.0,
            base_micros: None,
            base_rtt: Duration::MAX,
            queues: VecDeque::new(),
            jitter: Duration::ZERO,
        }
    }

    /// This side's clock, as its reports give it.
    pub(crate) fn clock_micros(&self, now: Instant) -> i64 {
        (now - self.epoch).as_micros() as i64
    }

    /// What the peer's clock will show when a packet sent now arrives through empty queues.
    pub(crate) fn peer_clock_micros(&self, now: Instant) -> i64 {
        self.clock_micros(now) + self.base_micros.unwrap_or(0)
    }

    /// Notes that a stamp is being sent, and gives its number.
    pub(crate) fn stamp(&mut self, now: Instant, saturated: bool) -> u16 {
        if self.stamps.len() == MAX_STAMPS {
            self.stamps.pop_front();
        }
        let number = self.next_number;
        self.next_number = number.wrapping_add(1);
        let delivered_bytes = self.delivered_bytes;
        self.stamps.push_back(Stamp { number, sent: now, delivered_bytes, saturated });
        number
    }

    pub(crate) fn handle_delivered(&mut self, now: Instant, bytes: u64) {
        // Stamps that sat through a stall would say that the link is slow just as it comes back.
        // One stall is passed over between samples, so a link that stays slow is still measured.
        let waited = self.stamps.front().map(|stamp| now - stamp.sent.max(self.delivered_at));
        let is_stall = |rtt: &mut Duration| waited > Some(MIN_STALL.max(*rtt * STALL_ROUND_TRIPS));
        if self.steady_rtt.take_if(is_stall).is_some() {
            self.stamps.clear();
        }
        self.delivered_at = now;

        self.delivered_bytes += bytes;
        self.loss *= (-(bytes as f64) / LOSS_BYTES).exp();
    }

    pub(crate) fn handle_lost(&mut self, bytes: u64) {
        self.loss = 1.0 - (1.0 - self.loss) * (-(bytes as f64) / LOSS_BYTES).exp();
    }

    /// `None` for a report that is late, repeated or invented.
    pub(crate) fn handle_report(
        &mut self,
        now: Instant,
        number: u16,
        arrived_micros: i64,
    ) -> Option<Sample> {
        let place = self.stamps.iter().position(|stamp| stamp.number == number)?;
        let stamp = self.stamps.drain(..=place).next_back()?;
        let rtt = (now - stamp.sent).max(Duration::from_micros(50));
        self.base_rtt = self.base_rtt.min(rtt);
        self.steady_rtt = Some(rtt);

        // No more can have queued one way than both ways. Holding the base to that corrects for
        // clocks that drift or jump, and bounds what a false report can claim.
        let delay = arrived_micros - self.clock_micros(stamp.sent);
        let most_queued = (rtt - self.base_rtt).as_micros() as i64;
        let base = self.base_micros.unwrap_or(delay).clamp(delay - most_queued, delay);
        self.base_micros = Some(base);
        let stamp_queue = Duration::from_micros(delay.abs_diff(base));

        if let Some(previous) = self.queues.back().filter(|_| stamp.saturated) {
            let step = previous.abs_diff(stamp_queue).min(MAX_JITTER_STEP);
            self.jitter = (self.jitter * (JITTER_REPORTS - 1) + step) / JITTER_REPORTS;
        }
        if self.queues.len() == FILTERED_REPORTS {
            self.queues.pop_front();
        }
        self.queues.push_back(stamp_queue);

        Some(Sample {
            sent: stamp.sent,
            rtt,
            stamp_queue,
            queue: self.queues.iter().copied().min()?,
            jitter: self.jitter,
            rate: (self.delivered_bytes - stamp.delivered_bytes) as f64 / rtt.as_secs_f64(),
            loss: self.loss,
            saturated: stamp.saturated,
        })
    }

    /// Starts afresh. Reports of earlier stamps are then ignored.
    pub(crate) fn forget(&mut self) {
        *self = Self { next_number: self.next_number, ..Self::new(self.epoch) };
    }

    /// Takes what seemed a queue for part of the path.
    pub(crate) fn lengthen_base(&mut self, by: Duration) {
        self.base_micros = self.base_micros.map(|base| base + by.as_micros() as i64);
        self.base_rtt = self.base_rtt.saturating_add(by);
        self.queues.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The queue seen by a stamp sent at `at`, given each way's delay and the peer's clock offset.
    fn queue(estimator: &mut Estimator, at: u64, [there, back]: [u64; 2], offset: i64) -> u128 {
        let sent = estimator.epoch + Duration::from_millis(at);
        let number = estimator.stamp(sent, true);
        let now = sent + Duration::from_millis(there + back);
        let arrived_micros = ((at + there) as i64 + offset) * 1000;
        estimator.handle_report(now, number, arrived_micros).unwrap().stamp_queue.as_millis()
    }

    #[test]
    fn only_the_queue_on_the_way_there_counts() {
        let mut estimator = Estimator::new(Instant::now());
        assert_eq!(queue(&mut estimator, 0, [20, 20], 5000), 0);
        assert_eq!(queue(&mut estimator, 100, [20, 300], 5000), 0);
        assert_eq!(queue(&mut estimator, 500, [50, 20], 5000), 30);
    }

    #[test]
    fn a_clock_that_jumps_is_not_a_queue() {
        let mut estimator = Estimator::new(Instant::now());
        for (at, offset) in [(0, 0), (100, 3_600_000), (200, 50)] {
            assert_eq!(queue(&mut estimator, at, [20, 20], offset), 0);
        }
    }

    #[test]
    fn a_report_counts_once_and_only_for_a_stamp_that_was_sent() {
        let now = Instant::now();
        let mut estimator = Estimator::new(now);
        let number = estimator.stamp(now, false);
        let counted =
            [number + 1, number, number].map(|n| estimator.handle_report(now, n, 0).is_some());
        assert_eq!(counted, [false, true, false]);
    }
}
