//! Running other programs, so that a failure says what they said.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};

/// Fine enough to time an arrival by, and too coarse to load the machine.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A start takes a dozen round trips; this covers them on any link worth measuring.
pub(crate) const START_LIMIT: Duration = Duration::from_secs(30);

/// Looks on `PATH`, and where `sudo` or a user's shell may have left off it.
pub(crate) fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/local/bin", "/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|directory| directory.join(program))
        .find(|candidate| candidate.is_file())
}

/// Runs a command to its end, and returns what it printed.
pub(crate) fn run(command: &mut Command) -> Result<String> {
    run_with_input(command, "")
}

/// `input` must fit in a pipe.
pub(crate) fn run_with_input(command: &mut Command, input: &str) -> Result<String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| format!("cannot start {command:?}"))?;
    let fed = child.stdin.take().context("the pipe is missing")?.write_all(input.as_bytes());
    let output = child.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {}", complaint.trim());
    fed?;
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// How long `work` took.
pub(crate) fn time(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

/// Polls until `is_done`, and returns when the poll that succeeded began, if one did in time.
pub(crate) fn poll_until(
    limit: Duration,
    mut is_done: impl FnMut() -> Result<bool>,
) -> Result<Option<Instant>> {
    let start = Instant::now();
    loop {
        let now = Instant::now();
        if is_done()? {
            return Ok(Some(now));
        }
        if now - start >= limit {
            return Ok(None);
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// The same, where running out of time is a failure.
pub(crate) fn wait_until(
    what: &str,
    limit: Duration,
    is_done: impl FnMut() -> Result<bool>,
) -> Result<Instant> {
    poll_until(limit, is_done)?.with_context(|| format!("waited {limit:?} in vain until {what}"))
}

/// Starts a program that runs until the cell's sandbox ends, and returns once it `is_ready`.
pub(crate) fn start_daemon(
    command: &mut Command,
    log: &Path,
    mut is_ready: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let name = log.file_stem().unwrap_or_default().display();
    let log = File::create(log).with_context(|| format!("cannot create {log:?}"))?;
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    let mut child = command.spawn().with_context(|| format!("cannot start {command:?}"))?;
    wait_until(&format!("{name} was ready"), START_LIMIT, || match child.try_wait()? {
        Some(status) => bail!("{name} ended with {status}"),
        None => is_ready(),
    })?;
    Ok(())
}
