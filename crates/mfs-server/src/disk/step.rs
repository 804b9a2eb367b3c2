//! Changes to the served directory, in a form that can be recorded first and redone after a crash.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use bytes::Bytes;
use mfs_proto::{ExtendedName, Kind, LinkTarget, Name, Timestamp};
use rustix::fs::{
    AtFlags, CWD, Mode, RenameFlags, Timespec, Timestamps, chmod, linkat, mkdirat, renameat_with,
    symlinkat, unlinkat, utimensat,
};
use serde::{Deserialize, Serialize};

use super::{Disk, DiskPath, Loan, Stamp, Stat, by_descriptor, extended, is_absence};

/// One change. It says what it expects to find and otherwise does nothing, so it harms neither a
/// direct edit nor its own earlier result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Step {
    MakeDirectory(DiskPath),
    MakeSymlink(DiskPath, LinkTarget),
    Link {
        from: DiskPath,
        to: DiskPath,
        file: Stamp,
    },
    Move {
        from: DiskPath,
        to: DiskPath,
        file: Stamp,
        replaced: Option<Stamp>,
    },
    Remove {
        path: DiskPath,
        file: Stamp,
    },
    /// Sets a mode, and access and modification times.
    Dress {
        path: DiskPath,
        file: Stamp,
        mode: Option<u16>,
        times: Option<[Timestamp; 2]>,
    },
    /// Sets or removes an extended attribute.
    Label {
        path: DiskPath,
        file: Stamp,
        name: ExtendedName,
        value: Option<Bytes>,
    },
}

/// What became of a change that met no error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// Times were set, and the disk rounded the modification time to this.
    Dated(Timestamp),
    /// The disk was not as expected, and was left alone.
    Overtaken,
}

impl Step {
    /// The path that the step is about.
    pub(crate) fn path(&self) -> &DiskPath {
        match self {
            Self::MakeDirectory(path) | Self::MakeSymlink(path, _) => path,
            Self::Link { to, .. } | Self::Move { to, .. } => to,
            Self::Remove { path, .. } | Self::Dress { path, .. } | Self::Label { path, .. } => path,
        }
    }
}

impl Disk {
    pub(crate) fn perform(&self, step: &Step) -> io::Result<Outcome> {
        match Loan::if_denied(|loan| self.try_step(step, loan)) {
            Err(error) if is_absence(&error) || error.kind() == ErrorKind::AlreadyExists => {
                Ok(Outcome::Overtaken)
            }
            outcome => outcome,
        }
    }

    fn try_step(&self, step: &Step, loan: &mut Loan) -> io::Result<Outcome> {
        match step {
            Step::MakeDirectory(path) => {
                let (parent, name) = self.parent(path, loan)?;
                mkdirat(parent, name.as_os_str(), Mode::RWXU)?;
            }
            Step::MakeSymlink(path, target) => {
                let (parent, name) = self.parent(path, loan)?;
                symlinkat(target.as_os_str(), parent, name.as_os_str())?;
            }
            Step::Link { from, to, file } => {
                let (source, _) = self.expect(from, loan, |stat| file.is_same_file(stat))?;
                let (parent, name) = self.parent(to, loan)?;
                link(source, parent, name)?;
            }
            Step::Move { from, to, file, replaced } => {
                self.rename(from, to, file, *replaced, loan)?
            }
            Step::Remove { path, file } => {
                let (parent, name) = self.parent(path, loan)?;
                match self.stat_in(&parent, name)? {
                    Some(stat) if !file.is_intact(&stat) => return Ok(Outcome::Overtaken),
                    Some(Stat { kind: Kind::Directory, .. }) => {
                        unlinkat(parent, name.as_os_str(), AtFlags::REMOVEDIR)?;
                    }
                    Some(_) => unlinkat(parent, name.as_os_str(), AtFlags::empty())?,
                    None => {}
                }
            }
            Step::Label { path, file, name, value } => {
                let (pinned, _) = self.expect(path, loan, |stat| file.is_same_file(stat))?;
                loan.borrow(pinned.as_fd(), Mode::WUSR)?;
                extended::set(&pinned, name, value.as_deref())?;
            }
            Step::Dress { path, file, mode, times } => {
                let redone = Stamp { modified: times.map_or(file.modified, |[_, to]| to), ..*file };
                let (pinned, stat) =
                    self.expect(path, loan, |stat| file.is_intact(stat) || redone.is_intact(stat))?;
                dress(&pinned, mode.filter(|mode| *mode != stat.mode), *times)?;
                if times.is_some()
                    && let Some(stat) = self.stat_of(&pinned)?
                {
                    return Ok(Outcome::Dated(stat.modified));
                }
            }
        }
        Ok(Outcome::Done)
    }

    fn rename(
        &self,
        from: &[Name],
        to: &[Name],
        file: &Stamp,
        replaced: Option<Stamp>,
        loan: &mut Loan,
    ) -> io::Result<()> {
        let (moved, stat) = self.expect(from, loan, |stat| file.is_same_file(stat))?;
        let ((source, from), (target, to)) = (self.parent(from, loan)?, self.parent(to, loan)?);
        if stat.kind == Kind::Directory {
            // Its `..` changes.
            loan.borrow(moved.as_fd(), Mode::WUSR)?;
        }
        let flags = match self.stat_in(&target, to)? {
            // A redone link has made the old name again.
            Some(there) if there.inode == stat.inode => {
                return Ok(unlinkat(source, from.as_os_str(), AtFlags::empty())?);
            }
            Some(there) if replaced.is_some_and(|old| old.is_intact(&there)) => {
                RenameFlags::empty()
            }
            _ => RenameFlags::NOREPLACE,
        };
        Ok(renameat_with(source, from.as_os_str(), target, to.as_os_str(), flags)?)
    }

    /// Pins a file. One that is not as expected counts as absent.
    fn expect(
        &self,
        path: &[Name],
        loan: &mut Loan,
        is_expected: impl Fn(&Stat) -> bool,
    ) -> io::Result<(OwnedFd, Stat)> {
        let pinned = self.pin(path, loan)?;
        let stat = self.stat_of(&pinned)?.filter(is_expected).ok_or(rustix::io::Errno::NOENT)?;
        Ok((pinned, stat))
    }
}

pub(super) fn link(file: impl AsFd, directory: impl AsFd, name: &Name) -> io::Result<()> {
    Ok(linkat(CWD, by_descriptor(&file), directory, name.as_os_str(), AtFlags::SYMLINK_FOLLOW)?)
}

/// Both times are always set together, since inotify reports setting one alone as a write.
pub(super) fn dress(
    file: impl AsFd,
    mode: Option<u16>,
    times: Option<[Timestamp; 2]>,
) -> io::Result<()> {
    let path = by_descriptor(&file);
    if let Some(mode) = mode {
        chmod(&path, Mode::from_raw_mode(mode.into()))?;
    }
    if let Some(times) = times {
        let [last_access, last_modification] = times
            .map(|time| Timespec { tv_sec: time.seconds(), tv_nsec: time.nanoseconds().into() });
        utimensat(CWD, &path, &Timestamps { last_access, last_modification }, AtFlags::empty())?;
    }
    Ok(())
}
