//! Reads one version of a regular file, from any thread, and notices if it is edited meanwhile.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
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

    /// Fills an empty file. Where the two can share their blocks, nothing is copied.
    pub(crate) fn copy_to(&self, to: &File) -> io::Result<Option<()>> {
        let copied = ioctl_ficlone(to, &self.file).or_else(|_| {
            sparse::copy(&self.file, 0..self.size(), to).and_then(|()| to.set_len(self.size()))
        });
        self.if_unchanged(copied)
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
