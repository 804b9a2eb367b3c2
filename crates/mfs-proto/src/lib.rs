//! The protocol between MFS clients and servers. It knows nothing of disks or sockets.
//!
//! A client opens an ATP connection and says [`Hello`]. After that, three flows run side by side:
//!
//! - **Down:** the client lists a directory once and fetches ranges of files. A listing is also a
//!   promise: from then on the server calls back with [`Changes`] to that directory and its files.
//! - **Up, in order:** every local change is a small, numbered [`Announcement`].
//! - **Up, by priority:** the bytes of each announced version follow as [`Part`]s.
//!
//! Messages are encoded by position, so the only compatible change is to append an enum variant.

mod attributes;
mod changes;
mod codec;
pub mod compression;
pub mod delta;
mod extended;
mod group;
mod hash;
mod ids;
pub mod limits;
mod lock;
mod name;
mod patch;
pub mod priority;
mod request;
mod sharing;
mod summons;
mod ticket;
mod update;

pub use attributes::{Attributes, Content, Kind, Mode, Timestamp};
pub use changes::{Callback, Change, Changes, Moment, Notice};
pub use codec::{DecodeError, decode, encode};
pub use extended::{Extended, ExtendedError, ExtendedName};
pub use group::{Group, GroupEdit, Members};
pub use hash::{BlockHash, ContentHash, ContentHasher};
pub use ids::{ClientId, FileId, GroupId, JournalNumber, Sequence, SnapshotId, Version};
pub use lock::{Claim, LEASE, Lock, LockMode, Locks, Verdict};
pub use name::{LinkTarget, Name, NameError, Place};
pub use patch::Patch;
pub use request::{
    Data, Failure, Fetched, Hello, Listing, Part, Piece, Prefetched, Receipt, Refusal, Request,
    Response, Space, Welcome,
};
pub use sharing::{PULLED_LOG_TIME, Rule, Ruling, Sharing};
pub use summons::{Summoned, Summons};
pub use ticket::{Secret, Ticket, TicketError};
pub use update::{Announcement, Seen, Unlinked, Update};

/// The protocol's name in the TLS handshake. Its version is agreed in [`Request::Hello`], where a
/// mismatch can be explained.
pub const PROTOCOL_NAME: &[u8] = b"mfs";

/// The version of the protocol that this crate describes.
pub const PROTOCOL_VERSION: u32 = 1;

/// The UDP port that a server uses unless told otherwise.
pub const DEFAULT_PORT: u16 = 7440;

/// The code with which a server closes the connection of a client that has been revoked.
pub const CLOSE_REVOKED: u32 = 1;

/// The code with which a client closes its connection when it has announced everything and holds no
/// lock. Its tokens then need not wait out their lease.
pub const CLOSE_UNMOUNTED: u32 = 2;
