//! The commands, and what they say when something is wrong.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::process::Command;

use rustix::process::Signal;

use crate::rig::{
    MFS, Rig, assert_complains, eventually, is_mounted, is_root, run, server_program, stdout_of,
};

#[test]
fn a_mount_goes_to_the_background_and_needs_its_ticket_only_once() {
    let rig = Rig::serving("echo hello > file");
    let mountpoint = "my files, ü";
    let ticket = rig.invite("laptop", rig.address(), &[]);
    fs::create_dir(rig.path(mountpoint)).unwrap();
    let mfs = |arguments: &[&str]| {
        let mut command = Command::new(MFS);
        command.current_dir(rig.root.path()).env("XDG_STATE_HOME", rig.path("state, too"));
        stdout_of(run(command.args(arguments).arg(mountpoint)))
    };
    for (round, arguments) in [&["mount", &ticket][..], &["mount"]].into_iter().enumerate() {
        assert!(mfs(arguments).starts_with("Mounted 127.0.0.1:"));
        assert_eq!(fs::read(rig.path(mountpoint).join("file")).unwrap(), b"hello\n");
        fs::write(rig.path(mountpoint).join("new"), round.to_string()).unwrap();
        mfs(&["sync"]);
        assert_eq!(rig.sh("cat new"), round.to_string());
        assert!(mfs(&["status"]).starts_with("All your work is on the server.\n"));
        mfs(&["unmount"]);
        assert!(!is_mounted(&rig.path(mountpoint)));
    }
    assert!(mfs(&["rescue", mountpoint]).starts_with("The server has all"));
}

#[test]
fn a_mount_ends_cleanly_by_any_of_the_usual_means() {
    let rig = Rig::new();
    let mut laptop = rig.mount("laptop");
    let open = File::create(laptop.path("open")).unwrap();
    assert_complains(laptop.mfs(&["unmount"]), "busy");
    drop(open);

    laptop.sh("echo 1 > terminated");
    laptop.signal(Signal::TERM);
    eventually(|| is_mounted(&laptop.mount), false);
    laptop.mount(&[]);
    laptop.sh("echo 2 > unmounted");
    rig.sh("fusermount3 -u ../laptop");
    laptop.mount(&[]);
    laptop.assert_delivered();
    assert_eq!(rig.sh("cat *"), "1\n2\n");

    laptop.signal(Signal::KILL);
    eventually(|| fs::write(laptop.path("late"), "").is_err(), true);
    assert_complains(laptop.mfs(&["status"]), "daemon");
    stdout_of(laptop.mfs(&["unmount"]));
    assert!(!is_mounted(&laptop.mount));
}

#[test]
fn each_mistake_with_mfs_gets_its_cause_and_the_next_step() {
    let rig = Rig::new();
    let (mounted, laptop) = (rig.mount("mounted"), rig.laptop("laptop", &[]));
    let ticket = laptop.ticket.as_str();
    rig.sh("touch ../file");
    for (arguments, cause) in [
        (&["mount", ticket, "missing"][..], "No such file or directory"),
        (&["mount", ticket, "file"], "not a directory"),
        (&["mount", ticket], "mount point is missing"),
        (&["mount", "nonsense", "laptop"], "not a ticket"),
        (&["mount", "a host:/srv", "laptop"], "not [USER@]HOST"),
        (&["mount", &ticket[..60], "laptop"], "cut short"),
        (&["mount", "laptop"], "no ticket"),
        (&["mount", ticket, "laptop", "--state", "mounted-state"], "another mount is using it"),
        (&["mount", ticket, "laptop", "--state", "laptop/state"], "would hide its state"),
        (&["mount", ticket, "laptop", "--state", "server-state"], "holds other files"),
        (&["mount", ticket, "mounted"], "MFS is mounted there"),
        (&["mount", "mounted", "--state", "mounted-state"], "MFS is mounted there"),
        (&["status", "served"], "not in an MFS mount"),
        (&["sync", "missing"], "No such file or directory"),
        (&["unmount", "laptop"], "not in an MFS mount"),
    ] {
        let mut command = Command::new(MFS);
        command.current_dir(rig.root.path()).env("XDG_STATE_HOME", rig.path("home"));
        assert_complains(run(command.args(arguments)), cause);
    }
    mounted.assert_delivered();

    laptop.link.cut();
    assert_complains(run(&mut laptop.mount_command()), "cannot reach the server at 127.0.0.1:");
}

#[test]
fn a_missing_fuse_device_is_named() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    let laptop = rig.laptop("laptop", &[]);
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-ec",
        r#"mount -t tmpfs none /dev; : > /dev/null; exec "$@""#,
        "sh",
    ]);
    command.arg(MFS).args(laptop.mount_command().get_args());
    assert_complains(run(&mut command), "cannot open /dev/fuse");
}

#[test]
fn each_mistake_with_mfs_server_gets_its_cause_and_the_next_step() {
    let rig = Rig::new();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (taken, free) = (socket.local_addr().unwrap().to_string(), "127.0.0.1:0");
    for (directory, listen, state, cause) in [
        ("missing", free, "a", "missing"),
        ("served", &taken, "b", "in use"),
        ("served", free, "server-state", "another"),
        ("served", free, "served/state", "inside"),
    ] {
        let mut command = Command::new("timeout");
        command.arg("20").arg(server_program()).current_dir(rig.root.path());
        command.args(["serve", directory, "--listen", listen, "--state", state]);
        assert_complains(run(&mut command), cause);
    }
    assert_eq!(rig.sh("ls -A"), "");
}

#[test]
fn status_top_and_sync_say_what_is_unsent_and_print_any_name_safely() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    laptop.link.slow_to(50 << 10);
    laptop.sh(r"head -c 3M /dev/urandom > $'a\e[2J\n\xff'");
    assert_complains(laptop.mfs(&["sync", "--timeout", "0.5"]), "time is up; still to go: 1 file");
    let status = stdout_of(laptop.mfs(&["status"]));
    let headline = status.lines().next().unwrap();
    assert!(
        headline.starts_with("Safe on this machine") && headline.ends_with("to go."),
        "{status}"
    );
    let top = stdout_of(laptop.mfs(&["top", "-n2"]));
    assert!(
        top.lines().any(|line| line.starts_with("store private") && line.contains("KiB/s")),
        "{top}"
    );
    for text in [status, top] {
        assert!(text.contains(r"[2J\n") && !text.contains('\x1b'), "{text}");
    }
    // Other tests' mounts come and go meanwhile, so this may report a failure too.
    let all = run(Command::new(MFS).args(["status", "--json"])).stdout;
    let all: Vec<serde_json::Value> = serde_json::from_slice(&all).unwrap();
    assert!(
        all.iter()
            .any(|it| it["mountpoint"] == laptop.mount.to_str().unwrap()
                && it["unsent"]["files"] == 1)
    );
}
