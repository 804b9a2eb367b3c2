//! What a link is like, and how people name one: `cafe`, or `cafe,buffer=16KB`.

mod schedule;
mod trace;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub(crate) use self::schedule::Schedule;
use crate::units::{KB, MB, parse_size, parse_time};

/// Each named link, as its changes to a link of 1 MB/s and 40 ms with a buffer of 512 KB.
pub(crate) const NAMED: &[(&str, &str)] = &[
    ("weak", "rate=128KB,rtt=80ms,buffer=128KB"),
    ("cafe", "rate=1MB,rtt=40ms,buffer=512KB"),
    ("cafe-shared", "medium=shared"),
    ("lossy", "loss=2%"),
    ("walk", "walk=256KB/512KB/1MB/2MB"),
    ("home", "rate=12MB,rtt=10ms,buffer=2MB"),
    ("lan", "rate=100MB,rtt=0ms,buffer=2MB"),
    ("hills", "rate=200KB:6s/450KB:6s/750KB:6s/550KB:6s/300KB:6s/90KB:6s/380KB:6s/680KB:6s"),
    (
        "falling",
        "medium=shared,rate=512KB:3s/477KB:1s/442KB:1s/407KB:1s/372KB:1s/337KB:1s/303KB:1s/268KB:1s\
         /233KB:1s/198KB:1s/163KB:1s/128KB:10m",
    ),
    ("wifi-cafe", "trace=wifi_cafe_231115-151422.txt"),
    ("wifi-office", "trace=wifi_office_231114-151821.txt"),
    ("lte", "trace=ATT-LTE-driving-2016.up"),
];

/// The largest packet, headers included.
pub(crate) const MTU: usize = 1500;

const WALK_STEP: Duration = Duration::from_secs(2);
/// Ten minutes, which is longer than any cell.
const WALK_STEPS: usize = 300;
/// Each run starts this much further into a trace, so that three runs sample two minutes of it.
const TRACE_STRIDE: Duration = Duration::from_secs(40);
/// Above this many bytes a second, moving packets takes a good part of a processor.
const FAST_RATE: f64 = 4.0 * MB as f64;

/// Which way bytes go, as the laptop sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Direction {
    Up,
    Down,
}

#[derive(Clone, Debug)]
pub(crate) struct Link {
    /// Rates count whole IP packets.
    pub(crate) up: Schedule,
    pub(crate) down: Schedule,
    pub(crate) round_trip: Duration,
    /// Each way, a packet is up to this much early or late, but never overtakes another.
    pub(crate) jitter: Duration,
    /// The share of packets lost each way, after they have used the link.
    pub(crate) loss: f64,
    /// Bytes that may wait for the link; later packets are dropped.
    pub(crate) buffer: u64,
    /// Whether both directions use `up`'s rate and one buffer, as on Wi-Fi.
    pub(crate) shared: bool,
    /// Counted from 1. It seeds all that is random, so that every system meets the same link.
    pub(crate) run: u32,
}

impl Link {
    /// A trace's path is taken from `traces`, unless it is absolute.
    pub(crate) fn parse(text: &str, run: u32, traces: &Path) -> Result<Self> {
        let (name, changes) = text.split_once(',').unwrap_or((text, ""));
        let (_, settings) = NAMED
            .iter()
            .find(|(known, _)| *known == name)
            .with_context(|| format!("no link is called {name:?}; see `mfs-bench list`"))?;
        let mut link = Self {
            up: Schedule::steady(MB)?,
            down: Schedule::steady(MB)?,
            round_trip: Duration::from_millis(40),
            jitter: Duration::ZERO,
            loss: 0.0,
            buffer: 512 * KB,
            shared: false,
            run,
        };
        for setting in settings.split(',').chain(changes.split_terminator(',')) {
            link.set(setting, traces).with_context(|| format!("in the link {text:?}"))?;
        }
        ensure!(link.jitter <= link.delay(), "in {text:?}, jitter is over half the round trip");
        ensure!(link.buffer >= 2 * MTU as u64, "in {text:?}, the buffer is under two packets");
        Ok(link)
    }

    /// Whether this is the name of a link that follows a trace.
    pub(crate) fn needs_traces(name: &str) -> bool {
        NAMED.iter().any(|(known, settings)| *known == name && settings.starts_with("trace="))
    }

    fn set(&mut self, setting: &str, traces: &Path) -> Result<()> {
        match setting.split_once('=').unwrap_or((setting, "")) {
            ("rate", rates) => self.set_both_rates(parse_rates(rates)?),
            ("walk", rates) => self.set_both_rates(random_walk(rates, self.run)?),
            ("trace", path) => {
                let (up, down) = trace::load(&traces.join(path))?;
                let offset = TRACE_STRIDE * self.run.saturating_sub(1);
                (self.up, self.down) = (up.starting_at(offset), down.starting_at(offset));
            }
            ("rtt", time) => self.round_trip = parse_time(time)?,
            ("jitter", time) => self.jitter = parse_time(time)?,
            ("buffer", size) => self.buffer = parse_size(size)?,
            ("loss", share) => self.loss = parse_loss(share)?,
            ("medium", "shared") => self.shared = true,
            ("medium", "duplex") => self.shared = false,
            _ => bail!(
                "{setting:?} is not one of rate=, walk=, trace=, rtt=, jitter=, buffer=, loss= \
                 and medium=shared|duplex"
            ),
        }
        Ok(())
    }

    fn set_both_rates(&mut self, rate: Schedule) {
        (self.up, self.down) = (rate.clone(), rate);
    }

    pub(crate) fn rate(&self, direction: Direction) -> &Schedule {
        if direction == Direction::Up || self.shared { &self.up } else { &self.down }
    }

    /// One way.
    pub(crate) fn delay(&self) -> Duration {
        self.round_trip / 2
    }

    /// The least time in which `bytes` can be asked for and arrive, or be sent and confirmed.
    pub(crate) fn floor(&self, direction: Direction, bytes: u64) -> Duration {
        self.round_trip + self.rate(direction).time_for(bytes)
    }

    /// Of the faster direction, in bytes a second.
    pub(crate) fn mean_rate(&self) -> f64 {
        self.up.mean_rate().max(self.down.mean_rate())
    }

    pub(crate) fn is_fast(&self) -> bool {
        self.mean_rate() > FAST_RATE
    }
}

/// `1MB`, or steps such as `1MB:5s/0:1s/128KB:5s`.
fn parse_rates(text: &str) -> Result<Schedule> {
    if !text.contains([':', '/']) {
        return Schedule::steady(parse_size(text)?);
    }
    let steps = text.split('/').map(|step| {
        let (rate, length) = step
            .split_once(':')
            .with_context(|| format!("{step:?} is not a rate and a time, such as 128KB:5s"))?;
        Ok((parse_time(length)?, parse_size(rate)? as f64))
    });
    Schedule::new(steps.collect::<Result<Vec<_>>>()?)
}

fn random_walk(text: &str, run: u32) -> Result<Schedule> {
    let rates = text.split('/').map(parse_size).collect::<Result<Vec<_>>>()?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(run.into());
    let step = |_| (WALK_STEP, rates[random.random_range(0..rates.len())] as f64);
    Schedule::new((0..WALK_STEPS).map(step))
}

fn parse_loss(text: &str) -> Result<f64> {
    text.strip_suffix('%')
        .and_then(|percent| percent.parse::<f64>().ok())
        .filter(|percent| (0.0..100.0).contains(percent))
        .map(|percent| percent / 100.0)
        .with_context(|| format!("{text:?} is not a loss under 100%, such as 2%"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, run: u32) -> Result<Link> {
        Link::parse(text, run, Path::new("no-traces"))
    }

    fn rates_by_second(schedule: &Schedule, seconds: u64) -> Vec<u64> {
        let second = |at| schedule.capacity(Duration::from_secs(at), Duration::from_secs(at + 1));
        (0..seconds).map(|at| second(at).round() as u64).collect()
    }

    #[test]
    fn settings_change_a_named_link() {
        let link = parse("weak,buffer=16KB,loss=0.5%,rate=1.5MB:1s/0:2s", 1).unwrap();
        assert_eq!((link.round_trip.as_millis(), link.buffer, link.loss), (80, 16 * KB, 0.005));
        assert_eq!(rates_by_second(&link.down, 4), [1536 * KB, 0, 0, 1536 * KB]);
    }

    #[test]
    fn a_walk_is_the_same_within_a_run_and_differs_between_runs() {
        let walk = |run| rates_by_second(&parse("walk", run).unwrap().up, 40);
        assert_eq!(walk(1), walk(1));
        assert_ne!(walk(1), walk(2));
        assert!(walk(1).iter().all(|rate| [256 * KB, 512 * KB, MB, 2 * MB].contains(rate)));
    }

    #[test]
    fn a_trace_pair_gives_each_direction_its_own_rate() {
        let traces = tempfile::tempdir().unwrap();
        std::fs::write(traces.path().join("drive.up"), "10\n").unwrap();
        std::fs::write(traces.path().join("drive.down"), "5\n10\n").unwrap();
        let link = Link::parse("cafe,trace=drive.down", 1, traces.path()).unwrap();
        assert_eq!(rates_by_second(&link.up, 1), [150_000]);
        assert_eq!(rates_by_second(&link.down, 1), [300_000]);
    }

    #[test]
    fn a_bad_link_is_refused_with_its_cause() {
        for (text, cause) in [
            ("pub", "no link is called"),
            ("cafe,speed=1MB", "is not one of"),
            ("cafe,rate=fast", "not a size"),
            ("cafe,rate=-1MB", "not a size"),
            ("cafe,rate=1MB/2MB", "not a rate and a time"),
            ("cafe,walk=", "not a size"),
            ("cafe,rtt=-4ms", "not a time"),
            ("cafe,loss=100%", "not a loss"),
            ("cafe,jitter=30ms", "over half"),
            ("cafe,buffer=1KB", "under two packets"),
            ("lte", "cannot use the trace"),
        ] {
            let error = format!("{:#}", parse(text, 1).unwrap_err());
            assert!(error.contains(cause), "{text:?} gave {error:?}");
        }
    }
}
