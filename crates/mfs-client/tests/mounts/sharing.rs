//! Two laptops in one directory.

use std::fs::{self, File};
use std::io::read_to_string;

use rustix::io::Errno;

use crate::rig::{Rig, errno, eventually, noise};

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
fn a_conflict_keeps_both_sides_and_says_so() {
    let rig = Rig::serving("for name in edited renamed removed; do echo base > $name.txt; done");
    let (laptop, colleague) = (rig.mount("laptop"), rig.mount("colleague"));
    laptop.sh("cat *");
    laptop.link.cut();
    let work = |who: &str| {
        format!(
            "echo {who} > edited.txt; echo {who} >> edited.txt; echo {who} > made.txt
            echo {who} > tmp-{who}; mv tmp-{who} renamed.txt; mkdir both; echo {who} > both/{who}"
        )
    };
    laptop.sh(&format!("{}; echo mine > removed.txt", work("mine")));
    colleague.sh(&format!("{}; rm removed.txt", work("theirs")));
    colleague.sync();
    laptop.link.restore();

    let said = String::from_utf8(laptop.mfs(&["sync"]).stderr).unwrap();
    assert!(
        said.contains("edited.txt was changed on both sides; yours is edited.conflict-laptop-")
    );
    assert_eq!(
        rig.sh("grep -r . | sed 's/-laptop-[^.]*//' | sort | uniq -c | tr -s ' \n' ' '"),
        " 1 both/mine:mine 1 both/theirs:theirs 2 edited.conflict.txt:mine 2 edited.txt:theirs \
         1 made.conflict.txt:mine 1 made.txt:theirs 1 removed.txt:mine \
         1 renamed.conflict.txt:mine 1 renamed.txt:theirs "
    );
    laptop.assert_catches_up();
    colleague.assert_catches_up();
}
