//! What a client tells the server that it has done.
//!
//! An update has already happened on the client, perhaps days ago. So it says what the client saw,
//! and where the server holds something else, both sides are kept.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Content, ExtendedName, FileId, Kind, Mode, Place, Rule, Sequence, Timestamp, Version};

/// One entry of a client's log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    /// Its place in the log, by which the server applies it exactly once.
    pub sequence: Sequence,
    /// When it happened: the new change time of the files that it names, and the new modification
    /// time of the directories whose entries it changes.
    pub time: Timestamp,
    /// What happened.
    pub update: Update,
}

/// A file as the client saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Seen {
    /// The file.
    pub id: FileId,
    /// The version that it had.
    pub version: Version,
}

/// A file that lost a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unlinked {
    /// The file. If it has had another version since, that edit wins and the file stays.
    pub file: Seen,
    /// The client took this for the last name, so it will send no more of that version or of those
    /// that it was based on.
    pub last_name: bool,
    /// A program still has it open and it is not all cached, so the server should keep it readable.
    pub still_open: bool,
}

/// A change to the name space or to one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Update {
    /// Something new, with all its times the announcement's. A regular file is pending, and not on
    /// the server's disk, until the bytes of a [`Update::Write`] arrive. A directory comes with a
    /// promise, as if the client had listed it.
    Create {
        /// Its name.
        at: Place,
        /// Its id, made by this client.
        id: FileId,
        /// What it is.
        kind: Kind,
        /// Its permissions.
        mode: Mode,
        /// If the name is taken, make nothing. The client is waiting to hear which it was.
        exclusive: bool,
    },
    /// One more name for a file or symlink.
    Link {
        /// The new name.
        at: Place,
        /// The file.
        file: Seen,
    },
    /// A name moved.
    Rename {
        /// The old name.
        from: Place,
        /// The new name.
        to: Place,
        /// What the old name held.
        moved: Seen,
        /// What the new name held.
        replaced: Option<Unlinked>,
    },
    /// The name of a file, a symlink or an empty directory went.
    Remove {
        /// The name.
        at: Place,
        /// What it held.
        removed: Unlinked,
    },
    /// Each attribute given was set.
    SetAttributes {
        /// The file.
        file: Seen,
        /// Its permissions.
        mode: Option<Mode>,
        /// Its access time.
        accessed: Option<Timestamp>,
        /// Its modification time.
        modified: Option<Timestamp>,
    },
    /// A regular file has a new version, whose bytes follow apart.
    Write {
        /// The file, and the version that the new one is based on.
        base: Seen,
        /// The new version.
        content: Content,
        /// Where to bring the file back, should someone have removed it.
        at: Place,
        /// The permissions to bring it back with.
        mode: Mode,
    },
    /// A person has said whether a file, or all beneath a directory, is shared.
    SetSharing {
        /// The file or directory.
        file: Seen,
        /// What was said.
        rule: Rule,
    },
    /// An extended attribute was set or removed.
    SetExtended {
        /// The file or directory.
        file: Seen,
        /// The attribute.
        name: ExtendedName,
        /// Its value, if it has one now.
        value: Option<Bytes>,
    },
}

impl Update {
    /// The names whose meaning this update changes.
    ///
    /// Whatever becomes of the update, the server reports each of these places and each of its
    /// [`files`](Self::files) back to the client in a callback. The client relies on that: until
    /// then it ignores what it hears of them, since that predates its own change.
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        match self {
            Self::Create { at, .. } | Self::Link { at, .. } | Self::Remove { at, .. } => {
                [Some(at), None]
            }
            Self::Rename { from, to, .. } => [Some(from), Some(to)],
            Self::SetAttributes { .. }
            | Self::Write { .. }
            | Self::SetSharing { .. }
            | Self::SetExtended { .. } => [None, None],
        }
        .into_iter()
        .flatten()
    }

    /// The files whose attributes this update changes, the directories of its places included.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let (subject, replaced) = match self {
            Self::Create { id, .. } => (*id, None),
            Self::Link { file, .. }
            | Self::SetAttributes { file, .. }
            | Self::SetSharing { file, .. }
            | Self::SetExtended { file, .. } => (file.id, None),
            Self::Rename { moved, replaced, .. } => (moved.id, replaced.map(|old| old.file.id)),
            Self::Remove { removed, .. } => (removed.file.id, None),
            Self::Write { base, .. } => (base.id, None),
        };
        [subject].into_iter().chain(replaced).chain(self.places().map(|place| place.directory))
    }
}
