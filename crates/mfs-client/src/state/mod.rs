//! What the client knows of one volume, and the rules by which that changes.
//!
//! Nothing here waits. An operation either completes, or stops before it has changed anything and
//! says what it [`Need`]s, to be run again when that is there. The operations are in [`names`],
//! [`files`], [`saves`] and [`feed`]; the parts that they work on are the fields of [`State`].

mod body;
pub mod conflicts;
mod drafts;
mod entries;
pub mod extended;
pub mod feed;
pub mod fetches;
pub mod files;
mod layout;
pub mod locks;
mod log;
pub mod names;
mod node;
pub mod pins;
pub mod prefetch;
mod read_ahead;
pub mod saves;
pub mod sharing;
pub mod snapshots;
mod stale;
mod tree;
mod uploads;

use std::collections::BTreeSet;
use std::ops::Range;

use mfs_proto::{
    Announcement, ClientId, FileId, JournalNumber, Notice, Place, Seen, Sequence, Space, encode,
};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

pub use self::body::{BLOB_OVERHEAD_BYTES, Cached, Unsent};
pub use self::layout::{Layout, Source};
pub use self::node::Node;
pub use self::read_ahead::{BULK_BYTES, Window};
pub use self::stale::Stale;
pub use self::uploads::{Assignment, Lane, Share, Task};
use self::{drafts::Drafts, feed::Feed, locks::LockTable, log::UpdateLog};
use self::{pins::Pins, prefetch::PrefetchList, sharing::Haste, snapshots::Snapshots};
use self::{tree::Tree, uploads::UploadQueue};
use crate::disk::{BlobDirectory, BlobId, Blobs, Record};
use crate::error::Error;

pub type Step<T> = Result<T, Stop>;

/// Why an operation did not complete.
#[derive(Debug)]
pub enum Stop {
    Need(Need),
    Fail(Error),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Need {
    /// These nodes, from the database.
    Nodes(Vec<FileId>),
    /// A listed directory's entries, from the database.
    Entries(FileId),
    /// Space on the disk.
    Room,
    /// A directory's listing, from the server.
    Listing(FileId),
    /// A range of a version, from the server.
    Bytes(Seen, Range<u64>),
    /// The same for a change, which may make do with a snapshot of the version.
    Base(Seen, Range<u64>),
    /// The right to write to a locked file, from the server.
    Pen(FileId),
}

impl Stop {
    /// For a caller that cannot get what is needed.
    pub fn into_error(self) -> Error {
        match self {
            Self::Fail(error) => error,
            Self::Need(need) => Error::Damaged(format!("it lacks {need:?}")),
        }
    }
}

impl From<Need> for Stop {
    fn from(need: Need) -> Self {
        Self::Need(need)
    }
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Fail(error.into())
    }
}

/// The numbers that outlive a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub last_sequence: Sequence,
    pub applied: Sequence,
    pub cursor: Option<JournalNumber>,
    latest: JournalNumber,
    last_blob: BlobId,
    cache_bytes: u64,
    cache_clock: u64,
}

/// Which server this is, and what it last said of itself and of us.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub address: String,
    pub server_key: [u8; 32],
    pub client: ClientId,
    pub name: String,
    pub read_only: bool,
    pub space: Space,
    /// Those that the user has yet to deal with.
    pub notices: Vec<Notice>,
    pub pins: BTreeSet<FileId>,
}

impl Profile {
    /// Whether a server has ever let this client in.
    pub fn is_enrolled(&self) -> bool {
        self.client != ClientId::SERVER
    }
}

#[derive(Debug)]
pub struct State {
    pub tree: Tree,
    pub log: UpdateLog,
    pub uploads: UploadQueue,
    pub drafts: Drafts,
    pub haste: Haste,
    pub locks: LockTable,
    pub feed: Feed,
    pub prefetch: PrefetchList,
    pub pins: Pins,
    pub snapshots: Snapshots,
    pub blobs: Blobs,
    /// The files that are, or since the mount have been, conflict copies.
    conflict_copies: BTreeSet<FileId>,
    /// The name that the last rename, or remove of a pinned file, freed, and the file that had it.
    moved_aside: Option<(Place, FileId)>,
    /// The file that was last opened for reading.
    last_read: Option<FileId>,
    /// What the kernel has cached and must be told to forget.
    pub stale: Vec<Stale>,
    /// Set while changes cannot be recorded. New ones are then refused.
    pub disk_failure: Option<Error>,
    profile: Profile,
    profile_changed: bool,
    recorded: Counters,
}

impl State {
    pub fn restore(
        counters: Counters,
        profile: Profile,
        log: Vec<Announcement>,
        blobs: BlobDirectory,
        cache_limit_bytes: u64,
    ) -> Self {
        Self {
            tree: Tree::new(counters.cache_bytes, counters.cache_clock, cache_limit_bytes),
            log: UpdateLog::restore(log, counters.last_sequence, counters.applied),
            uploads: UploadQueue::default(),
            drafts: Drafts::default(),
            haste: Haste::default(),
            locks: LockTable::default(),
            feed: Feed::new(counters.cursor, counters.latest),
            prefetch: PrefetchList::default(),
            pins: Pins::default(),
            snapshots: Snapshots::default(),
            blobs: Blobs::new(blobs, counters.last_blob),
            conflict_copies: BTreeSet::new(),
            moved_aside: None,
            last_read: None,
            stale: Vec::new(),
            disk_failure: None,
            profile,
            profile_changed: false,
            recorded: counters,
        }
    }

    /// Takes up the nodes that the last mount left unfinished.
    pub fn resume(&mut self, nodes: Vec<Node>) {
        saves::resume_uploads(self, &nodes);
        let copies = nodes.iter().filter(|node| node.rivalry().is_some());
        self.conflict_copies.extend(copies.map(|node| node.attributes.id));
        self.tree.load_nodes(&[], nodes);
        self.uploads.files().into_iter().for_each(|id| _ = sharing::choose_lane(self, id));
        pins::start_afresh(self);
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn profile_mut(&mut self) -> &mut Profile {
        self.profile_changed = true;
        &mut self.profile
    }

    /// As of the last [`take_records`](Self::take_records).
    pub fn counters(&self) -> Counters {
        self.recorded
    }

    /// Ends an operation: frees what it left unreachable, and returns what must be stored for it.
    pub fn take_records(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        self.tree.drain_records(&mut self.blobs, &mut records);
        for record in &records {
            if let Record::Node(id, _) = *record {
                self.prefetch.review(&self.tree, id);
                self.snapshots.review(&self.tree, id);
                self.pins.doubt((!self.profile.pins.is_empty()).then_some(id));
            }
        }
        self.blobs.drain_records(&mut records);
        self.log.drain_records(&mut records);
        if std::mem::take(&mut self.profile_changed) {
            records.push(Record::Profile(encode(&self.profile)));
        }
        let counters = Counters {
            last_sequence: self.log.last(),
            applied: self.log.applied(),
            cursor: self.feed.cursor(),
            latest: self.feed.latest(),
            last_blob: self.blobs.last(),
            cache_bytes: self.tree.cache_bytes(),
            cache_clock: self.tree.cache_clock(),
        };
        if std::mem::replace(&mut self.recorded, counters) != counters {
            records.push(Record::Counters(encode(&counters)));
        }
        records
    }

    fn check_writable(&self) -> Step<()> {
        match &self.disk_failure {
            _ if self.profile.read_only => Err(Errno::ROFS.into()),
            Some(failure) => Err(failure.clone().into()),
            None => Ok(()),
        }
    }

    fn check_room(&self, bytes: usize) -> Step<()> {
        if self.blobs.has_room_for(bytes)? { Ok(()) } else { Err(Need::Room.into()) }
    }
}

#[cfg(test)]
mod tests;
