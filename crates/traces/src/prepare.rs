//! Lays down the tree that a trace expects to find.

use std::path::Path;

use cap_std::fs::{Dir, OpenOptions};

use crate::data::{self, Stamp};
use crate::error::{Error, Result};
use crate::event::Entry;

/// Opens the directory of a replay. No path used through it can leave it, even by a symlink.
pub(crate) fn confine(directory: &Path) -> Result<Dir> {
    Dir::open_ambient_dir(directory, cap_std::ambient_authority())
        .map_err(Error::io("open the directory", directory))
}

/// Creates `directory` if need be, and `tree` in it. Nothing that exists is overwritten.
pub(crate) fn prepare(tree: &[Entry], directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory).map_err(Error::io("create", directory))?;
    let root = confine(directory)?;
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
    }
    Ok(())
}
