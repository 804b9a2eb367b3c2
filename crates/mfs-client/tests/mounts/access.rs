//! Only invited clients get in. What a client that breaks the protocol cannot do is tested with the
//! server.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::io::Errno;

use crate::rig::{Rig, assert_complains, errno, eventually, is_mounted, run, stdout_of};

#[test]
fn a_ticket_works_once_and_expires() {
    let rig = Rig::new();
    let first = rig.mount("first");
    let mut second = rig.laptop("second", &[]);
    second.ticket = first.ticket.clone();
    assert_complains(run(&mut second.mount_command()), "already been used");

    let late = rig.laptop("late", &["--expires", "1s"]);
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_complains(run(&mut late.mount_command()), "expired");
    assert!(!is_mounted(&second.mount) && !is_mounted(&late.mount));
}

#[test]
fn a_revoked_client_is_cut_off_and_a_new_ticket_delivers_its_work() {
    let rig = Rig::serving("echo secret > uncached");
    let mut laptop = rig.mount("laptop");
    laptop.sh("ls");
    assert!(stdout_of(rig.admin(&["clients"])).contains("laptop"));
    stdout_of(rig.admin(&["revoke", "laptop"]));
    eventually(|| laptop.status()["link"]["cause"].clone(), "this client has been revoked");
    assert_eq!(errno(fs::read(laptop.path("uncached"))), Errno::ACCESS);
    laptop.sh("echo late > note");
    assert_complains(laptop.mfs(&["sync"]), "revoked");
    laptop.unmount();
    assert_complains(run(&mut laptop.mount_command()), "revoked");
    assert_eq!(rig.sh("ls"), "uncached\n");

    laptop.ticket = rig.invite("laptop", laptop.link.address(), &[]);
    laptop.mount(&[]);
    laptop.assert_delivered();
    assert_eq!(rig.sh("cat note"), "late\n");
}

#[test]
fn a_read_only_client_reads_and_cannot_write() {
    let rig = Rig::serving("echo text > doc");
    let mut laptop = rig.laptop("laptop", &["--read-only"]);
    laptop.mount(&[]);
    assert_eq!(laptop.sh("cat doc"), "text\n");
    assert_eq!(errno(fs::write(laptop.path("doc"), "x")), Errno::ROFS);
    assert_eq!(errno(fs::remove_file(laptop.path("doc"))), Errno::ROFS);
    assert_eq!(laptop.status()["read_only"], true);
}

#[test]
fn a_server_with_another_key_is_refused() {
    let rig = Rig::new();
    let (mut known, new) = (rig.mount("known"), rig.laptop("new", &[]));
    known.unmount();
    rig.kill_server();
    rig.start_server("other-state");
    assert_complains(run(&mut new.mount_command()), "key is not the one in the ticket");
    assert_complains(run(&mut known.mount_command()), "key is not the one in the ticket");
}

#[test]
fn no_setuid_bit_device_or_foreign_owner_gets_through() {
    let rig = Rig::serving("echo x > program; chmod 4755 program; mkfifo pipe");
    let laptop = rig.mount("laptop");
    assert_eq!(laptop.sh("stat -c '%n %a' *"), "program 755\n");
    laptop.sh("echo y > program; echo z > new");
    for mode in [0o4755, 0o2755] {
        let chmod = fs::set_permissions(laptop.path("new"), fs::Permissions::from_mode(mode));
        assert_eq!(errno(chmod), Errno::PERM);
    }
    for kind in [FileType::CharacterDevice, FileType::BlockDevice, FileType::Fifo] {
        assert_eq!(mknodat(CWD, laptop.path("node"), kind, Mode::RUSR, 0x103), Err(Errno::PERM));
    }
    assert_eq!(errno(std::os::unix::fs::chown(laptop.path("new"), Some(4321), None)), Errno::PERM);
    mknodat(CWD, laptop.path("sly"), FileType::RegularFile, Mode::from(0o6755), 0).unwrap();
    laptop.sync();
    assert_eq!(rig.sh("find . -perm /6000; ls"), "new\npipe\nprogram\nsly\n");
}

#[test]
fn a_directory_that_has_become_a_symlink_does_not_lead_outside() {
    let rig =
        Rig::serving("mkdir dir ../outside; echo private > ../outside/file; echo in > dir/file");
    let laptop = rig.mount("laptop");
    laptop.sh("ls dir");
    laptop.link.cut();
    laptop.sh("echo mine > dir/file; echo mine > dir/new");
    rig.sh("rm -r dir; ln -s ../outside dir");
    laptop.link.restore();
    laptop.sync();
    assert_eq!(rig.sh("grep -r . ../outside"), "../outside/file:private\n");
    assert_eq!(rig.sh("grep -rh . | uniq -c | tr -d ' '"), "2mine\n");
}

#[test]
fn keys_are_private_and_no_log_or_state_holds_a_ticket() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    assert_eq!(fs::metadata(laptop.state.join("client.key")).unwrap().mode() & 0o777, 0o600);
    assert_eq!(fs::metadata(&laptop.state).unwrap().mode() & 0o777, 0o700);
    let search = format!("cd ..; grep -rlF {} *.log *-state || true", laptop.ticket);
    assert_eq!(rig.sh(&search), "");
}
