//! A dead link is a slow link whose queues do not drain.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::time::Duration;

use mfs_proto::limits::MAX_BATCH_ITEMS;
use rustix::io::Errno;
use rustix::process::Signal;

use crate::rig::{Rig, errno, eventually, is_root, noise, server_program};

#[test]
fn work_goes_on_while_the_server_is_stopped_and_arrives_afterwards() {
    let rig =
        Rig::serving("echo cached > read; echo old > edit; echo x > remove; echo far > uncached");
    let laptop = rig.mount_with("laptop", &["--prefetch=off"]);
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

#[test]
fn work_whose_replies_were_lost_is_not_done_twice() {
    let rig = Rig::serving("echo old > doc");
    let mut laptop = rig.mount("laptop");
    laptop.sh("ls");
    laptop.link.lose_replies();
    laptop.sh("mkdir dir");
    eventually(|| rig.sh("ls"), "dir\ndoc\n");
    assert_eq!(laptop.count("/unsent/updates"), 1);
    laptop.kill();

    // With more news than the welcome holds, the laptop resumes before it may retire its log.
    rig.sh(&format!("rmdir dir; seq {MAX_BATCH_ITEMS} | xargs touch"));
    laptop.link.restore();
    laptop.mount(&[]);
    laptop.sh("echo new > doc");
    laptop.sync();
    assert_eq!(rig.sh("cat doc; ls -d d*"), "new\ndoc\n");
    assert_eq!(laptop.sh("ls -d d*"), "doc\n");
    assert_eq!(laptop.status()["errors"], serde_json::json!([]));
}

#[test]
fn open_files_keep_working_through_a_new_address_a_suspend_and_a_server_restart() {
    let rig = Rig::new();
    let bytes = noise(1, 48 << 20);
    fs::write(rig.served.join("large"), &bytes).unwrap();
    let laptop = rig.mount("laptop");
    let (mut reading, mut writing) =
        (File::open(laptop.path("large")).unwrap(), File::create(laptop.path("log")).unwrap());
    let upsets: [&dyn Fn(); 3] = [
        &|| laptop.link.roam(),
        &|| {
            laptop.signal(Signal::STOP);
            laptop.link.roam();
            std::thread::sleep(Duration::from_secs(6));
            laptop.signal(Signal::CONT);
        },
        &|| {
            rig.kill_server();
            rig.start_server("server-state");
        },
    ];
    for (index, upset) in upsets.into_iter().enumerate() {
        upset();
        let mut found = vec![0; 1 << 20];
        std::io::Seek::seek(&mut reading, std::io::SeekFrom::Start((index as u64) << 24)).unwrap();
        reading.read_exact(&mut found).unwrap();
        assert!(found == bytes[index << 24..][..1 << 20]);
        write!(writing, "{index}").unwrap();
        laptop.sync();
        assert_eq!(rig.sh("cat log"), "012"[..=index]);
    }
}

#[test]
fn the_servers_name_is_looked_up_again() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    let script = r#"
        trap 'kill -9 $(jobs -p)' EXIT
        mkdir moving mount; echo 127.0.0.2 files > hosts; mount --bind hosts /etc/hosts
        mkfifo ready
        $SERVER serve moving --state moving-state --listen 127.0.0.2:0 > ready & server=$!
        read -r line < ready; port=${line##*:}
        $MFS mount $($SERVER invite laptop --address files:$port --state moving-state) mount \
            --state mount-state --foreground > ready &
        read -r line < ready
        ls mount; kill $server; wait $server
        $SERVER serve moving --state moving-state --listen 127.0.0.3:$port > ready &
        read -r line < ready
        echo 127.0.0.3 files > hosts
        echo found > mount/note; $MFS sync mount; cat moving/note"#;
    fs::write(rig.path("script"), script).unwrap();
    let server = server_program();
    assert_eq!(
        rig.sh(&format!("cd ..; SERVER={server:?} unshare --mount bash -eu script")),
        "found\n"
    );
}

#[test]
fn a_version_that_was_only_glanced_at_does_not_cost_the_offline_copy() {
    let rig = Rig::serving("head -c 16M /dev/urandom > large");
    let laptop = rig.mount("laptop");
    let old = laptop.sh("cksum large");
    laptop.link.slow_to(1 << 20);
    rig.sh("echo more >> large");
    eventually(|| laptop.sh("stat -c %s large"), rig.sh("stat -c %s large"));
    laptop.sh("head -c 10 large > /dev/null");
    laptop.link.cut();
    eventually(
        || laptop.sh("df . > /dev/null; $MFS status . | grep -c 'no answer' || true"),
        "1\n",
    );
    assert_eq!(laptop.sh("cksum large"), old);
}

#[test]
fn after_a_stall_or_a_crash_of_the_server_a_client_that_only_reads_catches_up() {
    let rig = Rig::serving("echo 1 > doc");
    let laptop = rig.mount("laptop");
    laptop.sh("cat doc");
    rig.sh("echo 22 1<> doc");
    eventually(|| laptop.sh("stat -c %s doc"), "3\n");
    rig.signal_server(Signal::STOP);
    assert_eq!(laptop.sh("cat doc"), "1\n");
    rig.signal_server(Signal::CONT);
    eventually(|| laptop.sh("cat doc"), "22\n");

    rig.kill_server();
    rig.sh("echo 333 > doc");
    rig.start_server("server-state");
    eventually(|| laptop.sh("cat doc"), "333\n");
}

#[test]
fn a_sync_that_begins_late_in_an_outage_lasts_as_long_as_the_upload_after_it() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    laptop.sh("ls");
    laptop.link.cut();
    laptop.sh("head -c 2M /dev/urandom > video");
    assert_eq!(laptop.mfs(&["sync"]).status.code(), Some(1));
    std::thread::scope(|scope| {
        let mount = &laptop.mount;
        scope.spawn(|| crate::rig::sh(mount, "$MFS sync ."));
        // The link returns once the sync has begun, and the upload outlasts its 15 s of patience.
        std::thread::sleep(Duration::from_secs(1));
        laptop.link.restore();
        laptop.link.slow_to(110 << 10);
    });
    laptop.assert_delivered();
}
