//! `mfs mount HOST:DIR`, against a real sshd on loopback.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Output};

use rustix::process::{Pid, Signal, kill_process};

use crate::rig::{
    MFS, Rig, assert_complains, eventually, is_root, run, server_program, sh, stdout_of,
};

/// An account on `box`, whose home is in the rig.
struct Login<'a>(&'a Rig);

impl<'a> Login<'a> {
    fn new(rig: &'a Rig) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let setup = format!(
            r#"mkdir -p /run/sshd bin home/.local/bin mount
            for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            printf '%s\n' ListenAddress=127.0.0.1:{port} HostKey=$PWD/host PidFile=none StrictModes=no \
                AuthorizedKeysFile=$PWD/user.pub "ForceCommand=$PWD/bin/login" > sshd_config
            printf '%s\n' 'Host box' HostName=127.0.0.1 Port={port} IdentityFile=$PWD/user \
                UserKnownHostsFile=$PWD/known StrictHostKeyChecking=no LogLevel=quiet > ssh_config
            printf '%s\n' '#!/bin/sh' "exec $(command -v ssh) -F $PWD/ssh_config \"\$@\"" > bin/ssh
            printf '%s\n' '#!/bin/sh' "echo login | tee -a $PWD/logins; cd $PWD/home" \
                'exec env -i HOME="$PWD" PATH="$PWD/../bin" sh -c "$SSH_ORIGINAL_COMMAND"' > bin/login
            chmod +x bin/*; ln -s /bin/sh bin"#
        );
        sh(rig.root.path(), &setup);
        let mut sshd = Command::new("sh");
        sshd.args(["-c", r#"exec /usr/sbin/sshd -D -e -f "$0" 2>&1"#]).arg(rig.path("sshd_config"));
        assert!(rig.start(&mut sshd, "sshd").1.contains("listening"));
        Self(rig)
    }

    fn mfs(&self, arguments: &[&str]) -> Output {
        let path = format!("{}:{}", self.0.path("bin").display(), std::env::var("PATH").unwrap());
        let mut command = Command::new(MFS);
        command.current_dir(self.0.root.path()).env("PATH", path);
        run(command.env("XDG_STATE_HOME", self.0.path("state")).args(arguments))
    }

    fn count(&self) -> usize {
        fs::read_to_string(self.0.path("logins")).unwrap().lines().count()
    }

    /// The servers that this account has started.
    fn servers(&self) -> Vec<Pid> {
        let home = self.0.path("home").display().to_string();
        let is_ours = |entry: &fs::DirEntry| {
            let line = fs::read_to_string(entry.path().join("cmdline")).unwrap_or_default();
            line.contains("mfs-server\0serve\0") && line.contains(&home)
        };
        let processes = fs::read_dir("/proc").unwrap().flatten().filter(is_ours);
        processes.filter_map(|it| Pid::from_raw(it.file_name().to_str()?.parse().ok()?)).collect()
    }

    fn stop_servers(&self) {
        self.servers().into_iter().for_each(|pid| _ = kill_process(pid, Signal::TERM));
        eventually(|| self.servers().len(), 0);
    }
}

impl Drop for Login<'_> {
    fn drop(&mut self) {
        self.mfs(&["unmount", "mount"]);
        self.stop_servers();
    }
}

#[test]
fn one_line_starts_a_server_and_later_mounts_need_ssh_only_if_it_has_gone() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    let login = Login::new(&rig);
    let directory = "-my files; $(touch injected) 'a:b'";
    let (target, served) = (format!("box:{directory}"), rig.path("home").join(directory));
    assert_complains(login.mfs(&["mount", &target, "mount"]), "mfs-server is not installed on box");
    std::os::unix::fs::symlink(server_program(), rig.path("home/.local/bin/mfs-server")).unwrap();
    let missing = login.mfs(&["mount", &target, "mount"]);
    assert!(String::from_utf8_lossy(&missing.stderr).contains("No such file or directory"));

    fs::create_dir(&served).unwrap();
    let save = |text: &str| {
        fs::write(rig.path("mount/file"), text).unwrap();
        stdout_of(login.mfs(&["sync", "mount"]));
        assert_eq!(fs::read_to_string(served.join("file")).unwrap(), text);
    };
    for arguments in
        [&["mount", &target, "mount"][..], &["mount", &target, "mount"], &["mount", "mount"]]
    {
        stdout_of(login.mfs(arguments));
        save(&arguments.join(" "));
        assert_eq!((login.count(), login.servers().len()), (3, 1));
        stdout_of(login.mfs(&["unmount", "mount"]));
    }
    for greeting in ["Mounted", "It is mounted already"] {
        login.stop_servers();
        assert!(stdout_of(login.mfs(&["mount", "mount"])).starts_with(greeting));
        save(greeting);
    }
    assert!(!rig.path("home/injected").exists());

    fs::create_dir(rig.path("home/second")).unwrap();
    stdout_of(login.mfs(&["attach", "box:~/second/", "mount/second"]));
    assert_eq!(login.servers().len(), 2);
}

#[test]
fn blocked_udp_and_a_failed_login_are_named() {
    if !is_root() {
        return;
    }
    let rig = Rig::new();
    let login = Login::new(&rig);
    std::os::unix::fs::symlink(server_program(), rig.path("home/.local/bin/mfs-server")).unwrap();
    // The server keeps to the address that it last had, which is not the one that ssh reaches.
    rig.sh(&format!(
        "cd ..; mkdir home/work
        HOME=$PWD/home timeout 1 {} serve home/work --for home/work --listen 127.0.0.2:0 || true",
        server_program().display()
    ));
    assert_complains(login.mfs(&["mount", "box:work", "mount"]), "UDP to 127.0.0.1:");
    rig.sh(": > ../user.pub; echo BatchMode=yes >> ../ssh_config");
    assert_complains(login.mfs(&["mount", "box:work", "mount"]), "ssh cannot log in to box");
}
