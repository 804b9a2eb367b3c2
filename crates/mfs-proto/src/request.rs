//! What a client asks, and what the server answers. Every request is safe to repeat.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::delta::{Chunk, Grain, Holding, Offer};
use crate::{
    Announcement, Attributes, Changes, Claim, ClientId, Content, ContentHash, FileId, Group,
    GroupEdit, GroupId, JournalNumber, Lock, Members, Moment, Name, Patch, Place, Secret, Seen,
    Sequence, SnapshotId, Verdict, Version,
};

/// A call from client to server. Any of them may be answered with [`Response::Failed`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// The first request on a connection, which takes over from the client's earlier one.
    /// Answered by [`Response::Welcome`] or [`Response::Refused`].
    Hello {
        /// The client's [`PROTOCOL_VERSION`](crate::PROTOCOL_VERSION).
        protocol: u32,
        /// Who it is and what it knows.
        hello: Hello,
    },
    /// Answered at once by [`Response::Done`], to tell a busy server from a dead link.
    Ping,
    /// One page of a directory, and a promise to call back when the directory or a file in it
    /// changes. Answered by [`Response::Listing`].
    List {
        /// The directory.
        directory: FileId,
        /// The last name of the page before.
        after: Option<Name>,
    },
    /// A range of one version. Answered by [`Response::Fetched`], which for a pending version waits
    /// until the range has arrived, as long as its writer is sending.
    Fetch {
        /// The file and version.
        file: Seen,
        /// Where the range starts.
        offset: u64,
        /// Its length, at most [`MAX_RANGE_BYTES`](crate::limits::MAX_RANGE_BYTES).
        length: u32,
    },
    /// The next entries of the log. Answered by [`Response::Done`] once they are durable.
    Announce {
        /// The entry before the first. A batch that has overtaken it waits.
        after: Sequence,
        /// The entries, in order. Those already applied are skipped.
        announcements: Vec<Announcement>,
    },
    /// Bytes of announced versions. Answered by [`Response::Stored`].
    Store {
        /// The newest of their announcements. A request that has overtaken it waits.
        after: Sequence,
        /// Ranges of one large file, or many small ones whole.
        parts: Vec<Part>,
    },
    /// Answered by [`Response::Space`].
    Space,
    /// Answered by [`Response::Moment`], which says what callbacks earlier requests have set off.
    Moment,
    /// The same, after a fresh look at this file on the disk and in other clients' logs.
    Validate(FileId),
    /// Asks for a token. Answered by [`Response::Verdict`].
    Token {
        /// The file.
        file: FileId,
        /// The least that will do.
        lock: Lock,
        /// What to do if another client has it.
        claim: Claim,
    },
    /// A lock has gone that a recall had found held. Answered by [`Response::Done`].
    Unlocked(FileId),
    /// The client has asked again for all the locks that it held before this session, and published
    /// what it wrote under them. Answered by [`Response::Done`].
    Reclaimed,
    /// All of whatever small file has this name. It is for a name that is given to new files faster
    /// than they can be asked for. Answered by [`Response::Named`].
    FetchNamed(Place),
    /// Has the server take what it can of a version from files that it has. Answered by
    /// [`Response::Holding`].
    Offer(Offer),
    /// A range of one version as chunks. Answered as a fetch is, with [`Fetched::Chunks`].
    Describe {
        /// The file and version.
        file: Seen,
        /// At most [`MAX_RECIPE_BYTES`](crate::delta::MAX_RECIPE_BYTES).
        range: Range<u64>,
        /// How to cut it.
        grain: Grain,
    },
    /// The hash of a version. Answered as a fetch is, with [`Fetched::Hash`].
    Hash(Seen),
    /// Ranges that no program has asked for: at most a batch, and together no longer than one fetch.
    /// It pulls nothing, waits for nothing, and is no use of the files. Answered by
    /// [`Response::Prefetched`].
    Prefetch(Vec<Piece>),
    /// Programs have opened these prefetched files. Answered by [`Response::Done`].
    Used(Vec<FileId>),
    /// The first page of several directories, with their promises. Answered by
    /// [`Response::Listings`].
    ListMany(Vec<FileId>),
    /// Answered by [`Response::Groups`].
    Groups,
    /// Answered by [`Response::Members`].
    Members {
        /// The group.
        group: GroupId,
        /// From the page before.
        skip: u32,
    },
    /// Answered by [`Response::Done`].
    EditGroup(GroupId, GroupEdit),
    /// Has the server keep a copy of a version, for [`Patch`]es to build on. Answered
    /// as a fetch is, with [`Fetched::Kept`] once the copy is durable.
    Snapshot(Seen, SnapshotId),
    /// A range of a snapshot. Answered by [`Response::Fetched`].
    FetchSnapshot {
        /// The snapshot.
        snapshot: SnapshotId,
        /// Where the range starts.
        offset: u64,
        /// Its length, as for a fetch but within the snapshot.
        length: u32,
    },
    /// The client will never need this snapshot again. Answered by [`Response::Done`].
    DiscardSnapshot(SnapshotId),
    /// Answered by [`Response::Snapshots`].
    Snapshots,
    /// An offer of a version that the client does not have all of. It can keep one more range for
    /// each that is unchanged.
    OfferPatch(Offer, Patch),
}

/// The server's answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    /// The client is not let in.
    Refused(Refusal),
    /// The client is let in.
    Welcome(Box<Welcome>),
    /// The request could not be carried out.
    Failed(Failure),
    /// The request was carried out.
    Done,
    /// A page of a directory.
    Listing(Listing),
    /// A range of a file, or why there is none.
    Fetched(Fetched),
    /// One receipt for each part, in their order.
    Stored(Vec<Receipt>),
    /// The size of the served directory's disk.
    Space(Space),
    /// The present moment.
    Moment(Moment),
    /// A token, or what stands in its way.
    Verdict(Verdict),
    /// A whole version, and a moment at which it had been announced.
    Named(Content, Bytes, Moment),
    /// What the server has of an offered version.
    Holding(Holding),
    /// One answer for each piece, in their order.
    Prefetched(Vec<Prefetched>),
    /// The first of the directories, as many as fit. `None` for one that cannot be listed.
    Listings(Vec<Option<Listing>>),
    /// Every file group, by name.
    Groups(Vec<Group>),
    /// A page of one.
    Members(Members),
    /// Those that the client has not discarded.
    Snapshots(Vec<SnapshotId>),
}

/// How a client introduces itself. Its key is known from the handshake.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// A ticket's secret. It is ignored if the key is enrolled already and not revoked.
    pub secret: Option<Secret>,
    /// How far through the journal the client's cache is, durably. It will never again ask for
    /// anything older. `None` for an empty cache.
    pub since: Option<JournalNumber>,
    /// The last of its announcements that it knows to have been applied.
    pub applied: Sequence,
    /// The newest [`Moment::journal`] of which its cache holds anything.
    pub latest: JournalNumber,
}

/// The start of a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    /// The client's number, for the file ids that it makes.
    pub client: ClientId,
    /// The name that it was invited under.
    pub name: String,
    /// Whether the server refuses its updates.
    pub read_only: bool,
    /// The served directory, as of `changes.moment`.
    pub root: Attributes,
    /// The size of its disk.
    pub space: Space,
    /// What changed since [`Hello::since`], direct edits made while the server was down included.
    pub changes: Changes,
}

/// Why a client is not let in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The versions of the protocol differ.
    #[error("the server speaks version {0} of the protocol, which this client does not")]
    Protocol(u32),
    /// Neither the key nor the secret is known.
    #[error("the server knows neither this client nor its ticket")]
    NotInvited,
    /// Another key was enrolled with the secret.
    #[error("the ticket has already been used by another client")]
    TicketSpent,
    /// The secret was not used in time.
    #[error("the ticket has expired")]
    TicketExpired,
    /// The client, or its unused ticket, was revoked.
    #[error("this client has been revoked")]
    Revoked,
    /// The server has forgotten what it told the client, or the client what it told the server.
    #[error("the server's state and this client's disagree, as if one was restored from a backup")]
    StateMismatch,
}

/// Why the server could not do something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    /// The file or directory is gone.
    #[error("it no longer exists on the server")]
    NotFound,
    /// The client was invited with `--read-only`.
    #[error("this client is read-only")]
    ReadOnly,
    /// The server's user may not do it.
    #[error("the server does not have permission")]
    PermissionDenied,
    /// The server's disk or quota is full.
    #[error("the server's disk is full")]
    NoSpace,
    /// The request makes no sense, or is over a limit.
    #[error("the server rejected the request: {}", .0.escape_debug())]
    Invalid(String),
    /// Anything else.
    #[error("the server failed: {}", .0.escape_debug())]
    Other(String),
}

/// A page of a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// When it was read.
    pub moment: Moment,
    /// The entries, in the order of their names' bytes.
    pub entries: Vec<(Name, Attributes)>,
    /// Whether another page follows.
    pub more: bool,
}

/// The outcome of a fetch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fetched {
    /// The whole range, cut only by the end of the file, and all of the version asked for.
    Bytes(Bytes),
    /// That version is no longer to be had. This is the file now.
    Changed(Attributes, Moment),
    /// That version is pending and its writer is not sending it. This is the last whole version,
    /// which can be fetched instead.
    Stalled(Option<Content>),
    /// The range lies in a hole, which ends here.
    Hole(u64),
    /// The range, or as much of its start as is worth waiting for.
    Chunks(Vec<Chunk>),
    /// The version's hash.
    Hash(ContentHash),
    /// The snapshot has been taken.
    Kept,
}

/// A range to prefetch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    /// The file and version.
    pub file: Seen,
    /// Within its size.
    pub range: Range<u64>,
}

/// The answer for one [`Piece`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prefetched {
    /// `None` if it is not to be had at once.
    pub fetched: Option<Fetched>,
    /// A client whose log a fetch would have pulled. The first open must see to that.
    pub other_user: Option<ClientId>,
}

/// A range of an announced version. Parts may arrive in any order, and twice. The server puts the
/// version in place when it has all the bytes and the hash.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// The version.
    pub version: Version,
    /// Where the range starts.
    pub offset: u64,
    /// What it holds, which may be nothing.
    pub data: Data,
    /// The hash of the whole version, or of a [`Patch`]. One part carries it.
    pub hash: Option<ContentHash>,
}

/// What a [`Part`] holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Data {
    /// These bytes.
    Bytes(Bytes),
    /// A hole of this length.
    Zeros(u64),
}

/// What became of a [`Part`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Receipt {
    /// The server has this many bytes from the start of the version, so an upload that was cut off
    /// can skip to there.
    Staged(u64),
    /// The client may let go of the version. It is durably in place, or someone who had seen it has
    /// replaced or removed it.
    Settled,
    /// The version is still owed. The client keeps it and tries again later.
    Failed(Failure),
}

/// The size of a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// All of it.
    pub total_bytes: u64,
    /// What is not in use.
    pub free_bytes: u64,
    /// What the server's user may still use.
    pub available_bytes: u64,
    /// How many files it can hold.
    pub total_files: u64,
    /// How many more.
    pub free_files: u64,
}
