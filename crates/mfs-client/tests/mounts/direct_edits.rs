//! The served directory stays ordinary: people change it with any tool, and clients follow.

use std::fs;
use std::time::Duration;

use crate::rig::{Rig, eventually, within};

const TREE: &str =
    "mkdir -p dir/sub; echo 1 > log; echo old > doc; echo x > gone; echo in > dir/sub/f";

#[test]
fn a_client_sees_each_direct_edit_within_a_second() {
    let rig = Rig::serving(TREE);
    let laptop = rig.mount("laptop");
    laptop.assert_catches_up();
    assert!(!laptop.path("fresh").exists() && !laptop.path("moved").exists());

    for (edit, path, expected) in [
        ("echo 2 >> log", "log", Some("1\n2\n")),
        ("printf 3 1<> log", "log", Some("3\n2\n")),
        ("echo new > doc.tmp; mv doc.tmp doc", "doc", Some("new\n")),
        ("rm gone", "gone", None),
        ("mv dir moved", "moved/sub/f", Some("in\n")),
        (":", "dir/sub/f", None),
        ("echo again >> moved/sub/f", "moved/sub/f", Some("in\nagain\n")),
        ("mkdir fresh; echo hi > fresh/f", "fresh/f", Some("hi\n")),
    ] {
        rig.sh(edit);
        let read = || fs::read_to_string(laptop.path(path)).ok();
        within(Duration::from_secs(1), read, expected.map(String::from));
    }
    rig.sh("chmod 600 doc; touch -d 2001-01-01 log; ln doc twin; ln -s doc soft; rm -r moved");
    laptop.assert_catches_up();
}

#[test]
fn what_is_cached_is_used_without_asking_the_server() {
    let rig = Rig::serving(TREE);
    let laptop = rig.mount("laptop");
    laptop.assert_catches_up();
    let traffic_while = |script: &str| {
        let before = laptop.link.bytes_up();
        laptop.sh(script);
        laptop.link.bytes_up() - before
    };
    // A client that polled would never be this quiet.
    let look =
        "for i in $(seq 15); do ls -lR; cat log doc dir/sub/f; ! test -e none; sleep 0.1; done";
    eventually(|| traffic_while(look), 0);
}

#[test]
fn edits_made_while_either_side_was_down_are_found() {
    let rig = Rig::serving(TREE);
    let mut laptop = rig.mount("laptop");
    laptop.assert_catches_up();

    laptop.unmount();
    rig.sh("echo 2 >> log; rm gone");
    laptop.mount(&[]);
    assert_eq!(laptop.sh("cat log; ls"), "1\n2\ndir\ndoc\nlog\n");

    laptop.unmount();
    rig.kill_server();
    rig.sh("echo new > doc; mv dir/sub sub; echo more >> sub/f");
    rig.start_server("server-state");
    laptop.mount(&[]);
    assert_eq!(laptop.sh("cat doc sub/f; ls dir"), "new\nin\nmore\n");
    laptop.assert_catches_up();
}
