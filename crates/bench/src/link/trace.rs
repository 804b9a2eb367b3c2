//! Reads measured bandwidth traces, in either of two formats.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Schedule;
use crate::units::{LONGEST_TIME, MB};

/// Hours of a fast cellular link fit in this.
const LARGEST_FILE: u64 = 64 * MB;
/// What one line of a Mahimahi trace lets through.
const MAHIMAHI_PACKET_BYTES: f64 = 1500.0;
/// In Mbit/s. No radio comes near it.
const HIGHEST_RATE: f64 = 100_000.0;

/// The rates up and down. `NAME.up` is paired with `NAME.down`; any other file serves both ways.
pub(super) fn load(path: &Path) -> Result<(Schedule, Schedule)> {
    if path.extension().is_some_and(|end| end == "up" || end == "down") {
        return Ok((read(&path.with_extension("up"))?, read(&path.with_extension("down"))?));
    }
    let both = read(path)?;
    Ok((both.clone(), both))
}

fn read(path: &Path) -> Result<Schedule> {
    let read_and_parse = || {
        let mut text = String::new();
        let file = File::open(path).context("cannot open it; name its directory with --traces")?;
        file.take(LARGEST_FILE + 1).read_to_string(&mut text)?;
        ensure!(text.len() as u64 <= LARGEST_FILE, "it is over {} MB", LARGEST_FILE / MB);
        parse(&text)
    };
    read_and_parse().with_context(|| format!("cannot use the trace {path:?}"))
}

fn parse(text: &str) -> Result<Schedule> {
    let mut lines = (1..)
        .zip(text.trim_start_matches('\u{feff}').lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty())
        .peekable();
    let (_, first) = lines.peek().context("it is empty")?;
    if first.contains(char::is_whitespace) { parse_rates(lines) } else { parse_mahimahi(lines) }
}

/// Lines of "seconds Mbit/s". A rate holds until the next line, and the last for a second.
fn parse_rates<'a>(lines: impl Iterator<Item = (usize, &'a str)>) -> Result<Schedule> {
    let sample = |line: &str| {
        let (seconds, rate) = line.split_once(char::is_whitespace)?;
        let time = Duration::try_from_secs_f64(seconds.parse().ok()?).ok()?;
        let rate = rate.trim().parse::<f64>().ok()?;
        (time <= LONGEST_TIME && (0.0..=HIGHEST_RATE).contains(&rate))
            .then_some((time, rate * 1e6 / 8.0))
    };
    let mut steps: Vec<(Duration, f64)> = Vec::new();
    let mut previous = Duration::ZERO;
    for (number, line) in lines {
        let (time, rate) = sample(line)
            .with_context(|| format!("line {number} is not seconds followed by Mbit/s"))?;
        ensure!(time >= previous, "line {number} goes back in time");
        if let Some((length, _)) = steps.last_mut() {
            *length = time - previous;
        }
        steps.push((Duration::from_secs(1), rate));
        previous = time;
    }
    Schedule::new(steps)
}

/// Lines of one time in milliseconds, at which the link can carry one packet.
fn parse_mahimahi<'a>(lines: impl Iterator<Item = (usize, &'a str)>) -> Result<Schedule> {
    let tick = Duration::from_millis(1);
    let rate_per_packet = MAHIMAHI_PACKET_BYTES / tick.as_secs_f64();
    let mut steps: Vec<(Duration, f64)> = Vec::new();
    let mut previous = Duration::ZERO;
    for (number, line) in lines {
        let millis: u32 =
            line.parse().with_context(|| format!("line {number} is not a time in milliseconds"))?;
        // A packet takes the millisecond that ends at its time.
        let time = tick * millis.max(1);
        ensure!(time >= previous, "line {number} goes back in time");
        match steps.last_mut() {
            Some((_, rate)) if time == previous => *rate += rate_per_packet,
            _ => steps.extend([(time - previous - tick, 0.0), (tick, rate_per_packet)]),
        }
        previous = time;
    }
    Schedule::new(steps)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_between(trace: &str, from_ms: u64, to_ms: u64) -> f64 {
        let (from, to) = (Duration::from_millis(from_ms), Duration::from_millis(to_ms));
        parse(trace).unwrap().capacity(from, to).round()
    }

    #[test]
    fn a_rate_holds_until_the_next_line() {
        let trace = "\u{feff}0.0\t8\r\n1.5\t0.0\r\n\r\n2.0 16\r\n";
        assert_eq!(bytes_between(trace, 0, 2000), 1.5e6);
        assert_eq!(bytes_between(trace, 2000, 4000), 3e6);
    }

    #[test]
    fn each_mahimahi_line_is_one_packet() {
        let trace = "0\n1\n5\n5\n5\n10\n";
        assert_eq!(bytes_between(trace, 0, 4), 3000.0);
        assert_eq!(bytes_between(trace, 4, 5), 4500.0);
        assert_eq!(bytes_between(trace, 0, 20), 18_000.0);
    }

    #[test]
    fn a_bad_trace_is_refused_with_its_line() {
        for (trace, cause) in [
            ("", "empty"),
            ("5\n4\n", "line 2 goes back"),
            ("1 8\n0 8\n", "line 2 goes back"),
            ("5\n\nsoon\n", "line 3 is not"),
            ("0 8\n1 NaN\n", "line 2 is not"),
            ("0 -8\n", "line 1 is not"),
            ("0 0\n1 0\n", "mean rate"),
        ] {
            let error = parse(trace).unwrap_err().to_string();
            assert!(error.contains(cause), "{trace:?} gave {error:?}");
        }
    }
}
