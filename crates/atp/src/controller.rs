//! Decides how much may be in flight. No I/O, no clock.
//!
//! Each sample says how fast the path delivered and how much of the round trip was queueing. The
//! window moves towards what would fill the path at that rate, plus a few milliseconds of queue.
//! On a link with room to spare those milliseconds are growth; on a full one they are the queue.

use std::time::Duration;

use tokio::time::Instant;

use crate::estimator::Sample;

/// A full packet, near enough for every rule here.
const PACKET_BYTES: f64 = 1450.0;
/// QUIC's usual first flight.
const INITIAL_WINDOW: f64 = 10.0 * PACKET_BYTES;
/// Two packets are acknowledged at once; one would wait for the peer's delayed ACK.
const MIN_WINDOW: f64 = 2.0 * PACKET_BYTES;
/// 100 MB/s over 160 ms.
const MAX_WINDOW: f64 = (16 << 20) as f64;
/// Until it is measured.
pub(crate) const INITIAL_RTT: Duration = Duration::from_millis(100);

/// The queue to keep: enough to feed the link while a timer or a thread is late.
const TARGET_QUEUE: Duration = Duration::from_millis(3);
/// On a long path it is this share of the round trip instead, or the window would grow too slowly.
const TARGET_SHARE_OF_RTT: f64 = 0.06;
/// And these bytes besides. Being the same for a fast sender and a slow one, they are what makes
/// senders on one link converge to equal shares.
const TARGET_BYTES: f64 = 2.5 * PACKET_BYTES;
/// Jitter looks like a queue of about this many times its mean step, which is tolerated.
const JITTER_TOLERANCE: f64 = 2.5;
/// This much comes from timers alone, and `TARGET_QUEUE` covers it.
const TIMER_JITTER: Duration = Duration::from_micros(500);
const MAX_TOLERATED_JITTER: Duration = Duration::from_millis(60);
/// How far the window moves to its goal on one sample, of about eight each round trip.
const SMOOTHING: f64 = 0.2;

/// Growth in a round trip when the queue has been empty for one, two, or more of them.
const GROWTH: [f64; 3] = [1.0, 1.25, 1.5];
/// The same before a queue has ever been met.
const STARTUP_GROWTH: f64 = 2.0;

/// Below this, loss is the radio's and is ignored. Above it the window's surplus shrinks, and at
/// `OVERLOAD_LOSS` it is gone, so that the window falls by what is lost each round trip.
const RANDOM_LOSS: f64 = 0.04;
const OVERLOAD_LOSS: f64 = 0.15;

/// A foreign queue longer than this belongs to a sender that only loss will stop.
const RIVAL_QUEUE: Duration = Duration::from_millis(20);
/// Against one, the window changes by no more than these factors in a round trip.
const RIVAL_BACKOFF: f64 = 0.8;
const RIVAL_GROWTH: f64 = 2.5;
/// A yielding sender backs off at this queue, which is under what any other sender keeps.
const YIELD_QUEUE: Duration = Duration::from_micros(2500);
/// By this much each round trip.
const YIELD_BACKOFF: f64 = 0.7;

/// Pacing runs a little ahead of the window, so that the window is what limits.
const PACING_GAIN: f64 = 1.25;

/// How hard to press for the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stance {
    /// A person waits: take up to half from a rival.
    Firm,
    /// Nobody waits: take a quarter.
    Modest,
    /// Something more urgent may be using the same medium: take only what builds no queue.
    Yielding,
}

#[derive(Debug)]
pub(crate) struct Controller {
    window: f64,
    rtt: Option<Duration>,
    capacity: Option<f64>,
    starting: bool,
    /// Since when stamps have found the queue empty.
    empty_since: Option<Instant>,
}

impl Controller {
    pub(crate) fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            rtt: None,
            capacity: None,
            starting: true,
            empty_since: None,
        }
    }

    pub(crate) fn window(&self) -> u64 {
        self.window as u64
    }

    pub(crate) fn rtt(&self) -> Duration {
        self.rtt.unwrap_or(INITIAL_RTT)
    }

    /// In bytes a second.
    pub(crate) fn pacing_rate(&self) -> f64 {
        PACING_GAIN * self.window / self.rtt().as_secs_f64()
    }

    /// In bytes a second.
    pub(crate) fn capacity(&self) -> f64 {
        // A first round trip on a short path says little: even a slow link may have one.
        self.capacity.unwrap_or(self.window / self.rtt().max(INITIAL_RTT / 4).as_secs_f64())
    }

    /// `foreign_queue` is `None` while it is being measured, and the window then stays.
    pub(crate) fn handle_sample(
        &mut self,
        sample: &Sample,
        foreign_queue: Option<Duration>,
        stance: Stance,
    ) {
        self.rtt = Some(match self.rtt {
            // A long queue that has gone must not go on slowing the pace.
            Some(rtt) => ((rtt * 7 + sample.rtt) / 8).min(sample.rtt * 3 / 2),
            None => sample.rtt,
        });
        let Some(foreign_queue) = foreign_queue else { return };

        // Delay moves in steps of a packet and of a timer's tick even on a steady link.
        let jitter = sample.jitter.saturating_sub(TIMER_JITTER.max(self.packet_time() * 2 / 3));
        let tolerance = jitter.mul_f64(JITTER_TOLERANCE).min(MAX_TOLERATED_JITTER);
        let goal = match stance {
            Stance::Yielding => self.goal_yielding(sample, tolerance),
            _ if foreign_queue > RIVAL_QUEUE + tolerance => {
                goal_against_rival(sample, foreign_queue, stance)
                    .max(self.goal_alone(sample, tolerance))
            }
            _ => self.goal_alone(sample, tolerance),
        };
        // A sender that had little to send has learnt only that the path can carry that much,
        // unless even so little has piled up.
        let own_queue = sample.queue.saturating_sub(foreign_queue + (TARGET_QUEUE + tolerance) * 2);
        let path_limited = sample.saturated || bytes(sample.rate, own_queue) > 2.0 * TARGET_BYTES;
        if path_limited || goal > self.window {
            // A goal far off is news, not noise.
            let is_far = goal > self.window * 1.5 || goal < self.window / 2.0;
            self.window += (goal - self.window) * if is_far { 2.0 * SMOOTHING } else { SMOOTHING };
            self.window = self.window.clamp(MIN_WINDOW, MAX_WINDOW);
        }
        if (path_limited && stance != Stance::Yielding) || sample.rate > self.capacity() {
            self.capacity = Some(self.capacity() + (sample.rate - self.capacity()) / 8.0);
        }
    }

    fn packet_time(&self) -> Duration {
        Duration::from_secs_f64(PACKET_BYTES / self.capacity().max(PACKET_BYTES))
    }

    fn goal_alone(&mut self, sample: &Sample, tolerance: Duration) -> f64 {
        let path = sample.rtt.saturating_sub(sample.queue);
        let target = TARGET_QUEUE.max(path.mul_f64(TARGET_SHARE_OF_RTT)) + tolerance;
        let surplus = bytes(sample.rate, target) + TARGET_BYTES;
        let filling = bytes(sample.rate, path);

        let empty =
            bytes(sample.rate, sample.queue) < surplus / 2.0 && sample.loss < RANDOM_LOSS * 2.0;
        if sample.saturated {
            self.starting &= empty;
            self.empty_since = empty.then(|| self.empty_since.unwrap_or(sample.sent));
        }
        let growth = match self.empty_since {
            _ if self.starting && empty => STARTUP_GROWTH,
            Some(since) if sample.saturated => {
                let rounds = (sample.sent - since).div_duration_f64(sample.rtt) as usize;
                GROWTH[rounds.min(GROWTH.len() - 1)]
            }
            _ => 1.0,
        };
        filling + (filling * (growth - 1.0) + surplus) * calm(sample)
    }

    fn goal_yielding(&mut self, sample: &Sample, tolerance: Duration) -> f64 {
        self.empty_since = None;
        let path = sample.rtt.saturating_sub(sample.queue);
        if sample.queue > YIELD_QUEUE + self.packet_time() + tolerance / 2 {
            bytes(sample.rate, path) * YIELD_BACKOFF
        } else {
            bytes(sample.rate, path + YIELD_QUEUE) + PACKET_BYTES * calm(sample)
        }
    }
}

/// A bottleneck serves each sender in proportion to its part of the queue. So to get a share
/// from a rival that fills the buffer, lengthen the round trip that it causes by a set factor.
fn goal_against_rival(sample: &Sample, foreign_queue: Duration, stance: Stance) -> f64 {
    let stretch = if stance == Stance::Firm { 1.0 } else { 0.4 };
    let without_us = sample.rtt.saturating_sub(sample.queue) + foreign_queue;
    let room = without_us.mul_f64(1.0 + stretch).div_duration_f64(sample.rtt);
    // Squared, because round trips are long here and there are few in which to get there. A full
    // buffer stops the round trip from growing, so there it is loss that sets the limit.
    let most = RIVAL_BACKOFF + (RIVAL_GROWTH - RIVAL_BACKOFF) * calm(sample).powi(2);
    bytes(sample.rate, sample.rtt) * room.powi(2).clamp(RIVAL_BACKOFF, most) + TARGET_BYTES
}

/// 1 while loss looks random, falling to 0 under overload.
fn calm(sample: &Sample) -> f64 {
    ((OVERLOAD_LOSS - sample.loss) / (OVERLOAD_LOSS - RANDOM_LOSS)).clamp(0.0, 1.0)
}

fn bytes(rate: f64, time: Duration) -> f64 {
    rate * time.as_secs_f64()
}
