//! Lays down the tree that a trace expects to find.

use std::io;
use std::path::Path;

use bytesize::ByteSize;
use cap_std::fs::{Dir, OpenOptions};
use nix::sys::statvfs::fstatvfs;

use crate::data::{self, Stamp};
use crate::error::{Error, Result};
use crate::event::Entry;

/// Opens the directory of a replay. No path used through it can leave it, even by a symlink.
pub(crate) fn confine(directory: &Path) -> Result<Dir> {
    Dir::open_ambient_dir(directory, cap_std::ambient_authority())
        .map_err(Error::io("open the directory", directory))
}

/// Creates `directory` if need be, and `tree` in it. Nothing that exists is overwritten.
/// `progress` is told the size of each file that is done.
pub(crate) fn prepare(tree: &[Entry], directory: &Path, progress: impl Fn(u64)) -> Result<()> {
    std::fs::create_dir_all(directory).map_err(Error::io("create", directory))?;
    let root = confine(directory)?;
    check_room(tree, &root).map_err(Error::io("prepare", directory))?;
    for entry in tree {
        let (path, outcome) = match entry {
            Entry::Directory { path } => (path, root.create_dir(path)),
            Entry::File { path, size } => {
                let file = root.open_with(path, OpenOptions::new().write(true).create_new(true));
                let stamp = Stamp::of(path, 0);
                (path, file.and_then(|file| data::write_whole(file.into_std(), stamp, *size)))
            }
        };
        outcome.map_err(Error::io("create", directory.join(path)))?;
        progress(entry.size());
    }
    Ok(())
}

/// One read of a disk image in a capture is enough to ask for more than the disk holds.
fn check_room(tree: &[Entry], root: &Dir) -> io::Result<()> {
    let needed = tree.iter().map(Entry::size).fold(0, u64::saturating_add);
    let space = fstatvfs(root)?;
    let free = space.blocks_available().saturating_mul(space.fragment_size());
    // Some network file systems give no figures at all.
    if needed <= free || space.blocks() == 0 {
        return Ok(());
    }
    let (needed, free) = (ByteSize(needed), ByteSize(free));
    let cause = format!("the trace's files take {needed}, and {free} is free");
    Err(io::Error::new(io::ErrorKind::StorageFull, cause))
}
