//! The one name space that the kernel sees, in which attached volumes hide the root's names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{FileAttr, INodeNo};
use mfs_proto::{FileId, Name, Place};
use rustix::io::Errno;

use super::translate::Owner;
use crate::error::Result;
use crate::volume::{Slot, Volume, Volumes};

/// After those of `.` and `..`, and before all of a directory's own.
const FIRST_ATTACHED_COOKIE: u64 = 3;

/// A name, as the kernel gave it.
pub struct At {
    slot: Slot,
    place: Result<Place>,
    attached: Option<Slot>,
}

impl At {
    pub fn new(volumes: &Volumes, parent: INodeNo, name: &OsStr) -> Self {
        let ((slot, directory), name) = (Slot::split(parent.0), name.as_bytes());
        let place = Name::new(name).map(|name| Place { directory, name }).map_err(Into::into);
        let attached = (parent == INodeNo::ROOT).then(|| volumes.named(name)).flatten();
        Self { slot, place, attached }
    }

    /// The place, for a change to it.
    pub fn place(self) -> Result<Place> {
        if self.attached.is_some() { Err(Errno::BUSY.into()) } else { self.place }
    }

    /// The same for a change that also concerns another inode.
    pub fn beside(self, other: INodeNo) -> Result<Place> {
        if Slot::split(other.0).0 == self.slot { self.place() } else { Err(Errno::XDEV.into()) }
    }
}

pub async fn lookup(volumes: Arc<Volumes>, at: At, owner: Owner) -> Result<Option<FileAttr>> {
    Ok(match at.attached {
        Some(slot) => Some(root_of(&*volumes.get(slot)?, slot, owner).await?),
        None => volumes.get(at.slot)?.lookup(&at.place?).await?.map(|it| owner.stat(at.slot, &it)),
    })
}

/// The entries after a cookie, each with its own.
pub async fn read_directory(
    volumes: Arc<Volumes>,
    inode: INodeNo,
    after: u64,
    owner: Owner,
) -> Result<Vec<(u64, Vec<u8>, FileAttr)>> {
    let (slot, id) = Slot::split(inode.0);
    let page = volumes.get(slot)?.read_directory(id, after).await?;
    let itself = owner.stat(slot, &page.directory);
    let parent = if id == FileId::ROOT { INodeNo::ROOT } else { INodeNo(slot.inode(page.parent)) };
    let mut entries =
        vec![(1, b".".into(), itself), (2, b"..".into(), FileAttr { ino: parent, ..itself })];
    let attached = if inode == INodeNo::ROOT { volumes.attached() } else { Vec::new() };
    for (slot, name, volume) in &attached {
        let stat = root_of(volume, *slot, owner).await?;
        entries.push((FIRST_ATTACHED_COOKIE + u64::from(slot.0), name.as_bytes().into(), stat));
    }
    let own =
        page.entries.into_iter().filter(|it| attached.iter().all(|(_, name, _)| *name != it.name));
    entries.extend(
        own.map(|it| (it.cookie, it.name.as_bytes().into(), owner.stat(slot, &it.attributes))),
    );
    entries.retain(|(cookie, ..)| *cookie > after);
    Ok(entries)
}

pub async fn attributes(volumes: Arc<Volumes>, inode: INodeNo, owner: Owner) -> Result<FileAttr> {
    let (slot, id) = Slot::split(inode.0);
    let mut stat = owner.stat(slot, &volumes.get(slot)?.attributes(id).await?);
    // `find` counts on the links of a directory that has more than one.
    if inode == INodeNo::ROOT && stat.nlink > 1 {
        stat.nlink += volumes.attached().len() as u32;
    }
    Ok(stat)
}

async fn root_of(volume: &Volume, slot: Slot, owner: Owner) -> Result<FileAttr> {
    Ok(owner.stat(slot, &volume.attributes(FileId::ROOT).await?))
}
