//! Changing a part of a file that is not cached.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::io::Errno;

use crate::rig::{Laptop, MFS, Rig, assert_complains, errno, eventually, noise, run};

const SIZE: usize = 6 << 20;
const LITTLE: u64 = 64 << 10;
const NO_PREFETCH: &[&str] = &["--prefetch=off"];

fn serving_a_large_file() -> Rig {
    let rig = Rig::new();
    fs::write(rig.served.join("large"), noise(1, SIZE)).unwrap();
    rig
}

fn open(laptop: &Laptop) -> File {
    File::options().read(true).write(true).open(laptop.path("large")).unwrap()
}

fn changed(changes: &[(usize, &str)]) -> Vec<u8> {
    let mut bytes = noise(1, SIZE);
    for (offset, text) in changes {
        bytes.resize(bytes.len().max(offset + text.len()), 0);
        bytes[*offset..][..text.len()].copy_from_slice(text.as_bytes());
    }
    bytes
}

fn snapshots(rig: &Rig) -> usize {
    rig.sh("find ../server-state/snapshots -type f").lines().count()
}

/// Two saves that the server has not heard of.
fn with_unsent_patches(rig: &Rig) -> (Laptop<'_>, Vec<u8>) {
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    let file = open(&laptop);
    file.write_all_at(b"first", 1 << 20).unwrap();
    laptop.link.cut();
    drop(file);
    laptop.sh("printf second >> large");
    (laptop, changed(&[(1 << 20, "first"), (SIZE, "second")]))
}

#[test]
fn each_kind_of_change_moves_little_and_leaves_no_snapshot() {
    let rig = serving_a_large_file();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    rig.sh("cp large ../expected");
    for change in [
        "echo appended >> $f",
        "echo changed | dd of=$f bs=1 seek=2000000 conv=notrunc status=none",
        "truncate -s -5000 $f",
        "truncate -s +3M $f; echo end >> $f",
        "exec 3>> $f; echo one >&3; sync $f; echo two >&3; mv $f $f~; mv $f~ $f",
    ] {
        let moved = laptop.traffic_of(|| _ = laptop.sh(&format!("f=large; {change}")));
        rig.sh(&format!("f=../expected; {change}; cmp large $f"));
        assert!(moved < LITTLE, "{change}: {moved}");
        assert_eq!(snapshots(&rig), 0, "{change}");
    }
    laptop.assert_delivered();
}

#[test]
fn a_conflict_keeps_both_sides_whole_through_crashes_of_both() {
    let rig = serving_a_large_file();
    let (mut laptop, ours) = with_unsent_patches(&rig);
    laptop.kill();
    rig.kill_server();
    let theirs =
        rig.sh("dd if=/dev/zero of=large bs=1M count=5 conv=notrunc status=none; cksum large");
    rig.start_server("server-state");
    laptop.link.restore();
    laptop.mount(NO_PREFETCH);
    laptop.sync();
    assert_eq!(rig.sh("cksum large"), theirs);
    let copy = rig.sh("ls large.conflict-*");
    assert!(fs::read(rig.served.join(copy.trim())).unwrap() == ours);
    laptop.assert_delivered();
    assert_eq!(snapshots(&rig), 0);
}

#[test]
fn a_patch_beats_a_remove_and_outlasts_a_revocation() {
    let rig = serving_a_large_file();
    let (mut laptop, ours) = with_unsent_patches(&rig);
    laptop.kill();
    rig.sh("rm large");
    assert!(rig.admin(&["revoke", "laptop"]).status.success());
    laptop.ticket = rig.invite("laptop", laptop.link.address(), &[]);
    laptop.link.restore();
    laptop.mount(NO_PREFETCH);
    laptop.sync();
    assert!(fs::read(rig.served.join("large")).unwrap() == ours);
}

#[test]
fn its_writer_reads_its_own_version_or_an_error_whatever_the_server_has_by_then() {
    let rig = serving_a_large_file();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    let file = open(&laptop);
    file.write_all_at(b"ours", 5000).unwrap();
    file.sync_all().unwrap();
    laptop.sync();
    rig.sh("echo theirs > large");
    laptop.link.cut();
    assert_eq!(errno(file.read_at(&mut [0; 10], 3 << 20)), Errno::HOSTDOWN);
    laptop.link.restore();
    laptop.sync();
    let mut found = vec![0; SIZE];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == changed(&[(5000, "ours")]));
    drop(file);
    laptop.assert_catches_up();
    eventually(|| snapshots(&rig), 0);
}

#[test]
fn saves_meanwhile_do_not_make_a_read_start_again() {
    let rig = serving_a_large_file();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    let (file, mut found) = (open(&laptop), vec![0; 64 << 10]);
    file.write_all_at(b"x", 0).unwrap();
    laptop.link.slow_to(100 << 10);
    thread::scope(|scope| {
        let reader = scope.spawn(|| file.read_exact_at(&mut found, 3 << 20).unwrap());
        while !reader.is_finished() && laptop.link.bytes_down() < 1 << 20 {
            file.write_all_at(b"x", 0).unwrap();
            file.sync_all().unwrap();
        }
    });
    assert!(laptop.count("/traffic/fetch/bytes") < 100 << 10, "{}", laptop.status());
    assert!(found == noise(1, SIZE)[3 << 20..][..64 << 10]);
}

#[test]
fn a_colleague_reads_it_while_it_is_arriving() {
    let rig = serving_a_large_file();
    let (writer, reader) = (rig.mount_with("writer", NO_PREFETCH), rig.mount("reader"));
    let mut file = File::options().append(true).open(writer.path("large")).unwrap();
    writer.link.slow_to(50 << 10);
    file.write_all(&noise(2, 4 << 20)).unwrap();
    drop(file);
    eventually(|| fs::metadata(reader.path("large")).unwrap().len(), SIZE as u64 + (4 << 20));
    let mut found = vec![0; 20_000];
    File::open(reader.path("large"))
        .unwrap()
        .read_exact_at(&mut found, SIZE as u64 - 10_000)
        .unwrap();
    assert_eq!(fs::metadata(rig.served.join("large")).unwrap().len(), SIZE as u64);
    assert!(found == [&noise(1, SIZE)[SIZE - 10_000..], &noise(2, 4 << 20)[..10_000]].concat());
    writer.link.restore();
    writer.sync();
    reader.assert_catches_up();
}

#[test]
fn thousands_of_scattered_changes_and_reads_act_as_on_a_local_disk() {
    let rig = serving_a_large_file();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    let (file, mut model, mut random) = (open(&laptop), noise(1, SIZE), StdRng::seed_from_u64(1));
    for step in 0..3000 {
        let length = random.random_range(1..200);
        let offset = random.random_range(0..model.len() - length);
        match random.random_range(0..200) {
            0 => file.sync_all().unwrap(),
            1 => {
                model.resize(model.len() + 3000 - 30 * length, 0);
                file.set_len(model.len() as u64).unwrap();
            }
            2..6 => {
                let mut found = vec![0; length];
                file.read_exact_at(&mut found, offset as u64).unwrap();
                assert_eq!(found, model[offset..][..length]);
            }
            _ => {
                model[offset..][..length].copy_from_slice(&noise(step, length));
                file.write_all_at(&model[offset..][..length], offset as u64).unwrap();
            }
        }
    }
    drop(file);
    laptop.sync();
    assert!(fs::read(rig.served.join("large")).unwrap() == model);
    assert!(laptop.link.bytes_down() < SIZE as u64);
    laptop.assert_delivered();
}

#[test]
fn the_rest_follows_for_use_offline_by_prefetch_or_by_a_pin() {
    for options in [&[], NO_PREFETCH] {
        let rig = serving_a_large_file();
        let laptop = rig.mount_with("laptop", options);
        let file = open(&laptop);
        file.write_all_at(b"ours", 5000).unwrap();
        if options == NO_PREFETCH {
            assert_eq!(laptop.status_of("large", "ready_offline"), false);
            laptop.sh(&format!("{MFS} pin large"));
        }
        eventually(|| laptop.status_of("large", "ready_offline"), true);
        laptop.link.cut();
        drop(file);
        assert!(fs::read(laptop.path("large")).unwrap() == changed(&[(5000, "ours")]));
        assert!(laptop.traffic_of(|| laptop.link.restore()) < LITTLE);
        laptop.assert_delivered();
    }
}

#[test]
fn a_snapshot_that_no_save_came_to_use_is_discarded() {
    let rig = serving_a_large_file();
    let mut laptop = rig.mount_with("laptop", NO_PREFETCH);
    let file = open(&laptop);
    file.write_all_at(b"never closed", 0).unwrap();
    assert_eq!(snapshots(&rig), 1);
    laptop.kill();
    drop(file);
    laptop.mount(NO_PREFETCH);
    laptop.assert_delivered();
    eventually(|| snapshots(&rig), 0);
}

#[test]
fn a_save_does_not_send_again_what_earlier_ones_of_an_open_file_did() {
    let rig = serving_a_large_file();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    let file = open(&laptop);
    (0..1000).for_each(|n| file.write_all_at(&noise(n + 2, 2000), n * 6000).unwrap());
    laptop.sync();
    assert!(laptop.traffic_of(|| file.write_all_at(b"x", 5).unwrap()) < LITTLE);
    laptop.assert_delivered();
}

#[test]
fn once_it_is_delivered_a_reader_needs_no_snapshot_and_keeps_to_the_caches_limit() {
    let rig = Rig::serving("head -c 24M /dev/urandom > large");
    let laptop = rig.mount_with("laptop", &["--cache-size=6MiB"]);
    let _reader = File::open(laptop.path("large")).unwrap();
    laptop.sh("echo more >> large");
    laptop.sync();
    assert_eq!(snapshots(&rig), 0);
    laptop.sh("cmp large ../served/large");
    assert!(laptop.count("/cache/bytes") < 6 << 20);
}

#[test]
fn damage_to_what_was_not_changed_is_fetched_again() {
    let rig = serving_a_large_file();
    let mut laptop = rig.mount_with("laptop", NO_PREFETCH);
    laptop.sh("head -c 100K large > /dev/null");
    laptop.unmount();
    laptop.mount(NO_PREFETCH);
    let (file, mut found) = (open(&laptop), vec![0; 100 << 10]);
    file.write_all_at(b"ours", 5000).unwrap();
    let blob = File::options().write(true).open(laptop.state.join("blobs/1")).unwrap();
    blob.write_all_at(b"damage", 50_000).unwrap();
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == changed(&[(5000, "ours")])[..100 << 10]);
}

#[test]
fn a_change_to_a_file_that_never_stands_still_fails_rather_than_hangs() {
    let rig = serving_a_large_file();
    rig.break_snapshots();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    let file = open(&laptop);
    laptop.link.slow_to(1 << 20);
    thread::scope(|scope| {
        let writer = scope.spawn(|| file.write_all_at(b"ours", 0));
        let mut served = File::options().append(true).open(rig.served.join("large")).unwrap();
        eventually(|| served.write_all(b"theirs").is_ok() && writer.is_finished(), true);
        assert_eq!(errno(writer.join().unwrap()), Errno::BUSY);
    });
}

#[test]
fn if_the_server_can_take_no_snapshot_the_file_is_fetched() {
    let rig = serving_a_large_file();
    rig.break_snapshots();
    let laptop = rig.mount_with("laptop", NO_PREFETCH);
    laptop.sh("printf more >> large");
    assert!(laptop.link.bytes_down() > SIZE as u64);
    laptop.sync();
    assert!(fs::read(rig.served.join("large")).unwrap() == changed(&[(SIZE, "more")]));
}

#[test]
fn if_a_snapshot_is_lost_the_file_stays_as_it_was_and_rescue_gives_the_changes() {
    let rig = serving_a_large_file();
    let (mut laptop, ours) = with_unsent_patches(&rig);
    rig.sh("find ../server-state/snapshots -type f -delete");
    laptop.link.restore();
    assert_complains(laptop.mfs(&["sync"]), "snapshot of the rest of the file is missing");
    assert!(fs::read(rig.served.join("large")).unwrap() == noise(1, SIZE));
    laptop.kill();

    let rescue = run(Command::new(MFS).arg("rescue").arg(&laptop.state).arg(rig.path("rescued")));
    assert_eq!(rescue.status.code(), Some(1));
    assert!(String::from_utf8(rescue.stderr).unwrap().contains("large.partial.ranges"));
    let manual = include_str!("../../../../docs/client.md");
    let (_, script) = manual.split_once("```sh\nwhile").unwrap();
    let script = script.split_once("```").unwrap().0.replace("NAME", "large");
    rig.sh(&format!("cp large ../rescued; cd ../rescued; while{script}"));
    assert!(fs::read(rig.path("rescued/large")).unwrap() == ours);

    laptop.link.cut();
    laptop.mount(NO_PREFETCH);
    laptop.sh(&format!("mv large {}", "n".repeat(255)));
    laptop.kill();
    run(Command::new(MFS).arg("rescue").arg(&laptop.state).arg(rig.path("long")));
    rig.sh("cmp ../long/*.partial ../rescued/*.partial; cmp ../long/*.ranges ../rescued/*.ranges");
}
