//! The command line.

mod group;
mod mount;
mod pin;
mod progress;
mod report;
mod rescue;
mod resolve;

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use mfs_proto::{FileId, Rule};
use serde::Serialize;

use crate::daemon::control::{self, Client, Command};
use crate::daemon::{Complain, Complaint};
use crate::fuse::mount_table::{self, Mount};
use crate::volume::status::{Status, Unsent};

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
    #[command(override_usage = "mfs mount [OPTIONS] [TICKET] <MOUNTPOINT>")]
    Mount(mount::Arguments),
    /// Show whether the server has all your work, and how the link and the cache stand
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// The mount point, or any path in it
        mountpoint: PathBuf,
    },
    /// Wait until the server has everything saved so far
    Sync {
        /// The mount point, or any path in it
        mountpoint: PathBuf,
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
        /// The mount point, or any path in it
        #[arg(default_value = ".")]
        mountpoint: PathBuf,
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
    let outcome = match Arguments::parse().action {
        Action::Mount(arguments) => mount::run(arguments),
        Action::Status { json, mountpoint } => status(&mountpoint, json),
        Action::Sync { mountpoint } => sync(&mountpoint),
        Action::Unmount { mountpoint } => unmount(&mountpoint),
        Action::Pin(Paths { paths }) => paths.iter().try_for_each(|path| pin::pin(path)),
        Action::Unpin(Paths { paths }) => paths.iter().try_for_each(|path| pin::unpin(path)),
        Action::Group(action) => group::run(action),
        Action::Share(sharing) => set_sharing(&sharing, Rule::Shared),
        Action::Private(sharing) => set_sharing(&sharing, Rule::Private),
        Action::Conflicts { mountpoint } => resolve::list(&mountpoint),
        Action::Resolve { path, choice } => resolve::resolve(&path, choice),
        Action::Rescue { state, destination } => rescue::run(&state, &destination),
    };
    outcome.map_or_else(
        |complaint| {
            warn(complaint);
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn status(path: &Path, json: bool) -> Result<(), Complaint> {
    #[derive(Serialize)]
    struct Json<'a> {
        mountpoint: &'a str,
        #[serde(flatten)]
        status: &'a Status,
    }

    let mount = find(path)?;
    let mut status: Status = reach(&mount)?.ask(&Command::Status)?;
    if let Ok(id) = identify(path) {
        status.path = Some(reach(&mount)?.ask(&Command::Describe(id))?);
    }
    if json {
        let json = Json { mountpoint: &mount.mountpoint.to_string_lossy(), status: &status };
        say(serde_json::to_string_pretty(&json).or_complain("cannot write JSON")?);
    } else {
        say(report::status(&status));
    }
    Ok(())
}

fn sync(path: &Path) -> Result<(), Complaint> {
    let status: Status = reach(&find(path)?)?.ask(&Command::Sync)?;
    status.conflicts.iter().for_each(|it| warn(format_args!("conflict: {}", report::conflict(it))));
    if status.errors.is_empty() {
        return Ok(());
    }
    let problems: String =
        status.errors.iter().map(|it| format!("\n  {}", report::problem(it))).collect();
    let complaint = Complaint::new(format_args!("the server does not have everything:{problems}"));
    Err(complaint
        .hint("unsent files stay on this machine; remove the cause and run `mfs sync` again"))
}

fn unmount(path: &Path) -> Result<(), Complaint> {
    let mount = find(path)?;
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
    paths
        .iter()
        .try_for_each(|path| reach(&find(path)?)?.ask(&Command::SetSharing(identify(path)?, rule)))
}

fn report_parting(unsent: Unsent) {
    if let Some(unsent) = report::unsent(unsent) {
        say(format_args!("Not yet on the server: {unsent}. The next mount sends the rest."));
    }
}

fn find(path: &Path) -> Result<Mount, Complaint> {
    let hint = "`findmnt -t fuse.mfs` lists the mounts";
    let resolved = mount_table::resolve(path)
        .or_complain(format_args!("cannot find {path:?}"))
        .map_err(|it| it.hint(hint))?;
    mount_table::containing(&resolved)
        .or_complain("cannot list the mounts")?
        .ok_or_else(|| Complaint::new(format_args!("{path:?} is not in an MFS mount")).hint(hint))
}

/// With no path, the mount that the command is run in, or else the only one.
fn find_or_only(path: Option<&Path>) -> Result<Mount, Complaint> {
    let Some(path) = path else {
        return find(Path::new(".")).or_else(|complaint| {
            let mut mounts = mount_table::own().or_complain("cannot list the mounts")?;
            mounts.pop().filter(|_| mounts.is_empty()).ok_or(complaint)
        });
    };
    find(path)
}

/// The id of what a path in a mount leads to.
fn identify(path: &Path) -> Result<FileId, Complaint> {
    let found = path.metadata().or_complain(format_args!("cannot find {path:?}"));
    Ok(FileId(found.map_err(|it| it.hint("give the path of something in the mount"))?.ino()))
}

fn reach(mount: &Mount) -> Result<Client, Complaint> {
    control::connect(&mount.state_directory)
        .or_complain(format_args!("cannot reach the daemon of {:?}", mount.mountpoint))
        .map_err(|it| it.hint("if it has died, mount again: nothing that was saved is lost"))
}

/// Unlike `println!`, these do not panic when the reader has gone.
fn say(line: impl Display) {
    _ = writeln!(io::stdout(), "{line}");
}

fn warn(line: impl Display) {
    _ = writeln!(io::stderr(), "{line}");
}
