//! Shared and private files, pulls, and the stricter ways to mount.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Instant;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::rig::{Rig, errno, eventually, noise};

#[test]
fn sharing_is_inferred_follows_a_name_through_saves_and_a_restart_and_lapses() {
    let rig = Rig::serving("echo 1 > doc; echo 1 > own");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    amber.sh("cat doc own");
    assert_eq!(amber.status_of("doc", "shared"), false);
    // A save counts as a use at once, while a crash of the server may forget a read.
    amber.sh("echo 2 > doc; echo 2 > own");
    amber.sync();
    blue.sh("cat doc");
    eventually(|| amber.status_of("doc", "shared"), true);
    amber.sh("echo 3 > tmp; mv tmp doc; mv doc doc~; echo 4 > doc; rm doc~");
    amber.sync();

    rig.signal_server(Signal::TERM);
    rig.kill_server();
    rig.start_server("server-state");
    let cyan = rig.mount("cyan");
    assert_eq!([cyan.status_of("doc", "shared"), cyan.status_of("own", "shared")], [true, false]);
    drop(cyan);

    rig.kill_server();
    rig.start_server_with("server-state", &["--sharing-window", "3s"]);
    let dune = rig.mount("dune");
    dune.sh("cat own");
    eventually(|| dune.status_of("own", "shared"), true);
    eventually(|| dune.status_of("own", "shared"), false);
}

#[test]
fn the_latest_word_on_a_file_or_a_directory_above_it_holds_for_everyone() {
    let rig = Rig::serving("mkdir -p team/deep; echo 1 > team/deep/doc; echo 1 > team/notes");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    let shared = || ["team/deep/doc", "team/notes"].map(|name| blue.status_of(name, "shared"));
    amber.sh("$MFS private team/notes; $MFS share team");
    eventually(shared, [true, true]);
    amber.sh("$MFS private team/deep; cat team/deep/doc");
    blue.sh("cat team/deep/doc");
    eventually(shared, [false, true]);
    amber.sh("$MFS share --auto .");
    eventually(|| blue.status_of("team/notes", "sharing_is_set"), false);
}

#[test]
fn a_shared_file_overtakes_a_backlog_and_is_invalidated_ahead_only_if_it_must_queue() {
    let rig = Rig::serving("mkdir team");
    let amber = rig.mount("amber");
    amber.sh("$MFS share team; ls team");
    amber.link.slow_to(200 << 10);
    (0..30).for_each(|n| fs::write(amber.path(format!("own{n}")), noise(n, 100 << 10)).unwrap());
    fs::write(amber.path("team/first"), noise(98, 100 << 10)).unwrap();
    assert_eq!(amber.count("/sharing/invalidations"), 0);
    fs::write(amber.path("team/second"), noise(99, 100 << 10)).unwrap();
    eventually(|| amber.count("/sharing/invalidations"), 1);
    eventually(|| rig.served.join("team/second").exists(), true);
    assert!(!rig.served.join("own20").exists());
}

#[test]
fn a_second_client_pulls_the_log_of_the_first_once_for_a_whole_scan() {
    let rig = Rig::serving("for i in {1..60}; do echo old > $i; done");
    let (writer, reader) = (rig.mount_with("writer", &["--writeback=logged"]), rig.mount("reader"));
    writer.sh("cat *; sleep 0.3");
    reader.sh("ls -l");
    writer.sh("echo newer > 1");
    assert_eq!(reader.sh("cat 1"), "newer\n");
    reader.sh("cat *");
    assert!((1..=3).contains(&writer.count("/sharing/pulls")));
}

#[test]
fn a_reader_gets_the_start_of_a_file_whose_rest_is_still_on_its_way_and_never_a_mix() {
    let rig = Rig::serving("head -c 4M /dev/zero > video");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    reader.sh("cat video > /dev/null");
    writer.link.slow_to(200 << 10);
    let new = noise(1, 5 << 20);
    fs::write(writer.path("video"), &new).unwrap();
    eventually(|| fs::metadata(reader.path("video")).unwrap().len(), 5 << 20);
    let (mut file, mut start) = (File::open(reader.path("video")).unwrap(), vec![0; 10_000]);
    file.read_exact(&mut start).unwrap();
    assert!(start == new[..10_000] && writer.count("/unsent/bytes") > 1 << 20);

    writer.link.cut();
    assert_eq!(errno(file.read_to_end(&mut start)), Errno::NODATA);
    assert!(new.starts_with(&start));
    drop(file);
    eventually(|| fs::read(reader.path("video")).is_ok_and(|old| old == vec![0; 4 << 20]), true);
}

#[test]
fn a_repository_is_whole_at_every_moment_while_a_colleague_commits() {
    let rig = Rig::serving(
        "git init -q; git config user.name test; git config user.email test@example.org
        git commit -q --allow-empty -m 0",
    );
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    writer.sh("git status");
    writer.link.slow_to(1 << 20);
    let commit = "for i in {1..12}; do
        head -c 150K /dev/urandom > $i; git add $i; git commit -qm $i; ((i != 8)) || git gc -q; done";
    thread::scope(|scope| {
        scope.spawn(|| crate::rig::sh(&writer.mount, commit));
        reader.sh(
            "until [ \"$(git log -1 --format=%s)\" = 12 ]; do git rev-list --objects HEAD; done",
        );
    });
}

#[test]
fn a_name_that_is_replaced_faster_than_it_can_be_fetched_still_opens() {
    let rig = Rig::serving("echo 0 > head");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    writer.sh("$MFS share .");
    reader.link.slow_to(20 << 10);
    let (mount, mut last) = (&reader.mount, 0);
    thread::scope(|scope| {
        let reading = scope.spawn(move || {
            for _ in 0..8 {
                let read: u32 =
                    fs::read_to_string(mount.join("head")).unwrap().trim().parse().unwrap();
                assert!(read >= std::mem::replace(&mut last, read));
                crate::rig::sh(mount, "for i in {1..5}; do $MFS status head; done");
                thread::sleep(std::time::Duration::from_millis(100));
            }
        });
        for number in (1..).take_while(|_| !reading.is_finished()) {
            writer.sh(&format!("echo {number} > tmp; mv tmp head"));
        }
    });
}

#[test]
fn a_file_that_was_looked_up_just_before_it_was_replaced_still_has_attributes_and_opens() {
    let rig = Rig::serving("echo old > head");
    let reader = rig.mount("reader");
    // It holds the result of a lookup, as the kernel does on its way to an open.
    let found = rustix::fs::open(reader.path("head"), OFlags::PATH, Mode::empty()).unwrap();
    rig.sh("echo newer > ../tmp; mv ../tmp head");
    eventually(|| fs::metadata(reader.path("head")).unwrap().len(), 6);
    assert_eq!(rustix::fs::fstat(&found).unwrap().st_size, 4);
    let reopened = fs::read_to_string(format!("/proc/self/fd/{}", found.as_raw_fd()));
    assert_eq!(reopened.unwrap(), "newer\n");
}

#[test]
fn an_open_that_is_ahead_of_the_news_gets_the_new_file_or_none() {
    for (change, expected) in [("rm doc", Err(Errno::NOENT)), ("mv ../big doc", Ok(9 << 20))] {
        let rig = Rig::serving("echo old > doc; truncate -s 9M ../big");
        let reader = rig.mount_with("reader", &["--prefetch=off"]);
        reader.sh("stat doc");
        reader.link.slow_to(100 << 10);
        rig.sh(&format!(
            "head -c 96K /dev/urandom | basenc --base64url | xargs touch --; {change}"
        ));
        let size = File::open(reader.path("doc")).and_then(|file| Ok(file.metadata()?.len()));
        assert_eq!(size.map_err(|error| Errno::from_io_error(&error).unwrap()), expected);
    }
}

#[test]
fn a_name_that_was_found_missing_is_there_once_a_later_one_is() {
    let rig = Rig::serving("mkdir -p out/busy");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    // The kernel hears of the names in alphabetical order, and is slow to forget this directory.
    assert!(!(0..5000).any(|name| reader.path(format!("out/busy/{name}")).exists()));
    let (result, done) = (reader.path("out/result"), reader.path("done"));
    assert!(!result.exists());
    reader.link.cut();
    // While the news of the first waits for the link, that of the others gathers in one message.
    writer.sh("mkdir first; $MFS sync .; rmdir out/busy; touch out/result done; $MFS sync .");
    reader.link.restore();
    let began = Instant::now();
    while !done.exists() {
        assert!(began.elapsed().as_secs() < 30, "the marker never came");
    }
    assert!(result.exists());
}

#[test]
fn a_fresh_mapping_has_the_new_bytes_and_tail_follows_a_log_that_stays_open() {
    let rig =
        Rig::serving("echo 0 > log; sqlite3 db 'CREATE TABLE t (n); INSERT INTO t VALUES (1)'");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    let mapped =
        || reader.sh("sqlite3 db 'PRAGMA mmap_size = 9999999' 'SELECT sum(n) FROM t' | tail -1");
    assert_eq!(mapped(), "1\n");
    writer.sh("cp db tmp; sqlite3 tmp 'INSERT INTO t VALUES (2), (zeroblob(9000))'; mv tmp db");
    eventually(mapped, "3.0\n");

    writer.sh("$MFS share log");
    let mut log = File::options().append(true).open(writer.path("log")).unwrap();
    let mount = &reader.mount;
    thread::scope(|scope| {
        let follow =
            "exec 3< <(exec timeout 25 tail -s 0.05 -n +1 -f log); grep -m1 -x 15 <&3; kill $!";
        let follower = scope.spawn(move || crate::rig::sh(mount, follow));
        for line in 1.. {
            writeln!(log, "{line}").unwrap();
            thread::sleep(std::time::Duration::from_millis(100));
            if follower.is_finished() {
                break;
            }
        }
    });
}

#[test]
fn strict_mounts_validate_every_open_and_agree_on_who_made_a_name() {
    let rig = Rig::serving("echo 0 > doc; mkdir ../outside; ln doc ../outside/twin");
    let strict = ["--consistency=strict", "--fsync=server"];
    let (amber, blue) = (rig.mount_with("amber", &strict), rig.mount_with("blue", &strict));
    assert_eq!(blue.sh("cat doc"), "0\n");
    // No watch reports this edit.
    rig.sh("echo unseen >> ../outside/twin");
    assert_eq!(blue.sh("cat doc"), "0\nunseen\n");
    for round in 0..10 {
        amber.sh(&format!("echo {round} > tmp; mv tmp doc; sync doc"));
        assert_eq!(rig.sh("cat doc"), format!("{round}\n"));
        assert_eq!(blue.sh("cat doc"), format!("{round}\n"));
    }

    let race = "set -C; for i in {1..15}; do
        if mkdir d$i; then echo d$i; fi; if echo $$ > f$i; then echo f$i; fi; done 2> /dev/null";
    let won = thread::scope(|scope| {
        let racers = [&amber.mount, &blue.mount].map(|it| scope.spawn(|| crate::rig::sh(it, race)));
        racers.map(|racer| racer.join().unwrap().lines().count())
    });
    assert_eq!(won.iter().sum::<usize>(), 30);
    blue.sync();
    amber.sync();
    assert_eq!(rig.sh("ls | wc -l"), "31\n");

    let doc = File::options().write(true).open(blue.path("doc")).unwrap();
    blue.link.cut();
    doc.set_len(0).unwrap();
    let mount = &blue.mount;
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(errno(doc.sync_all()), Errno::HOSTDOWN));
        assert_eq!(errno(File::open(mount.join("f1"))), Errno::HOSTDOWN);
    });
}
