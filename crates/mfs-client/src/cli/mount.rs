//! `mfs mount`: runs a daemon here, or in a process of its own that reports back how it started.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::mounts::find;
use super::ssh::{self, Target};
use super::{report_parting, say, warn};
use crate::daemon::{self, Complain, Complaint, Daemon, Origin, Source, control, log_file};
use crate::disk::StateDirectory;
use crate::volume::Options;
use crate::volume::status::{LinkState, Status, Unsent};

/// One for the transport and one for all else: the heavy work is on blocking threads.
const WORKER_THREADS: usize = 2;

#[derive(Clone, Debug, clap::Args)]
pub struct Arguments {
    /// The server, needed the first time only, and the directory to mount on
    ///
    /// SERVER is [USER@]HOST:DIR, which is reached through ssh, or a ticket from `mfs-server invite`.
    #[arg(value_name = "[SERVER] MOUNTPOINT", num_args = 1..=2, required = true)]
    operands: Vec<OsString>,
    /// Where to keep the cache and unsent work [default: under ~/.local/state/mfs/mounts]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Stay in the foreground and log to the terminal; Ctrl-C unmounts
    #[arg(long)]
    foreground: bool,
    #[command(flatten)]
    options: Options,
    /// Be the background daemon: take the ticket and options from stdin, and report the start on stdout.
    #[arg(long, hide = true)]
    detached: bool,
}

type Started = Result<Status, Complaint>;

pub fn run(arguments: Arguments) -> Result<(), Complaint> {
    let (server, mountpoint) = match &arguments.operands[..] {
        [server, mountpoint] => (Some(server.as_os_str()), Path::new(mountpoint)),
        [path] if Path::new(path).symlink_metadata().is_ok() || !is_server(path) => {
            (None, Path::new(path))
        }
        _ => {
            let complaint = Complaint::new("the mount point is missing");
            return Err(complaint.hint("give a directory to mount on, after the server"));
        }
    };
    if arguments.detached {
        return be_detached(&arguments, mountpoint);
    }
    let state = daemon::state_for(mountpoint, arguments.state.as_deref())?;
    let used = StateDirectory::visit(&state).ok().filter(|_| StateDirectory::exists(&state));
    let origin = used.as_ref().and_then(|used| Origin::of(used).ok()?);
    let source = match server.map(Target::parse) {
        None => Source::default(),
        Some(Some(Ok(target))) if origin.is_some_and(|origin| target.is(&origin)) => {
            Source::default()
        }
        Some(Some(Ok(target))) => {
            // Before ssh asks for a password.
            drop(daemon::claim(mountpoint, arguments.state.as_deref(), true)?);
            target.enrol()?
        }
        Some(_) => source_of(server.unwrap_or_default())?,
    };
    let has_revived =
        used.filter(|_| source.ticket.is_none()).is_some_and(|it| ssh::revive_all(&it));
    if has_revived && control::connect(&state).is_ok() {
        say("It is mounted already. Its server had gone, and has been started again.");
        return Ok(());
    }
    if find(mountpoint).is_err() && mountpoint.read_dir().is_ok_and(|mut it| it.next().is_some()) {
        warn(format_args!("warning: what is in {mountpoint:?} is hidden until it is unmounted"));
    }
    match arguments.foreground {
        true => {
            serve(&arguments, mountpoint, source, |it| greet(&it, mountpoint)).map(report_parting)
        }
        false => detach(&arguments, mountpoint, &source).map(|status| greet(&status, mountpoint)),
    }
}

/// For `[USER@]HOST:DIR` this runs ssh.
pub fn source_of(server: &OsStr) -> Result<Source, Complaint> {
    match Target::parse(server) {
        Some(target) => target?.enrol(),
        None => {
            let ticket = daemon::parse_ticket(&server.to_string_lossy())?.to_string();
            Ok(Source { ticket: Some(ticket), origin: None })
        }
    }
}

fn is_server(text: &OsStr) -> bool {
    matches!(Target::parse(text), Some(Ok(_)))
        || daemon::parse_ticket(&text.to_string_lossy()).is_ok()
}

fn greet(status: &Status, mountpoint: &Path) {
    let access = if status.read_only { ", read-only" } else { "" };
    say(format_args!("Mounted {} on {mountpoint:?}{access}.", status.server));
    if status.link.state != LinkState::Connected {
        warn("The server does not answer. Cached files work, and saves go when it is back.");
    }
}

fn serve(
    arguments: &Arguments,
    mountpoint: &Path,
    source: Source,
    on_start: impl FnOnce(Status),
) -> Result<Unsent, Complaint> {
    let state = arguments.state.as_deref();
    let (mountpoint, directory) = daemon::claim(mountpoint, state, source.ticket.is_some())?;
    // A daemon must not keep the directory that it was started in from being unmounted.
    std::env::set_current_dir("/").or_complain("cannot change directory")?;
    match arguments.detached {
        true => log_file::to_file(directory.log_file()),
        false => log_file::to_terminal(),
    }
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(WORKER_THREADS)
        .enable_all()
        .build()
        .or_complain("cannot start threads")?;
    let outcome = runtime.block_on(async {
        let daemon = Daemon::start(&directory, mountpoint, source, arguments.options).await?;
        on_start(daemon.status().await?);
        daemon.run().await
    });
    // A name lookup on a dead network can block for a long time.
    runtime.shutdown_background();
    // The FUSE thread may still be writing there, so the lock goes only with the process.
    std::mem::forget(directory);
    outcome
}

/// Starts this program again as the daemon.
fn detach(arguments: &Arguments, mountpoint: &Path, source: &Source) -> Started {
    let start = || -> io::Result<String> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["mount", "--detached"]);
        if let Some(state) = &arguments.state {
            command.arg("--state").arg(std::path::absolute(state)?);
        }
        command.arg("--").arg(mountpoint);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        if let Some(input) = child.stdin.take() {
            serde_json::to_writer(input, &(source, arguments.options))?;
        }
        let line = child.stdout.take().and_then(|output| BufReader::new(output).lines().next());
        line.unwrap_or_else(|| Err(io::Error::other(format!("it ended with {}", child.wait()?))))
    };
    let line = start()
        .or_complain("cannot start the daemon")
        .map_err(|it| it.hint("run the same command with --foreground to see more"))?;
    serde_json::from_str(&line).or_complain("cannot understand the daemon")?
}

fn be_detached(arguments: &Arguments, mountpoint: &Path) -> Result<(), Complaint> {
    let report = |started: Started| {
        serde_json::to_string(&started).into_iter().for_each(say);
        if let Ok(null) = File::options().write(true).open("/dev/null") {
            _ = rustix::stdio::dup2_stdout(null);
        }
    };
    _ = rustix::process::setsid();
    let (source, options): (Source, Options) =
        serde_json::from_reader(io::stdin()).or_complain("cannot read the ticket")?;
    let outcome =
        serve(&Arguments { options, ..arguments.clone() }, mountpoint, source, |status| {
            report(Ok(status))
        });
    outcome.map(drop).inspect_err(|complaint| {
        tracing::error!("{complaint}");
        report(Err(complaint.clone()));
    })
}
