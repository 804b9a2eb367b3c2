//! The kernel's words for things, and ours.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, FileHandle, FileType, INodeNo, OpenAccMode, OpenFlags, TimeOrNow};
use mfs_proto::{Attributes, FileId, Kind, Name, Place, Timestamp};
use rustix::fs::OFlags;

use crate::error::Result;
use crate::state::files::Access;

/// Programs size their buffers by this, and each buffer is a trip out of the kernel.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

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

    pub fn stat(self, attributes: &Attributes) -> FileAttr {
        FileAttr {
            ino: inode(attributes.id),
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

pub fn inode(id: FileId) -> INodeNo {
    INodeNo(id.0)
}

pub fn file(inode: INodeNo) -> FileId {
    FileId(inode.0)
}

pub fn place(parent: INodeNo, name: &OsStr) -> Result<Place> {
    Ok(Place { directory: file(parent), name: Name::new(name.as_bytes())? })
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

/// All that a handle needs to remember is whether it writes, so that is all it is.
pub fn handle(access: Access) -> FileHandle {
    FileHandle((access != Access::Read).into())
}

pub fn access_of(handle: FileHandle) -> Access {
    if handle.0 == 0 { Access::Read } else { Access::Write }
}
