//! Reads one version of a regular file, from any thread, and notices if it is edited meanwhile.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use mfs_proto::{ContentHash, ContentHasher};
use rustix::fs::ioctl_ficlone;

use super::Stat;
use crate::sparse;

#[derive(Debug)]
pub(crate) struct Reader {
    pub(super) file: File,
    pub(super) home_device: u64,
    /// The file just before it was opened.
    pub(crate) found: Stat,
    /// The same just after, which differs if opening took a loan of permissions.
    pub(crate) opened: Stat,
}

/// Each `None` below means that the bytes have changed since the file was opened.
impl Reader {
    pub(crate) fn size(&self) -> u64 {
        self.opened.size
    }

    /// A range, cut by the end of the file.
    pub(crate) fn read(&self, offset: u64, length: u32) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; self.size().saturating_sub(offset).min(length.into()) as usize];
        self.if_unchanged(self.file.read_exact_at(&mut bytes, offset).map(|()| bytes))
    }

    /// The same for a caller to whom a change is a failure like any other.
    pub(crate) fn read_range(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let bytes = self.read(range.start, (range.end - range.start) as u32)?;
        bytes.ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }

    /// Where the hole at `offset` ends, which is there if it has none.
    pub(crate) fn end_of_hole(&self, offset: u64) -> io::Result<Option<u64>> {
        self.if_unchanged(sparse::next_data(&self.file, offset.min(self.size()), self.size()))
    }

    pub(crate) fn hash(&self) -> io::Result<Option<ContentHash>> {
        let mut hasher = ContentHasher::default();
        let hashed = sparse::hash(&self.file, 0..self.size(), &mut hasher, |_, _| Ok(()));
        self.if_unchanged(hashed.map(|()| hasher.finish()))
    }

    /// Fills an empty file. Where the two can share their blocks, nothing is copied. Otherwise
    /// `check_room` is given the bytes that are still to be, before each write.
    pub(crate) fn copy_to(
        &self,
        to: &File,
        check_room: impl Fn(u64) -> io::Result<()>,
    ) -> io::Result<Option<()>> {
        let mut left_bytes = self.size().min(self.file.metadata()?.blocks() * 512);
        let write = |offset, bytes: &[u8]| {
            // An edit ends it at once.
            self.read_range(0..0)?;
            check_room(left_bytes)?;
            left_bytes = left_bytes.saturating_sub(bytes.len() as u64);
            sparse::write(to, offset, bytes)
        };
        self.if_unchanged(ioctl_ficlone(to, &self.file).or_else(|_| {
            sparse::read_data(&self.file, 0..self.size(), write)?;
            to.set_len(self.size())
        }))
    }

    pub(crate) fn if_unchanged<T>(&self, outcome: io::Result<T>) -> io::Result<Option<T>> {
        let found = match outcome {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            outcome => outcome?,
        };
        let Stat { size, modified, changed, links, .. } = self.opened;
        let now = Stat::read(&self.file, Path::new(""), self.home_device)?;
        let is_unchanged = now.is_some_and(|now| {
            // Losing a name moves the change time too.
            (now.size, now.modified) == (size, modified)
                && (now.changed == changed || now.links < links)
        });
        Ok(is_unchanged.then_some(found))
    }
}
