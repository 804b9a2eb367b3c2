//! The model test: real cache managers and a real server, through random work, cuts, crashes and
//! direct edits.
//!
//! Each client has a directory of its own, which must always equal a local directory that had the
//! same operations, and never has a conflict or a refusal. In one more directory everybody works at
//! once. There every read must give a whole saved version, and a version may vanish only if someone
//! who had read it replaced or removed it. At the end every client must show what the server's disk
//! holds. A third kind of directory, in [`team`], checks order, pulls, ranges, deltas and locks.
//! [`patches`] changes a file that has not been fetched.
//!
//! `MFS_MODEL_SEEDS=FIRST..END` chooses the histories; `scripts/model` runs many.

mod client;
mod direct;
mod history;
mod patches;
mod team;
mod world;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{panic, thread};

use parking_lot::Mutex;

use history::History;
use world::Coverage;

/// A history spends most of its time waiting for timers, so many run side by side.
const DEFAULT_JOBS: usize = 12;
const DEFAULT_SEEDS: &str = "0..36";
const ENOUGH_TO_COVER: u64 = 36;
const DEFAULT_SHRINK_SECONDS: u64 = 120;

struct Failure {
    history: History,
    cause: String,
}

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is malformed"));
    std::env::var(name).map_or(default, parse)
}

fn side_by_side<T>(items: impl Iterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    let items = Mutex::new(items);
    let job = || std::iter::from_fn(|| items.lock().next()).for_each(&work);
    thread::scope(|scope| {
        (0..setting("MFS_MODEL_JOBS", DEFAULT_JOBS)).for_each(|_| _ = scope.spawn(job));
    });
}

fn play(history: History) -> Result<Coverage, Failure> {
    panic::catch_unwind(|| world::play(&history)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default().to_owned();
        Failure { history, cause }
    })
}

/// Leaves out ever shorter stretches, for as long as what is left still fails.
///
/// A play takes seconds, so proptest's way, one step and one play at a time, would get nowhere.
fn shrink(mut failure: Failure, time: Duration) -> Failure {
    let (start, mut stretch) = (Instant::now(), failure.history.0.len() / 2);
    while stretch > 0 && start.elapsed() < time {
        let shorter = Mutex::new(None);
        let is_wanted = |_: &History| shorter.lock().is_none() && start.elapsed() < time;
        side_by_side(failure.history.without_each(stretch).take_while(is_wanted), |history| {
            play(history).err().map(|found| shorter.lock().replace(found));
        });
        match shorter.into_inner() {
            Some(shorter) => failure = shorter,
            None => stretch /= 2,
        }
    }
    failure
}

#[test]
fn random_histories_keep_the_promises_and_converge() {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        tracing_subscriber::fmt().with_env_filter(filter).init();
    }
    let seeds = setting("MFS_MODEL_SEEDS", DEFAULT_SEEDS.to_owned());
    let (first, end) = seeds.split_once("..").expect("MFS_MODEL_SEEDS is FIRST..END");
    let [first, end] = [first, end].map(|seed| seed.parse::<u64>().unwrap());
    let (failures, coverage) = (Mutex::new(Vec::new()), Mutex::new(BTreeMap::new()));
    side_by_side(first..end, |seed| {
        match play(History::from_seed(seed)) {
            Ok(counts) => counts
                .into_iter()
                .for_each(|(name, count)| *coverage.lock().entry(name).or_insert(0) += count),
            Err(failure) => {
                println!("MFS_MODEL_SEEDS={seed}..{} fails: {}", seed + 1, failure.cause);
                failures.lock().push((seed, failure));
            }
        }
        if seed % 500 == 499 {
            println!("{} of {end}", seed + 1);
        }
    });

    let (failures, played) = (failures.into_inner(), end - first);
    let (failed, length) = (failures.len(), |failure: &Failure| failure.history.0.len());
    if let Some((seed, failure)) = failures.into_iter().min_by_key(|(_, it)| length(it)) {
        let time = Duration::from_secs(setting("MFS_MODEL_SHRINK_SECONDS", DEFAULT_SHRINK_SECONDS));
        let (before, Failure { history, cause }) = (length(&failure), shrink(failure, time));
        panic!(
            "{failed} of {played} histories failed. Seed {seed} shrinks from {before} steps to {}:\
             {history:?}\n{cause}",
            history.0.len()
        );
    }
    let coverage = coverage.into_inner();
    println!("{played} histories, with {coverage:?}");
    assert!(played < ENOUGH_TO_COVER || coverage.values().all(|count| *count > 0));
}
