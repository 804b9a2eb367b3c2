//! Sharing a link with others. The flow under test always comes second, to a queue that is
//! already there, which is the hard case for a controller that goes by delay.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::content::Content;
use super::stage::Stage;
use crate::lab::traffic::start_cubic_flow;
use crate::link::Direction;
use crate::metric::{Metric, Outcome};

const HEAD_START: Duration = Duration::from_secs(2);

pub(super) fn beside_tcp(stage: &mut Stage, direction: Direction) -> Result<Outcome> {
    let file = endless_file(stage, "large", direction)?;
    let mount = stage.mount()?;
    let neighbour = stage.add_laptop()?;
    // Twice the file, for a system may take long to begin.
    start_cubic_flow(&stage.lab, &neighbour, direction, 2 * file.size)?;
    thread::sleep(HEAD_START);
    let transfer = stage.start_transfer(&mount, direction, vec![file])?;

    let meter = stage.meter(&mount.laptop, direction)?;
    thread::sleep(stage.job.window);
    transfer.check()?;
    Ok(Outcome::default().with(Metric::LinkShare, meter.share()?))
}

pub(super) fn two_clients(stage: &mut Stage, direction: Direction) -> Result<Outcome> {
    let first_file = endless_file(stage, "first", direction)?;
    let second_file = endless_file(stage, "second", direction)?;
    let (first, second) = (stage.mount()?, stage.mount()?);
    let first_transfer = stage.start_transfer(&first, direction, vec![first_file])?;
    thread::sleep(HEAD_START);
    let second_transfer = stage.start_transfer(&second, direction, vec![second_file])?;

    let meters = [stage.meter(&first.laptop, direction)?, stage.meter(&second.laptop, direction)?];
    thread::sleep(stage.job.window);
    first_transfer.check().and(second_transfer.check())?;
    Ok(Outcome::default().with(Metric::SmallerShare, meters[0].share()?.min(meters[1].share()?)))
}

fn endless_file(stage: &Stage, name: &str, direction: Direction) -> Result<Content> {
    let file = stage.endless(name, direction);
    if direction == Direction::Down {
        file.save_in(&stage.served)?;
    }
    Ok(file)
}
