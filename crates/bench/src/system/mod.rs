//! The systems under test. Each is driven by its command line, as a user would drive it.

pub(crate) mod mfs;
mod sftp;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::lab::Namespace;
use crate::process;

pub(crate) const MFS: &str = "mfs";
pub(crate) const PREFETCH_OFF: &str = "mfs,prefetch=off";
pub(crate) const PEERS: [&str; 2] = ["sshfs", "rclone"];
pub(crate) const FILE_SYSTEMS: [&str; 3] = [MFS, PEERS[0], PEERS[1]];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum System {
    /// With further arguments for `mfs mount`.
    Mfs(Vec<String>),
    Peer(sftp::Client),
}

/// Where a server or a mount runs.
pub(crate) struct Site<'a> {
    /// Unique in the lab.
    pub(crate) name: &'a str,
    pub(crate) namespace: &'a Namespace,
    /// The directory to serve, or the mount point.
    pub(crate) root: &'a Path,
    /// For keys and caches. It is empty, except when a laptop mounts again.
    pub(crate) state: PathBuf,
    pub(crate) log: PathBuf,
}

/// A server that is running.
pub(crate) trait Server: Sync {
    /// Returns once the mount works.
    fn mount(&self, site: &Site) -> Result<()>;
}

impl System {
    /// `sshfs`, `rclone`, `mfs`, or `mfs` with options such as `mfs,writeback=sync`.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        match text.split(',').collect::<Vec<_>>()[..] {
            ["sshfs"] => Ok(Self::Peer(sftp::Client::Sshfs)),
            ["rclone"] => Ok(Self::Peer(sftp::Client::Rclone)),
            ["mfs", ref options @ ..] => {
                Ok(Self::Mfs(options.iter().map(|option| format!("--{option}")).collect()))
            }
            _ => bail!("no system is called {text:?}; use mfs[,OPTION=VALUE...], sshfs or rclone"),
        }
    }

    /// Adds an option of `mfs mount`, such as `prefetch=off`, unless it has been given a value.
    pub(crate) fn with_default(mut self, option: &str) -> Self {
        let flag = format!("--{option}");
        if let Self::Mfs(flags) = &mut self
            && !flags.iter().any(|given| given.split('=').next() == flag.split('=').next())
        {
            flags.push(flag);
        }
        self
    }

    /// Which of [`FILE_SYSTEMS`] this is.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Mfs(_) => MFS,
            Self::Peer(client) => client.name(),
        }
    }

    /// The name and version. Fails, with the cure, if the system cannot run here.
    pub(crate) fn version(&self) -> Result<String> {
        fs::File::open("/dev/fuse").context("cannot open /dev/fuse; try `modprobe fuse`")?;
        match self {
            Self::Mfs(_) => mfs::version(),
            Self::Peer(client) => sftp::version(*client),
        }
    }

    pub(crate) fn serve(&self, site: &Site) -> Result<Box<dyn Server>> {
        Ok(match self {
            Self::Mfs(options) => Box::new(mfs::serve(site, options)?),
            Self::Peer(client) => Box::new(sftp::serve(site, *client)?),
        })
    }
}

impl Site<'_> {
    /// Starts a server that says a line holding `ready` when it is.
    fn start_server(&self, command: &mut Command, ready: &str) -> Result<()> {
        let has_said = || Ok(String::from_utf8_lossy(&fs::read(&self.log)?).contains(ready));
        process::start_daemon(command, &self.log, has_said)
    }

    /// Starts a FUSE daemon that stays in the foreground.
    fn start_mount(&self, command: &mut Command) -> Result<()> {
        let beneath = fs::metadata(self.root)?.dev();
        let is_mounted = || Ok(fs::metadata(self.root).is_ok_and(|root| root.dev() != beneath));
        process::start_daemon(command, &self.log, is_mounted)
    }
}
