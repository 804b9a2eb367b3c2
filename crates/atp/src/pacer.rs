//! Spreads each send period's budget over the period. No I/O; the caller gives the time.

use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::{Clock, FakeRelativeClock};
use governor::middleware::StateInformationMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use tokio::time::Instant;

/// A send period. Each may use a twentieth of the rate, and an urgent message may borrow the next.
pub(crate) const PERIOD: Duration = Duration::from_millis(50);
/// How far ahead any message may run, since timers fire up to two milliseconds late.
const SLACK: Duration = Duration::from_millis(2);
/// The limiter's depth: a borrowed period, and then one packet on the slowest of links.
const DEPTH_MICROS: u32 = 1_000_000;

/// Counts microseconds of link time and not bytes, so the rate may change with every packet.
pub(crate) struct Pacer {
    limiter: RateLimiter<NotKeyed, InMemoryState, FakeRelativeClock, StateInformationMiddleware>,
    epoch: Instant,
    /// When all that has been sent will have been paid for.
    paid_at: Instant,
}

impl Pacer {
    pub(crate) fn new(now: Instant) -> Self {
        const MICROS_PER_SECOND: NonZeroU32 = NonZeroU32::new(1_000_000).unwrap();
        const DEPTH: NonZeroU32 = NonZeroU32::new(DEPTH_MICROS).unwrap();
        let quota = Quota::per_second(MICROS_PER_SECOND).allow_burst(DEPTH);
        let limiter = RateLimiter::direct_with_clock(quota, FakeRelativeClock::default());
        Self { limiter: limiter.with_middleware(), epoch: now, paid_at: now }
    }

    /// When the next bytes may go, if that is later than `now`.
    pub(crate) fn delay(&self, now: Instant, borrowing: bool) -> Option<Instant> {
        let ahead = if borrowing { PERIOD } else { SLACK };
        (self.paid_at > now + ahead).then(|| self.paid_at - ahead)
    }

    /// Charges for `bytes` sent at `rate` bytes a second.
    pub(crate) fn charge(&mut self, now: Instant, bytes: usize, rate: f64) {
        let clock = self.limiter.clock();
        clock.advance((now - self.epoch).saturating_sub(clock.now().into()));
        let micros = ((bytes as f64 * 1e6 / rate).ceil() as u32).min(DEPTH_MICROS / 2);
        if let Some(micros) = NonZeroU32::new(micros)
            && let Ok(Ok(state)) = self.limiter.check_n(micros)
        {
            let owed = DEPTH_MICROS.saturating_sub(state.remaining_burst_capacity());
            self.paid_at = now + Duration::from_micros(owed.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: f64 = 1_000_000.0;

    /// Sends packets of 1,000 bytes for as long as the pacer allows at this instant.
    fn burst(pacer: &mut Pacer, now: Instant, borrowing: bool) -> usize {
        let mut bytes = 0;
        while pacer.delay(now, borrowing).is_none() {
            pacer.charge(now, 1000, RATE);
            bytes += 1000;
        }
        bytes
    }

    fn period(pacer: &mut Pacer, start: Instant) -> Vec<usize> {
        (0..50).map(|ms| burst(pacer, start + Duration::from_millis(ms), false)).collect()
    }

    #[test]
    fn a_period_spreads_a_twentieth_of_the_rate() {
        let start = Instant::now();
        let mut pacer = Pacer::new(start);
        period(&mut pacer, start);
        assert_eq!(period(&mut pacer, start + PERIOD), [1000; 50]);
    }

    #[test]
    fn idleness_earns_no_burst() {
        let start = Instant::now();
        let mut pacer = Pacer::new(start);
        assert_eq!(burst(&mut pacer, start + Duration::from_secs(60), false), 3000);
    }

    #[test]
    fn an_urgent_message_borrows_one_period_which_then_pays() {
        let start = Instant::now();
        let mut pacer = Pacer::new(start);
        let borrowed = burst(&mut pacer, start, false) + burst(&mut pacer, start, true);
        assert_eq!(borrowed, 51_000);
        assert_eq!(period(&mut pacer, start).iter().sum::<usize>(), 1000);
    }
}
