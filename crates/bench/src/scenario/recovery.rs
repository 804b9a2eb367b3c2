//! How soon a mount works again once its link is back, or its daemon.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;

use super::content::{ARRIVAL_LIMIT, Content};
use super::parallel;
use super::stage::Stage;
use crate::lab::Laptop;
use crate::link::Direction::{Down, Up};
use crate::metric::{Metric, Outcome};
use crate::process::{START_LIMIT, wait_until};
use crate::units::KB;

const CUT: Duration = Duration::from_secs(5);
const CACHED_FILES: usize = 10_000;
const FILES_PER_DIRECTORY: usize = 100;
const CACHED_FILE_BYTES: u64 = 100;
/// For the server to notice a direct edit, and to fall silent towards a laptop that has left.
const ABSENCE: Duration = Duration::from_secs(2);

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

/// Counts from the server's first answer to the new handshake. The time runs until the change
/// shows, and the bytes until every other file has been read again.
pub(super) fn revalidate(stage: &mut Stage) -> Result<Outcome> {
    let file = |number| {
        Content::new(format!("{}/{number}", number / FILES_PER_DIRECTORY), CACHED_FILE_BYTES)
    };
    let files: Vec<_> = (0..stage.shrunk(CACHED_FILES)).map(file).collect();
    stage.serve(&files)?;
    let mount = stage.mount()?;
    mount.cache(&files)?;
    mount.unmount()?;
    let mut changed = files[0].version(1);
    changed.size += 1;
    changed.save_in(&stage.served)?;
    thread::sleep(ABSENCE);

    let received = || stage.lab.delivered(&mount.laptop, Down);
    let received_before = received()?;
    let await_connection = || {
        let at =
            wait_until("the server answered", START_LIMIT, || Ok(received()? > received_before));
        Ok((at?, stage.on_wire(&mount)?))
    };
    let ((connected, before), current) = parallel::both(await_connection, || {
        stage.attach(&mount)?;
        wait_until("the change showed", START_LIMIT, || {
            Ok(fs::metadata(changed.path_in(&mount.root))?.len() == changed.size)
        })?;
        Ok(Instant::now())
    })?;
    mount.read(&files[1..])?;
    let bytes = stage.on_wire(&mount)? - before;
    changed.read_in(&mount.root)?;
    Ok(Outcome::default()
        .with(Metric::RoundTrips, (current - connected).div_duration_f64(stage.link().round_trip))
        .with(Metric::WireBytes, bytes as f64))
}
