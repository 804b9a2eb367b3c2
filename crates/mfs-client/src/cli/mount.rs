//! `mfs mount`: runs a daemon here, or in a process of its own that reports back how it started.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use mfs_proto::Ticket;

use super::{report_parting, say, warn};
use crate::daemon::{self, Complain, Complaint, Daemon, log_file};
use crate::volume::Options;
use crate::volume::status::{LinkState, Status, Unsent};

/// One for the transport and one for all else: the heavy work is on blocking threads.
const WORKER_THREADS: usize = 2;

#[derive(Clone, Debug, clap::Args)]
pub struct Arguments {
    /// A ticket from `mfs-server invite`, needed the first time only, and the directory to mount on
    #[arg(value_name = "[TICKET] MOUNTPOINT", num_args = 1..=2, required = true)]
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
    let (ticket, mountpoint) = match &arguments.operands[..] {
        [ticket, mountpoint] => (Some(parse_ticket(ticket)?), Path::new(mountpoint)),
        [ticket] if parse_ticket(ticket).is_ok() => {
            let complaint = Complaint::new("the mount point is missing");
            return Err(complaint.hint("run `mfs mount TICKET MOUNTPOINT`"));
        }
        [.., mountpoint] => (None, Path::new(mountpoint)),
        [] => return Err(Complaint::new("the mount point is missing")),
    };
    if arguments.detached {
        be_detached(&arguments, mountpoint)
    } else if arguments.foreground {
        serve(&arguments, mountpoint, ticket, |status| greet(&status, mountpoint))
            .map(report_parting)
    } else {
        detach(&arguments, mountpoint, ticket).map(|status| greet(&status, mountpoint))
    }
}

fn parse_ticket(text: &OsStr) -> Result<Ticket, Complaint> {
    text.to_string_lossy().parse().map_err(|error| {
        Complaint::new(error).hint("copy the whole line that `mfs-server invite NAME` prints")
    })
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
    ticket: Option<Ticket>,
    on_start: impl FnOnce(Status),
) -> Result<Unsent, Complaint> {
    let state = arguments.state.as_deref();
    let (mountpoint, directory) = daemon::claim(mountpoint, state, ticket.is_some())?;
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
        let daemon = Daemon::start(&directory, mountpoint, ticket, arguments.options).await?;
        on_start(daemon.status().await?);
        daemon.run().await
    });
    // A name lookup on a dead network can block for a long time.
    runtime.shutdown_background();
    // The FUSE thread may still be writing there, so the lock goes only with the process.
    std::mem::forget(directory);
    outcome
}

/// Starts this program again as the daemon. The ticket goes by pipe, so `ps` does not show it.
fn detach(arguments: &Arguments, mountpoint: &Path, ticket: Option<Ticket>) -> Started {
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
            serde_json::to_writer(input, &(ticket.map(|it| it.to_string()), arguments.options))?;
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
    let (ticket, options): (Option<String>, Options) =
        serde_json::from_reader(io::stdin()).or_complain("cannot read the ticket")?;
    let ticket = ticket.map(|text| parse_ticket(text.as_ref())).transpose()?;
    let outcome =
        serve(&Arguments { options, ..arguments.clone() }, mountpoint, ticket, |status| {
            report(Ok(status))
        });
    outcome.map(drop).inspect_err(|complaint| {
        tracing::error!("{complaint}");
        report(Err(complaint.clone()));
    })
}
