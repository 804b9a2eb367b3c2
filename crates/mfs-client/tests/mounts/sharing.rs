//! Two laptops in one directory.

use std::fs::{self, File};
use std::io::read_to_string;

use rustix::io::Errno;

use crate::rig::{Rig, errno, eventually, noise, stdout_of};

#[test]
fn a_reader_who_sees_a_marker_gets_the_large_file_that_was_saved_before_it() {
    let rig = Rig::serving("echo old > large");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    reader.sh("cat large; ! test -e marker");
    writer.link.slow_to(1 << 20);
    fs::write(writer.path("large"), noise(1, 3 << 20)).unwrap();
    writer.sh("mkdir marker");
    eventually(|| reader.path("marker").exists(), true);
    assert!(fs::read(reader.path("large")).unwrap() == noise(1, 3 << 20));
}

#[test]
fn when_a_writer_vanishes_readers_get_the_last_whole_version_or_an_error() {
    let rig = Rig::serving("echo old > doc");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    writer.link.slow_to(100 << 10);
    for name in ["doc", "new"] {
        fs::write(writer.path(name), noise(1, 2 << 20)).unwrap();
    }
    eventually(|| writer.count("/unsent/updates"), 0);
    writer.link.cut();
    assert_eq!(reader.sh("cat doc"), "old\n");
    assert_eq!(errno(fs::read(reader.path("new"))), Errno::NODATA);

    writer.link.restore();
    writer.assert_delivered();
    reader.assert_catches_up();
}

#[test]
fn a_reader_who_sees_that_a_writer_is_back_no_longer_gets_the_older_version() {
    let rig = Rig::serving("echo old > doc");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    writer.link.slow_to(100 << 10);
    fs::write(writer.path("doc"), noise(1, 4 << 20)).unwrap();
    eventually(|| writer.count("/unsent/updates"), 0);
    writer.link.cut();
    assert_eq!(reader.sh("cat doc"), "old\n");

    writer.link.restore();
    writer.link.slow_to(100 << 10);
    writer.sh("mkdir marker");
    eventually(|| reader.path("marker").exists(), true);
    assert_eq!(reader.sh("head -c 9 doc | wc -c"), "9\n");
}

#[test]
fn an_open_file_follows_appends_and_outlives_its_replacement() {
    let rig = Rig::serving("echo 1 > log; echo old > doc");
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    reader.sh("cat log doc");
    let [log, doc] = ["log", "doc"].map(|name| File::open(reader.path(name)).unwrap());
    assert_eq!(read_to_string(&log).unwrap(), "1\n");
    writer.sh("echo 2 >> log; echo newer > tmp; mv tmp doc");
    eventually(|| reader.sh("cat doc"), "newer\n");
    assert_eq!(read_to_string(&log).unwrap(), "2\n");
    assert_eq!(read_to_string(&doc).unwrap(), "old\n");
}

#[test]
fn revoking_a_laptop_that_never_came_back_leaves_whole_documents_and_no_marks() {
    let rig = Rig::serving(
        "for name in in-place renamed aside; do echo old > $name; done
        git init -q repo; cd repo; git config user.name test; git config user.email test@example.org
        for i in 1 2; do head -c 1M /dev/urandom > $i; git add .; git commit -qm $i; git repack -dq; done",
    );
    let (mut writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    writer.sh("tar c . | wc -c");
    writer.link.slow_to(64 << 10);
    writer.sh("git -C repo gc -q; cp repo/1 in-place; cp repo/1 tmp; mv tmp renamed
        mv aside aside~; cp repo/1 aside; rm aside~; cp repo/1 new");
    eventually(|| writer.count("/unsent/updates"), 0);
    writer.kill();
    let check =
        "cat in-place renamed aside*; git -C repo fsck --no-dangling; git -C repo log --format=%s";
    assert_eq!(rig.sh(check), "old\nold\nold\n2\n1\n");

    stdout_of(rig.admin(&["revoke", "writer"]));
    reader.assert_catches_up();
    assert_eq!(reader.sh(check), "old\nold\nold\n2\n1\n");
    assert!(!reader.path("new").exists());
}
