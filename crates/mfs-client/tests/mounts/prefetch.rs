//! Prefetch with no hints: what it brings, and what it leaves alone.

use std::fs;

use crate::rig::{Laptop, Rig, eventually, noise};

const TREE: &str = "for d in tree/{1..8}/{1..4}; do mkdir -p $d
    for f in {1..5}; do head -c 3K /dev/urandom > $d/$f; done; done";

fn is_ready(laptop: &Laptop, name: &str) -> bool {
    laptop.status_of(name, "ready_offline") == true
}

/// Waits until prefetch has stopped, and returns what it has fetched.
fn settled(laptop: &Laptop) -> u64 {
    let mut last = None;
    let is_steady = || {
        laptop.sh("sleep 0.3; $MFS sync .");
        let fetched = laptop.count("/prefetch/fetched_bytes");
        last.replace(fetched) == Some(fetched)
    };
    eventually(is_steady, true);
    last.unwrap()
}

#[test]
fn a_directory_is_a_group_unless_prefetch_is_off() {
    let rig = Rig::serving(TREE);
    for (name, is_prefetched) in [("auto", true), ("groups", false), ("off", false)] {
        let laptop = rig.mount_with(name, &["--prefetch", name]);
        laptop.sh("cat tree/1/1/1 > /dev/null");
        assert_eq!(settled(&laptop), u64::from(is_prefetched) * 4 * (3 << 10), "{name}");
        assert_eq!(is_ready(&laptop, "tree/1/1"), is_prefetched);
    }
}

#[test]
fn a_walk_brings_listings_and_contents_only_if_it_reads_them_and_nothing_twice() {
    let rig = Rig::serving(TREE);
    let laptop = rig.mount("laptop");
    laptop.sh("ls tree/{1,2,3} > /dev/null");
    eventually(|| laptop.status_of("tree", "unlisted_directories"), 0);
    settled(&laptop);
    assert_eq!(laptop.status_of("tree", "missing_files"), 160);

    let reader = rig.mount("reader");
    reader.link.slow_to(1 << 20);
    let traffic = reader.traffic_of(|| _ = reader.sh("diff -r tree ../served/tree"));
    assert!(traffic < 160 * (3 << 10) * 5 / 4, "{traffic}");
    assert!(reader.count("/prefetch/used_bytes") > 80 * (3 << 10));
}

#[test]
fn files_that_were_opened_together_come_together_after_a_restart_and_saves_by_rename() {
    let rig = Rig::serving(TREE);
    let mut laptop = rig.mount("laptop");
    laptop.sh("cd tree; cat 1/1/1 8/4/5 3/2/1 8/4/5 5/1/2 > /dev/null");
    laptop.unmount();
    laptop.mount(&[]);
    let project = ["1/1/1", "8/4/5", "3/2/1", "5/1/2"].map(|name| format!("tree/{name}"));
    let ready = |laptop: &Laptop| project.each_ref().map(|name| is_ready(laptop, name));
    assert_eq!(ready(&laptop), [true; 4]);
    project.iter().for_each(|name| _ = rig.sh(&format!("echo new > tmp; mv tmp {name}")));
    eventually(|| ready(&laptop), [false; 4]);
    laptop.sh("cat tree/1/1/1");
    eventually(|| ready(&laptop), [true; 4]);
}

#[test]
fn bad_hints_run_out_of_budget() {
    let rig = Rig::new();
    for number in 0..30 * 10 {
        fs::create_dir_all(rig.served.join((number / 10).to_string())).unwrap();
        let path = rig.served.join(format!("{}/{}", number / 10, number % 10));
        fs::write(path, noise(number, if number % 10 == 0 { 100 } else { 100 << 10 })).unwrap();
    }
    let laptop = rig.mount("laptop");
    laptop.sh("for d in {0..29}; do cat $d/0; sleep 0.05; done > /dev/null");
    let fetched = settled(&laptop);
    assert!((512 << 10..2 << 20).contains(&fetched), "{fetched}");
}

#[test]
fn a_guess_evicts_nothing_that_was_read() {
    let rig = Rig::serving(
        "mkdir read other; for f in {1..30}; do
            head -c 64K /dev/urandom > read/$f; head -c 64K /dev/urandom > other/$f; done",
    );
    let mut laptop = rig.mount_with("laptop", &["--prefetch=off"]);
    laptop.sh("cat read/* > /dev/null");
    laptop.unmount();
    laptop.mount(&["--cache-size", &format!("{}KiB", 33 * 68)]);
    laptop.sh("cat other/1 > /dev/null");
    assert!(settled(&laptop) > 0 && is_ready(&laptop, "read"));
}

#[test]
fn prefetch_shares_and_pulls_nothing_but_opening_what_it_brought_does() {
    let rig = Rig::serving("mkdir dir; echo 1 > dir/first");
    let (writer, reader) = (rig.mount_with("writer", &["--writeback=logged"]), rig.mount("reader"));
    writer.sh("echo old > dir/saved");
    writer.sync();
    writer.link.slow_to(50 << 10);
    fs::write(writer.path("dir/uploading"), noise(1, 8 << 20)).unwrap();
    eventually(|| reader.sh("stat -c %s dir/uploading || true"), "8388608\n");
    reader.sh("cat dir/first");
    assert_eq!(settled(&reader), 4);
    assert_eq!(writer.count("/sharing/pulls"), 0);
    assert_eq!(writer.status_of("dir/saved", "shared"), false);

    writer.sh("echo newer > dir/saved");
    assert_eq!(reader.sh("cat dir/saved"), "newer\n");
    eventually(|| writer.status_of("dir/saved", "shared"), true);
}

#[test]
fn a_prefetch_that_an_outage_stalls_is_given_up_and_its_files_still_come_when_asked_for() {
    let rig = Rig::serving("mkdir dir; echo > dir/0; head -c 120K /dev/urandom > dir/1");
    let laptop = rig.mount("laptop");
    laptop.sh("ls dir");
    laptop.link.slow_to(20 << 10);
    laptop.sh("cat dir/0");
    laptop.link.cut();
    laptop.sh("if cat dir/1 &> /dev/null; then false; fi");
    laptop.link.restore();
    eventually(|| laptop.status()["link"]["state"].clone(), "connected");
    assert!(settled(&laptop) < 120 << 10);
    laptop.sh("cmp dir/1 ../served/dir/1");
}
