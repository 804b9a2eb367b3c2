//! The cache: persistent, bounded, and never the only copy of something that it drops.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::rig::{Laptop, Rig, eventually, noise};

const MEGABYTE: usize = 1 << 20;

/// Reads file `index` past the kernel's cache, and returns whether that needed the server.
fn is_fetched(laptop: &Laptop, index: u64) -> bool {
    let before = laptop.link.bytes_down();
    let file = File::open(laptop.path(index.to_string())).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert!(fs::read(laptop.path(index.to_string())).unwrap() == noise(index, MEGABYTE));
    laptop.link.bytes_down() - before > MEGABYTE as u64
}

fn serving_files(count: u64) -> Rig {
    let rig = Rig::new();
    for index in 0..count {
        fs::write(rig.served.join(index.to_string()), noise(index, MEGABYTE)).unwrap();
    }
    rig
}

#[test]
fn bytes_inode_numbers_and_times_last_through_writeback_and_restarts() {
    let rig = serving_files(1);
    let mut laptop = rig.mount("laptop");
    assert!(is_fetched(&laptop, 0));
    let stat = "stat -c '%n %i %y %z' . 0 dir dir/new";
    let before = laptop.sh(&format!("mkdir dir; echo new > dir/new; {stat}"));
    laptop.sync();
    laptop.unmount();
    rig.kill_server();
    rig.start_server("server-state");
    laptop.mount(&[]);
    assert_eq!(laptop.sh(stat), before);
    assert!(!is_fetched(&laptop, 0));
}

#[test]
fn the_least_recently_used_files_make_way() {
    let rig = serving_files(8);
    let laptop = rig.mount_with("laptop", &["--cache-size", "3500KiB", "--prefetch=off"]);
    for index in 1..8 {
        assert_eq!(is_fetched(&laptop, 0), index == 1);
        assert!(is_fetched(&laptop, index));
        eventually(|| laptop.count("/cache/bytes") <= 3500 << 10, true);
    }
    eventually(
        || {
            laptop.sh("du -sk ../laptop-state/blobs | cut -f1").trim().parse::<u64>().unwrap()
                <= 3500
        },
        true,
    );
    assert!(!is_fetched(&laptop, 7));
    assert!(is_fetched(&laptop, 1));
}

#[test]
fn unsent_work_is_kept_beyond_the_limit_until_it_is_sent() {
    let rig = Rig::new();
    let mut laptop = rig.mount_with("laptop", &["--cache-size", "1MiB"]);
    laptop.sh("ls");
    laptop.link.cut();
    (0..4).for_each(|it| fs::write(laptop.path(it.to_string()), noise(it, MEGABYTE)).unwrap());
    laptop.unmount();
    laptop.mount(&["--cache-size", "1MiB"]);
    assert!((0..4).all(|index| !is_fetched(&laptop, index)));
    laptop.link.restore();
    laptop.assert_delivered();
    eventually(|| laptop.count("/cache/bytes") <= MEGABYTE as u64, true);
}

#[test]
fn a_glance_at_a_large_file_or_overwriting_it_does_not_fetch_it() {
    let rig = Rig::new();
    let bytes = noise(1, 64 * MEGABYTE);
    fs::write(rig.served.join("large"), &bytes).unwrap();
    let laptop = rig.mount("laptop");
    let file = File::open(laptop.path("large")).unwrap();
    for offset in [0, bytes.len() - 100, bytes.len() / 2] {
        let mut found = [0; 100];
        file.read_exact_at(&mut found, offset as u64).unwrap();
        assert_eq!(found, bytes[offset..][..100]);
    }
    drop(file);
    laptop.sh("echo small > large");
    laptop.assert_delivered();
    assert!(laptop.link.bytes_down() < 8 << 20);
}

#[test]
fn a_damaged_cache_file_is_fetched_again() {
    let rig = serving_files(1);
    let mut laptop = rig.mount("laptop");
    assert!(is_fetched(&laptop, 0));
    for damage in ["rm $blob", "truncate -s 1000 $blob", "printf rot 1<> $blob"] {
        laptop.unmount();
        rig.sh(&format!("blob=$(echo ../laptop-state/blobs/*[0-9]); {damage}"));
        laptop.mount(&[]);
        assert!(is_fetched(&laptop, 0), "{damage}");
    }

    rig.sh("printf rot 1<> $(ls -v ../laptop-state/blobs/*[0-9] | tail -n 1)");
    laptop.sh("echo more >> 0");
    laptop.sync();
    assert!(
        fs::read(rig.served.join("0")).unwrap() == [&noise(0, MEGABYTE)[..], b"more\n"].concat()
    );
}
