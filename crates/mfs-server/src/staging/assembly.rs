//! Puts a version together, from its start on, in the nameless file that will be put in place.

use std::fs::File;
use std::io;

use mfs_proto::{ContentHash, ContentHasher, Patch};

use crate::sparse;

#[derive(Debug)]
pub(super) struct Assembly {
    blank: File,
    copied: u64,
    hasher: ContentHasher,
}

/// What a version is made of.
pub(super) struct Material {
    pub(super) sent: File,
    /// With its snapshot.
    pub(super) patch: Option<(Patch, File)>,
}

impl Assembly {
    pub(super) fn new(blank: File) -> Self {
        Self { blank, copied: 0, hasher: ContentHasher::default() }
    }

    pub(super) fn advance(mut self, material: &Material, end: u64) -> io::Result<Self> {
        if let Some((patch, snapshot)) = &material.patch {
            for range in patch.unchanged_in(self.copied..end) {
                self.take_sent(&material.sent, range.start)?;
                self.take_unchanged(snapshot, range.end)?;
            }
        }
        self.take_sent(&material.sent, end).map(|()| self)
    }

    /// Gives the file, and the hash that its writer should have sent.
    pub(super) fn finish(self, material: &Material, size: u64) -> io::Result<(File, ContentHash)> {
        let Self { blank, hasher, .. } = self.advance(material, size)?;
        let hash = hasher.finish();
        Ok((blank, material.patch.as_ref().map_or(hash, |(patch, _)| patch.hash(hash))))
    }

    fn take_sent(&mut self, sent: &File, end: u64) -> io::Result<()> {
        let write = |at, bytes: &[u8]| sparse::write(&self.blank, at, bytes);
        sparse::hash(sent, self.copied..end, &mut self.hasher, write)?;
        self.copied = self.copied.max(end);
        Ok(())
    }

    fn take_unchanged(&mut self, snapshot: &File, end: u64) -> io::Result<()> {
        sparse::copy(snapshot, self.copied..end, &self.blank)?;
        self.hasher.update_with_zeros(end.saturating_sub(self.copied));
        self.copied = self.copied.max(end);
        Ok(())
    }
}
