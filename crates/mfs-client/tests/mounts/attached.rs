//! Several servers in one mount.

use std::fs::{self, File};
use std::process::Command;

use rustix::io::Errno;

use crate::rig::{MFS, Rig, assert_complains, errno, eventually, run, stdout_of};

#[test]
fn an_attached_server_works_like_the_first_and_is_remembered_until_detached() {
    let rig = Rig::serving("echo own > file");
    let (ticket, link) = rig.serve_another("other", "mkdir dir; echo far > dir/file");
    let mut laptop = rig.mount("laptop");
    assert!(laptop.sh(&format!("ls; $MFS attach {ticket} file 2>&1 || true")).contains("already"));
    laptop.sh(&format!("test ! -e far; $MFS attach {ticket} far"));
    assert_eq!(laptop.sh("find . -type f | sort | xargs cat"), "far\nown\n");
    assert_eq!(errno(fs::rename(laptop.path("file"), laptop.path("far/file"))), Errno::XDEV);
    assert_eq!(errno(fs::hard_link(laptop.path("file"), laptop.path("far/link"))), Errno::XDEV);
    assert_eq!(errno(fs::remove_dir(laptop.path("far"))), Errno::BUSY);
    laptop.sh("mv file far/moved; $MFS pin far/dir");
    laptop.sync();
    assert_eq!(rig.sh("ls; cat ../other/moved; echo edit > ../other/dir/file"), "own\n");
    eventually(|| laptop.sh("cat far/dir/file"), "edit\n");

    let inode = laptop.sh("stat -c %i far/moved");
    link.cut();
    laptop.sh("echo unsent > far/new");
    assert!(laptop.sh("$MFS detach far 2>&1 || true").contains("does not have all your work"));
    assert_eq!(laptop.status()["attached"][0]["unsent"]["files"], 1);
    assert!(laptop.unmount().contains("1 file"));
    stdout_of(run(Command::new(MFS).arg("rescue").arg(&laptop.state).arg(rig.path("rescued"))));
    assert_eq!(rig.sh("cat ../rescued/far/new"), "unsent\n");

    laptop.mount(&[]);
    assert_eq!(laptop.sh("stat -c %i far/moved"), inode);
    link.restore();
    laptop.sync();
    let open = File::open(laptop.path("far/new")).unwrap();
    assert_complains(run(Command::new(MFS).arg("detach").arg(laptop.path("far"))), "open");
    drop(open);
    assert_eq!(
        laptop.sh("$MFS detach far; ls; ls ../laptop-state/attached; cat ../other/new"),
        "unsent\n"
    );
}

#[test]
fn a_dead_server_stalls_no_other_whichever_it_is() {
    let rig = Rig::serving("mkdir a b; echo own > a/file");
    let (ticket, link) = rig.serve_another("other", "mkdir a b; echo far > a/file");
    let laptop = rig.mount("laptop");
    laptop.sh(&format!("$MFS attach {ticket} far"));
    for (dead, stuck, alive) in [(&link, "far/b", "a/file"), (&laptop.link, "b", "far/a/file")] {
        dead.cut();
        laptop.sh(&format!(
            "ls {stuck} &> /dev/null & sleep 0.2; ls -l; cat {alive}; kill -0 $!; wait"
        ));
        dead.restore();
        laptop.sync();
    }
}

#[test]
fn the_servers_share_one_cache() {
    let files = "for i in {1..8}; do head -c 500K /dev/urandom > $i; done";
    let rig = Rig::serving(files);
    let (ticket, _link) = rig.serve_another("other", files);
    let laptop = rig.mount_with("laptop", &["--cache-size=4MiB"]);
    laptop.sh(&format!("$MFS attach {ticket} far; cat [1-8] far/* > /dev/null"));
    let used = || ["/cache/bytes", "/attached/0/cache/bytes"].map(|it| laptop.count(it));
    eventually(|| used().iter().sum::<u64>() <= 4 << 20, true);
    assert!(used().iter().all(|bytes| *bytes > 1 << 20));
}
