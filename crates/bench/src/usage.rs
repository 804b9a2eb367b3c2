//! The memory and processor time of all the programs on one host of the lab.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::lab::Namespace;
use crate::units::KB;

/// The unit of times in `/proc`, whatever the kernel's own clock.
const TICK: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(crate) struct Usage {
    pub(crate) resident_bytes: u64,
    /// The sum of each program's most, since it started.
    pub(crate) peak_bytes: u64,
    pub(crate) processor: Duration,
}

impl Usage {
    pub(crate) fn of(host: &Namespace) -> Result<Self> {
        let mut sum = Self::default();
        // A program may end between being listed and being read.
        for usage in host.processes()?.iter().flat_map(|process| Self::read(process)) {
            sum.resident_bytes += usage.resident_bytes;
            sum.peak_bytes += usage.peak_bytes;
            sum.processor += usage.processor;
        }
        ensure!(sum.resident_bytes > 0, "no program is running on a host that should have one");
        Ok(sum)
    }

    fn read(process: &Path) -> Result<Self> {
        let status = fs::read_to_string(process.join("status"))?;
        let bytes = |label: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(label))?;
            Some(line.split_whitespace().next()?.parse::<u64>().ok()? * KB)
        };
        let stat = fs::read_to_string(process.join("stat"))?;
        // After the name come eleven other fields, and then the time in user and kernel mode.
        let fields = stat.rsplit_once(')').context("no name")?.1.split_whitespace();
        let ticks = fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?;
        Ok(Self {
            resident_bytes: bytes("VmRSS:").context("no resident size")?,
            peak_bytes: bytes("VmHWM:").context("no peak size")?,
            processor: TICK * ticks,
        })
    }
}
