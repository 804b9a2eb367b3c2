//! One large file over an otherwise idle link.

use std::fs::File;
use std::time::Instant;

use anyhow::Result;

use super::content::Content;
use super::mount::Mount;
use super::stage::Stage;
use crate::link::Direction::{self, Down, Up};
use crate::metric::{Metric, Outcome};
use crate::units::MB;

/// The file is the largest power of two that the link carries in this many seconds.
const LONGEST_SECONDS: f64 = 8.0;
const HUGE_MEGABYTES: usize = 4096;

pub(super) fn large(stage: &mut Stage, direction: Direction) -> Result<Outcome> {
    let bytes = stage.link().rate(direction).mean_rate() * LONGEST_SECONDS;
    Ok(transfer(stage, direction, 1 << (bytes as u64).ilog2())?.0)
}

pub(super) fn huge(stage: &mut Stage, direction: Direction) -> Result<Outcome> {
    let (outcome, mount) = transfer(stage, direction, stage.shrunk(HUGE_MEGABYTES) as u64 * MB)?;
    stage.with_peak_memory(outcome, &mount)
}

/// Only the file's own bytes count, so headers cost some 4%.
fn transfer(stage: &mut Stage, direction: Direction, bytes: u64) -> Result<(Outcome, Mount)> {
    let file = Content::new("large", bytes);
    if direction == Down {
        file.save_in(&stage.served)?;
        // Otherwise the disk would still be busy with it during the transfer.
        File::open(file.path_in(&stage.served))?.sync_all()?;
    }
    let mount = stage.mount()?;
    let (from, start) = (stage.access_point.clock(), Instant::now());
    let time = match direction {
        Down => stage.time_fetch(&mount, bytes, || file.read_in(&mount.root))?,
        Up => file.save_in(&mount.root).and_then(|()| file.await_in(&stage.served))? - start,
    };
    let capacity = stage.link().rate(direction).capacity(from, from + time);
    Ok((Outcome::default().with(Metric::LineRate, bytes as f64 / capacity), mount))
}
