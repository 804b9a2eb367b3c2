//! What the server remembers. Records are encoded by position, so changing one needs a migration.

use mfs_proto::{
    Attributes, ClientId, Content, Extended, Failure, FileId, GroupId, JournalNumber, Kind, Mode,
    Notice, Place, Seen, Sequence, Sharing, Timestamp, Version,
};
use serde::{Deserialize, Serialize};

use crate::disk::{Inode, Stamp};

/// One name in one directory: what clients see there, and what the disk holds.
///
/// | `shown` | `stored` | `hold` | meaning |
/// |---|---|---|---|
/// | F | F | | an ordinary name |
/// | F | | | F is new, and its bytes have not arrived |
/// | F | G | | pending F was renamed over G, which *stands in* for it |
/// | none, or a new F | G | set | G was removed, and is a *ghost* until earlier data arrives |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub(crate) shown: Option<FileId>,
    pub(crate) stored: Option<FileId>,
    pub(crate) hold: Option<Hold>,
}

impl Slot {
    /// What the disk holds on behalf of the file shown: its own body or a stand-in.
    pub(crate) fn backing(&self) -> Option<FileId> {
        self.stored.filter(|_| self.hold.is_none())
    }
}

/// Keeps a removed name on the disk while `client` owes a version older than `sequence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hold {
    pub(crate) client: ClientId,
    pub(crate) sequence: Sequence,
}

/// A file, directory or symlink.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct File {
    pub(crate) id: FileId,
    pub(crate) kind: Kind,
    pub(crate) mode: Mode,
    pub(crate) content: Content,
    pub(crate) accessed: Timestamp,
    pub(crate) changed: Timestamp,
    /// Where clients see it. With none, it is gone.
    pub(crate) names: Vec<Place>,
    /// Hard links in directories that the server has not read.
    pub(crate) unseen_links: u32,
    /// The name that it lost last, where a directory can be brought back.
    pub(crate) last_name: Option<Place>,
    pub(crate) body: Option<Body>,
    /// Its announced versions that have not arrived, oldest first.
    pub(crate) owed: Vec<Owed>,
    /// Who created it, until a first version is announced.
    pub(crate) unsaved_by: Option<ClientId>,
    pub(crate) diversion: Option<Diversion>,
    pub(crate) sharing: Sharing,
    pub(crate) memberships: Vec<Membership>,
    pub(crate) extended: Extended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub(crate) group: GroupId,
    /// A file that takes over another's name shares its position.
    pub(crate) position: u64,
}

impl File {
    /// A file with no name, no body and no version.
    pub(crate) fn new(id: FileId, kind: Kind, mode: u32, time: Timestamp) -> Self {
        let size = match &kind {
            Kind::Symlink(target) => target.as_bytes().len() as u64,
            Kind::File | Kind::Directory => 0,
        };
        Self {
            id,
            mode: Mode::carried(mode, &kind),
            kind,
            content: Content { version: Version::NONE, size, modified: time },
            accessed: time,
            changed: time,
            names: Vec::new(),
            unseen_links: 0,
            last_name: None,
            body: None,
            owed: Vec::new(),
            unsaved_by: None,
            diversion: None,
            sharing: Sharing::default(),
            memberships: Vec::new(),
            extended: Extended::default(),
        }
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub(crate) fn is_shown(&self) -> bool {
        self.id == FileId::ROOT || !self.names.is_empty()
    }

    /// A directory is remembered even when it is gone, since a late edit may bring it back.
    pub(crate) fn is_forgettable(&self) -> bool {
        !self.is_directory() && self.names.is_empty() && self.body.is_none()
    }

    /// The client whose bytes it is waiting for.
    pub(crate) fn writer(&self) -> Option<ClientId> {
        self.owed.last().map(|owed| owed.client).or(self.unsaved_by)
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.writer().is_some()
    }

    pub(crate) fn seen(&self) -> Seen {
        Seen { id: self.id, version: self.content.version }
    }

    pub(crate) fn inode(&self) -> Option<Inode> {
        self.body.as_ref()?.stamp.inode
    }

    pub(crate) fn stored_at(&self) -> &[Place] {
        self.body.as_ref().map_or(&[], |body| &body.places)
    }

    /// What clients see, unless it is gone.
    pub(crate) fn attributes(&self) -> Option<Attributes> {
        self.is_shown().then(|| Attributes {
            id: self.id,
            kind: self.kind.clone(),
            mode: self.mode,
            links: (self.names.len() as u32).saturating_add(self.unseen_links).max(1),
            content: self.content,
            pending: self.is_pending(),
            accessed: self.accessed,
            changed: self.changed,
            sharing: self.sharing,
            extended: self.extended.clone(),
            groups: self.memberships.iter().map(|it| it.group).collect(),
        })
    }
}

/// A file's inode in the served directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Body {
    pub(crate) stamp: Stamp,
    /// The version that it holds.
    pub(crate) content: Content,
    pub(crate) places: Vec<Place>,
}

/// A conflict put a client's file at `to`, while that client's log still calls it `from`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Diversion {
    pub(crate) client: ClientId,
    pub(crate) from: Place,
    pub(crate) to: Place,
    /// The client is told only once the two sides are known to differ.
    pub(crate) reported: bool,
}

/// Names a [`Debt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Owed {
    pub(crate) client: ClientId,
    pub(crate) version: Version,
}

/// A version that has been announced and has not arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Debt {
    pub(crate) file: FileId,
    pub(crate) sequence: Sequence,
    pub(crate) content: Content,
    /// Why its announcement was refused. It stays owed so that the client keeps the bytes.
    pub(crate) refusal: Option<Failure>,
}

/// How far a client has got, in each direction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) applied: Sequence,
    /// The newest number in its journal.
    pub(crate) due: JournalNumber,
    /// Its journal has been pruned through this number.
    pub(crate) pruned: JournalNumber,
    /// The highest id that it has given a file.
    pub(crate) last_id: FileId,
    pub(crate) sidestep: Option<Sidestep>,
    /// The journal's number when the server started, if the client has not been in since. A client
    /// that knows of a later one knows what this state has forgotten.
    pub(crate) ceiling: Option<JournalNumber>,
    /// It may hold tokens for locks, which a restarted server must ask it about.
    pub(crate) holds_tokens: bool,
}

/// A client renamed a file that held an edit it had not seen. If it now reuses the name, it was
/// saving by moving the old version aside, and the two edits conflict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sidestep {
    pub(crate) file: FileId,
    pub(crate) from: Place,
    pub(crate) to: Place,
    pub(crate) sequence: Sequence,
}

/// What an entry of the journal is about. A newer entry replaces an older one on the same topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Topic {
    Entry(Place),
    File(FileId),
    Notice(JournalNumber, Notice),
}

/// The last numbers that the server gave out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counters {
    pub(crate) journal: JournalNumber,
    pub(crate) last_id: FileId,
}
