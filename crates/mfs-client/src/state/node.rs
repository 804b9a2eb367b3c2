//! One file, directory or symlink.

use mfs_proto::{Attributes, Content, JournalNumber, Kind, Place, Seen, SnapshotId, encode};
use serde::{Deserialize, Serialize};

use super::Layout;
use super::body::Body;
use super::conflicts::Rivalry;
use super::layout::Basis;
use super::read_ahead::ReadAhead;
use crate::disk::NodeRow;

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    /// The server's, with the log's updates applied.
    pub attributes: Attributes,
    /// How new the server's were. An older word on them is ignored.
    pub as_of: JournalNumber,
    /// The name that it was last given. Only the root has never had one.
    pub place: Option<Place>,
    /// The name before that, if a link added to it.
    pub other_place: Option<Place>,
    /// For a directory: its entries are cached, and the server has promised to keep them current.
    pub listed: bool,
    pub subdirectories: u32,
    /// It lost its last name on this client, so what is still written to it is meant to vanish.
    pub removed_here: bool,
    /// Set when it became a conflict copy. See [`rivalry`](Self::rivalry).
    pub rivalry: Option<Rivalry>,
    pub body: Body,
    /// The cache's clock when it was last opened.
    pub last_used: u64,
    /// The file that was opened next after it, by name so that a save by rename keeps the link.
    pub companion: Option<Place>,

    #[serde(skip)]
    pub opens: u32,
    #[serde(skip)]
    pub writers: u32,
    /// One of its writers has changed it. Until they have all gone it shows their version and no
    /// other, or their next write would land in the middle of someone else's.
    #[serde(skip)]
    pub is_being_written: bool,
    /// A version that is shown in place of the newest, which cannot be had or must wait.
    #[serde(skip)]
    pub stand_in: Option<Content>,
    #[serde(skip)]
    pub read_ahead: ReadAhead,
    /// This operation has added bytes that nobody asked for.
    #[serde(skip)]
    pub has_grown_by_a_guess: bool,
}

impl Node {
    pub fn new(attributes: Attributes, place: Option<Place>) -> Self {
        Self {
            attributes,
            as_of: JournalNumber::default(),
            place,
            other_place: None,
            listed: false,
            subdirectories: 0,
            removed_here: false,
            rivalry: None,
            body: Body::default(),
            last_used: 0,
            companion: None,
            opens: 0,
            writers: 0,
            is_being_written: false,
            stand_in: None,
            read_ahead: ReadAhead::default(),
            has_grown_by_a_guess: false,
        }
    }

    /// The bytes that programs see.
    pub fn content(&self) -> Content {
        let draft = self.body.draft.as_ref().map(|draft| draft.content);
        draft.or(self.stand_in).unwrap_or(self.attributes.content)
    }

    /// The attributes that programs see.
    pub fn shown(&self) -> Attributes {
        let is_counted = self.listed && self.is_named();
        let links = if is_counted { 2 + self.subdirectories } else { self.attributes.links };
        Attributes { content: self.content(), links, ..self.attributes.clone() }
    }

    pub fn seen(&self) -> Seen {
        Seen { id: self.attributes.id, version: self.content().version }
    }

    pub fn is_directory(&self) -> bool {
        self.attributes.kind == Kind::Directory
    }

    pub fn is_named(&self) -> bool {
        self.attributes.links > 0
    }

    /// What it contends for, while it still has a conflict copy's name.
    pub fn rivalry(&self) -> Option<&Rivalry> {
        let name = self.place.as_ref().filter(|_| self.is_named()).map(|place| &place.name);
        self.rivalry.as_ref().filter(|rivalry| Some(&rivalry.copy) == name)
    }

    pub fn is_in_use(&self) -> bool {
        self.opens > 0 || self.body.has_unsent_work()
    }

    /// What is here of the bytes that programs see.
    pub fn layout(&self) -> Option<&Layout> {
        let draft = self.body.draft.as_ref().map(|draft| &draft.layout);
        draft.or_else(|| self.body.layout_of(self.content().version))
    }

    /// What those have in common with a snapshot, if they are a patch.
    pub(super) fn basis(&self) -> Option<&Basis> {
        self.layout()?.basis.as_deref()
    }

    /// The snapshot that has what is missing of them.
    pub fn snapshot(&self) -> Option<SnapshotId> {
        self.layout()?.snapshot()
    }

    /// The version that they are fetched as. For a patch, it stays the same from save to save, so that
    /// none of those spoils a fetch that is under way.
    pub fn origin(&self) -> Seen {
        self.basis().map_or(self.seen(), |basis| Seen { version: basis.origin, ..self.seen() })
    }

    /// Whether a save rests on a snapshot, or an open descriptor may need more of a version than the
    /// server will have by then.
    pub fn needs_snapshots(&self) -> bool {
        let is_partial = || self.body.cached.as_ref().is_some_and(|cached| !cached.is_whole());
        let is_kept = self.writers > 0 || !self.is_named() || self.stand_in.is_some();
        self.body.has_unsent_work() || self.opens > 0 && is_kept && is_partial()
    }

    pub fn row(&self) -> NodeRow {
        let unfinished = self.body.has_unsent_work()
            || self.body.is_patched()
            || !self.is_named()
            || self.rivalry().is_some();
        let is_evictable = !unfinished && self.body.disk_bytes() > 0;
        NodeRow {
            value: encode(self),
            unfinished,
            last_used: is_evictable.then_some(self.last_used),
        }
    }
}
