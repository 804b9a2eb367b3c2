//! Locks between laptops.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, flock};
use rustix::io::Errno;

use crate::rig::{Laptop, Rig, errno, eventually};

fn open(laptop: &Laptop, name: &str) -> File {
    File::options().read(true).write(true).open(laptop.path(name)).unwrap()
}

fn range(kind: i32, range: Range<i64>) -> flock {
    let (l_start, l_len) = (range.start, range.end - range.start);
    flock { l_type: kind as i16, l_whence: 0, l_start, l_len, l_pid: 0 }
}

fn set(file: &File, kind: i32, bytes: Range<i64>) -> Result<(), Errno> {
    let outcome = fcntl(file, FcntlArg::F_OFD_SETLK(&range(kind, bytes)));
    outcome.map(drop).map_err(|errno| Errno::from_raw_os_error(errno as i32))
}

#[test]
fn two_laptops_count_to_200_in_one_sqlite_database() {
    let rig = Rig::serving("sqlite3 db 'CREATE TABLE counter (n); INSERT INTO counter VALUES (0)'");
    let laptops = [rig.mount("amber"), rig.mount("blue")];
    let count = "for i in {1..100}; do
        sqlite3 -cmd '.timeout 60000' db 'UPDATE counter SET n = n + 1'; done";
    thread::scope(|scope| {
        for mount in laptops.iter().map(|laptop| &laptop.mount) {
            scope.spawn(move || crate::rig::sh(mount, count));
        }
    });
    let check = "sqlite3 db 'SELECT n FROM counter' 'PRAGMA integrity_check'; ls";
    for laptop in &laptops {
        assert_eq!(laptop.sh(check), "200\nok\ndb\n");
        laptop.sync();
    }
    assert_eq!(rig.sh(check), "200\nok\ndb\n");
}

#[test]
fn flock_takes_turns_and_each_holder_sees_what_the_last_one_wrote() {
    let rig = Rig::serving("echo 0 > count; touch lock");
    let laptops = [rig.mount("amber"), rig.mount("blue"), rig.mount("cyan")];
    let count = "for i in {1..15}; do (flock 9; echo $(($(cat count) + 1)) > tmp; mv tmp count) 9> lock; done";
    thread::scope(|scope| {
        for mount in laptops.iter().map(|laptop| &laptop.mount) {
            scope.spawn(move || crate::rig::sh(mount, count));
        }
    });
    assert_eq!(laptops[0].sh("flock lock cat count; ls"), "45\ncount\nlock\n");
}

#[test]
fn two_laptops_write_under_locks_on_different_ranges_and_lose_nothing() {
    let rig = Rig::serving("printf ........ > records");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    let (first, second) = (open(&amber, "records"), open(&blue, "records"));
    assert_eq!(set(&first, F_WRLCK, 0..4), Ok(()));
    assert_eq!(set(&second, F_RDLCK, 3..5), Err(Errno::AGAIN));
    assert_eq!(set(&second, F_WRLCK, 4..8), Ok(()));
    let mut found = range(F_RDLCK, 0..8);
    fcntl(&second, FcntlArg::F_OFD_GETLK(&mut found)).unwrap();
    assert_eq!((found.l_type, found.l_start, found.l_len), (F_WRLCK as i16, 0, 4));

    for at in 0..4 {
        first.write_all_at(b"a", at).unwrap();
        second.write_all_at(b"b", 4 + at).unwrap();
    }
    set(&second, F_UNLCK, 4..8).unwrap();
    assert_eq!(set(&first, F_RDLCK, 0..8), Ok(()));
    assert_eq!(set(&second, F_RDLCK, 0..8), Ok(()));
    for laptop in [&amber, &blue] {
        assert_eq!(laptop.sh("cat records; ls"), "aaaabbbbrecords\n");
    }
}

#[test]
fn a_lone_user_asks_once_and_a_wait_for_a_lock_can_be_interrupted() {
    let rig = Rig::serving("echo text > doc");
    let (mut amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    amber.sh("flock doc cat doc");
    let calls = amber.count("/traffic/validate/calls");
    amber.sh("for i in {1..20}; do flock doc true; flock -s doc true; done");
    assert_eq!(amber.count("/traffic/validate/calls"), calls);

    let held = File::open(amber.path("doc")).unwrap();
    held.lock().unwrap();
    for laptop in [&amber, &blue] {
        laptop.sh(
            "! flock -n doc true && ! flock -w 0.2 doc true && ! timeout -sKILL 0.2 flock doc true",
        );
    }
    drop(held);
    blue.sh("flock -w 20 doc true");
    amber.sh("flock -w 20 doc true");
    amber.unmount();
    blue.sh("flock -n doc true");
}

#[test]
fn a_lock_outlives_a_restart_of_the_server() {
    let rig = Rig::serving("touch lock");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    let held = File::open(amber.path("lock")).unwrap();
    held.lock().unwrap();
    amber.link.cut();
    rig.kill_server();
    rig.start_server("server-state");
    blue.sh("mkdir new");
    blue.sync();
    blue.sh("! flock -n lock true");
    amber.link.restore();
    amber.sh("mkdir back");
    amber.sync();
    blue.sh("! flock -n lock true");
    drop(held);
    blue.sh("flock -w 20 lock true");
}

#[test]
fn on_a_dead_link_a_lock_is_given_unless_another_laptop_has_wanted_it() {
    let rig = Rig::serving("echo 1 > own; echo 1 > disputed");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    amber.sh("cat own; flock disputed cat disputed");
    blue.sh("flock disputed true");
    amber.link.cut();
    let own = File::open(amber.path("own")).unwrap();
    own.lock().unwrap();
    fs::write(amber.path("own"), "2\n").unwrap();
    amber.sh("! flock -n own true");
    assert_eq!(errno(File::open(amber.path("disputed")).unwrap().lock()), Errno::NOLCK);

    amber.link.restore();
    amber.sync();
    eventually(|| File::open(blue.path("own")).unwrap().try_lock().is_ok(), false);
    drop(own);
    assert_eq!(blue.sh("flock -w 20 own cat own"), "2\n");
}

#[test]
fn a_lock_lapses_with_its_lease_and_what_was_written_under_it_becomes_a_conflict() {
    let rig = Rig::serving("echo 0 > doc");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    let held = open(&amber, "doc");
    held.lock().unwrap();
    amber.sh("cat doc");
    amber.link.cut();
    held.write_all_at(b"a", 0).unwrap();
    assert!(open(&blue, "doc").try_lock().is_err());
    blue.sh("flock -w 60 doc sh -c 'echo b > doc'");
    blue.sync();

    amber.link.restore();
    drop(held);
    amber.sync();
    assert_eq!(rig.sh("cat doc doc.conflict*"), "b\na\n");
}

#[test]
fn a_lapsed_lock_that_is_free_again_does_not_let_its_holder_write_into_a_newer_version() {
    let rig = Rig::serving("echo 00 > doc");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    let held = open(&amber, "doc");
    set(&held, F_WRLCK, 0..2).unwrap();
    amber.sh("cat doc");
    amber.link.cut();
    blue.sh("flock -w 60 doc sh -c 'echo bb > doc; touch done'");
    blue.sync();

    amber.link.restore();
    amber.sh("mkdir back");
    eventually(|| amber.path("done").exists(), true);
    assert_eq!(set(&held, F_WRLCK, 2..4), Err(Errno::NOLCK));
    held.write_all_at(b"a", 0).unwrap();
    drop(held);
    amber.sync();
    assert_eq!(rig.sh("cat doc doc.conflict*"), "bb\na0\n");
    assert_eq!(amber.sh("flock -w 20 doc cat doc"), "bb\n");
}

#[test]
fn a_log_that_stays_open_on_two_laptops_is_appended_to_under_a_lock_on_another_file() {
    let rig = Rig::serving("echo 0 > log; touch lock");
    let laptops = [rig.mount("amber"), rig.mount("blue")];
    let mut logs =
        laptops.each_ref().map(|it| File::options().append(true).open(it.path("log")).unwrap());
    for line in 1..=6 {
        let held = File::open(laptops[line % 2].path("lock")).unwrap();
        held.lock().unwrap();
        writeln!(logs[line % 2], "{line}").unwrap();
    }
    drop(logs);
    laptops.iter().for_each(Laptop::sync);
    assert_eq!(rig.sh("cat log* | xargs"), "0 1 2 3 4 5 6\n");
}

#[test]
fn a_file_that_a_sleeping_laptop_has_made_and_never_saved_can_be_opened_for_writing() {
    let rig = Rig::new();
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    let _unsaved = File::create(amber.path("journal")).unwrap();
    eventually(|| blue.path("journal").exists(), true);
    amber.link.cut();
    open(&blue, "journal");
}

#[test]
fn under_a_lock_that_is_passed_around_no_older_version_stands_in() {
    let rig = Rig::serving("echo old > doc; touch lock");
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    amber.link.slow_to(100 << 10);
    amber.sh("flock lock sh -c 'head -c 4M /dev/urandom > doc'");
    let held = File::open(blue.path("lock")).unwrap();
    held.lock().unwrap();
    amber.link.cut();
    assert_eq!(errno(fs::read(blue.path("doc"))), Errno::NODATA);
}
