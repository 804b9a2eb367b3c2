//! The command line.

mod attach;
mod fstab;
mod group;
mod mount;
mod mounts;
mod pin;
mod progress;
mod report;
mod rescue;
mod resolve;
mod ssh;
mod status;
mod sync;
mod top;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use mfs_proto::Rule;

use self::mounts::{ask_about, find, find_or_only, find_root, identify, reach};
use crate::daemon::control::{self, Command};
use crate::daemon::{Complain, Complaint};
use crate::fuse::mount_table;
use crate::volume::status::Unsent;

/// A network file system for laptops on weak Wi-Fi
#[derive(Debug, Parser)]
#[command(name = "mfs", version)]
struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Mount a server's directory
    #[command(override_usage = "mfs mount [OPTIONS] [SERVER] <MOUNTPOINT>")]
    Mount(mount::Arguments),
    /// Show whether the server has all your work, and how the link and the cache stand
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// A mount point, or any path in one [default: every mount]
        path: Option<PathBuf>,
    },
    /// Watch throughput by priority, transfers and queues
    Top {
        /// Print this many frames, a second apart, and exit
        #[arg(short = 'n', long, value_name = "N")]
        count: Option<usize>,
        /// A mount point, or any path in one [default: every mount]
        path: Option<PathBuf>,
    },
    /// Wait until the server has everything saved so far
    Sync {
        /// Give up after this long, such as 30s or 5m [default: after 15 s of silence]
        #[arg(long, value_name = "TIME", value_parser = sync::parse_timeout)]
        timeout: Option<Duration>,
        /// A mount point, or any path in one [default: every mount]
        path: Option<PathBuf>,
    },
    /// Add another server's directory to a mount, also for later mounts
    Attach {
        /// [USER@]HOST:DIR, or a ticket
        server: OsString,
        /// A new name in the mount point
        #[arg(value_name = "MOUNTPOINT/NAME")]
        path: PathBuf,
    },
    /// Take it away again, and delete its cache
    Detach {
        /// Where it is attached
        #[arg(value_name = "MOUNTPOINT/NAME")]
        path: PathBuf,
    },
    /// Unmount. Whatever is unsent goes with the next mount
    #[command(alias = "umount")]
    Unmount {
        /// The mount point
        mountpoint: PathBuf,
    },
    /// Fetch files or trees for use offline, and keep them current
    Pin(Paths),
    /// Let them be evicted again
    Unpin(Paths),
    /// Make and list groups of files that are prefetched together
    #[command(subcommand)]
    Group(group::Action),
    /// Have changes to these files, or to all beneath these directories, reach others first
    Share(Sharing),
    /// Have changes to them wait their turn, however many people use them
    Private(Sharing),
    /// List what was changed both here and elsewhere
    Conflicts {
        /// A mount point, or any path in one [default: every mount]
        path: Option<PathBuf>,
    },
    /// Settle a conflict
    Resolve {
        /// The file, or its conflict copy
        path: PathBuf,
        #[command(flatten)]
        choice: resolve::Choice,
    },
    /// Copy the files that a server never got out of a state directory
    Rescue {
        /// The state directory, or the mount point if it was mounted without --state
        state: PathBuf,
        /// A new directory to copy them to
        destination: PathBuf,
    },
    /// Print a script that completes this command in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

#[derive(Debug, clap::Args)]
struct Paths {
    /// Files or directories in a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

#[derive(Debug, clap::Args)]
struct Sharing {
    /// Files or directories in a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Instead, leave it to the server again, which goes by who uses them
    #[arg(long)]
    auto: bool,
}

pub fn main() -> ExitCode {
    let program = std::env::args_os().next().unwrap_or_default();
    let outcome = match Path::new(&program).ends_with(fstab::NAME) {
        true => fstab::run(),
        false => run(Arguments::parse().action),
    };
    outcome
        .inspect_err(|complaint| warn(complaint))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(action: Action) -> Result<(), Complaint> {
    match action {
        Action::Mount(arguments) => mount::run(arguments),
        Action::Status { json, path } => status::run(path.as_deref(), json),
        Action::Top { count, path } => top::run(path.as_deref(), count),
        Action::Sync { timeout, path } => sync::run(path.as_deref(), timeout),
        Action::Attach { server, path } => attach::attach(&server, &path),
        Action::Detach { path } => attach::detach(&path),
        Action::Unmount { mountpoint } => unmount(&mountpoint),
        Action::Pin(Paths { paths }) => paths.iter().try_for_each(|path| pin::pin(path)),
        Action::Unpin(Paths { paths }) => paths.iter().try_for_each(|path| pin::unpin(path)),
        Action::Group(action) => group::run(action),
        Action::Share(sharing) => set_sharing(&sharing, Rule::Shared),
        Action::Private(sharing) => set_sharing(&sharing, Rule::Private),
        Action::Conflicts { path } => resolve::list(path.as_deref()),
        Action::Resolve { path, choice } => resolve::resolve(&path, choice),
        Action::Rescue { state, destination } => rescue::run(&state, &destination),
        Action::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "mfs", &mut script);
            say(String::from_utf8_lossy(&script));
            Ok(())
        }
        Action::Manual { directory } => clap_mangen::generate_to(Arguments::command(), directory)
            .or_complain("cannot write the man pages"),
    }
}

fn unmount(path: &Path) -> Result<(), Complaint> {
    let mount = find_root(path)?;
    match control::connect(&mount.state_directory) {
        Ok(daemon) => report_parting(daemon.ask(&Command::Unmount)?),
        Err(_) => {
            mount_table::unmount(&mount.mountpoint, true)
                .or_complain(format_args!("cannot unmount {:?}", mount.mountpoint))?;
            say("The mount's daemon had died. If it had unsent work, the next mount sends it.");
        }
    }
    Ok(())
}

fn set_sharing(Sharing { paths, auto }: &Sharing, rule: Rule) -> Result<(), Complaint> {
    let rule = if *auto { Rule::Inferred } else { rule };
    paths.iter().try_for_each(|path| ask_about(path, |id| Command::SetSharing(id, rule)))
}

fn report_parting(unsent: Unsent) {
    if let Some(unsent) = report::unsent(unsent) {
        say(format_args!("Not yet on the server: {unsent}. The next mount sends the rest."));
    }
}

/// Unlike `println!`, these do not panic when the reader has gone.
fn say(line: impl Display) {
    _ = writeln!(io::stdout(), "{line}");
}

fn warn(line: impl Display) {
    _ = writeln!(io::stderr(), "{line}");
}
