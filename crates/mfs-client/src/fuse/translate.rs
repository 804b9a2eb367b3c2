//! The kernel's words for things, and ours.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use fuser::{
    FileAttr, FileHandle, FileType, INodeNo, OpenAccMode, OpenFlags, ReplyXattr, TimeOrNow,
};
use mfs_proto::{Attributes, ExtendedName, Kind, Lock, LockMode, Timestamp};
use rustix::fs::OFlags;
use rustix::process::FlockType;

use crate::error::Result;
use crate::state::files::Access;
use crate::volume::Slot;

/// Programs size their buffers by this, and each buffer is a trip out of the kernel.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

const LAST_OFFSET: u64 = i64::MAX as u64;
const READ_LOCK: i32 = FlockType::ReadLock as i32;
const WRITE_LOCK: i32 = FlockType::WriteLock as i32;

/// Whom the files appear to belong to: whoever mounted them.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub fn current() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }

    pub fn stat(self, slot: Slot, attributes: &Attributes) -> FileAttr {
        FileAttr {
            ino: INodeNo(slot.inode(attributes.id)),
            size: attributes.content.size,
            blocks: attributes.content.size.div_ceil(512),
            atime: attributes.accessed.into(),
            mtime: attributes.content.modified.into(),
            ctime: attributes.changed.into(),
            crtime: std::time::UNIX_EPOCH,
            kind: file_type(&attributes.kind),
            perm: attributes.mode.0 & 0o7777,
            nlink: attributes.links,
            uid: self.uid,
            gid: self.gid,
            rdev: 0,
            blksize: PREFERRED_IO_BYTES,
            flags: 0,
        }
    }
}

/// Inode 0 in a reply to a lookup lets the kernel cache that the name holds nothing.
pub fn nothing() -> FileAttr {
    let epoch = std::time::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: epoch,
        mtime: epoch,
        ctime: epoch,
        crtime: epoch,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

pub fn extended_name(name: &OsStr) -> Result<ExtendedName> {
    Ok(name.as_bytes().to_vec().try_into()?)
}

/// With no room at all, the caller is asking how much it needs.
pub fn reply_within(reply: ReplyXattr, room_bytes: u32, bytes: &[u8]) {
    match room_bytes as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

pub fn file_type(kind: &Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink(_) => FileType::Symlink,
    }
}

pub fn timestamp(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::now(),
    }
}

pub fn has_flag(flags: i32, flag: OFlags) -> bool {
    OFlags::from_bits_retain(flags as u32).contains(flag)
}

pub fn access(flags: OpenFlags) -> Access {
    match flags.acc_mode() {
        _ if has_flag(flags.0, OFlags::TRUNC) => Access::Overwrite,
        OpenAccMode::O_RDONLY => Access::Read,
        OpenAccMode::O_WRONLY | OpenAccMode::O_RDWR => Access::Write,
    }
}

/// A handle says whether it writes, and is otherwise only distinct from the others.
pub fn handle(number: u64, access: Access) -> FileHandle {
    FileHandle(number << 1 | u64::from(access != Access::Read))
}

pub fn access_of(handle: FileHandle) -> Access {
    if handle.0 & 1 == 0 { Access::Read } else { Access::Write }
}

/// The lock to take, or else the range to unlock.
pub fn lock(first: u64, last: u64, kind: i32) -> Result<Lock, Range<u64>> {
    let range = first..last.min(LAST_OFFSET) + 1;
    match kind {
        READ_LOCK => Ok(Lock { range, mode: LockMode::Read }),
        WRITE_LOCK => Ok(Lock { range, mode: LockMode::Write }),
        _ => Err(range),
    }
}

/// The first byte, the last and the kind of a lock, or of none.
pub fn describe(lock: Option<&Lock>) -> (u64, u64, i32) {
    let Some(Lock { range, mode }) = lock else { return (0, 0, FlockType::Unlocked as i32) };
    let kind = if *mode == LockMode::Read { READ_LOCK } else { WRITE_LOCK };
    (range.start.min(LAST_OFFSET), range.end.saturating_sub(1).min(LAST_OFFSET), kind)
}
