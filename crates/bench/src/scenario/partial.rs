//! Using a small part of a large file.

use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::content::{ARRIVAL_LIMIT, Content, STALENESS_LIMIT};
use super::parallel;
use super::stage::Stage;
use crate::link::Direction::Down;
use crate::metric::{Metric, Outcome};
use crate::process::{poll_until, wait_until};
use crate::units::{KB, MB};

const INSERTED_BYTES: u64 = 100;
/// For receipts, acknowledgements and whatever else follows a transfer.
const AFTERMATH: Duration = Duration::from_secs(1);
const PIECE_BYTES: u64 = 64 * KB;

pub(super) fn small_edit(stage: &mut Stage) -> Result<Outcome> {
    let file = Content::new("document", 8 * MB);
    file.save_in(&stage.served)?;
    let (writer, reader) = (stage.mount()?, stage.mount_apart()?);
    parallel::both(|| file.read_in(&writer.root), || file.read_in(&reader.root))?;
    let mut edited = file.bytes();
    let place = edited.len() / 3;
    edited.splice(place..place, Content::new("insertion", INSERTED_BYTES).bytes());
    thread::sleep(AFTERMATH);

    let (writer_before, reader_before) = (stage.on_wire(&writer)?, stage.on_wire(&reader)?);
    let draft = writer.root.join("document.new");
    fs::write(&draft, &edited)?;
    fs::rename(draft, file.path_in(&writer.root))?;
    let has_new_size = |root| {
        Ok(fs::metadata(file.path_in(root)).is_ok_and(|seen| seen.len() == edited.len() as u64))
    };
    let is_edited = |root| fs::read(file.path_in(root)).is_ok_and(|bytes| bytes == edited);
    wait_until("the server had the edit", ARRIVAL_LIMIT, || {
        Ok(has_new_size(&stage.served)? && is_edited(&stage.served))
    })?;
    let has_noticed = poll_until(STALENESS_LIMIT, || has_new_size(&reader.root))?.is_some();
    ensure!(!has_noticed || is_edited(&reader.root), "the second laptop read wrong bytes");
    thread::sleep(AFTERMATH);

    let saved = stage.on_wire(&writer)? - writer_before;
    let refreshed = stage.on_wire(&reader)? - reader_before;
    Ok(Outcome::default()
        .with(Metric::SaveBytes, saved as f64)
        .with_some(Metric::RefreshBytes, has_noticed.then_some(refreshed as f64)))
}

pub(super) fn append(stage: &mut Stage) -> Result<Outcome> {
    let (file, addition) = (Content::new("log", 32 * MB), Content::new("line", INSERTED_BYTES));
    file.save_in(&stage.served)?;
    let (mount, served) = (stage.mount()?, file.path_in(&stage.served));
    let expected = [file.bytes(), addition.bytes()].concat();

    let start = Instant::now();
    File::options().append(true).open(file.path_in(&mount.root))?.write_all(&addition.bytes())?;
    let saved = start.elapsed();
    let has_new_size = || fs::metadata(&served).is_ok_and(|it| it.len() == expected.len() as u64);
    wait_until("the server had the addition", ARRIVAL_LIMIT, || Ok(has_new_size()))?;
    let delivered = start.elapsed();
    ensure!(fs::read(&served)? == expected, "the server has wrong bytes");
    Ok(Outcome::default()
        .with(Metric::Seconds, saved.as_secs_f64())
        .with(Metric::DeliveredSeconds, delivered.as_secs_f64()))
}

pub(super) fn seek(stage: &mut Stage) -> Result<Outcome> {
    let file = Content::new("film", 256 * MB);
    file.save_in(&stage.served)?;
    let mount = stage.mount()?;
    let offsets = [0, file.size - PIECE_BYTES, file.size / 2];

    let before = stage.on_wire(&mount)?;
    let time = stage.time_fetch(&mount, PIECE_BYTES * offsets.len() as u64, || {
        let open = File::open(file.path_in(&mount.root))?;
        offsets.iter().try_for_each(|offset| file.read_at(&open, *offset, PIECE_BYTES))
    })?;
    let floor = stage.link().floor(Down, PIECE_BYTES) * offsets.len() as u32;
    Ok(Outcome::timed(time, floor)
        .with(Metric::WireBytes, (stage.on_wire(&mount)? - before) as f64))
}
