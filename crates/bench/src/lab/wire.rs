//! What a link does to packets, with no I/O and no clock of its own.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::link::{Direction, Link, Schedule};

/// When a link's schedule began. Until then, while a scenario sets up, its rate is the mean.
pub(super) type Origin = Arc<OnceLock<Instant>>;

pub(super) struct Wire {
    /// Only for a rate that varies. A steady one is `tc`'s job.
    bottleneck: Option<Bottleneck>,
    delay: Duration,
    jitter: Duration,
    loss: f64,
    random: Xoshiro256PlusPlus,
    /// With the time each is due. The bottleneck bounds it, to a buffer and a delay's worth.
    in_flight: VecDeque<(Instant, Vec<u8>)>,
}

impl Wire {
    pub(super) fn new(link: &Link, direction: Direction, origin: Origin) -> Self {
        let rate = link.rate(direction);
        let bottleneck = (!rate.is_steady()).then(|| Bottleneck {
            rate: rate.clone(),
            origin,
            room: link.buffer as usize,
            waiting: VecDeque::new(),
        });
        Self {
            bottleneck,
            delay: link.delay(),
            jitter: link.jitter,
            loss: link.loss,
            random: Xoshiro256PlusPlus::seed_from_u64(u64::from(link.run) << 1 | direction as u64),
            in_flight: VecDeque::new(),
        }
    }

    pub(super) fn handle_packet(&mut self, now: Instant, packet: &[u8]) {
        let sent = match &mut self.bottleneck {
            Some(bottleneck) => bottleneck.admit(now, packet.len()),
            None => Some(now),
        };
        if let Some(sent) = sent
            && !self.random.random_bool(self.loss)
        {
            let spread = self.jitter.mul_f64(self.random.random_range(0.0..2.0));
            let due = sent + (self.delay - self.jitter) + spread;
            let after_the_last = self.in_flight.back().map_or(due, |(last, _)| due.max(*last));
            self.in_flight.push_back((after_the_last, packet.to_vec()));
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.in_flight.front().map(|(due, _)| *due)
    }

    /// A packet that has crossed by `now`, and when it did.
    pub(super) fn poll_packet(&mut self, now: Instant) -> Option<(Instant, Vec<u8>)> {
        self.in_flight.pop_front_if(|(due, _)| *due <= now)
    }
}

/// A queue that drops at the tail and drains by a schedule. `tbf` cannot play one: each change
/// of its rate refills its bucket, and it has no rate of zero.
struct Bottleneck {
    rate: Schedule,
    origin: Origin,
    /// Free bytes of buffer.
    room: usize,
    /// When each packet will have been sent, and its size.
    waiting: VecDeque<(Instant, usize)>,
}

impl Bottleneck {
    /// When the packet will have been sent, or `None` if there is no room for it.
    fn admit(&mut self, now: Instant, size: usize) -> Option<Instant> {
        while let Some((_, freed)) = self.waiting.pop_front_if(|(sent, _)| *sent <= now) {
            self.room += freed;
        }
        self.room = self.room.checked_sub(size)?;
        let start = self.waiting.back().map_or(now, |(sent, _)| *sent);
        let sent = match self.origin.get() {
            Some(&origin) => origin + self.rate.finish(start - origin, size),
            None => start + self.rate.time_for(size as u64),
        };
        self.waiting.push_back((sent, size));
        Some(sent)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    /// Sends a packet of 1 KB at each time, and returns the number and arrival time of those
    /// that arrive. Times are in milliseconds.
    fn cross(link: &str, sent_at: impl IntoIterator<Item = u64>) -> Vec<(usize, u64)> {
        let start = Instant::now();
        let link = Link::parse(link, 1, Path::new("")).unwrap();
        let mut wire = Wire::new(&link, Direction::Up, Arc::new(start.into()));
        for (number, millis) in sent_at.into_iter().enumerate() {
            let mut packet = number.to_le_bytes().to_vec();
            packet.resize(1024, 0);
            wire.handle_packet(start + Duration::from_millis(millis), &packet);
        }
        std::iter::from_fn(|| {
            let due = wire.next_due()?;
            assert!(wire.poll_packet(due - Duration::from_nanos(1)).is_none());
            let (_, packet) = wire.poll_packet(due)?;
            let number = usize::from_le_bytes(*packet.first_chunk()?);
            Some((number, crate::units::millis(due - start).round() as u64))
        })
        .collect()
    }

    #[test]
    fn a_packet_takes_half_the_round_trip() {
        assert_eq!(cross("cafe", [0, 5]), [(0, 20), (1, 25)]);
    }

    #[test]
    fn packets_queue_through_an_outage_and_overflow_at_the_tail() {
        let arrivals = cross("cafe,rate=10KB:200ms/0:1s,buffer=3KB", [0, 0, 0, 0, 150]);
        assert_eq!(arrivals, [(0, 120), (1, 220), (2, 1320), (4, 1420)]);
    }

    #[test]
    fn loss_takes_its_share() {
        let lost = 20_000 - cross("lossy", 0..20_000).len();
        assert!((340..460).contains(&lost), "{lost} were lost");
    }

    #[test]
    fn jitter_spreads_delays_and_keeps_order() {
        let sparse = cross("cafe,jitter=10ms", (0..1000).map(|number| number * 50));
        let delays = || sparse.iter().map(|(number, arrival)| arrival - *number as u64 * 50);
        assert_eq!((delays().min(), delays().max()), (Some(10), Some(30)));
        let dense = cross("cafe,jitter=10ms", 0..1000);
        assert!(dense.is_sorted_by_key(|(_, arrival)| arrival) && dense.is_sorted());
    }
}
