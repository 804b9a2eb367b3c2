//! What the kernel must forget when the server reports a change.

use mfs_proto::{FileId, Place};

/// In the order in which the kernel is told: bytes go before the names that lead to them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stale {
    /// The kernel may be about to cache an old answer from this directory. Wait until it has.
    Lookups(FileId),
    /// A file's attributes and bytes, or a directory's attributes and list of names.
    Content(FileId),
    Attributes(FileId),
    Entry(Place),
}

impl Stale {
    /// For a name that leads somewhere else now.
    pub fn of_name(place: &Place) -> [Self; 3] {
        [Self::Lookups(place.directory), Self::Content(place.directory), Self::Entry(place.clone())]
    }
}
