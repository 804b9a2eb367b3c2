//! Puts a [`Volume`] in the kernel's name space.

mod adapter;
pub mod mount_table;
mod retries;
mod serve;
mod signals;
mod translate;

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use fuser::{Config, MountOption, Notifier, Session};
use tokio::sync::oneshot;

use self::adapter::Adapter;
use self::translate::inode;
use crate::state::Stale;
use crate::volume::Volume;

/// Mounts the volume. The receiver hears when it has been unmounted, by whomever.
pub fn mount(
    volume: Arc<Volume>,
    mountpoint: &Path,
    state_directory: &Path,
) -> io::Result<oneshot::Receiver<io::Result<()>>> {
    let is_read_only = volume.cache.with(|state| state.profile().read_only);
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(mount_table::escape(state_directory)),
        // fuser leaves its own `Subtype` out when root mounts.
        MountOption::CUSTOM(format!("subtype={}", mount_table::SUBTYPE)),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        MountOption::NoDev,
        MountOption::NoSuid,
        if is_read_only { MountOption::RO } else { MountOption::RW },
    ];
    let cache = volume.cache.clone();
    cache.invalidations().attach();
    // It has one thread, so calls are taken in order and a `release` is never overtaken.
    let session = Session::new(Adapter::new(volume), mountpoint, &config)?;

    let notifier = session.notifier();
    thread::Builder::new().name("invalidate".into()).spawn(move || {
        loop {
            cache.invalidations().deliver(|stale| {
                if let Err(error) = invalidate(&notifier, &stale) {
                    tracing::debug!(?stale, %error, "the kernel took no notice");
                }
            });
        }
    })?;
    let (ended, on_end) = oneshot::channel();
    thread::Builder::new().name("fuse".into()).spawn(move || ended.send(session.run()))?;
    Ok(on_end)
}

fn invalidate(kernel: &Notifier, stale: &Stale) -> io::Result<()> {
    match stale {
        // No entry has this name, but to look for it the kernel takes the directory's lock, which
        // a lookup holds until it has cached its answer.
        Stale::Lookups(directory) => kernel.inval_entry(inode(*directory), OsStr::new("/")),
        Stale::Content(id) => kernel.inval_inode(inode(*id), 0, 0),
        Stale::Attributes(id) => kernel.inval_inode(inode(*id), -1, 0),
        Stale::Entry(place) => kernel.inval_entry(inode(place.directory), place.name.as_os_str()),
    }
}
