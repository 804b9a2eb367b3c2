//! Seeded random histories, checked against the model and the disk.
//!
//! `MFS_SEEDS=100..200` runs other seeds, or more of them.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::Duration;

use mfs_proto::{Kind, Request, encode, priority};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use crate::rig::{Laptop, Rig};

const ROUNDS: usize = 10;

/// So few that they are reused all the time.
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

fn seeds() -> Range<u64> {
    let seeds = std::env::var("MFS_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

struct Dice {
    rng: StdRng,
    saves: usize,
}

impl Dice {
    fn new(seed: u64) -> Self {
        println!("seed {seed}");
        Self { rng: StdRng::seed_from_u64(seed), saves: 0 }
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.random_ratio(1, count)
    }

    fn text(&mut self) -> String {
        self.saves += 1;
        format!("save{}", self.saves)
    }

    /// A path that exists, and one in a directory that may or may not.
    fn paths(&mut self, all: &[(String, bool)]) -> (String, String) {
        let directories = all.iter().filter(|(_, is_directory)| *is_directory);
        let (directory, _) = directories.choose(&mut self.rng).unwrap();
        let target = format!("{directory}/{}", NAMES.choose(&mut self.rng).unwrap());
        (all.choose(&mut self.rng).unwrap().0.clone(), target.trim_start_matches('/').into())
    }

    /// Does something that a kernel would allow, or nothing.
    fn work(&mut self, laptop: &mut Laptop) {
        let all = laptop.view.paths();
        let kinds = all.iter().map(|(path, file)| (path.clone(), file.kind == Kind::Directory));
        let (path, target) = self.paths(&Vec::from_iter(kinds));
        let (file, there) = (&all[&path], all.get(&target));
        let is_directory = file.kind == Kind::Directory;
        let is_empty = |path: &str| !all.keys().any(|other| other.starts_with(&format!("{path}/")));
        let can_move = !path.is_empty()
            && !target.starts_with(&format!("{path}/"))
            && there.is_none_or(|old| {
                old.id != file.id
                    && (old.kind == Kind::Directory) == is_directory
                    && is_empty(&target)
            });
        match self.rng.random_range(0..16) {
            0..3 if there.is_none() => _ = laptop.write(&target, &self.text()),
            0..5 if file.kind == Kind::File => _ = laptop.write(&path, &self.text()),
            5 | 6 if there.is_none() => laptop.mkdir(&target),
            7 if there.is_none() && !is_directory => laptop.link(&path, &target),
            7 if there.is_none() => laptop.symlink(&target, "elsewhere"),
            8..12 if can_move => laptop.rename(&path, &target),
            12..15 if !path.is_empty() && is_empty(&path) => laptop.remove(&path),
            15 if matches!(file.kind, Kind::Symlink(_)) || self.one_in(2) => {
                laptop.backdate(&path, 7)
            }
            15 => laptop.chmod(&path, *[0o700, 0o755].choose(&mut self.rng).unwrap()),
            _ => return,
        }
        println!("  client {}: {:?}", laptop.id, laptop.log.last().map(|last| &last.update));
    }

    /// Tries something in the served directory. Whatever the kernel refuses is left undone.
    fn edit_directly(&mut self, rig: &Rig) {
        let all = Vec::from_iter(rig.disk().into_iter().map(|(path, it)| (path, it.text == "/")));
        let (path, target) = self.paths(&all);
        let (action, text) = (self.rng.random_range(0..9), self.text());
        println!("  direct: {action} {path:?} {target:?}");
        let (is_root, path, target) = (path.is_empty(), rig.path(&path), rig.path(&target));
        let _ = match action {
            0 if !target.is_symlink() => fs::write(target, text),
            1 if !path.is_symlink() => fs::write(path, text),
            2 => fs::create_dir(target),
            3 if path.is_dir() => symlink("elsewhere", target),
            3 => fs::hard_link(path, target),
            4..7 if !is_root => fs::rename(path, target),
            7 if !is_root => fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)),
            _ => fs::set_permissions(path, PermissionsExt::from_mode(0o750)),
        };
    }

    /// Kills the server at some point while it works on what the first laptop has to send.
    async fn crash(&mut self, rig: &mut Rig, laptops: &mut [Laptop]) {
        let laptop = &laptops[0];
        let after = laptop.log.last().map_or(laptop.announced, |last| last.sequence);
        let requests =
            [laptop.batches(8), vec![Request::Store { after, parts: laptop.parts() }]].concat();
        let send = |request| laptop.connection().call(priority::STORE_ATTR, encode(request));
        let _calls = Vec::from_iter(requests.iter().map(send));
        println!("  crash");
        tokio::time::sleep(Duration::from_millis(self.rng.random_range(0..25))).await;
        rig.crash();
        rig.start();
        for laptop in laptops {
            laptop.connect(rig).await.unwrap();
        }
    }

    async fn deliver_some(&mut self, laptop: &mut Laptop) {
        println!("  client {} announces", laptop.id);
        laptop.announce().await;
        while self.one_in(2)
            && let Some((file, text)) = laptop.unsent.choose(&mut self.rng)
        {
            println!("  client {} delivers {text}", laptop.id);
            laptop.deliver(file.version).await;
        }
    }
}

async fn start() -> (Rig, [Laptop; 2]) {
    let rig = Rig::with(&[("a/a", "1"), ("a/b/c", "2"), ("b", "3")]);
    let laptops = [rig.laptop("amber").await, rig.laptop("blue").await];
    (rig, laptops)
}

async fn assert_converged(rig: &Rig, laptops: &mut [Laptop; 2]) {
    // A link that was made and removed unseen has moved a change time, which only a fetch finds.
    laptops[0].refresh().await;
    for file in laptops[0].view.paths().values().filter(|file| file.kind == Kind::File) {
        laptops[0].fetch(file.seen()).await;
    }
    for laptop in &mut *laptops {
        rig.assert_seen_by(laptop).await;
    }
    // The server infers sharing from those fetches in its own time.
    let [first, second] = laptops.each_ref().map(|laptop| {
        let mut paths = laptop.view.paths();
        paths.values_mut().for_each(|file| file.sharing = Default::default());
        paths
    });
    assert_eq!(first, second);
}

/// The newest bytes of each file that a laptop has saved, still has, and has not seen settle.
fn unsettled(laptop: &Laptop) -> BTreeSet<String> {
    let current = Vec::from_iter(laptop.view.paths().values().map(|file| file.seen()));
    let newest = laptop.unsent.iter().filter(|(file, _)| current.contains(file));
    newest.map(|(_, text)| text.clone()).collect()
}

fn assert_on_disk(rig: &Rig, texts: &BTreeSet<String>) {
    let found = BTreeSet::from_iter(rig.disk().into_values().map(|entry| entry.text));
    assert!(texts.is_subset(&found), "{texts:?} are not all in {}", rig.files());
}

#[tokio::test]
async fn taking_turns_gives_exactly_what_the_model_predicts() {
    for seed in seeds() {
        let (mut dice, (mut rig, mut laptops)) = (Dice::new(seed), start().await);
        for _ in 0..ROUNDS {
            for _ in 0..3 {
                (0..dice.rng.random_range(1..16)).for_each(|_| dice.work(&mut laptops[0]));
                if dice.one_in(4) {
                    dice.crash(&mut rig, &mut laptops).await;
                }
                dice.deliver_some(&mut laptops[0]).await;
                laptops[0].assert_as_predicted().await;
            }
            let (predicted, saved) = (laptops[0].view.clone(), unsettled(&laptops[0]));
            laptops[0].sync().await;
            laptops[0].view = predicted;
            laptops[0].assert_as_predicted().await;
            assert_on_disk(&rig, &saved);
            assert_converged(&rig, &mut laptops).await;

            let is_down = dice.one_in(4);
            is_down.then(|| rig.crash());
            (0..4).for_each(|_| dice.edit_directly(&rig));
            if is_down {
                rig.start();
                for laptop in &mut laptops {
                    laptop.connect(&rig).await.unwrap();
                }
            }
            assert_converged(&rig, &mut laptops).await;
            assert_eq!(laptops[0].notices(), "");
            laptops.swap(0, 1);
        }
    }
}

#[tokio::test]
async fn working_at_once_loses_no_save_and_converges() {
    for seed in seeds() {
        let (mut dice, (mut rig, mut laptops)) = (Dice::new(seed), start().await);
        for _ in 0..ROUNDS {
            // Until data is delivered, nobody can have seen another's save and removed it.
            for _ in 0..4 {
                (0..dice.rng.random_range(1..12)).for_each(|_| dice.work(&mut laptops[0]));
                if dice.one_in(2) {
                    println!("  client {} announces", laptops[0].id);
                    laptops[0].announce().await;
                }
                (0..dice.rng.random_range(0..3)).for_each(|_| dice.edit_directly(&rig));
                laptops.swap(0, 1);
            }
            let saved = laptops.iter().flat_map(unsettled).collect();
            if dice.one_in(4) {
                dice.crash(&mut rig, &mut laptops).await;
            }
            if dice.one_in(6) {
                println!("  revoke");
                let name = ["amber", "blue"][usize::from(laptops[0].id.0) - 1];
                rig.run(&["revoke", name]);
                laptops[0].ticket = rig.invite(&[name]);
                laptops[0].connect(&rig).await.unwrap();
            }
            for laptop in &mut laptops {
                dice.deliver_some(laptop).await;
            }
            for laptop in &mut laptops {
                laptop.sync().await;
            }
            assert_on_disk(&rig, &saved);
            assert_converged(&rig, &mut laptops).await;
        }
    }
}
