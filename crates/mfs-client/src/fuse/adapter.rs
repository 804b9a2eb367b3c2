//! Turns the kernel's requests into calls on the volume, and their results into replies.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use mfs_proto::limits::MAX_NAME_BYTES;
use mfs_proto::{Attributes, Kind, LinkTarget};
use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;
use tokio::runtime::Handle;
use tracing::Instrument;

use super::translate::{self, Owner, file, inode, place};
use crate::error::{Error, Result};
use crate::state::files::{Access, Position};
use crate::state::names::NewAttributes;
use crate::volume::Volume;

/// The kernel is told when anything changes, so it may keep answers for as long as it likes.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// Ids are never used twice.
const GENERATION: Generation = Generation(0);

const BLOCK_BYTES: u32 = 4096;

pub struct Adapter {
    volume: Arc<Volume>,
    runtime: Handle,
    owner: Owner,
}

impl Adapter {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, runtime: Handle::current(), owner: Owner::current() }
    }

    /// Runs a call here if it can finish at once, and else leaves it to the runtime, so that the
    /// FUSE thread never waits for the network.
    fn serve<R: Reply, T>(
        &self,
        name: &'static str,
        inode: INodeNo,
        reply: R,
        call: impl Future<Output = Result<T>> + Send + 'static,
        answer: impl FnOnce(R, T) + Send + 'static,
    ) {
        let served = async move {
            match call.await {
                Ok(output) => answer(reply, output),
                Err(error) => {
                    match error {
                        Error::Posix(_) | Error::Name(_) | Error::Gone => tracing::debug!(%error),
                        _ => tracing::warn!(call = name, inode = inode.0, %error),
                    }
                    reply.fail(fuser::Errno::from_i32(error.errno().raw_os_error()));
                }
            }
        };
        let mut served =
            Box::pin(served.instrument(tracing::debug_span!("fuse", name, inode = inode.0)));
        let _runtime = self.runtime.enter();
        if served.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(served);
        }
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
        let needed = InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_DO_READDIRPLUS;
        let welcome = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        kernel
            .add_capabilities(needed | welcome & kernel.capabilities())
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
        // A `release` counts as background work, and must not queue behind reads from a slow link.
        _ = kernel.set_max_background(u16::MAX);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (at, owner) = (place(parent, name), self.owner);
        let volume = self.volume.clone();
        let call = async move { volume.lookup(&at?).await };
        self.serve("lookup", parent, reply, call, move |reply, found| {
            let stat = found.map_or_else(translate::nothing, |found| owner.stat(&found));
            reply.entry(&TTL, &stat, GENERATION);
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let volume = self.volume.clone();
        let call = async move { volume.attributes(file(ino)).await };
        self.serve("getattr", ino, reply, call, self.attr());
    }

    fn setattr(
        &self,
        _: &Request,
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
        self.serve("setattr", ino, reply, call, self.attr());
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let volume = self.volume.clone();
        let call = async move {
            match volume.attributes(file(ino)).await?.kind {
                Kind::Symlink(target) => Ok(target),
                Kind::File | Kind::Directory => Err(Errno::INVAL.into()),
            }
        };
        self.serve("readlink", ino, reply, call, |reply, target| reply.data(target.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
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
        self.serve("mknod", parent, reply, call, self.entry());
    }

    fn mkdir(
        &self,
        _: &Request,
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
        self.serve("mkdir", parent, reply, call, self.entry());
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.remove(&at?, false).await };
        self.serve("unlink", parent, reply, call, done);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.remove(&at?, true).await };
        self.serve("rmdir", parent, reply, call, done);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let (at, target) = (place(parent, name), LinkTarget::new(target.as_os_str().as_bytes()));
        let volume = self.volume.clone();
        let call = async move { volume.create(&at?, Kind::Symlink(target?), 0).await };
        self.serve("symlink", parent, reply, call, self.entry());
    }

    fn rename(
        &self,
        _: &Request,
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
        self.serve("rename", parent, reply, call, done);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = place(parent, name);
        let volume = self.volume.clone();
        let call = async move { volume.link(file(ino), &at?).await };
        self.serve("link", ino, reply, call, self.entry());
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let access = translate::access(flags);
        let volume = self.volume.clone();
        let call = async move { volume.open(file(ino), access).await };
        self.serve("open", ino, reply, call, move |reply, ()| {
            let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
            flags.set(FopenFlags::FOPEN_NOFLUSH, access == Access::Read);
            reply.opened(translate::handle(access), flags);
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        _: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let (at, owner) = (place(parent, name), self.owner);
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
        self.serve("create", parent, reply, call, move |reply, created| {
            let (stat, handle) = (owner.stat(&created), translate::handle(Access::Write));
            reply.created(&TTL, &stat, GENERATION, handle, FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn read(
        &self,
        _: &Request,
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
        self.serve("read", ino, reply, call, |reply, bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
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
        self.serve("write", ino, reply, call, move |reply, ()| reply.written(length));
    }

    fn flush(&self, _: &Request, ino: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        let call = async move {
            match translate::access_of(fh) {
                Access::Read => Ok(()),
                Access::Write | Access::Overwrite => volume.flush(file(ino)).await,
            }
        };
        self.serve("flush", ino, reply, call, done);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let access = translate::access_of(fh);
        let volume = self.volume.clone();
        let call = async move { volume.release(file(ino), access).await };
        self.serve("release", ino, reply, call, done);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        let call = async move { volume.fsync(file(ino)).await };
        self.serve("fsync", ino, reply, call, done);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let owner = self.owner;
        let volume = self.volume.clone();
        let call = async move { volume.read_directory(file(ino), after).await };
        self.serve("readdir", ino, reply, call, move |mut reply, page| {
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

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let volume = self.volume.clone();
        let call = async move { Ok(volume.space().await) };
        self.serve("statfs", ino, reply, call, |reply, space| {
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

/// What all of fuser's replies can do, though no trait of its own says so.
trait Reply: Send + 'static {
    fn fail(self, errno: fuser::Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: fuser::Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty);
replies!(ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite);
