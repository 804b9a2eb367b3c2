//! Puts [`Volumes`] in the kernel's name space.

mod adapter;
pub mod mount_table;
mod names;
mod retries;
mod serve;
mod signals;
mod translate;

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use fuser::{Config, INodeNo, MountOption, Notifier, Session};
use mfs_proto::FileId;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use self::adapter::Adapter;
use crate::state::Stale;
use crate::volume::{Slot, Volume, Volumes};

/// How the kernel is to treat the mount.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, clap::Args)]
pub struct Flags {
    /// Refuse all changes
    #[arg(long)]
    pub read_only: bool,
    /// Refuse to run programs that are in the mount
    #[arg(long)]
    pub no_exec: bool,
}

/// The way to tell the kernel what it must forget.
#[derive(Clone)]
pub struct Kernel(Notifier);

/// Mounts the volumes. The receiver hears when they have been unmounted, by whomever.
pub fn mount(
    volumes: Arc<Volumes>,
    mountpoint: &Path,
    state_directory: &Path,
    flags: Flags,
) -> io::Result<(Kernel, oneshot::Receiver<io::Result<()>>)> {
    let is_read_only = flags.read_only || volumes.root.cache.with(|it| it.profile().read_only);
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(mount_table::escape(state_directory)),
        // fuser leaves its own `Subtype` out when root mounts.
        MountOption::CUSTOM(format!("subtype={}", mount_table::SUBTYPE)),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        MountOption::NoDev,
        MountOption::NoSuid,
        if flags.no_exec { MountOption::NoExec } else { MountOption::Exec },
        if is_read_only { MountOption::RO } else { MountOption::RW },
    ];
    // It has one thread, so calls are taken in order and a `release` is never overtaken.

    let session = Session::new(Adapter::new(volumes.clone()), mountpoint, &config)?;

    let kernel = Kernel(session.notifier());
    kernel.follow(Slot::ROOT, &volumes.root)?;
    for (slot, _, volume) in volumes.attached() {
        kernel.follow(slot, &volume)?;
    }
    let (ended, on_end) = oneshot::channel();
    thread::Builder::new().name("fuse".into()).spawn(move || ended.send(session.run()))?;
    Ok((kernel, on_end))
}

impl Kernel {
    /// Passes on a volume's invalidations, on a thread of its own so that a call that waits for one
    /// server delays no other's.
    pub fn follow(&self, slot: Slot, volume: &Volume) -> io::Result<()> {
        let (kernel, cache) = (self.clone(), volume.cache.clone());
        cache.invalidations().attach();
        let tell = move |stale| {
            if let Err(error) = kernel.invalidate(slot, &stale) {
                tracing::debug!(?stale, %error, "the kernel took no notice");
            }
        };
        let work = move || while cache.invalidations().deliver(&tell) {};
        thread::Builder::new().name("invalidate".into()).spawn(work).map(drop)
    }

    fn invalidate(&self, slot: Slot, stale: &Stale) -> io::Result<()> {
        let inode = |id: &FileId| INodeNo(slot.inode(*id));
        match stale {
            // No entry has this name, but to look for it the kernel takes the directory's lock,
            // which a lookup holds until it has cached its answer.
            Stale::Lookups(directory) => self.0.inval_entry(inode(directory), OsStr::new("/")),
            Stale::Content(id) => self.0.inval_inode(inode(id), 0, 0),
            Stale::Attributes(id) => self.0.inval_inode(inode(id), -1, 0),
            Stale::Entry(at) => self.0.inval_entry(inode(&at.directory), at.name.as_os_str()),
        }
    }
}
