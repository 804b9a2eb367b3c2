//! Many laptops on one server, each on a link of its own.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::content::{Content, STALENESS_LIMIT};
use super::parallel;
use super::stage::Stage;
use crate::metric::{Metric, Outcome, percentile};
use crate::process::{poll_until, time};
use crate::units::{KB, millis};
use crate::usage::Usage;

const LAPTOPS: usize = 200;
const FILE_BYTES: u64 = 8 * KB;
const INTERVAL: Duration = Duration::from_secs(1);
const LONE_FETCHES: usize = 20;

pub(super) fn save_and_fetch(stage: &mut Stage) -> Result<Outcome> {
    let (laptops, rounds) =
        (stage.shrunk(LAPTOPS), stage.job.window.as_secs().div_ceil(2) as usize);
    let files = |stem: &str| -> Vec<_> {
        let of = |laptop| Content::numbered(&format!("{laptop}/{stem}"), rounds, FILE_BYTES);
        (0..laptops).map(of).collect()
    };
    let (fetched, mut saved) = (files("fetched"), files("saved"));
    let lone_files = Content::numbered("lone/fetched", LONE_FETCHES, FILE_BYTES);
    fetched.iter().chain([&lone_files]).try_for_each(|files| stage.serve(files))?;

    let lone = stage.mount()?;
    lone.list("lone")?;
    let fetch = |file: &Content, root: &_| Ok(millis(time(|| file.read_in(root))?));
    let alone = parallel::map(&lone_files, 1, |file| fetch(file, &lone.root))?;

    let mounts: Vec<_> = stage.mount_many(laptops)?.into_iter().enumerate().collect();
    parallel::map(&mounts, laptops, |(number, mount)| mount.list(number.to_string()))?;
    let start = Instant::now();
    let crowded = parallel::map(&mounts, laptops, |(number, mount)| {
        // Spread evenly, so that at any time half are saving and half are fetching.
        let mut due = start + 2 * INTERVAL * *number as u32 / laptops as u32;
        let mut await_turn = || {
            due += INTERVAL;
            thread::sleep(due - Instant::now());
        };
        let round = |(to_save, to_fetch): (&Content, _)| {
            await_turn();
            to_save.save_in(&mount.root)?;
            await_turn();
            fetch(to_fetch, &mount.root)
        };
        saved[*number].iter().zip(&fetched[*number]).map(round).collect::<Result<Vec<_>>>()
    })?;
    poll_until(STALENESS_LIMIT, || {
        for files in &mut saved {
            files.retain(|file| file.read_in(&stage.served).is_err());
        }
        Ok(saved.iter().all(Vec::is_empty))
    })?;

    let p95s = percentile(&crowded.concat(), 95).zip(percentile(&alone, 95));
    let (crowded, alone) = p95s.context("nothing was fetched")?;
    Ok(Outcome::default()
        .with(Metric::P95Ms, crowded)
        .with(Metric::P95OverLone, crowded / alone)
        .with(Metric::LostSaves, saved.concat().len() as f64)
        .with(Metric::ServerPeakBytes, Usage::of(&stage.lab.server)?.peak_bytes as f64))
}
