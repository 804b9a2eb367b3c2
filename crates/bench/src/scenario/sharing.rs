//! Two laptops that use the same files, each on a link of its own.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::content::{Content, STALENESS_LIMIT};
use super::mount::Mount;
use super::parallel;
use super::stage::Stage;
use crate::link::Direction::Up;
use crate::metric::{Metric, Outcome, median, percentile};
use crate::process::{poll_until, time, wait_until};
use crate::units::{KB, MB};

const DOCUMENT_BYTES: u64 = 64 * KB;
const TRIES: usize = 100;
const HANDOFF_DELAY: Duration = Duration::from_millis(300);
/// No try starts after this. It is time for all of them at the target's pace.
const TRYING_LIMIT: Duration = Duration::from_secs(70);
const SCANNED_FILES: usize = 1000;
const SAVES: usize = 4;

pub(super) fn handoff(stage: &mut Stage) -> Result<Outcome> {
    let (document, writer, reader) = share_document(stage)?;
    let (tries, limit) = (stage.shrunk(TRIES), TRYING_LIMIT / stage.job.cell.shrink);
    let capacity = stage.link().rate(Up).capacity(Duration::ZERO, limit + STALENESS_LIMIT);
    let upload =
        stage.start_transfer(&writer, Up, vec![Content::new("big", capacity as u64 + MB)])?;

    let (mut tried, mut stale, mut delays) = (0, 0, Vec::new());
    let end = Instant::now() + limit;
    while tried < tries && Instant::now() < end {
        tried += 1;
        let version = document.version(tried as u32);
        version.save_in(&writer.root)?;
        let saved = Instant::now();
        thread::sleep(HANDOFF_DELAY);
        let is_new = || Ok(version.read_in(&reader.root).is_ok());
        if !is_new()? {
            stale += 1;
            if poll_until(STALENESS_LIMIT, is_new)?.is_none() {
                // No time would be true of a system that never showed the new bytes.
                delays.clear();
                break;
            }
        }
        delays.push(saved.elapsed().as_secs_f64());
    }
    upload.check()?;
    Ok(Outcome::default()
        .with(Metric::Tries, tried as f64)
        .with(Metric::StaleReads, f64::from(stale))
        .with_some(Metric::NewBytesMedian, median(&delays))
        .with_some(Metric::NewBytesWorst, percentile(&delays, 100)))
}

/// Three readers scan a directory each, at the same time, so that all meet the same machine.
pub(super) fn scan(stage: &mut Stage) -> Result<Outcome> {
    let count = stage.shrunk(SCANNED_FILES);
    let directories = ["nobody", "awake", "asleep"]
        .map(|owner| Content::numbered(&format!("{owner}/file"), count, KB));
    directories.iter().try_for_each(|files| stage.serve(files))?;
    let mounts = stage.mount_many(5)?;
    let (owners, readers) = mounts.split_at(2);
    let owned: Vec<_> = owners.iter().zip(&directories[1..]).collect();
    parallel::map(&owned, owned.len(), |(owner, files)| {
        owner.cache(files)?;
        files[0].save_in(&owner.root)?;
        owner.mfs(&["sync"])
    })?;

    stage.lab.set_cut(&owners[1].laptop, true)?;
    let scans: Vec<_> = readers.iter().zip(&directories).collect();
    let seconds = parallel::map(&scans, scans.len(), |(reader, files)| {
        Ok(time(|| reader.read(files))?.as_secs_f64())
    })?;
    let round_trip = stage.link().round_trip.as_secs_f64();
    Ok(Outcome::default()
        .with(Metric::Seconds, seconds[0])
        .with(Metric::AwakeRoundTrips, (seconds[1] - seconds[0]) / round_trip)
        .with(Metric::AsleepDelay, seconds[2] - seconds[0]))
}

/// The slowest of a few saves counts, since a server might wait for a sleeper only once.
pub(super) fn save(stage: &mut Stage) -> Result<Outcome> {
    let (document, writer, reader) = share_document(stage)?;
    let mut versions = (1..).map(|number| document.version(number));
    let mut slowest_save = |is_awake: bool| -> Result<f64> {
        let mut slowest = Duration::ZERO;
        for version in versions.by_ref().take(SAVES) {
            slowest = slowest.max(time(|| {
                version.save_in(&writer.root)?;
                writer.mfs(&["sync"]).map(drop)
            })?);
            version.read_in(&stage.served)?;
            if is_awake {
                wait_until("the reader had the save", STALENESS_LIMIT, || {
                    Ok(version.read_in(&reader.root).is_ok())
                })?;
            }
        }
        Ok(slowest.as_secs_f64())
    };
    // The first saves are slow while the transport learns the link's rate.
    slowest_save(true)?;
    let awake = slowest_save(true)?;
    stage.lab.set_cut(&reader.laptop, true)?;
    let asleep = slowest_save(false)?;
    Ok(Outcome::default()
        .with(Metric::OnServerSeconds, awake)
        .with(Metric::AsleepDelay, asleep - awake))
}

/// A document, and a writer and a reader that have both read it.
fn share_document(stage: &mut Stage) -> Result<(Content, Mount, Mount)> {
    let document = Content::new("document", DOCUMENT_BYTES);
    document.save_in(&stage.served)?;
    let (writer, reader) = (stage.mount()?, stage.mount_apart()?);
    document.read_in(&writer.root)?;
    document.read_in(&reader.root)?;
    Ok((document, writer, reader))
}
