//! Stand-ins for the paper's three NTFS traces, which were never published.
//!
//! Each matches its column of Table 3. The paper says no more of them, so the rest is chosen here:
//! sizes are roughly log-normal, a few programs do most of the work, and they do it in bursts.

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::error::Result;
use crate::event::{Call, Entry, Mode, Op, ProcessId};
use crate::path::TracePath;
use crate::spool::SpoolWriter;
use crate::trace::{About, Trace};

const FILES_PER_DIRECTORY: usize = 24;
const BYTES_PER_CALL: u64 = 16 << 10;
const MAX_FILES_PER_BURST: usize = 8;

/// The share of written bytes that goes to new files. The rest extends old ones.
const NEW_FILE_SHARE: f64 = 0.75;

/// A generated trace with the figures of one column of the paper's Table 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Synthetic {
    /// 101 s, with 10.82 MB read and 3.44 MB written.
    MostlyReads,
    /// 106 s, with 12.74 MB read and 19.92 MB written.
    MostlyWrites,
    /// 34 s, with 27.82 MB read and 9.59 MB written.
    HeavyLoad,
}

struct Column {
    name: &'static str,
    duration_s: u64,
    applications: ProcessId,
    files: usize,
    /// Total file sizes, read traffic and write traffic.
    megabytes: [f64; 3],
}

/// One file's open, its reads or writes, and its close.
struct Visit {
    path: TracePath,
    mode: Mode,
    offset: u64,
    length: u64,
}

impl Synthetic {
    /// All three, in the paper's order.
    pub const ALL: [Self; 3] = [Self::MostlyReads, Self::MostlyWrites, Self::HeavyLoad];

    /// The same seed always gives the same trace, and every seed the same figures.
    pub fn trace(self, seed: u64) -> Result<Trace> {
        let (column, random) = (self.column(), &mut Random::seed_from_u64(seed));
        let (tree, visits) = column.files(random);
        let mut calls = SpoolWriter::new()?;
        let bursts = bursts(&visits, random);
        for (burst, (at_us, process)) in bursts.iter().zip(column.schedule(bursts.len(), random)) {
            for op in burst.iter().flat_map(Visit::ops) {
                calls.push(&Call { at_us, took_us: 0, process, op });
            }
        }
        let programs = (1..=column.applications).map(|id| (id, format!("program-{id:02}")));
        let about = About::synthetic(column.name);
        Ok(Trace { about, programs: programs.collect(), tree, calls: calls.finish()? })
    }

    fn column(self) -> Column {
        let (name, duration_s, applications, files, megabytes) = match self {
            Self::MostlyReads => ("mostly reads", 101, 25, 2952, [46.61, 10.82, 3.44]),
            Self::MostlyWrites => ("mostly writes", 106, 15, 276, [16.51, 12.74, 19.92]),
            Self::HeavyLoad => ("heavy load", 34, 41, 3312, [125.31, 27.82, 9.59]),
        };
        Column { name, duration_s, applications, files, megabytes }
    }
}

impl Column {
    /// Every old file is read from its start, and some are extended. New files are only written.
    fn files(&self, random: &mut Random) -> (Vec<Entry>, Vec<Visit>) {
        let [total, read, written] = self.megabytes.map(|mb| (mb * f64::from(1 << 20)) as u64);
        // The more that a trace writes, the more of its files are new.
        let new_files = self.files * written as usize / (total + read + written) as usize;
        let old_files = self.files - new_files;
        let to_new_files = (written as f64 * NEW_FILE_SHARE) as u64;
        let sizes = divide(total, &skewed(old_files, random));
        let reads = divide(read, &sizes);
        let appends = divide(written - to_new_files, &skewed(new_files / 2, random));
        let new_sizes = divide(to_new_files, &skewed(new_files, random));

        let directories = self.files.div_ceil(FILES_PER_DIRECTORY);
        let directory = |number: usize| format!("folder-{:03}", number % directories);
        let path = |number| TracePath::generated(format!("{}/file-{number:04}", directory(number)));
        let tree = (0..directories)
            .map(|number| Entry::Directory { path: TracePath::generated(directory(number)) })
            .chain(
                (0..).zip(&sizes).map(|(number, &size)| Entry::File { path: path(number), size }),
            );

        let visit =
            |number, mode, offset, length| Visit { path: path(number), mode, offset, length };
        let mut visits = Vec::new();
        visits.extend((0..).zip(reads).map(|(n, length)| visit(n, Mode::Read, 0, length)));
        visits
            .extend((0..).zip(appends).map(|(n, length)| visit(n, Mode::Write, sizes[n], length)));
        visits
            .extend((old_files..).zip(new_sizes).map(|(n, size)| visit(n, Mode::Create, 0, size)));
        // A burst tends to stay in one directory, as a program does.
        visits.shuffle(random);
        visits.sort_by(|a, b| a.path.ancestors().cmp(b.path.ancestors()));
        (tree.collect(), visits)
    }

    /// When each burst comes, and from whom. Every program has one, and the last is at the end.
    fn schedule(&self, bursts: usize, random: &mut Random) -> Vec<(u64, ProcessId)> {
        let end_us = self.duration_s * 1_000_000;
        let mut times: Vec<_> = (2..bursts).map(|_| random.random_range(0..end_us)).collect();
        times.extend([0, end_us]);
        times.sort_unstable();
        let busy = |_| f64::from(self.applications).powf(random.random()) as ProcessId;
        let mut programs: Vec<_> = (1..=self.applications).collect();
        programs.extend((programs.len()..bursts).map(busy));
        programs.shuffle(random);
        times.into_iter().zip(programs).collect()
    }
}

impl Visit {
    fn ops(&self) -> impl Iterator<Item = Op> {
        let (handle, mode, end) = (1, self.mode, self.offset + self.length);
        let transfers = (self.offset..end).step_by(BYTES_PER_CALL as usize).map(move |offset| {
            let length = BYTES_PER_CALL.min(end - offset);
            match mode {
                Mode::Read => Op::Read { handle, offset, length },
                _ => Op::Write { handle, offset, length },
            }
        });
        let open = Op::Open { handle, path: self.path.clone(), mode };
        [open].into_iter().chain(transfers).chain([Op::Close { handle }])
    }
}

fn bursts<'a>(mut visits: &'a [Visit], random: &mut Random) -> Vec<&'a [Visit]> {
    let mut bursts = Vec::new();
    while !visits.is_empty() {
        let length = random.random_range(1..=MAX_FILES_PER_BURST).min(visits.len());
        bursts.extend(visits.split_off(..length));
    }
    bursts.shuffle(random);
    bursts
}

/// Mostly small weights, and a few that are tens of times the mean.
fn skewed(count: usize, random: &mut Random) -> Vec<u64> {
    let mut weight = || (0..3).map(|_| random.random_range(0.0..2.5)).sum::<f64>().exp() * 1e3;
    (0..count).map(|_| weight() as u64).collect()
}

/// Shares in proportion to the weights, which add up to exactly `total`.
fn divide(mut total: u64, weights: &[u64]) -> Vec<u64> {
    let mut weight_left: u64 = weights.iter().sum();
    let share = |weight: &u64| {
        let share = (total * weight).checked_div(weight_left).unwrap_or(0);
        (total, weight_left) = (total - share, weight_left - weight);
        share
    };
    weights.iter().map(share).collect()
}
