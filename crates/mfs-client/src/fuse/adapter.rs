//! Turns the kernel's requests into calls on the volume, and their results into replies.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow,
    WriteFlags,
};
use mfs_proto::limits::MAX_NAME_BYTES;
use mfs_proto::{Attributes, Kind, LinkTarget};
use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;

use super::serve::Runner;
use super::signals;
use super::translate::{self, Owner, file, inode, place};
use crate::error::Error;
use crate::state::files::{Access, Position};
use crate::state::locks;
use crate::state::names::NewAttributes;
use crate::volume::Volume;
use crate::volume::locks::{lock, test, unlock};

/// The kernel is told when anything changes, so it may keep answers for as long as it likes.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// Ids are never used twice.
const GENERATION: Generation = Generation(0);

const BLOCK_BYTES: u32 = 4096;

pub struct Adapter {
    volume: Arc<Volume>,
    runner: Runner,
    owner: Owner,
    opens: AtomicU64,
}

impl Adapter {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self {
            volume,
            runner: Runner::current(),
            owner: Owner::current(),
            opens: AtomicU64::new(0),
        }
    }

    fn new_handle(&self, access: Access) -> FileHandle {
        translate::handle(self.opens.fetch_add(1, Ordering::Relaxed), access)
    }

    fn entry(&self) -> impl FnOnce(ReplyEntry, Attributes) + Send + 'static {
        let owner = self.owner;
        move |reply, attributes| reply.entry(&TTL, &owner.stat(&attributes), GENERATION)
    }

    fn attr(&self) -> impl FnOnce(ReplyAttr, Attributes) + Send + 'static {
        let owner = self.owner;
        move |reply, attributes| reply.attr(&TTL, &owner.stat(&attributes))
    }
}

fn done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS;
        let welcome = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        kernel
            .add_capabilities(needed | welcome & kernel.capabilities())
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
        // A `release` counts as background work, and must not queue behind reads from a slow link.
        _ = kernel.set_max_background(u16::MAX);
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (at, owner) = (place(parent, name), self.owner);
        let volume = self.volume.clone();
        let call = async move { volume.lookup(&at?).await };
        self.runner.serve(req, "lookup", parent, reply, call, move |reply, found| {
            let stat = found.map_or_else(translate::nothing, |found| owner.stat(&found));
            reply.entry(&TTL, &stat, GENERATION);
        });
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let volume = self.volume.clone();
        let call = async move { volume.attributes(file(ino)).await };
        self.runner.serve(req, "getattr", ino, reply, call, self.attr());
    }

    fn setattr(
        &self,
        req: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let changes_owner = uid.is_some_and(|uid| uid != self.owner.uid)
            || gid.is_some_and(|gid| gid != self.owner.gid);
        let (accessed, modified) =
            (atime.map(translate::timestamp), mtime.map(translate::timestamp));
        let volume = self.volume.clone();
        let call = async move {
            if changes_owner {
                return Err(Errno::PERM.into());
            }
            volume.set_attributes(file(ino), NewAttributes { size, mode, accessed, modified }).await
        };
        self.runner.serve(req, "setattr", ino, reply, call, self.attr());
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let volume = self.volume.clone();
        let call = async move {
            match volume.attributes(file(ino)).await?.kind {
                Kind::Symlink(target) => Ok(target),
                Kind::File | Kind::Directory => Err(Errno::INVAL.into()),
            }
        };
        self.runner.serve(req, "readlink", ino, reply, call, |reply, target| {
            reply.data(target.as_bytes())
        });
    }

    fn mknod(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        _rdev: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move {
            if FileType::from_raw_mode(mode) != FileType::RegularFile {
                return Err(Errno::PERM.into());
            }
            let attributes = volume.create(&at?, Kind::File, mode).await?;
            volume.release(attributes.id, Access::Write).await?;
            Ok(attributes)
        };
        self.runner.serve(req, "mknod", parent, reply, call, self.entry());
    }

    fn mkdir(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.create(&at?, Kind::Directory, mode).await };
        self.runner.serve(req, "mkdir", parent, reply, call, self.entry());
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.remove(&at?, false).await };
        self.runner.serve(req, "unlink", parent, reply, call, done);
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.remove(&at?, true).await };
        self.runner.serve(req, "rmdir", parent, reply, call, done);
    }

    fn symlink(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let (at, target) = (place(parent, name), LinkTarget::new(target.as_os_str().as_bytes()));
        let volume = self.volume.clone();
        let call = async move { volume.create(&at?, Kind::Symlink(target?), 0).await };
        self.runner.serve(req, "symlink", parent, reply, call, self.entry());
    }

    fn rename(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (place(parent, name), place(new_parent, new_name));
        let volume = self.volume.clone();
        let call = async move {
            if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
                return Err(Errno::INVAL.into());
            }
            volume.rename(&from?, &to?, flags.is_empty()).await
        };
        self.runner.serve(req, "rename", parent, reply, call, done);
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.link(file(ino), &at?).await };
        self.runner.serve(req, "link", ino, reply, call, self.entry());
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let access = translate::access(flags);
        let handle = self.new_handle(access);
        let volume = self.volume.clone();
        let is_retry = self.runner.retries.take(req.pid());
        let call = async move {
            match is_retry {
                true => volume.open_again(file(ino), access).await,
                false => volume.open(file(ino), access).await,
            }
        };
        self.runner.serve(req, "open", ino, reply, call, move |reply, ()| {
            let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
            flags.set(FopenFlags::FOPEN_NOFLUSH, access == Access::Read);
            reply.opened(handle, flags);
        });
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        _: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let (at, owner, handle) = (place(parent, name), self.owner, self.new_handle(Access::Write));
        let volume = self.volume.clone();
        let call = async move {
            match volume.create(&at?, Kind::File, mode).await {
                // Someone else made it since the kernel looked. Have the kernel look again, and open it.
                Err(Error::Posix(Errno::EXIST)) if !translate::has_flag(flags, OFlags::EXCL) => {
                    Err(Errno::STALE.into())
                }
                created => created,
            }
        };
        self.runner.serve(req, "create", parent, reply, call, move |reply, created| {
            let stat = owner.stat(&created);
            reply.created(&TTL, &stat, GENERATION, handle, FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn read(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let volume = self.volume.clone();
        let call = async move { volume.read(file(ino), offset, size).await };
        self.runner.serve(req, "read", ino, reply, call, |reply, bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (length, bytes) = (bytes.len() as u32, bytes.to_vec());
        let is_mapped = write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let appends = translate::has_flag(flags.0, OFlags::APPEND) && !is_mapped;
        let at = if appends { Position::End { expected: offset } } else { Position::At(offset) };
        let volume = self.volume.clone();
        let call = async move { volume.write(file(ino), at, &bytes).await };
        self.runner.serve(req, "write", ino, reply, call, move |reply, ()| reply.written(length));
    }

    fn flush(&self, req: &Request, ino: INodeNo, fh: FileHandle, by: LockOwner, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        let call = async move {
            unlock(&volume, file(ino), |locks| locks.drop_holders(|owner| owner.id == by.0))?;
            match translate::access_of(fh) {
                Access::Read => Ok(()),
                Access::Write | Access::Overwrite => volume.flush(file(ino)).await,
            }
        };
        self.runner.serve(req, "flush", ino, reply, call, done);
    }

    fn release(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let access = translate::access_of(fh);
        let volume = self.volume.clone();
        let call = async move {
            let unlocked = unlock(&volume, file(ino), |it| it.drop_holders(|by| by.handle == fh.0));
            volume.release(file(ino), access).await.and(unlocked)
        };
        self.runner.serve(req, "release", ino, reply, call, done);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        let call = async move { volume.fsync(file(ino)).await };
        self.runner.serve(req, "fsync", ino, reply, call, done);
    }

    fn getlk(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _pid: u32,
        reply: ReplyLock,
    ) {
        let (wanted, volume) = (translate::lock(first, last, kind), self.volume.clone());
        let call =
            async move { test(&volume, file(ino), owner.0, wanted.or(Err(Errno::INVAL))?).await };
        self.runner.serve(req, "getlk", ino, reply, call, |reply, obstacle| {
            let (first, last, kind) = translate::describe(obstacle.as_ref().map(|(lock, _)| lock));
            reply.locked(first, last, kind, obstacle.map_or(0, |(_, pid)| pid));
        });
    }

    /// `flock` comes here too, as a lock on every byte.
    fn setlk(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let owner = locks::Owner { id: owner.0, pid, handle: fh.0 };
        let patience = waits.then(|| signals::pending_for(req.pid()));
        let volume = self.volume.clone();
        let call = async move {
            match translate::lock(first, last, kind) {
                Ok(wanted) => lock(&volume, file(ino), owner, wanted, patience).await,
                Err(range) => unlock(&volume, file(ino), |locks| locks.clear(owner.id, range)),
            }
        };
        self.runner.serve(req, "setlk", ino, reply, call, done);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // The kernel then opens directories by itself, and caches their entries.
        reply.error(fuser::Errno::ENOSYS);
    }

    fn readdirplus(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let owner = self.owner;
        let volume = self.volume.clone();
        let call = async move { volume.read_directory(file(ino), after).await };
        self.runner.serve(req, "readdir", ino, reply, call, move |mut reply, page| {
            let itself = owner.stat(&page.directory);
            let parent = fuser::FileAttr { ino: inode(page.parent), ..itself };
            let dots = [(1, OsStr::new("."), itself), (2, OsStr::new(".."), parent)];
            let entries = (page.entries.iter())
                .map(|entry| (entry.cookie, entry.name.as_os_str(), owner.stat(&entry.attributes)));
            for (cookie, name, stat) in dots.into_iter().chain(entries) {
                if cookie > after && reply.add(stat.ino, cookie, name, &TTL, &stat, GENERATION) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, data: bool, reply: ReplyEmpty) {
        self.fsync(req, ino, fh, data, reply);
    }

    fn statfs(&self, req: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let volume = self.volume.clone();
        let call = async move { Ok(volume.space().await) };
        self.runner.serve(req, "statfs", ino, reply, call, |reply, space| {
            let blocks = |bytes: u64| bytes / u64::from(BLOCK_BYTES);
            reply.statfs(
                blocks(space.total_bytes),
                blocks(space.free_bytes),
                blocks(space.available_bytes),
                space.total_files,
                space.free_files,
                BLOCK_BYTES,
                MAX_NAME_BYTES as u32,
                BLOCK_BYTES,
            );
        });
    }
}
