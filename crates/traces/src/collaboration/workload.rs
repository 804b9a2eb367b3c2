//! The repository of the paper's section 5.2, and what its two users do, after Table 5.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::event::Entry;
use crate::path::TracePath;

const MODULES: usize = 40;
const MEMBERS: usize = 334;
const MEMBERS_PER_MODULE: RangeInclusive<usize> = 4..=12;
const MEAN_MEMBER_BYTES: u64 = 64 << 10;
const DESCRIPTOR_BYTES: u64 = 1 << 10;
const EXTERNAL_BYTES: RangeInclusive<u64> = 0..=128 << 10;
const BETWEEN_OPERATIONS_MS: RangeInclusive<u64> = 50..=100;

/// A column of Table 5.
pub(super) struct Role {
    between_modules_ms: RangeInclusive<u64>,
    operations_per_module: RangeInclusive<u32>,
    /// The operations that do not read are split evenly between the module and external files.
    read_share: f64,
    seed_offset: u64,
}

pub(super) const READER: Role = Role {
    between_modules_ms: 250..=2000,
    operations_per_module: 4..=10,
    read_share: 1.0,
    seed_offset: 1 << 32,
};

pub(super) const WRITER: Role = Role {
    between_modules_ms: 1000..=4000,
    operations_per_module: 4..=20,
    read_share: 0.2,
    seed_offset: 2 << 32,
};

#[derive(Clone, Debug)]
pub(super) struct Document {
    pub path: TracePath,
    pub size: u64,
}

/// A pause, and then one whole file read or written.
pub(super) struct Step {
    pub pause: Duration,
    pub writes: bool,
    pub document: Document,
}

#[derive(Clone, Debug)]
pub(super) struct Repository {
    seed: u64,
    /// Each is a descriptor and its members.
    modules: Vec<Vec<Document>>,
}

impl Repository {
    pub(super) fn new(seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let mut sizes = member_sizes(&mut random).into_iter();
        let module = |(number, members)| {
            let document = |name: &str, size| Document {
                path: TracePath::generated(format!("{}/{name}", module_name(number))),
                size,
            };
            let members = sizes.by_ref().take(members).enumerate();
            std::iter::once(document("descriptor", DESCRIPTOR_BYTES))
                .chain(members.map(|(member, size)| document(&format!("member-{member:02}"), size)))
                .collect()
        };
        let modules = member_counts(&mut random).into_iter().enumerate().map(module).collect();
        Self { seed, modules }
    }

    pub(super) fn documents(&self) -> impl Iterator<Item = &Document> {
        self.modules.iter().flatten()
    }

    pub(super) fn tree(&self) -> Vec<Entry> {
        let directories = (0..MODULES).map(module_name).chain(["external".to_owned()]);
        let file = |Document { path, size }| Entry::File { path, size };
        directories
            .map(|name| Entry::Directory { path: TracePath::generated(name) })
            .chain(self.documents().cloned().map(file))
            .collect()
    }

    /// What someone in this role does, without end.
    pub(super) fn steps(&self, role: &'static Role) -> impl Iterator<Item = Step> {
        let mut random = Random::seed_from_u64(self.seed.wrapping_add(role.seed_offset));
        let (mut module, mut operations_left) = (&self.modules[0], 0);
        (0u64..).map(move |number| {
            let mut pause_ms = BETWEEN_OPERATIONS_MS;
            if operations_left == 0 {
                module = &self.modules[random.random_range(0..MODULES)];
                operations_left = random.random_range(role.operations_per_module.clone());
                if number > 0 {
                    pause_ms = role.between_modules_ms.clone();
                }
            }
            operations_left -= 1;
            let writes = !random.random_bool(role.read_share);
            let document = if writes && random.random_bool(0.5) {
                let path = TracePath::generated(format!("external/{number:05}"));
                Document { path, size: random.random_range(EXTERNAL_BYTES) }
            } else {
                module[random.random_range(0..module.len())].clone()
            };
            Step { pause: Duration::from_millis(random.random_range(pause_ms)), writes, document }
        })
    }
}

fn module_name(number: usize) -> String {
    format!("module-{number:02}")
}

/// Drawn again until they add up to the paper's number.
fn member_counts(random: &mut Random) -> [usize; MODULES] {
    loop {
        let counts = std::array::from_fn(|_| random.random_range(MEMBERS_PER_MODULE));
        if counts.iter().sum::<usize>() == MEMBERS {
            return counts;
        }
    }
}

/// Drawn in pairs on either side of the mean, so that every seed gives the paper's 21 MB.
fn member_sizes(random: &mut Random) -> Vec<u64> {
    let mut sizes = Vec::new();
    while sizes.len() < MEMBERS {
        let spread = random.random_range(0..=MEAN_MEMBER_BYTES - DESCRIPTOR_BYTES);
        sizes.extend([MEAN_MEMBER_BYTES - spread, MEAN_MEMBER_BYTES + spread]);
    }
    sizes.shuffle(random);
    sizes
}
