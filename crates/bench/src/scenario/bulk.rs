//! One large file over an otherwise idle link.

use std::time::Instant;

use anyhow::Result;

use super::content::Content;
use super::stage::Stage;
use crate::link::Direction::{self, Down, Up};
use crate::metric::{Metric, Outcome};

/// The file is the largest power of two that the link carries in this many seconds.
const LONGEST_SECONDS: f64 = 8.0;

pub(super) fn down(stage: &mut Stage) -> Result<Outcome> {
    let file = large_file(stage, Down);
    file.save_in(&stage.served)?;
    let mount = stage.mount()?;
    time_transfer(stage, Down, file.size, || file.read_in(&mount.root).map(|()| Instant::now()))
}

pub(super) fn up(stage: &mut Stage) -> Result<Outcome> {
    let file = large_file(stage, Up);
    let mount = stage.mount()?;
    time_transfer(stage, Up, file.size, || {
        file.save_in(&mount.root)?;
        file.await_in(&stage.served)
    })
}

fn large_file(stage: &Stage, direction: Direction) -> Content {
    let bytes = stage.link().rate(direction).mean_rate() * LONGEST_SECONDS;
    Content::new("large", 1 << (bytes as u64).ilog2())
}

/// `transfer` returns when it ended. Only the file's own bytes count, so headers cost some 4%.
fn time_transfer(
    stage: &Stage,
    direction: Direction,
    bytes: u64,
    transfer: impl FnOnce() -> Result<Instant>,
) -> Result<Outcome> {
    let (from, start) = (stage.access_point.clock(), Instant::now());
    let time = transfer()? - start;
    let capacity = stage.link().rate(direction).capacity(from, from + time);
    Ok(Outcome::default().with(Metric::LineRate, bytes as f64 / capacity))
}
