//! Work done on an ordinary directory: the served one, or the model of a client's own.
//!
//! The server may put a file in place at any moment, so nothing is destroyed here. What is replaced
//! or removed is moved to a bin, and is read from there.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use mfs_proto::limits::MAX_BATCH_ITEMS;
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::history::{Way, Work};
use super::world::{Item, Ledger, Tree};

pub struct Direct<'a> {
    pub area: PathBuf,
    pub bin: PathBuf,
    pub ledger: &'a Ledger,
}

impl Direct<'_> {
    /// The same as the client's, for a directory that nobody else touches.
    pub fn mirror(&self, work: Work, text: &[u8]) -> io::Result<()> {
        let path = |name: &str| self.area.join(name);
        match work {
            Work::Save(at, _, _) if path(at).is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            Work::Save(at, way, _) => {
                if matches!(way, Way::ByRename | Way::Aside) {
                    _ = fs::remove_file(path(at));
                }
                if !path(at).exists() {
                    return write_new(&path(at), text);
                }
                let mut options = File::options();
                options.write(true).append(way == Way::Append).truncate(way != Way::Append);
                options.open(path(at))?.write_all(text)
            }
            Work::Rename(from, to) => fs::rename(path(from), path(to)),
            work => self.work(work, text),
        }
    }

    pub fn work(&self, work: Work, text: &[u8]) -> io::Result<()> {
        let path = |name: &str| self.area.join(name);
        match work {
            Work::Save(at, way, _) => self.save(&path(at), way, text),
            Work::Read(at) if path(at).is_dir() => Ok(()),
            Work::Read(at) => fs::read(path(at)).map(|bytes| self.ledger.assert_was_saved(&bytes)),
            Work::MakeDirectory(at) => {
                fs::DirBuilder::new().mode(0o700).create(path(at))?;
                set_mode(&path(at), 0o755)
            }
            Work::Remove(at) => fs::rename(path(at), self.bin.join(self.ledger.spare_name())),
            Work::Rename(from, to) => rename(&path(from), &path(to), RenameFlags::NOREPLACE),
            Work::Link(from, to) => fs::hard_link(path(from), path(to)),
            Work::SetMode(at, mode) => set_mode(&path(at), mode),
        }
    }

    fn save(&self, path: &Path, way: Way, text: &[u8]) -> io::Result<()> {
        if way != Way::InPlace && way != Way::Append || !path.exists() {
            let spare = self.bin.join(self.ledger.spare_name());
            write_new(&spare, text)?;
            self.ledger.save(text);
            let flags = if path.is_file() { RenameFlags::EXCHANGE } else { RenameFlags::NOREPLACE };
            return rename(&spare, path, flags);
        }
        // One write that only lengthens the file, so that no reader can meet half an edit.
        let (mut file, mut old) = (File::options().read(true).write(true).open(path)?, Vec::new());
        file.read_to_end(&mut old)?;
        let text = &text[..text.len().min(40)];
        let new = [&old, text].concat();
        self.ledger.save(&new);
        file.write_all_at(text, old.len() as u64)?;
        self.ledger.replace(&old);
        // An edit to a file that has just lost its name is lost on any file system.
        if fs::metadata(path).ok().map(|it| it.ino()) != Some(file.metadata()?.ino()) {
            self.ledger.replace(&new);
        }
        Ok(())
    }
}

/// Makes more names than one callback holds, or removes them if they are there.
pub fn toggle_crowd(directory: &Path) -> io::Result<()> {
    (0..MAX_BATCH_ITEMS).try_for_each(|number| {
        let path = directory.join(format!("crowd{number}"));
        if path.is_symlink() { fs::remove_file(path) } else { symlink("nowhere", path) }
    })
}

pub fn tree(root: &Path) -> io::Result<Tree> {
    let (mut tree, mut unlisted) = (Tree::new(), vec![String::new()]);
    while let Some(directory) = unlisted.pop() {
        for entry in fs::read_dir(root.join(directory.trim_start_matches('/')))? {
            let entry = entry?;
            let (path, stat) =
                (format!("{directory}/{}", entry.file_name().display()), entry.metadata()?);
            let bytes = stat.is_file().then(|| fs::read(entry.path())).transpose()?;
            let links = if stat.is_file() { stat.nlink() } else { 0 };
            tree.insert(path.clone(), Item::new(stat.mode() & 0o7777, links, bytes.as_deref()));
            unlisted.extend(stat.is_dir().then_some(path));
        }
    }
    Ok(tree)
}

fn write_new(path: &Path, text: &[u8]) -> io::Result<()> {
    File::create_new(path)?.write_all(text)?;
    set_mode(path, 0o644)
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

fn rename(from: &Path, to: &Path, flags: RenameFlags) -> io::Result<()> {
    Ok(renameat_with(CWD, from, CWD, to, flags)?)
}
