//! Files that are too large to move, or to hold, just because they are touched.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use crate::rig::{Rig, eventually, noise, sh};

#[test]
fn a_glance_a_seek_and_going_back_fetch_only_what_is_read() {
    let rig = Rig::new();
    let bytes = noise(1, 32 << 20);
    fs::write(rig.served.join("video"), &bytes).unwrap();
    let mut laptop = rig.mount("laptop");
    let look = |laptop: &crate::rig::Laptop| {
        let (file, mut found) = (File::open(laptop.path("video")).unwrap(), [0; 4096]);
        for offset in [0, 31 << 20, 16 << 20] {
            file.read_exact_at(&mut found, offset as u64).unwrap();
            assert!(found == bytes[offset..][..4096]);
        }
    };
    assert!(laptop.traffic_of(|| look(&laptop)) < 2 << 20);
    laptop.unmount();
    laptop.mount(&[]);
    assert!(laptop.traffic_of(|| look(&laptop)) < 16 << 10);
}

#[test]
fn a_file_larger_than_the_cache_is_read_within_it_and_can_still_be_changed() {
    let rig = Rig::new();
    fs::write(rig.served.join("video"), noise(1, 24 << 20)).unwrap();
    let laptop = rig.mount_with("laptop", &["--cache-size", "6MiB"]);
    let _open = File::open(laptop.path("video")).unwrap();
    laptop.sh("cmp video ../served/video");
    assert!(laptop.count("/cache/bytes") < 6 << 20);
    nix::unistd::truncate(&laptop.path("video"), 10 << 20).unwrap();
    laptop.sync();
    assert!(fs::read(rig.served.join("video")).unwrap() == noise(1, 24 << 20)[..10 << 20]);
}

#[test]
fn holes_stay_holes_both_ways_and_through_a_copy() {
    let rig = Rig::serving("echo start > image; truncate -s 64M image; echo end >> image");
    let laptop = rig.mount("laptop");
    assert!(laptop.traffic_of(|| _ = laptop.sh("cmp image ../served/image")) < 2 << 20);
    assert!(laptop.count("/cache/bytes") < 3 << 20);
    laptop.sh(
        "echo more >> image; head -c 8M image > copy; truncate -s 100K small; echo end >> small",
    );
    laptop.assert_delivered();
    for name in ["image", "copy", "small"] {
        assert!(fs::metadata(rig.served.join(name)).unwrap().blocks() <= 64, "{name}");
    }
}

#[test]
fn an_append_to_a_large_cached_file_neither_copies_nor_reads_the_rest() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    fs::write(laptop.path("log"), noise(1, 10 << 20)).unwrap();
    laptop.sync();
    // Whatever read this block would fail.
    let blob = File::options().write(true).open(laptop.state.join("blobs/1")).unwrap();
    blob.write_all_at(b"damage", 5 << 20).unwrap();
    laptop.sh("echo line >> log");
    laptop.sync();
    assert!(laptop.count("/cache/bytes") < 11 << 20);
    assert!(
        fs::read(rig.served.join("log")).unwrap()
            == [noise(1, 10 << 20), b"line\n".into()].concat()
    );
}

#[test]
fn a_small_file_does_not_wait_for_the_window_of_a_download_or_of_a_write() {
    for transfer in ["dd if=large of=/dev/null bs=1M", "echo more >> large"] {
        let rig =
            Rig::serving("head -c 700K /dev/urandom > large; head -c 30K /dev/urandom > small");
        rig.break_snapshots();
        let laptop = rig.mount_with("laptop", &["--prefetch=off"]);
        laptop.link.slow_to(100 << 10);
        thread::scope(|scope| {
            scope.spawn(|| sh(&laptop.mount, transfer));
            eventually(|| laptop.link.bytes_down() > 200 << 10, true);
            let before = laptop.link.bytes_down();
            fs::read(laptop.path("small")).unwrap();
            let meanwhile = laptop.link.bytes_down() - before;
            laptop.link.restore();
            assert!(meanwhile < 160 << 10, "{meanwhile} bytes came during `{transfer}`");
        });
    }
}

#[test]
fn a_long_download_starves_neither_a_refresh_nor_the_fetch_before_a_write() {
    let rig = Rig::serving(
        "head -c 40M /dev/urandom > video; for f in doc log; do head -c 1100K /dev/urandom > $f; done",
    );
    rig.break_snapshots();
    let laptop = rig.mount_with("laptop", &["--prefetch=off"]);
    laptop.sh("cat doc > /dev/null");
    rig.sh("echo more >> doc");
    eventually(|| fs::metadata(laptop.path("doc")).unwrap().len() > 1100 << 10, true);
    laptop.link.slow_to(1 << 20);
    thread::scope(|scope| {
        scope.spawn(|| sh(&laptop.mount, "dd if=video of=/dev/null bs=1M"));
        eventually(|| laptop.link.bytes_down() > 3 << 20, true);
        laptop.sh("cmp doc ../served/doc; echo more >> log");
        let fetched = laptop.link.bytes_down();
        laptop.link.restore();
        assert!(fetched < 20 << 20, "{fetched}");
    });
}
