//! All access to the served directory.
//!
//! A path is a list of checked names, opened one at a time from the root without following
//! symlinks, so nothing outside can be reached.

mod extended;
mod install;
mod reader;
mod stat;
mod step;
mod watcher;

use std::collections::{HashSet, VecDeque};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use mfs_proto::{Kind, Name, Space};
use rustix::fs::{Dir, FileType, Mode, OFlags, chmod, fstat, fstatvfs, open, openat, syncfs};
use rustix::io::Errno;

pub(crate) use install::Landing;
pub(crate) use reader::Reader;
pub(crate) use stat::{Inode, Stamp, Stat};
pub(crate) use step::{Outcome, Step};
pub(crate) use watcher::{Event, Watcher};

/// Up to this many files are synced one by one. For more, one sync of their disk is quicker.
const MAX_SINGLE_SYNCS: usize = 8;

/// The search for a file's other links holds the engine up, so it ends after this many entries.
const MAX_SEARCHED_ENTRIES: usize = 100_000;

const PIN: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// The names from the served directory down to a file.
pub(crate) type DiskPath = Vec<Name>;

#[derive(Debug)]
pub(crate) struct Disk {
    root: OwnedFd,
    device: u64,
}

/// Permission bits that the server lends itself for one operation, and gives back on drop.
///
/// A client may make a directory read-only before the files that it wrote there have arrived.
#[derive(Default)]
struct Loan {
    allowed: bool,
    lent: Vec<(OwnedFd, Mode)>,
}

impl Loan {
    /// Runs `operation`, and again with permission to borrow if it is denied.
    fn if_denied<T>(mut operation: impl FnMut(&mut Self) -> io::Result<T>) -> io::Result<T> {
        match operation(&mut Self::default()) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::ACCESS) => {
                operation(&mut Self { allowed: true, lent: Vec::new() })
            }
            result => result,
        }
    }

    fn borrow(&mut self, file: BorrowedFd<'_>, wanted: Mode) -> io::Result<()> {
        if self.allowed {
            let (mode, file) =
                (Mode::from_raw_mode(fstat(file)?.st_mode), file.try_clone_to_owned()?);
            // This fails for another user's file, and then the operation says why.
            if !mode.contains(wanted) && chmod(by_descriptor(&file), mode | wanted).is_ok() {
                self.lent.push((file, mode));
            }
        }
        Ok(())
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        for (file, mode) in self.lent.drain(..).rev() {
            if let Err(error) = chmod(by_descriptor(&file), mode) {
                tracing::warn!(%error, "cannot restore a mode");
            }
        }
    }
}

impl Disk {
    pub(crate) fn open(root: &Path) -> io::Result<Self> {
        let root = open(root, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { device: fstat(&root)?.st_dev, root })
    }

    pub(crate) fn space(&self) -> io::Result<Space> {
        let disk = fstatvfs(&self.root)?;
        Ok(Space {
            total_bytes: disk.f_blocks.saturating_mul(disk.f_frsize),
            free_bytes: disk.f_bfree.saturating_mul(disk.f_frsize),
            available_bytes: disk.f_bavail.saturating_mul(disk.f_frsize),
            total_files: disk.f_files,
            free_files: disk.f_ffree,
        })
    }

    pub(crate) fn stat(&self, path: &[Name]) -> io::Result<Option<Stat>> {
        match Loan::if_denied(|loan| self.stat_of(self.pin(path, loan)?)) {
            Err(error) if is_absence(&error) => Ok(None),
            stat => stat,
        }
    }

    /// The names in a directory.
    pub(crate) fn names(&self, directory: &[Name]) -> io::Result<Vec<Name>> {
        let mut names = Vec::new();
        for entry in Dir::new(self.open_for_reading(directory, OFlags::DIRECTORY)?)? {
            // Only `.` and `..` are not names.
            names.extend(Name::new(entry?.file_name().to_bytes()));
        }
        Ok(names)
    }

    /// Directories that seem to hold a link to one of some inodes, nearest to the root first.
    pub(crate) fn directories_linking(&self, inodes: &[Inode]) -> Vec<DiskPath> {
        let numbers = HashSet::<u64>::from_iter(inodes.iter().map(|inode| inode.number));
        let (mut found, mut queue) = (Vec::new(), VecDeque::from([DiskPath::new()]));
        let mut budget = if inodes.is_empty() { 0 } else { MAX_SEARCHED_ENTRIES };
        while let Some(path) = queue.pop_front().filter(|_| budget > 0) {
            let Ok(Ok(entries)) = self.open_for_reading(&path, OFlags::DIRECTORY).map(Dir::new)
            else {
                continue;
            };
            for entry in entries.map_while(Result::ok).take(budget) {
                budget -= 1;
                let Ok(name) = Name::new(entry.file_name().to_bytes()) else { continue };
                if numbers.contains(&entry.ino()) {
                    found.push(path.clone());
                } else if matches!(entry.file_type(), FileType::Directory | FileType::Unknown) {
                    queue.push_back([&path[..], &[name]].concat());
                }
            }
        }
        found.dedup();
        found
    }

    /// What each of some names in one directory holds.
    pub(crate) fn look(&self, directory: &[Name], names: &[Name]) -> io::Result<Vec<Option<Stat>>> {
        Loan::if_denied(|loan| {
            let directory = self.pin(directory, loan)?;
            loan.borrow(directory.as_fd(), Mode::XUSR)?;
            names.iter().map(|name| self.look_at(&directory, name.as_os_str().as_ref())).collect()
        })
    }

    /// The same for the served directory itself.
    pub(crate) fn look_at_root(&self) -> io::Result<Option<Stat>> {
        let extended = extended::read(&self.root, Path::new("."));
        Ok(self.stat(&[])?.map(|stat| Stat { extended, ..stat }))
    }

    fn look_at(&self, directory: &OwnedFd, name: &Path) -> io::Result<Option<Stat>> {
        let stat = Stat::read(directory, name, self.device)?;
        Ok(stat.map(|stat| Stat { extended: extended::read(directory, name), ..stat }))
    }

    /// Opens a regular file, if that is what is there.
    pub(crate) fn reader(&self, path: &[Name]) -> io::Result<Option<Reader>> {
        let pinned = match Loan::if_denied(|loan| self.pin(path, loan)) {
            Err(error) if is_absence(&error) => return Ok(None),
            pinned => pinned?,
        };
        let Some(found) = self.stat_of(&pinned)?.filter(|stat| stat.kind == Kind::File) else {
            return Ok(None);
        };
        let (file, lent) = Loan::if_denied(|loan| {
            Ok((reopen(pinned.as_fd(), OFlags::empty(), loan)?, loan.allowed))
        })?;
        let mut opened = found.clone();
        if lent && let Some(now) = self.stat_of(&file)? {
            opened.changed = now.changed;
        }
        Ok(Some(Reader { file: file.into(), home_device: self.device, found, opened }))
    }

    /// Makes the attributes of some files durable, and the entries of those that are directories.
    pub(crate) fn sync(&self, paths: &HashSet<&[Name]>) -> io::Result<()> {
        let mut synced_devices = HashSet::new();
        for path in paths {
            let file = match self.open_for_reading(path, OFlags::DIRECTORY) {
                Ok(directory) => Some(directory.into()),
                Err(_) => self.reader(path).ok().flatten().map(|reader| reader.file),
            };
            if let Some(file) = file {
                sync_one_of(paths.len(), &file, &mut synced_devices)?;
            }
        }
        Ok(())
    }

    fn open_for_reading(&self, path: &[Name], flags: OFlags) -> io::Result<OwnedFd> {
        Loan::if_denied(|loan| reopen(self.pin(path, loan)?.as_fd(), flags, loan))
    }

    /// A descriptor that names a file and gives no access to it.
    fn pin(&self, path: &[Name], loan: &mut Loan) -> io::Result<OwnedFd> {
        let mut pinned = self.root.try_clone()?;
        for (depth, name) in path.iter().enumerate() {
            loan.borrow(pinned.as_fd(), Mode::XUSR)?;
            let flags = if depth + 1 < path.len() { PIN | OFlags::DIRECTORY } else { PIN };
            pinned = openat(&pinned, name.as_os_str(), flags, Mode::empty())?;
        }
        Ok(pinned)
    }

    /// The directory that holds `path`, ready to be changed, and the name in it.
    fn parent<'a>(&self, path: &'a [Name], loan: &mut Loan) -> io::Result<(OwnedFd, &'a Name)> {
        let (name, directory) = path.split_last().ok_or(Errno::INVAL)?;
        let directory = self.pin(directory, loan)?;
        loan.borrow(directory.as_fd(), Mode::WUSR | Mode::XUSR)?;
        Ok((directory, name))
    }

    fn stat_of(&self, file: impl AsFd) -> io::Result<Option<Stat>> {
        Stat::read(file, Path::new(""), self.device)
    }

    fn stat_in(&self, directory: impl AsFd, name: &Name) -> io::Result<Option<Stat>> {
        Stat::read(directory, Path::new(name.as_os_str()), self.device)
    }
}

/// Makes one of `count` files durable, sharing the work if there are many.
pub(crate) fn sync_one_of(
    count: usize,
    file: &File,
    synced_devices: &mut HashSet<u64>,
) -> io::Result<()> {
    if count <= MAX_SINGLE_SYNCS {
        return file.sync_all();
    }
    let device = file.metadata()?.dev();
    if !synced_devices.contains(&device) {
        syncfs(file)?;
        synced_devices.insert(device);
    }
    Ok(())
}

/// The path by which the kernel finds exactly the file that a descriptor names. For a symlink that
/// is the link itself.
fn by_descriptor(file: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()).into()
}

fn reopen(pinned: BorrowedFd<'_>, flags: OFlags, loan: &mut Loan) -> io::Result<OwnedFd> {
    loan.borrow(pinned, Mode::RUSR)?;
    let (path, flags) = (by_descriptor(pinned), flags | OFlags::CLOEXEC | OFlags::NONBLOCK);
    // Only its owner may read a file without moving its access time.
    match open(&path, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => Ok(open(&path, flags, Mode::empty())?),
        opened => Ok(opened?),
    }
}

fn is_absence(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP))
}
