//! The bytes that this client holds of one regular file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use mfs_proto::{Content, FileId, Sequence, SnapshotId, Timestamp, Version};
use serde::{Deserialize, Serialize};

use super::layout::Basis;
use super::{Layout, Source};
use crate::disk::{BlobId, Blobs};

/// What a blob costs on disk beyond its bytes, roughly.
pub const BLOB_OVERHEAD_BYTES: u64 = 4 << 10;

/// Each save adds a blob. When a version has this many small ones, the next save merges them.
const MAX_SMALL_BLOBS: usize = 8;

/// Small enough that merging does not hold up the write that does it.
const SMALL_BLOB_BYTES: u64 = 256 << 10;

/// A save also empties the blobs of which less than one part in this many is still used, moving
/// no more than so many bytes.
const MAX_WASTE: u64 = 3;
const MAX_MOVED_BYTES: u64 = 8 << 20;

/// A record lists all of a version's pieces, so it is made again only when this much has been
/// fetched for each. A crash costs at most that.
const UNRECORDED_BYTES_PER_PIECE: u64 = 64;
const FEW_PIECES: usize = 64;

/// A version, or as much of it as is here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cached {
    pub content: Content,
    pub layout: Layout,
}

impl Cached {
    pub fn is_whole(&self) -> bool {
        self.layout.gaps(&(0..self.content.size)).next().is_none()
    }
}

/// Writes that are not yet a version.
#[derive(Debug, Serialize, Deserialize)]
pub struct Draft {
    /// The version is that of the base.
    pub content: Content,
    pub layout: Layout,
    /// A `close` has returned, so this must survive a crash.
    pub flushed: bool,
    /// Blobs up to this one hold the base's bytes.
    pub inherited: BlobId,
    /// The file that was being read when the writing began, of which this may be a copy.
    pub source: Option<FileId>,
    blob: Option<BlobId>,
}

/// A version that the server does not have yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unsent {
    pub content: Content,
    pub layout: Arc<Layout>,
    /// Its nearest ancestor that was not superseded.
    pub base: Version,
    /// Blobs up to this one hold that ancestor's bytes.
    pub inherited: BlobId,
    /// A file of which it may be a copy.
    pub source: Option<FileId>,
    /// Its announcement.
    pub sequence: Sequence,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Body {
    /// The newest version of which anything is here.
    pub cached: Option<Cached>,
    /// The last whole version, until `cached` is whole too, in case the rest cannot be fetched.
    pub previous: Option<Cached>,
    pub draft: Option<Draft>,
    pub unsent: Vec<Unsent>,
    /// What our latest saves started from, should they have to be merged with someone else's.
    pub base: Option<Cached>,
    /// The blobs that this file owns, and the bytes written to each.
    blobs: BTreeMap<BlobId, u64>,
    /// Where a version's fetched ranges go. Every other blob but the draft's is finished.
    #[serde(skip)]
    filling: Option<(Version, BlobId)>,
    /// What may yet be fetched before the next record.
    #[serde(skip)]
    unrecorded_allowance: u64,
}

impl Body {
    /// What is here of `version`.
    pub fn layout_of(&self, version: Version) -> Option<&Layout> {
        let mut held = self.cached.iter().chain(&self.previous);
        held.find(|cached| cached.content.version == version).map(|cached| &cached.layout)
    }

    pub fn last_whole(&self) -> Option<&Cached> {
        self.cached.iter().chain(&self.previous).find(|cached| cached.is_whole())
    }

    /// Makes `newest` the cached version.
    pub fn advance(&mut self, newest: Cached) {
        self.previous = self.last_whole().filter(|_| !newest.is_whole()).cloned();
        self.cached = Some(newest);
    }

    pub fn disk_bytes(&self) -> u64 {
        self.blobs.values().map(|bytes| bytes + BLOB_OVERHEAD_BYTES).sum()
    }

    /// Whether some bytes exist nowhere else.
    pub fn has_unsent_work(&self) -> bool {
        self.draft.is_some() || !self.unsent.is_empty()
    }

    /// Stores a range that `content` lacks, in blobs of about `blob_bytes`.
    pub fn fill(
        &mut self,
        blobs: &mut Blobs,
        content: Content,
        (offset, bytes): (u64, &[u8]),
        blob_bytes: u64,
    ) -> io::Result<()> {
        let has_room = |blob: &BlobId| self.blobs.get(blob).is_some_and(|used| *used < blob_bytes);
        let blob = match self.filling {
            Some((version, blob)) if version == content.version && has_room(&blob) => blob,
            _ => {
                self.unrecorded_allowance = 0;
                add_blob(&mut self.blobs, blobs)?
            }
        };
        self.filling = Some((content.version, blob));
        self.unrecorded_allowance = self.unrecorded_allowance.saturating_sub(bytes.len() as u64);
        if let Some(draft) = &mut self.draft {
            return put(&mut self.blobs, blobs, &mut draft.layout, blob, offset, bytes);
        }
        let mut layout = self.take_layout(content.version);
        let stored = put(&mut self.blobs, blobs, &mut layout, blob, offset, bytes);
        if stored.is_ok() || layout.len() > 0 {
            self.advance(Cached { content, layout });
        }
        stored
    }

    /// Whether what [`fill`](Self::fill) has stored must be recorded now.
    pub fn take_is_record_due(&mut self) -> bool {
        let partial = self.cached.as_ref().filter(|cached| !cached.is_whole());
        let draft = self.draft.as_ref().map(|draft| &draft.layout);
        let pieces = draft.or(partial.map(|cached| &cached.layout)).map_or(0, Layout::len);
        let is_due = pieces <= FEW_PIECES || self.unrecorded_allowance == 0;
        if is_due {
            self.unrecorded_allowance = pieces as u64 * UNRECORDED_BYTES_PER_PIECE;
        }
        is_due
    }

    /// A version's layout, to be changed and given back to [`advance`](Self::advance).
    fn take_layout(&mut self, version: Version) -> Layout {
        match self.cached.take_if(|cached| cached.content.version == version) {
            Some(cached) => cached.layout,
            None => self.layout_of(version).cloned().unwrap_or_default(),
        }
    }

    pub fn fill_with_zeros(&mut self, content: Content, range: Range<u64>) {
        if let Some(draft) = &mut self.draft {
            return draft.layout.set(range, Source::Zeros);
        }
        let mut layout = self.take_layout(content.version);
        layout.set(range, Source::Zeros);
        self.advance(Cached { content, layout });
    }

    /// Lets `content` be changed although it is not all here.
    pub fn rest_on(&mut self, snapshot: SnapshotId, content: Content) {
        let mut layout = self.take_layout(content.version);
        let unchanged = std::iter::once(0..content.size).collect();
        layout.basis = Some(Box::new(Basis { snapshot, origin: content.version, unchanged }));
        self.advance(Cached { content, layout });
    }

    /// Has the draft send a range that it did not change, and that is here.
    pub fn count_as_changed(&mut self, base: Content, range: Range<u64>) {
        self.draft_from(base).layout.note_change(range);
        // A blob that a save needs must not be written again.
        self.filling = None;
    }

    /// Lets go of all that a snapshot has too.
    pub fn forget_unchanged(&mut self) {
        let cached = self.cached.iter_mut().chain(&mut self.previous).map(|it| &mut it.layout);
        cached
            .chain(self.draft.as_mut().map(|it| &mut it.layout))
            .for_each(Layout::forget_unchanged);
        self.filling = None;
    }

    /// Makes each patch an ordinary version, whose gaps are to be fetched from the file itself.
    pub fn forget_snapshots(&mut self) {
        let all = self.cached.iter_mut().chain(&mut self.previous).chain(&mut self.base);
        all.for_each(|cached| cached.layout.basis = None);
    }

    pub fn is_patched(&self) -> bool {
        self.snapshots().next().is_some()
    }

    pub fn snapshots(&self) -> impl Iterator<Item = SnapshotId> {
        self.layouts().filter_map(Layout::snapshot)
    }

    /// Keeps only the ranges of the cached version that were fetched last.
    pub fn shed_down_to(&mut self, limit_bytes: u64) {
        let Some(cached) = self.cached.as_mut().filter(|it| it.layout.basis.is_none()) else {
            return;
        };
        (self.previous, self.base) = (None, None);
        let mut kept_bytes = 0;
        for (blob, bytes) in self.blobs.iter().rev() {
            if kept_bytes >= limit_bytes {
                return cached.layout.forget_through(*blob);
            }
            kept_bytes += bytes;
        }
    }

    /// Takes on another file's version, without copying it.
    pub fn borrow(&mut self, blobs: &mut Blobs, other: &Cached) -> io::Result<()> {
        let (mut layout, mut twins) = (other.layout.clone(), BTreeMap::new());
        layout.basis = None;
        for (piece, blob) in other.layout.blob_pieces() {
            let twin = twins.get(&blob).copied().map_or_else(|| blobs.link(blob), Ok)?;
            twins.insert(blob, twin);
            *self.blobs.entry(twin).or_default() += piece.end - piece.start;
            layout.set(piece, Source::Blob(twin));
        }
        self.advance(Cached { content: other.content, layout });
        Ok(())
    }

    /// Stores all of a version in a blob of its own.
    pub fn store_whole(
        &mut self,
        blobs: &mut Blobs,
        content: Content,
        bytes: &[u8],
    ) -> io::Result<Cached> {
        let (mut layout, blob) = (Layout::default(), add_blob(&mut self.blobs, blobs)?);
        put(&mut self.blobs, blobs, &mut layout, blob, 0, bytes)?;
        Ok(Cached { content, layout })
    }

    /// Lets go of all that the server has too.
    pub fn evict(&mut self) {
        (self.cached, self.previous, self.base) = (None, None, None);
    }

    /// The draft, started from `base` if there is none. What it keeps of `base` must be here, or in
    /// a snapshot.
    pub fn draft_from(&mut self, base: Content) -> &mut Draft {
        let layout = match self.draft {
            Some(_) => Layout::default(),
            None => self.layout_of(base.version).cloned().unwrap_or_default(),
        };
        let inherited = layout.blob_pieces().map(|(_, blob)| blob).max().unwrap_or_default();
        self.draft.get_or_insert(Draft {
            content: base,
            layout,
            flushed: false,
            inherited,
            source: None,
            blob: None,
        })
    }

    /// Whether the next write makes a blob, which must be recorded.
    pub fn next_write_adds_blob(&self) -> bool {
        self.draft.as_ref().is_none_or(|draft| draft.blob.is_none())
    }

    /// Writes into the draft, which must have been started.
    pub fn write(
        &mut self,
        blobs: &mut Blobs,
        offset: u64,
        bytes: &[u8],
        now: Timestamp,
    ) -> io::Result<()> {
        let draft = self.draft.as_mut().ok_or(io::ErrorKind::InvalidInput)?;
        let blob = match draft.blob {
            Some(blob) => blob,
            None => {
                let blob = *draft.blob.insert(add_blob(&mut self.blobs, blobs)?);
                compact(&mut self.blobs, blobs, &mut draft.layout, blob)?;
                blob
            }
        };
        put(&mut self.blobs, blobs, &mut draft.layout, blob, offset, bytes)?;
        draft.layout.note_change(offset..offset + bytes.len() as u64);
        draft.layout.set(draft.content.size..offset, Source::Zeros);
        draft.content.size = draft.content.size.max(offset + bytes.len() as u64);
        draft.content.modified = now;
        Ok(())
    }

    /// Discards the blobs that no layout uses any more.
    pub fn collect_garbage(&mut self, blobs: &mut Blobs) {
        let live: BTreeSet<BlobId> = (self.layouts())
            .flat_map(|layout| layout.blob_pieces().map(|(_, blob)| blob))
            .chain(self.draft.as_ref().and_then(|draft| draft.blob))
            .collect();
        for (blob, _) in self.blobs.extract_if(.., |blob, _| !live.contains(blob)) {
            blobs.discard(blob);
        }
    }

    fn layouts(&self) -> impl Iterator<Item = &Layout> {
        let cached = self.cached.iter().chain(&self.previous).chain(&self.base);
        (cached.map(|cached| &cached.layout))
            .chain(self.draft.iter().map(|draft| &draft.layout))
            .chain(self.unsent.iter().map(|unsent| &*unsent.layout))
    }
}

impl Draft {
    pub fn resize(&mut self, size: u64, now: Timestamp) {
        self.layout.truncate(size);
        self.layout.set(self.content.size..size, Source::Zeros);
        self.content.size = size;
        self.content.modified = now;
        if size == 0 {
            self.blob = None;
        }
    }
}

fn add_blob(owned: &mut BTreeMap<BlobId, u64>, blobs: &mut Blobs) -> io::Result<BlobId> {
    let blob = blobs.create()?;
    owned.insert(blob, 0);
    Ok(blob)
}

fn put(
    owned: &mut BTreeMap<BlobId, u64>,
    blobs: &mut Blobs,
    layout: &mut Layout,
    blob: BlobId,
    offset: u64,
    bytes: &[u8],
) -> io::Result<()> {
    blobs.write(blob, offset, bytes)?;
    let range = offset..offset + bytes.len() as u64;
    let rewritten: u64 = (layout.pieces(range.clone()))
        .filter(|(_, source)| *source == Source::Blob(blob))
        .map(|(piece, _)| piece.end - piece.start)
        .sum();
    *owned.entry(blob).or_default() += bytes.len() as u64 - rewritten;
    layout.set(range, Source::Blob(blob));
    Ok(())
}

/// Moves into one blob what is left in those that are many and small, or mostly overwritten.
fn compact(
    owned: &mut BTreeMap<BlobId, u64>,
    blobs: &mut Blobs,
    layout: &mut Layout,
    into: BlobId,
) -> io::Result<()> {
    let mut used: BTreeMap<BlobId, u64> = BTreeMap::new();
    for (piece, blob) in layout.blob_pieces() {
        *used.entry(blob).or_default() += piece.end - piece.start;
    }
    let has_many_small =
        used.values().filter(|bytes| **bytes < SMALL_BLOB_BYTES).count() >= MAX_SMALL_BLOBS;
    used.retain(|blob, bytes| {
        let unused = owned.get(blob).map_or(0, |size| size.saturating_sub(*bytes));
        has_many_small && *bytes < SMALL_BLOB_BYTES
            || unused > (*bytes * (MAX_WASTE - 1)).max(SMALL_BLOB_BYTES)
    });
    let pieces: Vec<_> = layout.blob_pieces().filter(|(_, blob)| used.contains_key(blob)).collect();
    let mut allowance = MAX_MOVED_BYTES;
    for (piece, _) in pieces {
        let piece = piece.start..piece.end.min(piece.start + allowance);
        let bytes = layout.read(piece.clone(), |blob, at, buffer| blobs.read(blob, at, buffer))?;
        put(owned, blobs, layout, into, piece.start, &bytes)?;
        allowance -= bytes.len() as u64;
        if allowance == 0 {
            break;
        }
    }
    Ok(())
}
