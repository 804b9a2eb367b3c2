//! Disks that lose power, and disks that fill up.

use std::fs::{self, File};
use std::path::Path;

use rustix::io::Errno;

use crate::rig::{Disk, Rig, assert_complains, errno, is_root, noise};

/// File `N` holds this, so a file that is there at all can be checked.
fn content(number: u64) -> Vec<u8> {
    noise(number, 1 + (number as usize * 37_813) % 400_000)
}

/// The numbers of the files in a directory, each checked to be whole.
fn whole_files(directory: &Path) -> Vec<u64> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let number = entry.file_name().to_str().unwrap().parse().unwrap();
        assert!(fs::read(entry.path()).unwrap() == content(number), "file {number} is not whole");
        numbers.push(number);
    }
    numbers.sort();
    numbers
}

#[test]
fn a_power_cut_on_the_laptop_keeps_all_up_to_the_last_fsync_and_nothing_torn() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    let mut laptop = rig.laptop("laptop", &[]);
    let disk = Disk::at(&laptop.state, 128);
    laptop.mount(&[]);
    // The kernel writes pages in any order, so in each round a different part gets ahead.
    for (round, ahead) in
        (0..).zip(["", "tail/*", "tail/* tail blobs", "state.db*", "blobs/*", "tail/*"])
    {
        let (directory, synced) = (laptop.path(round.to_string()), 3 + round);
        fs::create_dir(&directory).unwrap();
        if round % 2 == 1 {
            laptop.link.cut();
        }
        for number in 0..=20 {
            fs::write(directory.join(number.to_string()), content(number)).unwrap();
            if number == synced {
                File::open(directory.join(number.to_string())).unwrap().sync_all().unwrap();
            }
        }
        laptop.kill();
        rig.sh(&format!("cd ../laptop-state; sync client.key {ahead} || true"));
        disk.cut_power();

        laptop.link.restore();
        laptop.mount(&[]);
        laptop.assert_delivered();
        let kept = whole_files(&directory);
        assert!(
            kept.len() as u64 > synced && kept.iter().copied().eq(0..kept.len() as u64),
            "{kept:?}"
        );
    }
}

#[test]
fn a_power_cut_on_the_server_loses_nothing_and_leaves_nothing_torn() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    rig.kill_server();
    let disks = [Disk::at(&rig.served, 128), Disk::at(&rig.path("server-state"), 128)];
    rig.start_server("server-state");
    let laptop = rig.mount("laptop");
    for round in 0..6 {
        laptop.sh("mkdir -p files");
        for number in round * 10..round * 10 + 10 {
            fs::write(laptop.path("next"), content(number)).unwrap();
            fs::rename(laptop.path("next"), laptop.path(format!("files/{number}"))).unwrap();
        }
        match round % 3 {
            0 => laptop.sync(),
            _ => std::thread::sleep(std::time::Duration::from_millis(round * 25)),
        }
        rig.kill_server();
        disks.iter().for_each(Disk::cut_power);
        let kept = whole_files(&rig.served.join("files"));
        assert!(kept.len() as u64 >= round * 10 + if round % 3 == 0 { 10 } else { 0 });

        rig.start_server("server-state");
        laptop.assert_delivered();
        assert_eq!(whole_files(&rig.served.join("files")).len() as u64, round * 10 + 10);
    }
    assert_eq!(laptop.status()["conflicts"], serde_json::json!([]));
}

#[test]
fn a_full_laptop_evicts_first_then_refuses_and_keeps_earlier_saves() {
    if !is_root() {
        return;
    }
    let rig = Rig::serving("head -c 20M /dev/zero > cached");
    let mut laptop = rig.laptop("laptop", &[]);
    let _disk = Disk::at(&laptop.state, 48);
    laptop.mount(&[]);
    laptop.sh("cksum cached");
    laptop.link.cut();
    let earlier = noise(1, 20 << 20);
    fs::write(laptop.path("earlier"), &earlier).unwrap();
    assert_eq!(errno(fs::write(laptop.path("too-much"), &earlier)), Errno::NOSPC);
    laptop.sh("rm too-much; echo fits > later");

    laptop.kill();
    laptop.link.restore();
    laptop.mount(&[]);
    laptop.sync();
    assert!(fs::read(rig.served.join("earlier")).unwrap() == earlier);
    assert_eq!(rig.sh("cat later; ls"), "fits\ncached\nearlier\nlater\n");
}

#[test]
fn what_a_full_server_refuses_stays_on_the_laptop_while_other_work_goes_on() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    rig.kill_server();
    let _disk = Disk::at(&rig.served, 16);
    rig.sh("rm -r ../server-state; head -c 6M /dev/urandom > filler; echo old > large");
    rig.start_server("server-state");
    let mut laptop = rig.mount_with("laptop", &["--cache-size", "1MiB"]);
    fs::write(laptop.path("large"), noise(1, 8 << 20)).unwrap();
    laptop.sh("mkdir dir; echo fits > dir/small");
    assert_complains(laptop.mfs(&["sync"]), "large: the server's disk is full");
    let expected = serde_json::json!([{"path": "large", "cause": "the server's disk is full"}]);
    assert_eq!(laptop.status()["errors"], expected);
    assert_eq!(rig.sh("cat large dir/small; ls -A"), "old\nfits\ndir\nfiller\nlarge\n");

    laptop.unmount();
    rig.sh("rm filler; sync -f .");
    laptop.mount(&[]);
    laptop.sync();
    assert!(fs::read(rig.served.join("large")).unwrap() == noise(1, 8 << 20));
}
