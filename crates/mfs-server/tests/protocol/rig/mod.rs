//! Starts a server on a temporary directory, and connects laptops to it.

mod laptop;
mod view;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use mfs_proto::{Ticket, Timestamp};
use tempfile::TempDir;

pub(crate) use laptop::{Laptop, part};
pub(crate) use view::name;

/// Only a hung test waits this long.
pub(crate) const DEADLINE: Duration = Duration::from_secs(30);

/// `mfs-server`, which has no more power than an ordinary user even when the tests run as root.
pub(crate) fn program() -> Command {
    let program = env!("CARGO_BIN_EXE_mfs-server");
    if !rustix::process::geteuid().is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all", program]);
    command
}

/// Says loudly that a test is skipped, and under CI fails it instead.
pub(crate) fn is_root(need: &str) -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        assert!(std::env::var_os("CI").is_none(), "this test needs root to {need}");
        // Unlike `eprintln!`, this is not captured.
        writeln!(std::io::stderr(), "SKIPPED: a test needs root to {need}").unwrap();
    }
    is_root
}

/// What a path holds, in a form that both the disk and a client can give.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// A file's text, `->` and a symlink's target, or `/` for a directory.
    pub(crate) text: String,
    pub(crate) mode: u16,
    pub(crate) links: u32,
    pub(crate) modified: Timestamp,
}

pub(crate) struct Rig {
    pub(crate) home: TempDir,
    pub(crate) address: String,
    server: Option<Child>,
}

impl Rig {
    /// A served directory with these files, and no server yet.
    pub(crate) fn stopped(files: &[(&str, &str)]) -> Self {
        let rig = Self { home: TempDir::new().unwrap(), address: String::new(), server: None };
        fs::create_dir(rig.path("")).unwrap();
        files.iter().for_each(|(path, text)| rig.write(path, text));
        rig
    }

    pub(crate) fn with(files: &[(&str, &str)]) -> Self {
        let mut rig = Self::stopped(files);
        rig.start();
        rig
    }

    pub(crate) fn start(&mut self) {
        let log = File::options().create(true).append(true).open(self.home.path().join("log"));
        let mut command = self.command(&["serve", "served", "--listen", "127.0.0.1:0"]);
        let server = command.stdout(Stdio::piped()).stderr(log.unwrap()).spawn().unwrap();
        let mut line = String::new();
        let stdout = self.server.insert(server).stdout.as_mut().unwrap();
        BufReader::new(stdout).read_line(&mut line).unwrap();
        self.address = line.trim_end().strip_prefix("Serving served on ").unwrap().into();
    }

    /// Sends a signal, and waits for the server to end.
    pub(crate) fn stop(&mut self, signal: rustix::process::Signal) -> Output {
        self.signal(signal);
        self.server.take().unwrap().wait_with_output().unwrap()
    }

    pub(crate) fn signal(&self, signal: rustix::process::Signal) {
        let server = rustix::process::Pid::from_child(self.server.as_ref().unwrap());
        rustix::process::kill_process(server, signal).unwrap();
    }

    pub(crate) fn crash(&mut self) {
        self.stop(rustix::process::Signal::KILL);
    }

    /// The program, with the default state directory inside the rig.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = program();
        command.args(arguments).current_dir(&self.home).env("XDG_STATE_HOME", self.home.path());
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub(crate) fn state(&self) -> PathBuf {
        self.home.path().join("mfs-server")
    }

    pub(crate) fn invite(&self, arguments: &[&str]) -> Ticket {
        self.run(&[&["invite"], arguments].concat()).parse().unwrap()
    }

    /// A new client that has listed everything.
    pub(crate) async fn laptop(&self, name: &str) -> Laptop {
        let mut laptop = Laptop::new(self.invite(&[name]));
        laptop.connect(self).await.unwrap();
        laptop.refresh().await;
        laptop
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.home.path().join("served").join(path)
    }

    pub(crate) fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), text).unwrap();
    }

    pub(crate) fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// Everything in the served directory, which itself has the empty path.
    pub(crate) fn disk(&self) -> BTreeMap<String, Entry> {
        let (mut found, mut todo) = (BTreeMap::new(), vec![String::new()]);
        while let Some(path) = todo.pop() {
            let (full, stat) = (self.path(&path), self.path(&path).symlink_metadata().unwrap());
            let text = if stat.is_dir() {
                let names = fs::read_dir(full).unwrap().map(|entry| entry.unwrap().file_name());
                todo.extend(names.map(|name| Path::new(&path).join(name).display().to_string()));
                "/".into()
            } else if stat.is_symlink() {
                format!("->{}", fs::read_link(full).unwrap().display())
            } else {
                fs::read_to_string(full).unwrap()
            };
            let entry = Entry {
                text,
                mode: stat.mode() as u16 & 0o7777,
                links: if stat.is_dir() { 1 } else { stat.nlink() as u32 },
                modified: stat.modified().unwrap().into(),
            };
            found.insert(path, entry);
        }
        found
    }

    /// The disk's files as `path=text`, with the dates left out of conflict copies' names.
    pub(crate) fn files(&self) -> String {
        let files = self.disk().into_iter().filter(|(_, entry)| entry.text != "/");
        undated(&Vec::from_iter(files.map(|(path, it)| format!("{path}={}", it.text))).join(" "))
    }

    /// Checks that a laptop sees exactly what the disk holds.
    pub(crate) async fn assert_seen_by(&self, laptop: &mut Laptop) {
        laptop.refresh().await;
        let (seen, disk) = (laptop.read_all().await, self.disk());
        for path in seen.keys().chain(disk.keys()) {
            assert_eq!(
                seen.get(path),
                disk.get(path),
                "{path:?}: the laptop's view, then the disk"
            );
        }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if self.server.is_some() {
            self.crash();
        }
        // An ordinary user could not otherwise clear a read-only directory away.
        Command::new("chmod").args(["-R", "u+rwx"]).arg(self.home.path()).output().unwrap();
        let log = fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("{log}");
        } else {
            assert!(!log.contains("ERROR") && !log.contains("panicked"), "{log}");
        }
    }
}

pub(crate) fn undated(text: &str) -> String {
    let today = jiff::Zoned::now().date();
    let days = [today, today.yesterday().unwrap()];
    days.iter().fold(text.into(), |text, day| text.replace(&format!("-{day}"), ""))
}
