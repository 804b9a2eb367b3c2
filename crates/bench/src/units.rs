//! Sizes and times as people type them. KB and MB are powers of two.

use std::time::Duration;

use anyhow::{Context, Result};

pub(crate) const KB: u64 = 1 << 10;
pub(crate) const MB: u64 = 1 << 20;

/// Longer than any experiment, and short enough that sums of such times cannot overflow.
pub(crate) const LONGEST_TIME: Duration = Duration::from_secs(24 * 60 * 60);

/// Parses `512KB`, `1.5MB` or a bare number of bytes. `tc` counts bytes in 32 bits.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let (number, unit) = [("KB", KB), ("MB", MB)]
        .into_iter()
        .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))
        .unwrap_or((text, 1));
    let bytes = number.parse::<f64>().ok().map(|number| number * unit as f64);
    bytes
        .filter(|bytes| (0.0..f64::from(u32::MAX)).contains(bytes))
        .map(|bytes| bytes as u64)
        .with_context(|| format!("{text:?} is not a size under 4096MB, such as 512KB or 1.5MB"))
}

/// Parses `40ms` or `2s`.
pub(crate) fn parse_time(text: &str) -> Result<Duration> {
    let time = text.parse::<jiff::SignedDuration>().ok();
    time.and_then(|time| Duration::try_from(time).ok())
        .filter(|time| *time <= LONGEST_TIME)
        .with_context(|| format!("{text:?} is not a time of at most a day, such as 40ms or 2s"))
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
