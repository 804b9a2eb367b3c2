//! Finds out whose queue it is, by pausing now and then. No I/O, no clock.
//!
//! Bulk data stops until its own bytes have left the bottleneck, while stamps go on. Whatever
//! delay the stamps still meet is not this sender's doing. If that is the same every time, the
//! path has become longer; if it moves, another sender is filling the buffer.

use std::time::Duration;

use tokio::time::Instant;

use crate::estimator::Sample;

/// Between pauses. Alone on a link, one idles it for about 10 ms: half a percent.
const INTERVAL: Duration = Duration::from_secs(2);
/// A pause behind a long queue takes a whole round trip, so it must be this many apart.
const MIN_ROUND_TRIPS_APART: u32 = 6;
/// Added to a pause, so that a stamp leaves after the queue has emptied.
const MARGIN: Duration = Duration::from_millis(6);
/// A queue that has jumped by this much, and stays for `SURGE_PATIENCE`, is looked into at once.
const SURGE: Duration = Duration::from_millis(40);
const SURGE_PATIENCE: Duration = Duration::from_millis(150);
/// This many pauses in a row must agree, to within `AGREEMENT`, that the path is longer.
const AGREEING_PAUSES: usize = 3;
const AGREEMENT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
enum Phase {
    Sending,
    Paused {
        since: Instant,
        until: Instant,
    },
    /// Sending again, with reports from the pause still to come.
    Resumed {
        since: Instant,
    },
}

#[derive(Debug)]
pub(crate) struct Drain {
    phase: Phase,
    /// Which interval of the shared clock the last sample fell in.
    beat: Option<i64>,
    last_pause: Option<Instant>,
    queue_at_last_pause: Duration,
    surge_since: Option<Instant>,
    /// The least queue seen since the last pause began.
    foreign: Duration,
    /// What the last few pauses found, newest first.
    findings: [Option<Duration>; AGREEING_PAUSES],
}

impl Drain {
    pub(crate) fn new() -> Self {
        Self {
            phase: Phase::Sending,
            beat: None,
            last_pause: None,
            queue_at_last_pause: Duration::ZERO,
            surge_since: None,
            foreign: Duration::ZERO,
            findings: [None; AGREEING_PAUSES],
        }
    }

    /// The queue that others keep, or `None` while that is being measured.
    pub(crate) fn foreign_queue(&self) -> Option<Duration> {
        matches!(self.phase, Phase::Sending).then_some(self.foreign)
    }

    /// Whether bulk data must wait.
    pub(crate) fn poll_paused(&mut self, now: Instant) -> bool {
        if matches!(self.phase, Phase::Paused { until, .. } if now >= until) {
            self.phase = Phase::Resumed { since: now };
        }
        matches!(self.phase, Phase::Paused { .. })
    }

    /// Returns how much longer the path has become, when that is established.
    ///
    /// `shared_micros` is the server's clock. Pausing on its beat, all of a server's connections
    /// pause together, and so do not take each other for strangers. Only a sender that is
    /// `busy` pauses.
    pub(crate) fn handle_sample(
        &mut self,
        now: Instant,
        shared_micros: i64,
        busy: bool,
        sample: &Sample,
    ) -> Option<Duration> {
        let beat = shared_micros.div_euclid(INTERVAL.as_micros() as i64);
        let on_beat = self.beat.replace(beat).is_some_and(|last| last != beat);
        self.foreign = self.foreign.min(sample.stamp_queue);
        let phase = self.phase;
        match phase {
            Phase::Sending if busy && self.is_due(now, on_beat.then_some(beat), sample) => {
                // Twice the queue is enough also for a sender that has only half of the link.
                self.phase = Phase::Paused { since: now, until: now + sample.queue * 2 + MARGIN };
                self.last_pause = Some(now);
                self.queue_at_last_pause = sample.queue;
                self.surge_since = None;
                self.foreign = sample.stamp_queue;
            }
            // A stamp from the pause has arrived, so all that was sent before it has too.
            Phase::Paused { since, .. } if sample.sent > since => {
                self.phase = Phase::Resumed { since: now };
            }
            Phase::Resumed { since } if sample.sent >= since => {
                self.phase = Phase::Sending;
                return self.conclude(sample.jitter);
            }
            _ => {}
        }
        None
    }

    fn is_due(&mut self, now: Instant, beat: Option<i64>, sample: &Sample) -> bool {
        let surging = sample.queue > self.queue_at_last_pause * 2 + SURGE;
        self.surge_since = surging.then(|| self.surge_since.unwrap_or(now));
        let surged = self.surge_since.is_some_and(|since| now - since >= SURGE_PATIENCE);
        // A power of two, so that connections which skip beats still meet on the same ones.
        let beats = (sample.rtt * MIN_ROUND_TRIPS_APART).div_duration_f64(INTERVAL).ceil() as u32;
        let beats = i64::from(beats.clamp(1, 64).next_power_of_two());
        let rested =
            self.last_pause.is_none_or(|last| now - last >= sample.rtt * MIN_ROUND_TRIPS_APART);
        surged || (rested && beat.is_some_and(|beat| beat % beats == 0))
    }

    fn conclude(&mut self, jitter: Duration) -> Option<Duration> {
        self.findings.rotate_right(1);
        self.findings[0] = Some(self.foreign);
        let (least, most) = ((*self.findings.iter().min()?)?, (*self.findings.iter().max()?)?);
        if least.is_zero() || most - least > AGREEMENT + jitter {
            return None;
        }
        self.findings = [None; AGREEING_PAUSES];
        self.foreign -= least;
        self.queue_at_last_pause = self.queue_at_last_pause.saturating_sub(least);
        Some(least)
    }
}
