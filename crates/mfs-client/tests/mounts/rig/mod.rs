//! A server, and laptops that reach it through links of their own. Everything that a rig starts is
//! ended when it is dropped, or when its test has run too long.

mod disk;
mod relay;
mod snapshot;

use std::cell::Cell;
use std::ffi::OsStr;
use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub use self::disk::Disk;
pub use self::relay::Relay;
pub use self::snapshot::{assert_same_tree, differences};

pub const MFS: &str = env!("CARGO_BIN_EXE_mfs");

/// Killing a daemon is the only way to free a test that is stuck in a call on its mount.
const TEST_LIMIT: Duration = Duration::from_secs(150);
const EVENTUALLY: Duration = Duration::from_secs(30);

/// A child process inherits the open files of every test until it execs, and would keep their
/// mounts busy and their saves open. So tests take turns.
static TURN: Mutex<()> = Mutex::new(());

type Children = Arc<Mutex<Vec<Child>>>;

pub struct Rig {
    pub root: TempDir,
    pub served: PathBuf,
    server: Cell<Option<(Pid, SocketAddr)>>,
    children: Children,
    _watchdog: mpsc::Sender<()>,
    _turn: MutexGuard<'static, ()>,
}

impl Rig {
    pub fn new() -> Self {
        Self::serving("")
    }

    /// Serves a directory that `script` has filled.
    pub fn serving(script: &str) -> Self {
        let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let fuse = File::options().read(true).write(true).open("/dev/fuse");
        fuse.expect("THESE TESTS CANNOT RUN: they need to open /dev/fuse");
        let root = TempDir::new().unwrap();
        let served = root.path().join("served");
        fs::create_dir(&served).unwrap();
        sh(&served, script);

        let children = Children::default();
        let (watchdog, dropped) = mpsc::channel();
        let watched = children.clone();
        thread::spawn(move || {
            if dropped.recv_timeout(TEST_LIMIT) == Err(mpsc::RecvTimeoutError::Timeout) {
                eprintln!("the test has run too long; killing its processes");
                kill_all(&watched);
            }
        });
        let server = Cell::new(None);
        let rig = Self { root, served, server, children, _watchdog: watchdog, _turn: turn };
        rig.start_server("server-state");
        rig
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// Starts a server on the same address as the last, if there was one.
    pub fn start_server(&self, state: &str) {
        self.start_server_with(state, &[]);
    }

    pub fn start_server_with(&self, state: &str, options: &[&str]) {
        let listen = self.server.get().map_or("127.0.0.1:0".into(), |(_, at)| at.to_string());
        let mut command = Command::new(server_program());
        command.arg("serve").arg(&self.served).args(["--listen", &listen]).args(options);
        let (server, line) = self.start(command.arg("--state").arg(self.path(state)), state);
        self.server.set(Some((server, line.rsplit(' ').next().unwrap().parse().unwrap())));
    }

    pub fn address(&self) -> SocketAddr {
        self.server.get().unwrap().1
    }

    pub fn signal_server(&self, signal: Signal) {
        kill_process(self.server.get().unwrap().0, signal).unwrap();
    }

    /// Until the server restarts, a change to a file that is not cached must fetch it.
    pub fn break_snapshots(&self) {
        fs::remove_dir(self.path("server-state/snapshots/scratch")).unwrap();
    }

    pub fn kill_server(&self) {
        self.signal_server(Signal::KILL);
        self.reap(self.server.get().unwrap().0);
    }

    /// Runs `mfs-server` on this server's state.
    pub fn admin(&self, arguments: &[&str]) -> Output {
        let state = self.path("server-state");
        run(Command::new(server_program()).args(arguments).arg("--state").arg(state))
    }

    pub fn invite(&self, name: &str, address: SocketAddr, options: &[&str]) -> String {
        let address = address.to_string();
        let arguments = [&["invite", name, "--address", &address], options].concat();
        stdout_of(self.admin(&arguments)).trim().into()
    }

    /// Serves another directory. Returns a ticket for it, and the link that leads there.
    pub fn serve_another(&self, name: &str, script: &str) -> (String, Relay) {
        let (served, state) = (self.path(name), self.path(&format!("{name}-state")));
        fs::create_dir(&served).unwrap();
        sh(&served, script);
        let mut command = Command::new(server_program());
        command.arg("serve").arg(served).args(["--listen", "127.0.0.1:0", "--state"]).arg(&state);
        let (_, line) = self.start(&mut command, name);
        let link = Relay::to(line.rsplit(' ').next().unwrap().parse().unwrap());
        let mut invite = Command::new(server_program());
        invite.args(["invite", "laptop", "--address", &link.address().to_string(), "--state"]);
        (stdout_of(run(invite.arg(state))).trim().into(), link)
    }

    /// An invited laptop that has not mounted yet.
    pub fn laptop(&self, name: &str, invite_options: &[&str]) -> Laptop<'_> {
        let link = Relay::to(self.address());
        let ticket = self.invite(name, link.address(), invite_options);
        let (mount, state) = (self.path(name), self.path(&format!("{name}-state")));
        fs::create_dir(&mount).unwrap();
        Laptop {
            rig: self,
            name: name.into(),
            mount,
            state,
            ticket,
            link,
            environment: Vec::new(),
            daemon: None,
        }
    }

    pub fn mount(&self, name: &str) -> Laptop<'_> {
        self.mount_with(name, &[])
    }

    pub fn mount_with(&self, name: &str, options: &[&str]) -> Laptop<'_> {
        let mut laptop = self.laptop(name, &[]);
        laptop.mount(options);
        laptop
    }

    /// Runs a script in the served directory.
    pub fn sh(&self, script: &str) -> String {
        sh(&self.served, script)
    }

    /// Starts a process, and waits for its first line.
    pub fn start(&self, command: &mut Command, log: &str) -> (Pid, String) {
        let log = self.path(&format!("{log}.log"));
        let stderr = File::options().create(true).append(true).open(&log).unwrap();
        let command = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr);
        let mut child = command.spawn().unwrap();
        let (pid, stdout) = (Pid::from_child(&child), child.stdout.take().unwrap());
        self.children.lock().unwrap().push(child);
        let line = BufReader::new(stdout).lines().next();
        (pid, line.unwrap_or_else(|| panic!("{command:?} did not start")).unwrap())
    }

    fn reap(&self, pid: Pid) {
        let mut children = self.children.lock().unwrap();
        let index = children.iter().position(|child| Pid::from_child(child) == pid).unwrap();
        let mut child = children.remove(index);
        drop(children);
        child.wait().unwrap();
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        kill_all(&self.children);
        for entry in fs::read_dir(self.root.path()).unwrap().map(Result::unwrap) {
            let path = entry.path();
            if is_mounted(&path) {
                run(Command::new("fusermount3").arg("-uz").arg(&path));
            } else if thread::panicking() && path.extension().is_some_and(|it| it == "log") {
                eprintln!("--- {}\n{}", path.display(), fs::read_to_string(&path).unwrap());
            }
        }
        run(Command::new("chmod").args(["-R", "u+rwX"]).arg(self.root.path()));
    }
}

pub struct Laptop<'a> {
    rig: &'a Rig,
    name: String,
    pub mount: PathBuf,
    pub state: PathBuf,
    pub ticket: String,
    pub link: Relay,
    pub environment: Vec<(&'static str, String)>,
    daemon: Option<Pid>,
}

impl Laptop<'_> {
    pub fn mount_command(&self) -> Command {
        let mut command = Command::new(MFS);
        command.args(["mount", &self.ticket]).arg(&self.mount).arg("--state").arg(&self.state);
        command.envs(self.environment.clone());
        command
    }

    pub fn mount(&mut self, options: &[&str]) {
        let mut command = self.mount_command();
        let (daemon, _) = self.rig.start(command.arg("--foreground").args(options), &self.name);
        self.daemon = Some(daemon);
    }

    /// Returns what `mfs unmount` printed.
    pub fn unmount(&mut self) -> String {
        let said = stdout_of(self.mfs(&["unmount"]));
        self.rig.reap(self.daemon.take().unwrap());
        said
    }

    /// Does not wait for the daemon to end.
    pub fn signal(&self, signal: Signal) {
        kill_process(self.daemon.unwrap(), signal).unwrap();
    }

    /// Kills the daemon, and waits until it has let go of everything.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.rig.reap(self.daemon.take().unwrap());
    }

    /// Runs `mfs` on this mount.
    pub fn mfs(&self, arguments: &[&str]) -> Output {
        run(Command::new(MFS).args(arguments).arg(&self.mount))
    }

    #[track_caller]
    pub fn sync(&self) {
        stdout_of(self.mfs(&["sync"]));
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&stdout_of(self.mfs(&["status", "--json"]))).unwrap()
    }

    /// The bytes on its link, both ways, until `work` is done and delivered.
    pub fn traffic_of(&self, work: impl FnOnce()) -> u64 {
        let total = || self.link.bytes_up() + self.link.bytes_down();
        let before = total();
        work();
        self.sync();
        total() - before
    }

    /// A field of what the status says of one path.
    pub fn status_of(&self, name: &str, field: &str) -> serde_json::Value {
        let output = run(Command::new(MFS).args(["status", "--json"]).arg(self.path(name)));
        serde_json::from_str::<serde_json::Value>(&stdout_of(output)).unwrap()["path"][field]
            .clone()
    }

    /// A number in the status, by its JSON pointer.
    pub fn count(&self, pointer: &str) -> u64 {
        self.status().pointer(pointer).and_then(|it| it.as_u64()).unwrap()
    }

    pub fn path(&self, name: impl AsRef<OsStr>) -> PathBuf {
        self.mount.join(name.as_ref())
    }

    /// Runs a script in the mount.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        sh(&self.mount, script)
    }

    /// Syncs, and checks that the served directory is what the mount shows.
    #[track_caller]
    pub fn assert_delivered(&self) {
        self.sync();
        assert_same_tree(&self.mount, &self.rig.served);
    }

    /// Checks that the mount comes to show the served directory.
    #[track_caller]
    pub fn assert_catches_up(&self) {
        eventually(|| differences(&self.mount, &self.rig.served), Vec::<String>::new());
    }
}

pub fn server_program() -> PathBuf {
    let program = Path::new(MFS).with_file_name("mfs-server");
    assert!(program.exists(), "mfs-server is not built; use `cargo test --workspace`");
    program
}

/// Whether a test that mounts disks or makes namespaces can go on. If not, it says so, and in CI fails.
pub fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        let notice = format!("NOT RUN: {} needs root\n", thread::current().name().unwrap());
        assert!(std::env::var_os("CI").is_none(), "{notice}");
        // Unlike `eprintln!`, this gets past the test harness.
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    is_root
}

pub fn run(command: &mut Command) -> Output {
    command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"))
}

#[track_caller]
pub fn stdout_of(output: Output) -> String {
    let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
    assert!(output.status.success(), "{}\n{stdout}{stderr}", output.status);
    stdout
}

/// Checks for a short failure that names its cause and the next step.
#[track_caller]
pub fn assert_complains(output: Output, cause: &str) {
    let stderr = text(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    assert!(stderr.contains(cause) && stderr.contains("\nhint: "), "no {cause:?} in: {stderr}");
    assert!(stderr.starts_with("error: ") && stderr.lines().count() <= 3, "{stderr}");
}

#[track_caller]
pub fn sh(directory: &Path, script: &str) -> String {
    let mut command = Command::new("timeout");
    command.args(["-sKILL", "100", "bash", "-euo", "pipefail", "-c", script]);
    command.env("GIT_CONFIG_GLOBAL", "/dev/null").env("LC_ALL", "C").env("MFS", MFS);
    stdout_of(run(command.current_dir(directory)))
}

/// Waits for something that another process brings about.
#[track_caller]
pub fn eventually<T: PartialEq<U> + Debug, U: Debug>(look: impl FnMut() -> T, expected: U) {
    within(EVENTUALLY, look, expected);
}

#[track_caller]
pub fn within<T: PartialEq<U> + Debug, U: Debug>(
    limit: Duration,
    mut look: impl FnMut() -> T,
    expected: U,
) {
    let start = Instant::now();
    loop {
        let (is_last, found) = (start.elapsed() > limit, look());
        if is_last || found == expected {
            return assert_eq!(found, expected, "after {limit:?}");
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Incompressible bytes, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn errno<T: Debug>(result: std::io::Result<T>) -> rustix::io::Errno {
    rustix::io::Errno::from_io_error(&result.unwrap_err()).unwrap()
}

pub fn is_mounted(path: &Path) -> bool {
    let table = text(&fs::read("/proc/self/mounts").unwrap());
    table.contains(&format!(" {} ", path.display().to_string().replace(' ', r"\040")))
}

fn kill_all(children: &Children) {
    for mut child in children.lock().unwrap().drain(..) {
        _ = child.kill();
        _ = child.wait();
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}
