//! Announcements go in order, and data by priority.

use std::fs::{self, File};
use std::io::Write;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::rig::{Laptop, Rig, eventually, noise};

const LARGE: usize = 4 << 20;

/// Saves a file that the link needs half a minute for, and waits until it is on its way.
fn start_long_upload(laptop: &Laptop, name: &str) {
    laptop.link.slow_to(128 << 10);
    let before = laptop.link.bytes_up();
    fs::write(laptop.path(name), noise(name.len() as u64, LARGE)).unwrap();
    eventually(|| laptop.link.bytes_up() > before + 40_000, true);
}

#[test]
fn files_and_their_directories_can_be_moved_replaced_and_removed_while_they_upload() {
    let rig = Rig::serving("mkdir old; echo 1 > old/victim; echo 2 > doc");
    let laptop = rig.mount("laptop");
    laptop.sh("mkdir -p a/b doomed");
    start_long_upload(&laptop, "a/b/large");
    for (step, script) in [
        "cp a/b/large a/second; cp a/b/large doomed/third; cp a/b/large ghost; cp ghost doc",
        "mv a/b/large a/b/renamed; mv a/b b; mv a b/a; mv ghost b/ghost",
        "mv b/a/second old/victim; ln b/renamed linked; chmod 400 linked; rm b/ghost",
        "mv doomed b/doomed; rm -r b/doomed; mkdir doomed; echo small > next; mv next doc",
        "mv old b/a/old; mkdir old; echo other > old/victim",
    ]
    .into_iter()
    .enumerate()
    {
        laptop.sh(script);
        // The server has heard of each step before the next, and has none of the large files.
        eventually(|| laptop.count("/unsent/updates"), 0);
        assert!(laptop.count("/unsent/bytes") > LARGE as u64, "step {step}");
    }
    laptop.link.restore();
    laptop.assert_delivered();
    let files = "./b/a/old/victim\n./b/renamed\n./doc\n./linked\n./old/victim\n";
    assert_eq!(rig.sh("find . -type f | sort"), files);
    assert!(fs::read(rig.served.join("b/a/old/victim")).unwrap() == noise(9, LARGE));
}

#[test]
fn random_work_on_a_slow_link_leaves_the_server_equal_to_the_mount() {
    let rig = Rig::new();
    let (laptop, colleague) = (rig.mount("laptop"), rig.mount("colleague"));
    for seed in 0..4 {
        laptop.link.slow_to(200 << 10);
        let mut random = StdRng::seed_from_u64(seed);
        for step in 0..500 {
            let [from, to] = [(); 2].map(|()| {
                let depth = random.random_range(1..=3);
                let names = (0..depth).map(|_| *["a", "b", "c"].choose(&mut random).unwrap());
                laptop.path(names.collect::<Vec<_>>().join("/"))
            });
            // Many of these make no sense and fail, as they would anywhere.
            _ = match random.random_range(0..12) {
                0..3 => fs::write(from, noise(step, random.random_range(0..150_000))),
                3 => File::options().append(true).open(from).and_then(|mut it| it.write_all(b"+")),
                4..6 => fs::create_dir(from),
                6..8 => fs::rename(from, to),
                8 => fs::hard_link(from, to),
                9 => fs::remove_file(from),
                10 => fs::remove_dir_all(from),
                _ => File::open(&laptop.mount).and_then(|root| root.sync_all()),
            };
        }
        laptop.link.restore();
        laptop.assert_delivered();
        colleague.assert_catches_up();
    }
}

#[test]
fn a_chmod_a_small_save_and_a_fetch_do_not_wait_behind_a_large_upload() {
    let rig = Rig::serving("echo here > other");
    let laptop = rig.mount("laptop");
    start_long_upload(&laptop, "video");
    assert_eq!(laptop.sh("cat other; chmod 600 other; echo note > small"), "here\n");
    eventually(|| rig.sh("stat -c %a other; ls -A"), "600\nother\nsmall\n");
    assert!(laptop.count("/unsent/bytes") > LARGE as u64 / 2);
}

#[test]
fn removing_or_overwriting_a_file_stops_its_upload() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    for (name, script) in [("removed", "rm removed"), ("rewritten", "echo small > rewritten")] {
        start_long_upload(&laptop, name);
        laptop.sh(script);
        laptop.assert_delivered();
    }
    assert!(laptop.link.bytes_up() < LARGE as u64 / 2);
}

#[test]
fn only_the_last_of_many_queued_versions_is_sent_and_a_passing_file_is_not_sent_at_all() {
    let rig = Rig::new();
    let mut laptop = rig.mount("laptop");
    laptop.unmount();
    laptop.link.cut();
    laptop.mount(&[]);
    laptop.sh(
        "for i in $(seq 20); do mkdir d; seq 100000 > d/tmp; mv d/tmp moved; rm -r moved d; done",
    );
    assert_eq!((laptop.count("/unsent/updates"), laptop.count("/unsent/files")), (1, 0));
    (0..10).for_each(|seed| fs::write(laptop.path("doc"), noise(seed, 1 << 20)).unwrap());
    laptop.link.restore();
    laptop.assert_delivered();
    assert_eq!(rig.sh("ls -A"), "doc\n");
    assert!(laptop.link.bytes_up() < 2 << 20);
}

#[test]
fn the_server_keeps_a_whole_document_while_its_replacement_uploads() {
    let rig = Rig::serving("for name in in-place renamed aside; do echo old > $name; done");
    let laptop = rig.mount("laptop");
    start_long_upload(&laptop, "in-place");
    laptop.sh("cp in-place tmp; mv tmp renamed; mv aside aside~; cp in-place aside; rm aside~");
    eventually(|| laptop.count("/unsent/updates"), 0);
    assert_eq!(rig.sh("grep -r . | sort"), "aside~:old\nin-place:old\nrenamed:old\n");
    laptop.link.restore();
    laptop.assert_delivered();
}

#[test]
fn a_shells_redirection_never_publishes_the_empty_file() {
    let rig = Rig::serving("echo old > doc");
    let laptop = rig.mount("laptop");
    let script = "{ echo 1 > marker; until test -e ../served/marker; do sleep 0.02; done
        cat ../served/doc >&3; echo new; } 3>&1 > doc";
    assert_eq!(laptop.sh(script), "old\n");
    eventually(|| rig.sh("cat doc"), "new\n");
}

#[test]
fn synchronous_writeback_returns_only_when_the_server_has_the_update() {
    let rig = Rig::new();
    let laptop = rig.mount_with("laptop", &["--writeback", "sync", "--priorities", "off"]);
    laptop.link.slow_to(1 << 20);
    fs::create_dir(laptop.path("dir")).unwrap();
    assert!(rig.served.join("dir").is_dir());
    fs::write(laptop.path("dir/file"), noise(1, 500_000)).unwrap();
    assert!(fs::read(rig.served.join("dir/file")).unwrap() == noise(1, 500_000));
    fs::rename(laptop.path("dir"), laptop.path("moved")).unwrap();
    assert!(rig.served.join("moved/file").exists());
}

#[test]
fn logged_writeback_holds_updates_for_a_second() {
    let rig = Rig::new();
    let laptop = rig.mount_with("laptop", &["--writeback", "logged"]);
    let start = std::time::Instant::now();
    laptop.sh("echo kept > kept");
    eventually(|| rig.served.join("kept").exists(), true);
    assert!(start.elapsed().as_secs() >= 1);
    laptop.assert_delivered();
}
