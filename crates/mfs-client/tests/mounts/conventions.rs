//! What Linux and its tools expect: extended attributes, mount(8), systemd, IPv6 and Prometheus.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};
use rustix::io::Errno;

use crate::rig::{MFS, Rig, eventually, is_root, run, server_program, stdout_of};

fn labels(path: &Path) -> String {
    let (mut names, mut value) = ([0; 4096], [0; 4096]);
    let length = listxattr(path, &mut names[..]).unwrap_or(0);
    let mut names =
        Vec::from_iter(str::from_utf8(&names[..length]).unwrap().split_terminator('\0'));
    names.sort();
    let pair = |name| {
        let length = getxattr(path, name, &mut value[..]).unwrap_or(0);
        format!("{name}={};", value[..length].escape_ascii())
    };
    names.into_iter().map(pair).collect()
}

#[test]
fn user_attributes_work_offline_and_reach_the_disk_and_colleagues_through_saves() {
    let rig = Rig::serving("echo 1 > old; mkdir dir; chmod 444 old");
    let set =
        |path: &Path, name: &str, value: &[u8]| setxattr(path, name, value, XattrFlags::empty());
    set(&rig.served.join("dir"), "user.found", b"a").unwrap();
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    assert_eq!(labels(&blue.path("dir")), "user.found=a;");

    amber.link.cut();
    amber.sh("chmod 644 old; echo new > new");
    for name in ["old", "new", "dir"] {
        set(&amber.path(name), "user.tag", b"\0red").unwrap();
    }
    removexattr(amber.path("dir"), "user.found").unwrap();
    let old = amber.path("old");
    assert_eq!(setxattr(&old, "user.tag", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(removexattr(&old, "user.none"), Err(Errno::NODATA));
    assert_eq!(getxattr(&old, "user.tag", &mut [0; 1][..]), Err(Errno::RANGE));
    assert_eq!(set(&old, "user.large", &[0; 5000]), Err(Errno::NOSPC));
    assert!(set(&old, "security.tag", b"").is_err());
    amber.sh("echo 2 > old");
    amber.link.restore();
    amber.sync();
    for root in [&rig.served, &amber.mount, &blue.mount] {
        eventually(
            || ["old", "new", "dir"].map(|it| labels(&root.join(it))),
            [r"user.tag=\x00red;"; 3],
        );
    }
    removexattr(rig.served.join("new"), "user.tag").unwrap();
    eventually(|| labels(&blue.path("new")), "");
}

#[test]
fn mount_and_umount_work_with_an_fstab() {
    if !is_root() {
        return;
    }
    let rig = Rig::serving("echo hello > file");
    let laptop = rig.laptop("laptop", &[]);
    // mount(8) looks for its helper only in /sbin, so this has one of its own.
    let script = r#"mkdir sbin; ln -s "$MFS" sbin/mount.mfs; mount --bind sbin /sbin
        trap 'umount -lq laptop || true' EXIT
        mount -t mfs -o state=$PWD/state,cache-size=1MiB "$TICKET" laptop
        echo saved > laptop/new; $MFS sync laptop; umount laptop
        echo "none $PWD/laptop mfs state=$PWD/state,ro,_netdev,x-systemd.automount 0 0" > fstab
        mount -a -T fstab; mount -a -T fstab
        cat laptop/file served/new; touch laptop/more 2>&1 | grep -o Read-only; umount laptop
        mount -t mfs -o nonsense none laptop 2>&1 | grep -o 'not a mount option'"#;
    let mut command = Command::new("timeout");
    command.args(["60", "unshare", "--mount", "sh", "-ec", script]).current_dir(rig.root.path());
    let output = stdout_of(run(command.env("MFS", MFS).env("TICKET", &laptop.ticket)));
    assert!(output.ends_with("hello\nsaved\nRead-only\nnot a mount option\n"), "{output}");
}

#[test]
fn both_sides_tell_systemd_that_they_are_ready_over_ipv6_and_the_server_has_metrics() {
    let rig = Rig::serving("echo hello > file");
    UdpSocket::bind("[::1]:0").expect("THIS TEST CANNOT RUN: it needs IPv6 on loopback");
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let heard = || {
        let mut message = [0; 100];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let metrics = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    rig.kill_server();
    let mut serve = Command::new(server_program());
    serve.current_dir(rig.root.path()).env("NOTIFY_SOCKET", rig.path("notify"));
    serve.args([
        "serve",
        "served",
        "--state=server-state",
        "--listen=[::1]:0",
        "--metrics",
        &metrics,
    ]);
    let (_, line) = rig.start(&mut serve, "server");
    assert_eq!(heard(), "READY=1");

    let mut laptop = rig.laptop("unused", &[]);
    laptop.ticket = rig.invite("laptop", line.rsplit(' ').next().unwrap().parse().unwrap(), &[]);
    laptop.environment.push(("NOTIFY_SOCKET", rig.path("notify").display().to_string()));
    laptop.mount(&[]);
    assert_eq!([heard(), laptop.sh("cat file")], ["READY=1", "hello\n"]);

    let (mut scrape, mut page) = (TcpStream::connect(&metrics).unwrap(), String::new());
    scrape.write_all(b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    scrape.read_to_string(&mut page).unwrap();
    for line in ["mfs_connected_clients 1", r#"mfs_request_duration_seconds_count{kind="fetch"} 1"#]
    {
        assert!(page.lines().any(|it| it == line), "{page}");
    }
    laptop.unmount();
    assert_eq!(heard(), "STOPPING=1");
}

#[test]
fn there_are_completions_and_man_pages() {
    let rig = Rig::new();
    let complete = "source <($MFS completions bash); COMP_WORDS=(mfs unp); COMP_CWORD=1
        _mfs mfs unp mfs; echo ${COMPREPLY[@]}";
    assert_eq!(rig.sh(complete), "unpin\n");
    rig.sh("$MFS manual .; grep -q 'cache.-size' mfs-mount.1");
}
