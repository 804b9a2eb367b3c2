//! Each cell runs in PID, mount and network namespaces of its own. When their first process ends,
//! the kernel ends every other and drops every mount, so nothing outlives a cell.
//!
//! ```text
//! mfs-bench run -> unshare -> mfs-bench warden (PID 1) -> mfs-bench cell -> servers and mounts
//! ```
//!
//! The warden ends when its standard input closes, which happens however `mfs-bench run` ends.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use rustix::process::{Pid, WaitOptions, getpid, wait};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio_util::sync::CancellationToken;

use crate::metric::Outcome;
use crate::results::Cell;
use crate::scenario;

/// How much of each log goes with a failure.
const LOG_TAIL_LINES: usize = 5;

/// All that a cell's process is told.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) cell: Cell,
    /// How long to measure, where the scenario leaves that open.
    pub(crate) window: Duration,
    pub(crate) traces: PathBuf,
    pub(crate) replay: Option<PathBuf>,
    /// An empty directory, removed afterwards.
    pub(crate) scratch: PathBuf,
    pub(crate) logs: PathBuf,
}

impl Job {
    /// Holds all the cell's mount points and nothing else.
    pub(crate) fn mounts(&self) -> PathBuf {
        self.scratch.join("mounts")
    }

    /// Runs the job in a sandbox, which is gone when this returns.
    pub(crate) async fn run(
        &self,
        limit: Duration,
        interrupted: &CancellationToken,
    ) -> Result<Outcome> {
        let mut sandbox = tokio::process::Command::new("unshare")
            .args(["--pid", "--fork", "--mount-proc", "--net"])
            .arg(env::current_exe()?)
            .args(["warden", &serde_json::to_string(self)?])
            // Ctrl-C is for us, so that we can take the sandbox down in order.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start unshare")?;
        let mut lines = BufReader::new(sandbox.stdout.take().context("no pipe")?).lines();
        let line = tokio::select! {
            line = lines.next_line() => line?.context("the cell ended without a result"),
            () = tokio::time::sleep(limit) => Err(anyhow!("no result after {limit:.0?}")),
            () = interrupted.cancelled() => Err(anyhow!("interrupted")),
        };
        drop(sandbox.stdin.take());
        sandbox.wait().await?;
        let result = line.and_then(|line| {
            serde_json::from_str::<Result<Outcome, String>>(&line)?.map_err(anyhow::Error::msg)
        });
        result.map_err(|error| anyhow!("{error:#}{}", log_tails(&self.logs)))
    }
}

/// The sandbox's first process. It touches no mount, so nothing can keep it from ending.
pub(crate) fn warden(job_json: &str) -> Result<()> {
    ensure!(getpid().is_init(), "only `mfs-bench run` starts a warden");
    let job: Job = serde_json::from_str(job_json)?;
    mount("tmpfs", "/run", "tmpfs", MountFlags::empty(), None).context("cannot mount /run")?;
    let cell =
        Command::new(env::current_exe()?).args(["cell", job_json]).stdin(Stdio::null()).spawn()?;

    let (end, ended) = mpsc::sync_channel(2);
    let input_closed = end.clone();
    thread::spawn(move || {
        io::copy(&mut io::stdin(), &mut io::sink()).ok();
        input_closed.send(())
    });
    thread::spawn(move || {
        // Orphans become ours, and are reaped on the way.
        while matches!(wait(WaitOptions::empty()), Ok(Some((pid, _))) if pid != Pid::from_child(&cell))
        {
        }
        end.send(())
    });
    ended.recv()?;

    // Forcing fails the calls in progress. A daemon killed in the middle of one could wait for
    // its caller, and the caller for it, for ever.
    for mount_point in fs::read_dir(job.mounts()).into_iter().flatten().flatten() {
        unmount(mount_point.path(), UnmountFlags::FORCE | UnmountFlags::DETACH).ok();
    }
    Ok(())
}

/// Plays the scenario, and prints its result as one line.
pub(crate) fn cell(job_json: &str) -> Result<()> {
    let result = scenario::play(&serde_json::from_str(job_json)?);
    let line = serde_json::to_string(&result.map_err(|error| format!("{error:#}")))?;
    Ok(writeln!(io::stdout(), "{line}")?)
}

fn log_tails(logs: &Path) -> String {
    let mut tails = String::new();
    for log in fs::read_dir(logs).into_iter().flatten().flatten() {
        let text = fs::read(log.path()).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        for line in text.lines().skip(text.lines().count().saturating_sub(LOG_TAIL_LINES)) {
            tails += &format!("\n    {}: {line}", log.file_name().display());
        }
    }
    tails
}
