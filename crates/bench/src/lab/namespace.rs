//! Network namespaces without names: one ends with its last user, so none can be left behind.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};

use crate::process;

pub(crate) struct Namespace(File);

impl Namespace {
    pub(super) fn new() -> Result<Self> {
        let namespace = Self(on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace, which takes CAP_SYS_ADMIN; use sudo")?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?);
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Sockets and devices that `work` opens stay in this namespace, whoever uses them later.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Unlike `ip netns exec`, this keeps the mount namespace, so we see what the program mounts.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path())).arg(program);
        command
    }

    /// The directories in `/proc` of the programs that run here.
    pub(crate) fn processes(&self) -> Result<Vec<PathBuf>> {
        let own = self.0.metadata()?.ino();
        let is_here = |process: &PathBuf| {
            fs::metadata(process.join("ns/net")).is_ok_and(|namespace| namespace.ino() == own)
        };
        Ok(fs::read_dir("/proc")?.flatten().map(|entry| entry.path()).filter(is_here).collect())
    }

    /// Runs `ip` commands, one a line.
    pub(super) fn ip(&self, script: &str) -> Result<()> {
        self.batch("ip", script)
    }

    /// Runs `tc` commands, one a line.
    pub(super) fn tc(&self, script: &str) -> Result<()> {
        self.batch("tc", script)
    }

    fn batch(&self, program: &str, script: &str) -> Result<()> {
        let program = process::find(program).context("ip or tc is missing; install iproute2")?;
        process::run_with_input(self.command(program).args(["-batch", "-"]), script)
            .with_context(|| format!("cannot set up {script:?}"))?;
        Ok(())
    }

    /// How other processes name this namespace.
    pub(super) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// A namespace is a property of a thread, so a change of it ends with the thread.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a thread panicked"))?
}
