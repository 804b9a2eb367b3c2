//! What the server tells a client unasked.
//!
//! A callback carries the new state and not just word that the old one is stale, so a listing is
//! fetched once and stays usable when the link drops a moment later.

use serde::{Deserialize, Serialize};

use crate::{Attributes, Failure, FileId, JournalNumber, Lock, Name, Place, Sequence, Version};

/// A call from server to client. The reply, which is empty unless noted, says that the client has acted on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Callback {
    /// The next changes. Only one of these is in flight, and the first continues from the
    /// [`Welcome`](crate::Welcome).
    Changes(Changes),
    /// Someone is waiting for the bytes of this version.
    Pull(Version),
    /// Someone is opening a private file that this client has used, and may have changed. It
    /// replies when all that it has logged has been applied, and stays in a hurry for
    /// [`PULLED_LOG_TIME`](crate::PULLED_LOG_TIME).
    PullLog,
    /// Someone wants a lock. The client cuts its token down to what its programs hold, publishes
    /// what they have written, and replies with the [`Locks`](crate::Locks) that it keeps.
    Recall {
        /// The file.
        file: FileId,
        /// What is wanted.
        wanted: Lock,
        /// The number of the latest grant to this client, which may still be on its way.
        number: u64,
    },
}

/// The state of the server that a message describes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    /// The journal's newest number. Of two facts about a file, the higher number is the newer.
    pub journal: JournalNumber,
    /// The receiver's last announcement that had been applied, durably.
    pub applied: Sequence,
    /// The receiver has heard all that concerns it, up to this moment, once it has applied
    /// [`Changes`] through this number. A reply can overtake a callback, so it waits for that.
    pub due: JournalNumber,
}

/// The present state of what has changed in the directories promised to a client.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    /// When the state was read.
    pub moment: Moment,
    /// How far through the journal this goes. If it is short of `moment.due`, more follows.
    pub through: JournalNumber,
    /// The state, each name and file at most once.
    pub changes: Vec<Change>,
    /// What the client's user should know about its updates.
    pub notices: Vec<Notice>,
}

/// The present state of one name or file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// What a name holds now, if anything.
    Entry(Place, Option<Attributes>),
    /// A file's attributes.
    File(Attributes),
    /// A file has no name left.
    Gone(FileId),
}

/// An update that did not go as the client expected. Paths start at the served directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// Someone else's change came first, and both were kept.
    Conflict {
        /// What was changed on both sides.
        path: Vec<Name>,
        /// Where the client's side is, if it needed a name of its own.
        copy: Option<Vec<Name>>,
    },
    /// The server could not make the change.
    Refused {
        /// What was to be changed.
        path: Vec<Name>,
        /// Why not.
        failure: Failure,
    },
}
