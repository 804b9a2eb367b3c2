//! `mount.mfs`, which mount(8) runs for `mount -t mfs` and for fstab: `mfs mount` by another name.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use clap::{Args, Parser};

use super::mount;
use super::mounts::{find_root, reach};
use crate::daemon::{Complain, Complaint};

pub const NAME: &str = "mount.mfs";

/// Options that are for mount(8) or systemd, or that hold for every MFS mount.
const IGNORED: [&str; 20] = [
    "_netdev", "async", "auto", "comment", "defaults", "dev", "exec", "group", "noatime", "noauto",
    "nodev", "nofail", "nosuid", "nouser", "owner", "relatime", "rw", "suid", "user", "users",
];

#[derive(Debug, Parser)]
#[command(name = NAME)]
struct Arguments {
    /// [USER@]HOST:DIR, a ticket, or `none` for the server of the last mount there
    server: OsString,
    mountpoint: PathBuf,
    /// Options of `mfs mount` without their dashes, `ro`, `noexec`, and `setuid=USER`
    #[arg(short, value_delimiter = ',')]
    options: Vec<String>,
    /// Skip unknown options
    #[arg(short)]
    sloppy: bool,
    /// Do all but mount
    #[arg(short)]
    fake: bool,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

pub fn run() -> Result<(), Complaint> {
    let Arguments { server, mountpoint, options, sloppy, fake, .. } = Arguments::parse();
    let known = mount::Arguments::augment_args(clap::Command::new("mount"));
    let is_known = |key: &str| known.get_arguments().any(|it| it.get_long() == Some(key));
    let (mut flags, mut user) = (Vec::new(), None);
    for option in &options {
        match option.split_once('=').unwrap_or((option, "")) {
            ("ro", _) => flags.push("--read-only".into()),
            ("noexec", _) => flags.push("--no-exec".into()),
            ("setuid", name) => user = Some(name),
            (key, _) if is_known(key) => flags.push(format!("--{option}")),
            (key, _) if sloppy || IGNORED.contains(&key) || key.starts_with(['x', 'X']) => {}
            _ => {
                let complaint = Complaint::new(format_args!("{option:?} is not a mount option"));
                return Err(complaint.hint("those of `mfs mount --help` are, without their dashes"));
            }
        }
    }
    // `mount -a` cannot tell that it is mounted, since the kernel lists it under another source.
    let is_mounted = find_root(&mountpoint).is_ok_and(|it| {
        mountpoint.canonicalize().is_ok_and(|path| path == it.mountpoint) && reach(&it).is_ok()
    });
    if fake || is_mounted {
        return Ok(());
    }
    let program = std::env::current_exe().or_complain("cannot find mfs")?;
    let mut command =
        Command::new(if user.is_some() { "runuser".as_ref() } else { program.as_path() });
    if let Some(user) = user {
        command.arg(format!("--user={user}")).arg("--").arg(&program);
    }
    command.arg("mount").args(flags).arg("--").args((server != "none").then_some(server));
    Err(command.arg(mountpoint).exec()).or_complain("cannot run mfs")
}
