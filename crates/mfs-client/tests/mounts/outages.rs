//! A dead link is a slow link whose queues do not drain.

use std::fs;

use rustix::io::Errno;
use rustix::process::Signal;

use crate::rig::{Rig, errno, eventually, noise};

#[test]
fn work_goes_on_while_the_server_is_stopped_and_arrives_afterwards() {
    let rig =
        Rig::serving("echo cached > read; echo old > edit; echo x > remove; echo far > uncached");
    let laptop = rig.mount("laptop");
    laptop.sh("cat read edit");

    rig.signal_server(Signal::STOP);
    laptop.sh("echo more >> edit; mkdir dir; echo new > dir/tmp; mv dir/tmp dir/new; rm remove");
    fs::write(laptop.path("large"), noise(1, 2 << 20)).unwrap();
    assert_eq!(laptop.sh("sync large; df . > /dev/null; cat read edit"), "cached\nold\nmore\n");
    assert_eq!(errno(fs::read(laptop.path("uncached"))), Errno::HOSTDOWN);
    assert_eq!(laptop.status()["link"]["state"], "silent");
    assert_eq!(laptop.count("/unsent/files"), 3);
    assert_eq!(rig.sh("cat edit"), "old\n");

    rig.signal_server(Signal::CONT);
    laptop.assert_delivered();
    assert_eq!(
        rig.sh("cat edit dir/new; ls"),
        "old\nmore\nnew\ndir\nedit\nlarge\nread\nuncached\n"
    );
}

#[test]
fn a_mount_starts_with_no_network_and_sends_what_the_last_one_left() {
    let rig = Rig::serving("echo cached > read");
    let mut laptop = rig.mount("laptop");
    laptop.sh("cat read");
    laptop.link.cut();
    laptop.sh("echo first > one");
    assert!(laptop.unmount().contains("Not yet on the server: 1 file (6 B)"));

    laptop.mount(&[]);
    assert_eq!(laptop.sh("echo second > two; cat read one"), "cached\nfirst\n");
    laptop.link.restore();
    laptop.assert_delivered();
    assert_eq!(laptop.unmount(), "");
}

#[test]
fn the_last_whole_version_is_used_when_the_newest_is_out_of_reach() {
    let rig = Rig::serving("echo old > doc");
    let laptop = rig.mount("laptop");
    laptop.sh("cat doc");
    rig.sh("echo much newer > next; cat next > doc");
    eventually(|| laptop.sh("stat -c %s doc"), "11\n");
    laptop.link.cut();
    assert_eq!(laptop.sh("cat doc; stat -c %s doc"), "old\n4\n");
    laptop.link.restore();
    eventually(|| laptop.sh("cat doc"), "much newer\n");
}

#[test]
fn an_upload_resumes_across_restarts_of_both_sides() {
    let rig = Rig::new();
    let mut laptop = rig.mount("laptop");
    let size = 6 << 20;
    laptop.link.slow_to(2 << 20);
    fs::write(laptop.path("large"), noise(1, size)).unwrap();
    eventually(|| (1..size as u64 / 3).contains(&laptop.count("/unsent/bytes")), true);
    laptop.link.cut();
    laptop.signal(Signal::KILL);
    rig.kill_server();
    assert_eq!(rig.sh("ls -A"), "");

    let before = laptop.link.bytes_up();
    rig.start_server("server-state");
    laptop.link.restore();
    laptop.link.slow_to(2 << 20);
    laptop.mount(&[]);
    laptop.assert_delivered();
    assert!(laptop.link.bytes_up() - before < size as u64 * 2 / 3);
}
