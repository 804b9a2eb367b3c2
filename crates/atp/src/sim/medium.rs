//! What a link does to packets. No I/O, no clock.

use std::collections::VecDeque;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub(super) const KB: u64 = 1 << 10;
pub(super) const MB: u64 = 1 << 20;

pub(super) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(super) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Then the link goes dead, so that a test which is stuck fails and does not run for ever.
const LIFETIME: Duration = secs(3600);

#[derive(Clone, Debug)]
pub(super) struct Shape {
    /// Bytes a second at the IP layer, each lasting `step`, over and over.
    pub(super) rates: Vec<u64>,
    pub(super) step: Duration,
    pub(super) rtt: Duration,
    pub(super) buffer: u64,
    /// Each way's delay varies by up to this much either side, keeping the order.
    pub(super) jitter: Duration,
    pub(super) loss: f64,
    /// Whether both directions pass through one bottleneck.
    pub(super) shared: bool,
    pub(super) seed: u64,
}

impl Shape {
    fn steady(rate: u64, rtt: Duration, buffer: u64) -> Self {
        let seed = std::env::var("ATP_SEED").map_or(1, |seed| seed.parse().unwrap());
        let (step, jitter) = (secs(1), Duration::ZERO);
        Self { rates: vec![rate], step, rtt, buffer, jitter, loss: 0.0, shared: false, seed }
    }

    pub(super) fn weak() -> Self {
        Self::steady(128 * KB, ms(80), 128 * KB)
    }

    pub(super) fn cafe() -> Self {
        Self::steady(MB, ms(40), 512 * KB)
    }

    pub(super) fn home() -> Self {
        Self::steady(12 * MB, ms(10), 2 * MB)
    }

    pub(super) fn lan() -> Self {
        Self::steady(100 * MB, ms(1), 2 * MB)
    }

    pub(super) fn walk() -> Self {
        Self::cafe().varying(secs(2), &[256 * KB, 512 * KB, MB, 2 * MB])
    }

    /// Takes one of `rates` at random for each `step`.
    pub(super) fn varying(self, step: Duration, rates: &[u64]) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(self.seed);
        let rates = (0..256).map(|_| rates[random.random_range(0..rates.len())]).collect();
        Self { rates, step, ..self }
    }

    /// The rate at `time`, and when it next changes.
    fn rate_at(&self, time: Duration) -> (f64, Duration) {
        let index = (time.as_nanos() / self.step.as_nanos()) as usize;
        (self.rates[index % self.rates.len()] as f64, self.step * (index as u32 + 1))
    }

    /// The bytes that the link can carry between two times.
    pub(super) fn capacity(&self, mut from: Duration, to: Duration) -> f64 {
        let mut bytes = 0.0;
        while from < to {
            let (rate, change) = self.rate_at(from);
            bytes += rate * (change.min(to) - from).as_secs_f64();
            from = change;
        }
        bytes
    }

    fn finish(&self, mut start: Duration, mut bytes: f64) -> Duration {
        loop {
            let (rate, change) = self.rate_at(start);
            let room = rate * (change - start).as_secs_f64();
            if bytes <= room {
                return start + Duration::from_secs_f64(bytes / rate);
            }
            (start, bytes) = (change, bytes - room);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Way {
    Up = 0,
    Down = 1,
}

pub(super) struct Medium {
    pub(super) shape: Shape,
    /// When each queued packet will have been sent, and its size.
    queues: [VecDeque<(Duration, u64)>; 2],
    queued_bytes: [u64; 2],
    last_arrival: [Duration; 2],
    random: Xoshiro256PlusPlus,
    pub(super) packets: u64,
    pub(super) offered_bytes: [u64; 2],
    pub(super) overflows: u64,
}

impl Medium {
    pub(super) fn new(shape: Shape) -> Self {
        Self {
            random: Xoshiro256PlusPlus::seed_from_u64(shape.seed),
            shape,
            queues: Default::default(),
            queued_bytes: [0; 2],
            last_arrival: Default::default(),
            packets: 0,
            offered_bytes: [0; 2],
            overflows: 0,
        }
    }

    fn bottleneck(&self, way: Way) -> usize {
        if self.shape.shared { 0 } else { way as usize }
    }

    /// How long a packet sent now would wait.
    pub(super) fn queue(&self, now: Duration, way: Way) -> Duration {
        let last = self.queues[self.bottleneck(way)].back();
        last.map_or(Duration::ZERO, |(sent, _)| sent.saturating_sub(now))
    }

    /// When the packet arrives, if it does.
    pub(super) fn carry(&mut self, now: Duration, way: Way, bytes: u64) -> Option<Duration> {
        let index = self.bottleneck(way);
        while let Some((_, freed)) = self.queues[index].pop_front_if(|(sent, _)| *sent <= now) {
            self.queued_bytes[index] -= freed;
        }
        self.packets += 1;
        self.offered_bytes[way as usize] += bytes;
        if self.queued_bytes[index] + bytes > self.shape.buffer {
            self.overflows += 1;
            return None;
        }
        let sent = self.shape.finish(now + self.queue(now, way), bytes as f64);
        self.queues[index].push_back((sent, bytes));
        self.queued_bytes[index] += bytes;
        if self.random.random_bool(self.shape.loss) || now > LIFETIME {
            return None;
        }
        let spread = self.shape.jitter.mul_f64(self.random.random_range(0.0..2.0));
        let arrival = sent + self.shape.rtt / 2 - self.shape.jitter + spread;
        self.last_arrival[index] = self.last_arrival[index].max(arrival);
        Some(self.last_arrival[index])
    }
}
