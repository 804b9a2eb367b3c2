//! Typed numbers. Clients make file ids and versions themselves, so no save needs a round trip.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($repr:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub struct $name(pub $repr);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// An enrolled client. A server never gives one number out twice.
    ClientId(u16)
}

number! {
    /// A file, directory or symlink, under whatever names it has.
    ///
    /// Its maker fills 16 bits and a serial number 40, which leaves the top byte of an inode number
    /// to the mount.
    FileId(u64)
}

number! {
    /// One state of a file's bytes. Versions are random, so they are equal or not but have no order,
    /// and neither a wrong clock nor a restored backup can make one mean two things.
    Version(u64)
}

number! {
    /// An announcement's place in its client's log. It rises from 1 and may skip.
    Sequence(u64)
}

number! {
    /// A place in the server's journal of changes. It only rises.
    JournalNumber(u64)
}

number! {
    /// A file group. Its maker picks it at random.
    GroupId(u64)
}

number! {
    /// A copy of a version that the server keeps for one client, who picks the number at random.
    SnapshotId(u64)
}

impl SnapshotId {
    /// An id that no snapshot has had.
    pub fn fresh() -> Self {
        Self(rand::random())
    }
}

impl GroupId {
    /// An id that no group has had.
    pub fn fresh() -> Self {
        Self(rand::random())
    }
}

impl ClientId {
    /// The maker of the ids of files that were found in the served directory.
    pub const SERVER: Self = Self(0);
}

impl FileId {
    /// The served directory itself.
    pub const ROOT: Self = Self(1);

    const SERIAL_BITS: u32 = 40;

    /// The id with the given maker and serial number.
    pub const fn new(maker: ClientId, serial: u64) -> Self {
        Self((maker.0 as u64) << Self::SERIAL_BITS | serial & ((1 << Self::SERIAL_BITS) - 1))
    }

    /// Whether `maker` is entitled to give this id to a new file.
    pub const fn is_made_by(self, maker: ClientId) -> bool {
        self.0 >> Self::SERIAL_BITS == maker.0 as u64
    }
}

impl Version {
    /// The version of a directory, of a symlink, and of a new file that has not been saved yet.
    pub const NONE: Self = Self(0);

    /// A version that no file has had.
    pub fn fresh() -> Self {
        Self(rand::random_range(1..=u64::MAX))
    }
}
