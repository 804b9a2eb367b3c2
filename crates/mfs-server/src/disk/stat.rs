//! What the disk says about a file, and what is remembered of it.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use mfs_proto::{Extended, Kind, LinkTarget, Timestamp};
use rustix::fs::{AtFlags, FileType, StatxFlags, StatxTimestamp, makedev, readlinkat, statx};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

/// What makes a file the same file under another name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Inode {
    /// 0 for the served directory's own device, whose number may change at a reboot.
    device: u64,
    pub(super) number: u64,
    /// Tells a reused number apart, on file systems that record it.
    born: Option<(i64, u32)>,
}

impl Inode {
    pub(crate) fn has_birth_time(&self) -> bool {
        self.born.is_some()
    }
}

/// A file, directory or symlink as it is now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stat {
    pub(crate) inode: Inode,
    pub(crate) kind: Kind,
    pub(crate) size: u64,
    pub(crate) mode: u16,
    pub(crate) links: u32,
    pub(super) owner: (u32, u32),
    pub(crate) accessed: Timestamp,
    pub(crate) modified: Timestamp,
    pub(crate) changed: Timestamp,
    /// Read only by a look at its directory.
    pub(crate) extended: Extended,
}

impl Stat {
    /// Reads `name` in `at`, or `at` itself for an empty name. A special file counts as absent.
    pub(super) fn read(at: impl AsFd, name: &Path, home_device: u64) -> io::Result<Option<Self>> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
        let raw = match statx(&at, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME) {
            Err(Errno::NOENT) => return Ok(None),
            raw => raw?,
        };
        let kind = match FileType::from_raw_mode(raw.stx_mode.into()) {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => match readlinkat(&at, name, Vec::new()) {
                // It was replaced just now, and an event will say by what.
                Err(Errno::NOENT | Errno::INVAL) => return Ok(None),
                target => Kind::Symlink(LinkTarget::new(target?).map_err(io::Error::other)?),
            },
            _ => return Ok(None),
        };
        let time = |time: StatxTimestamp| Timestamp::new(time.tv_sec, time.tv_nsec);
        let device = makedev(raw.stx_dev_major, raw.stx_dev_minor);
        Ok(Some(Self {
            inode: Inode {
                device: if device == home_device { 0 } else { device },
                number: raw.stx_ino,
                born: (raw.stx_mask & StatxFlags::BTIME.bits() != 0)
                    .then_some((raw.stx_btime.tv_sec, raw.stx_btime.tv_nsec)),
            },
            size: if kind == Kind::Directory { 0 } else { raw.stx_size },
            kind,
            mode: raw.stx_mode & 0o7777,
            links: raw.stx_nlink,
            owner: (raw.stx_uid, raw.stx_gid),
            accessed: time(raw.stx_atime),
            modified: time(raw.stx_mtime),
            changed: time(raw.stx_ctime),
            extended: Extended::default(),
        }))
    }

    pub(crate) fn stamp(&self) -> Stamp {
        Stamp {
            inode: Some(self.inode),
            size: self.size,
            mode: self.mode,
            links: self.links,
            modified: self.modified,
            changed: Some(self.changed),
        }
    }
}

/// A file as the server last left or found it. Any difference is a direct edit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    /// `None` until the step that makes it has run.
    pub(crate) inode: Option<Inode>,
    pub(crate) size: u64,
    pub(crate) mode: u16,
    pub(crate) links: u32,
    pub(crate) modified: Timestamp,
    /// `None` while a step of the server's own is about to move it.
    pub(crate) changed: Option<Timestamp>,
}

impl Stamp {
    pub(crate) fn is_same_file(&self, stat: &Stat) -> bool {
        self.inode.map_or(stat.kind != Kind::File, |inode| inode == stat.inode)
    }

    /// Whether `stat` is the same file, and holds no edit that removing it would lose.
    pub(crate) fn is_intact(&self, stat: &Stat) -> bool {
        self.is_same_file(stat)
            && (stat.kind != Kind::File || (self.size, self.modified) == (stat.size, stat.modified))
    }
}
