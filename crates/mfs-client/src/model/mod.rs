//! The model test: real cache managers and a real server, through random work, cuts, crashes and
//! direct edits.
//!
//! Each client has a directory of its own, which must always equal a local directory that had the
//! same operations. In one more directory everybody works at once. There every read must give a
//! whole saved version, and a version may vanish only if someone who had read it replaced or removed
//! it. At the end every client must show what the server's disk holds.
//!
//! `MFS_MODEL_SEEDS=FIRST..END` chooses the histories; `scripts/model` runs many.

mod client;
mod direct;
mod history;
mod world;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// A history spends most of its time waiting for timers, so many run side by side.
const DEFAULT_JOBS: u64 = 12;
const DEFAULT_SEEDS: &str = "0..36";
const DEFAULT_SHRINK_STEPS: u32 = 40;

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is malformed"));
    std::env::var(name).map_or(default, parse)
}

fn check(seed: u64) -> Result<(), String> {
    let config = Config {
        cases: 1,
        failure_persistence: None,
        max_shrink_iters: setting("MFS_MODEL_SHRINK_STEPS", DEFAULT_SHRINK_STEPS),
        ..Config::default()
    };
    let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed.to_le_bytes(); 4].concat());
    let outcome = TestRunner::new_with_rng(config, random).run(&history::any(), |history| {
        world::play(&history);
        Ok(())
    });
    outcome.map_err(|failure| format!("MFS_MODEL_SEEDS={seed}..{}: {failure}", seed + 1))
}

#[test]
fn random_histories_keep_the_promises_and_converge() {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        tracing_subscriber::fmt().with_env_filter(filter).init();
    }
    let seeds = setting("MFS_MODEL_SEEDS", DEFAULT_SEEDS.to_owned());
    let (first, end) = seeds.split_once("..").expect("MFS_MODEL_SEEDS is FIRST..END");
    let (next, end) = (AtomicU64::new(first.parse().unwrap()), end.parse::<u64>().unwrap());
    let failures = Mutex::new(Vec::new());
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|seed| *seed < end && failures.lock().unwrap().is_empty()) {
            let failure = check(seed).err();
            failures.lock().unwrap().extend(failure);
            if seed % 500 == 499 {
                println!("{} of {end}", seed + 1);
            }
        }
    };
    std::thread::scope(|scope| {
        (0..setting("MFS_MODEL_JOBS", DEFAULT_JOBS)).for_each(|_| _ = scope.spawn(work));
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}
