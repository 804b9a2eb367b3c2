//! Turns the kernel's requests into calls on a volume, and their results into replies.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyOpen, ReplyStatfs, ReplyStatx,
    ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};
use mfs_proto::limits::MAX_NAME_BYTES;
use mfs_proto::{Attributes, FileId, Kind, LinkTarget};
use rustix::fs::{FileType, OFlags, XattrFlags};
use rustix::io::Errno;

use super::names::{self, At};
use super::serve::{Reply, Runner};
use super::signals;
use super::translate::{self, Owner};
use crate::error::{Error, Result};
use crate::state::files::{Access, Position};
use crate::state::locks;
use crate::state::names::NewAttributes;
use crate::volume::locks::{lock, test, unlock};
use crate::volume::{Slot, Volume, Volumes};

/// The kernel is told when anything changes, so it may keep answers for as long as it likes.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// Ids are never used twice.
const GENERATION: Generation = Generation(0);

const BLOCK_BYTES: u32 = 4096;

pub struct Adapter {
    volumes: Arc<Volumes>,
    runner: Runner,
    owner: Owner,
    opens: AtomicU64,
}

impl Adapter {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        let (runner, owner) = (Runner::current(), Owner::current());
        Self { volumes, runner, owner, opens: AtomicU64::new(0) }
    }

    /// Runs `call` on the volume and the file that an inode stands for.
    fn serve<R: Reply, T, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        (request, name, inode): (&Request, &'static str, INodeNo),
        reply: R,
        call: impl FnOnce(Arc<Volume>, FileId) -> F,
        answer: impl FnOnce(R, T) + Send + 'static,
    ) {
        let (slot, id) = Slot::split(inode.0);
        let call = self.volumes.get(slot).map(|volume| call(volume, id));
        self.runner.serve(request, name, inode, reply, async { call?.await }, answer);
    }

    fn at(&self, parent: INodeNo, name: &OsStr) -> At {
        At::new(&self.volumes, parent, name)
    }

    fn new_handle(&self, access: Access) -> FileHandle {
        translate::handle(self.opens.fetch_add(1, Ordering::Relaxed), access)
    }

    /// For attributes from the same volume as `inode`.
    fn stat(&self, inode: INodeNo) -> impl FnOnce(Attributes) -> FileAttr + Send + 'static {
        let (owner, (slot, _)) = (self.owner, Slot::split(inode.0));
        move |attributes| owner.stat(slot, &attributes)
    }

    /// How long the kernel may keep an answer about `inode`. Call it once the answer is made.
    fn ttl(&self, inode: INodeNo) -> impl FnOnce() -> Duration + Send + 'static {
        let volume = self.volumes.get(Slot::split(inode.0).0);
        move || match volume.is_ok_and(|it| it.cache.invalidations().is_settled()) {
            true => TTL,
            false => Duration::ZERO,
        }
    }

    fn entry(&self, parent: INodeNo) -> impl FnOnce(ReplyEntry, Attributes) + Send + 'static {
        let stat = self.stat(parent);
        move |reply, attributes| reply.entry(&TTL, &stat(attributes), GENERATION)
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
        // No file here has privileges to lose, so the kernel need not look for them at each write.
        let welcome = InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS;
        kernel
            .add_capabilities(needed | welcome & kernel.capabilities())
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
        // A `release` counts as background work, and must not queue behind reads from a slow link.
        _ = kernel.set_max_background(u16::MAX);
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = names::lookup(self.volumes.clone(), self.at(parent, name), self.owner);
        let ttl = self.ttl(parent);
        self.runner.serve(req, "lookup", parent, reply, call, |reply, found| {
            reply.entry(&ttl(), &found.unwrap_or_else(translate::nothing), GENERATION);
        });
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let call = names::attributes(self.volumes.clone(), ino, self.owner);
        let ttl = self.ttl(ino);
        self.runner.serve(req, "getattr", ino, reply, call, |reply, it| reply.attr(&ttl(), &it));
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
        let call = move |volume: Arc<Volume>, id| async move {
            if changes_owner {
                return Err(Errno::PERM.into());
            }
            volume.set_attributes(id, NewAttributes { size, mode, accessed, modified }).await
        };
        let stat = self.stat(ino);
        self.serve((req, "setattr", ino), reply, call, |reply, it| reply.attr(&TTL, &stat(it)));
    }

    fn statx(
        &self,
        _: &Request,
        _: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        // There is no birth time to add to `getattr`, which the kernel then uses instead.
        reply.error(fuser::Errno::ENOSYS);
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let call = move |volume: Arc<Volume>, id| async move {
            match volume.attributes(id).await?.kind {
                Kind::Symlink(target) => Ok(target),
                Kind::File | Kind::Directory => Err(Errno::INVAL.into()),
            }
        };
        self.serve((req, "readlink", ino), reply, call, |reply, target| {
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
        let at = self.at(parent, name).place();
        let call = move |volume: Arc<Volume>, _| async move {
            if FileType::from_raw_mode(mode) != FileType::RegularFile {
                return Err(Errno::PERM.into());
            }
            let attributes = volume.create(&at?, Kind::File, mode).await?;
            volume.release(attributes.id, Access::Write).await?;
            Ok(attributes)
        };
        self.serve((req, "mknod", parent), reply, call, self.entry(parent));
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
        let at = self.at(parent, name).place();
        let call = move |volume: Arc<Volume>, _| async move {
            volume.create(&at?, Kind::Directory, mode).await
        };
        self.serve((req, "mkdir", parent), reply, call, self.entry(parent));
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = self.at(parent, name).place();
        let call = move |volume: Arc<Volume>, _| async move { volume.remove(&at?, false).await };
        self.serve((req, "unlink", parent), reply, call, done);
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = self.at(parent, name).place();
        let call = move |volume: Arc<Volume>, _| async move { volume.remove(&at?, true).await };
        self.serve((req, "rmdir", parent), reply, call, done);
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
        let (at, target) =
            (self.at(parent, name).place(), LinkTarget::new(target.as_os_str().as_bytes()));
        let call = move |volume: Arc<Volume>, _| async move {
            volume.create(&at?, Kind::Symlink(target?), 0).await
        };
        self.serve((req, "symlink", parent), reply, call, self.entry(parent));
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
        let (from, to) =
            (self.at(parent, name).place(), self.at(new_parent, new_name).beside(parent));
        let call = move |volume: Arc<Volume>, _| async move {
            if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
                return Err(Errno::INVAL.into());
            }
            volume.rename(&from?, &to?, flags.is_empty()).await
        };
        self.serve((req, "rename", parent), reply, call, done);
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = self.at(parent, name).beside(ino);
        let call = move |volume: Arc<Volume>, id| async move { volume.link(id, &at?).await };
        self.serve((req, "link", ino), reply, call, self.entry(parent));
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let access = translate::access(flags);
        let handle = self.new_handle(access);
        let is_retry = self.runner.retries.take(req.pid());
        let call = move |volume: Arc<Volume>, id| async move {
            match is_retry {
                true => volume.open_again(id, access).await,
                false => volume.open(id, access).await,
            }
        };
        self.serve((req, "open", ino), reply, call, move |reply, ()| {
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
        let (at, stat) = (self.at(parent, name).place(), self.stat(parent));
        let handle = self.new_handle(Access::Write);
        let call = move |volume: Arc<Volume>, _| async move {
            match volume.create(&at?, Kind::File, mode).await {
                // Someone else made it since the kernel looked. Have the kernel look again, and open it.
                Err(Error::Posix(Errno::EXIST)) if !translate::has_flag(flags, OFlags::EXCL) => {
                    Err(Errno::STALE.into())
                }
                created => created,
            }
        };
        self.serve((req, "create", parent), reply, call, move |reply, created| {
            reply.created(&TTL, &stat(created), GENERATION, handle, FopenFlags::FOPEN_KEEP_CACHE);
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
        let call =
            move |volume: Arc<Volume>, id| async move { volume.read(id, offset, size).await };
        self.serve((req, "read", ino), reply, call, |reply, bytes| reply.data(&bytes));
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
        let call = move |volume: Arc<Volume>, id| async move { volume.write(id, at, &bytes).await };
        self.serve((req, "write", ino), reply, call, move |reply, ()| reply.written(length));
    }

    fn flush(&self, req: &Request, ino: INodeNo, fh: FileHandle, by: LockOwner, reply: ReplyEmpty) {
        let call = move |volume: Arc<Volume>, id| async move {
            unlock(&volume, id, |locks| locks.drop_holders(|owner| owner.id == by.0))?;
            match translate::access_of(fh) {
                Access::Read => Ok(()),
                Access::Write | Access::Overwrite => volume.flush(id).await,
            }
        };
        self.serve((req, "flush", ino), reply, call, done);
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
        let call = move |volume: Arc<Volume>, id| async move {
            let unlocked = unlock(&volume, id, |it| it.drop_holders(|by| by.handle == fh.0));
            volume.release(id, access).await.and(unlocked)
        };
        self.serve((req, "release", ino), reply, call, done);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = move |volume: Arc<Volume>, id| async move { volume.fsync(id).await };
        self.serve((req, "fsync", ino), reply, call, done);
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
        let wanted = translate::lock(first, last, kind);
        let call = move |volume: Arc<Volume>, id| async move {
            test(&volume, id, owner.0, wanted.or(Err(Errno::INVAL))?).await
        };
        self.serve((req, "getlk", ino), reply, call, |reply, obstacle| {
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
        let call = move |volume: Arc<Volume>, id| async move {
            match translate::lock(first, last, kind) {
                Ok(wanted) => lock(&volume, id, owner, wanted, patience).await,
                Err(range) => unlock(&volume, id, |locks| locks.clear(owner.id, range)),
            }
        };
        self.serve((req, "setlk", ino), reply, call, done);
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
        let call = names::read_directory(self.volumes.clone(), ino, after, self.owner);
        let ttl = self.ttl(ino);
        self.runner.serve(req, "readdir", ino, reply, call, |mut reply, entries| {
            let ttl = ttl();
            for (cookie, name, stat) in entries {
                if reply.add(stat.ino, cookie, OsStr::from_bytes(&name), &ttl, &stat, GENERATION) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = translate::extended_name(name);
        let call = |volume: Arc<Volume>, id| async move {
            let name = name?;
            Ok(volume.attributes(id).await?.extended.get(&name).cloned().ok_or(Errno::NODATA)?)
        };
        self.serve((req, "getxattr", ino), reply, call, move |reply, value| {
            translate::reply_within(reply, room, &value);
        });
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let call = |volume: Arc<Volume>, id| async move { volume.attributes(id).await };
        self.serve((req, "listxattr", ino), reply, call, move |reply, file| {
            let names = file.extended.iter().flat_map(|(name, _)| [name.as_bytes(), b"\0"]);
            translate::reply_within(reply, room, &Vec::from_iter(names).concat());
        });
    }

    fn setxattr(
        &self,
        req: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (translate::extended_name(name), Some(value.to_vec().into()));
        let flags = XattrFlags::from_bits_retain(flags as u32);
        let call =
            |it: Arc<Volume>, id| async move { it.set_extended(id, name?, value, flags).await };
        self.serve((req, "setxattr", ino), reply, call, done);
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, flags) = (translate::extended_name(name), XattrFlags::empty());
        let call =
            |it: Arc<Volume>, id| async move { it.set_extended(id, name?, None, flags).await };
        self.serve((req, "removexattr", ino), reply, call, done);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, data: bool, reply: ReplyEmpty) {
        self.fsync(req, ino, fh, data, reply);
    }

    fn statfs(&self, req: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let call = move |volume: Arc<Volume>, _| async move { Ok(volume.space().await) };
        self.serve((req, "statfs", ino), reply, call, |reply, space| {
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
