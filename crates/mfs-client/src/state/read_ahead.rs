//! How far ahead of a reader to fetch.

use std::ops::Range;

/// The kernel's own read-ahead keeps several reads in flight, so a sequential reader's requests can
/// be this far from where the last one ended. It grows with the run, so early on a jump is a seek.
const MAX_SLACK_BYTES: u64 = 512 << 10;

/// A transfer that is longer than this gives way to shorter ones.
pub const BULK_BYTES: u64 = 1 << 20;

/// The bounds that the link sets on read-ahead.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    /// What is fetched with a file's first bytes.
    pub initial_bytes: u64,
    /// Enough to keep the link full.
    pub full_bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct ReadAhead {
    /// What has been read since the last seek.
    run: Range<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Advice {
    /// The read starts a run, so it is a new wait rather than more of a transfer.
    pub is_urgent: bool,
    /// The run has gone on for longer than most files are.
    pub is_bulk: bool,
    /// What to fetch beyond the read.
    pub ahead: Range<u64>,
}

impl ReadAhead {
    /// Notes a read. The window grows with the run, so a glance at a file fetches little.
    pub fn advise(&mut self, read: Range<u64>, window: Window) -> Advice {
        let slack_bytes = (2 * (self.run.end - self.run.start)).min(MAX_SLACK_BYTES);
        let continues = !self.run.is_empty()
            && read.start > self.run.start
            && read.start.abs_diff(self.run.end) <= slack_bytes;
        let ahead_bytes = if continues {
            let before = self.run.end - self.run.start;
            self.run.end = self.run.end.max(read.end);
            // In the middle of a file most runs are short, and the kernel has padded this read already.
            let bytes = match self.run.start {
                0 => (2 * self.run.end).max(window.initial_bytes),
                _ => 2 * before,
            };
            bytes.min(window.full_bytes)
        } else {
            self.run = read.clone();
            if read.start == 0 { window.initial_bytes } else { 0 }
        };
        Advice {
            is_urgent: !continues,
            is_bulk: self.is_bulk(),
            ahead: read.end..read.end + ahead_bytes,
        }
    }

    pub fn is_bulk(&self) -> bool {
        self.run.end - self.run.start > BULK_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_with_a_run_and_closes_on_a_seek() {
        let window = Window { initial_bytes: 100, full_bytes: 1000 };
        let mut reader = ReadAhead::default();
        let mut read = |range| {
            let advice = reader.advise(range, window);
            (advice.is_urgent, advice.ahead)
        };
        assert_eq!(read(0..10), (true, 10..110));
        assert_eq!(read(10..200), (false, 200..600));
        assert_eq!(read(200..900), (false, 900..1900));
        assert_eq!(read(9_000_000..9_000_010), (true, 9_000_010..9_000_010));
        assert_eq!(read(9_000_100..9_000_110), (true, 9_000_110..9_000_110));
        assert_eq!(read(9_000_110..9_000_190), (false, 9_000_190..9_000_210));
        assert_eq!(read(9_000_190..9_000_270), (false, 9_000_270..9_000_450));
    }
}
