//! The bytes that this client holds of one regular file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use mfs_proto::{Content, Sequence, Timestamp, Version};
use serde::{Deserialize, Serialize};

use super::{Layout, Source};
use crate::disk::{BlobId, Blobs};

/// What a blob costs on disk beyond its bytes, roughly.
pub const BLOB_OVERHEAD_BYTES: u64 = 4 << 10;

/// Each save adds a blob. When a version has this many small ones, the next save merges them.
const MAX_SMALL_BLOBS: usize = 8;

/// Small enough that merging does not hold up the write that does it.
const SMALL_BLOB_BYTES: u64 = 256 << 10;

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

    /// Stores a fetched range of `content`, in blobs of about `blob_bytes`.
    pub fn fill(
        &mut self,
        blobs: &mut Blobs,
        content: Content,
        (offset, bytes): (u64, &[u8]),
        blob_bytes: u64,
    ) -> io::Result<()> {
        let mut layout = self.layout_of(content.version).cloned().unwrap_or_default();
        let has_room = |blob: &BlobId| self.blobs.get(blob).is_some_and(|used| *used < blob_bytes);
        let blob = match self.filling {
            Some((version, blob)) if version == content.version && has_room(&blob) => blob,
            _ => add_blob(&mut self.blobs, blobs)?,
        };
        self.filling = Some((content.version, blob));
        put(&mut self.blobs, blobs, &mut layout, blob, offset, bytes)?;
        self.advance(Cached { content, layout });
        Ok(())
    }

    pub fn fill_with_zeros(&mut self, content: Content, range: Range<u64>) {
        let mut layout = self.layout_of(content.version).cloned().unwrap_or_default();
        layout.set(range, Source::Zeros);
        self.advance(Cached { content, layout });
    }

    /// Keeps only the ranges of the cached version that were fetched last.
    pub fn shed_down_to(&mut self, limit_bytes: u64) {
        let Some(cached) = &mut self.cached else { return };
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

    /// The draft, started from `base` if there is none. What it keeps of `base` must be here.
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
                merge_small_blobs(&mut self.blobs, blobs, &mut draft.layout, blob)?;
                blob
            }
        };
        put(&mut self.blobs, blobs, &mut draft.layout, blob, offset, bytes)?;
        draft.layout.set(draft.content.size..offset, Source::Zeros);
        draft.content.size = draft.content.size.max(offset + bytes.len() as u64);
        draft.content.modified = now;
        Ok(())
    }

    /// Discards the blobs that no layout uses any more.
    pub fn collect_garbage(&mut self, blobs: &mut Blobs) {
        let layouts = (self
            .cached
            .iter()
            .chain(&self.previous)
            .chain(&self.base)
            .map(|cached| &cached.layout))
        .chain(self.draft.iter().map(|draft| &draft.layout))
        .chain(self.unsent.iter().map(|unsent| &*unsent.layout));
        let live: BTreeSet<BlobId> = layouts
            .flat_map(|layout| layout.blob_pieces().map(|(_, blob)| blob))
            .chain(self.draft.as_ref().and_then(|draft| draft.blob))
            .collect();
        for (blob, _) in self.blobs.extract_if(.., |blob, _| !live.contains(blob)) {
            blobs.discard(blob);
        }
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

fn merge_small_blobs(
    owned: &mut BTreeMap<BlobId, u64>,
    blobs: &mut Blobs,
    layout: &mut Layout,
    into: BlobId,
) -> io::Result<()> {
    let mut used: BTreeMap<BlobId, u64> = BTreeMap::new();
    for (piece, blob) in layout.blob_pieces() {
        *used.entry(blob).or_default() += piece.end - piece.start;
    }
    used.retain(|_, bytes| *bytes < SMALL_BLOB_BYTES);
    if used.len() < MAX_SMALL_BLOBS {
        return Ok(());
    }
    let pieces: Vec<_> = layout.blob_pieces().filter(|(_, blob)| used.contains_key(blob)).collect();
    for (piece, _) in pieces {
        let bytes = layout.read(piece.clone(), |blob, at, buffer| blobs.read(blob, at, buffer))?;
        put(owned, blobs, layout, into, piece.start, &bytes)?;
    }
    Ok(())
}
