//! How soon a mount works again once its link is back.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::content::{ARRIVAL_LIMIT, Content};
use super::stage::Stage;
use crate::lab::Laptop;
use crate::link::Direction::Up;
use crate::metric::{Metric, Outcome};
use crate::process::wait_until;
use crate::units::KB;

const CUT: Duration = Duration::from_secs(5);

pub(super) fn outage(stage: &mut Stage) -> Result<Outcome> {
    read_after_cut(stage, |_| Ok(()))
}

pub(super) fn roam(stage: &mut Stage) -> Result<Outcome> {
    read_after_cut(stage, Laptop::change_address)
}

fn read_after_cut(stage: &mut Stage, meanwhile: fn(&mut Laptop) -> Result<()>) -> Result<Outcome> {
    let file = Content::new("small", 8 * KB);
    file.save_in(&stage.served)?;
    let mut mount = stage.mount()?;
    // Only the read is judged: the peers may fail the save.
    let _upload = stage.start_transfer(&mount, Up, vec![stage.endless("big", Up)])?;

    stage.lab.set_cut(&mount.laptop, true)?;
    meanwhile(&mut mount.laptop)?;
    thread::sleep(CUT);
    stage.lab.set_cut(&mount.laptop, false)?;
    let start = Instant::now();
    wait_until("a read worked", ARRIVAL_LIMIT, || match file.read_in(&mount.root) {
        // A person tries again after an error, but wrong bytes are a failure.
        Err(error) if error.is::<std::io::Error>() => Ok(false),
        result => result.map(|()| true),
    })?;
    Ok(Outcome::default().with(Metric::Seconds, start.elapsed().as_secs_f64()))
}
