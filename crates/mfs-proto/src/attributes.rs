//! What clients see of a file, apart from its names and bytes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::{Extended, FileId, GroupId, LinkTarget, Seen, Sharing, Version};

/// A file, directory or symlink as clients see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// Which file this is.
    pub id: FileId,
    /// What it is. This never changes.
    pub kind: Kind,
    /// Its permissions.
    pub mode: Mode,
    /// How many names it has. A directory has 1, which tells `find` not to count on the number.
    pub links: u32,
    /// Its newest announced version.
    pub content: Content,
    /// Whether the bytes of that version have yet to reach the server.
    pub pending: bool,
    /// The access time as it was last set. Reading does not move it.
    pub accessed: Timestamp,
    /// When it last changed in any way. For a client's change this is the announcement's time, not
    /// the server disk's, so writeback does not make `git status` look again.
    pub changed: Timestamp,
    /// Whether it is shared, as far as this record goes. The directories above have a say too.
    pub sharing: Sharing,
    /// The file groups that it is in.
    pub groups: Vec<GroupId>,
    /// Its extended attributes. A symlink has none.
    pub extended: Extended,
}

impl Attributes {
    /// This file at its current version.
    pub fn seen(&self) -> Seen {
        Seen { id: self.id, version: self.content.version }
    }
}

/// The kinds of file that MFS carries. Devices, pipes and sockets are left out of listings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink(LinkTarget),
}

/// One version of a file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// [`Version::NONE`] for all but a regular file that has been saved.
    pub version: Version,
    /// Its length in bytes: 0 for a directory, the target's length for a symlink.
    pub size: u64,
    /// The modification time. It can be set without making a new version.
    pub modified: Timestamp,
}

/// Permission bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mode(pub u16);

impl Mode {
    /// The part of `bits` that MFS carries. Nothing may run as the server's user or group, so that
    /// leaves out setuid, and setgid except on a directory, where it only chooses a group.
    pub fn carried(bits: u32, kind: &Kind) -> Self {
        Self(match kind {
            Kind::File => bits & 0o1777,
            Kind::Directory => bits & 0o3777,
            Kind::Symlink(_) => 0o777,
        } as u16)
    }
}

/// A time to the nanosecond, on either side of 1970. It is shown to people and decides nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(i64, u32)")]
pub struct Timestamp(i64, u32);

impl Timestamp {
    /// The time `nanoseconds` after the start of the given second.
    pub fn new(seconds: i64, nanoseconds: u32) -> Self {
        Self(seconds, nanoseconds.min(999_999_999))
    }

    /// The time by this machine's clock.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// Whole seconds since 1970, rounded down.
    pub fn seconds(self) -> i64 {
        self.0
    }

    /// The rest, below one second.
    pub fn nanoseconds(self) -> u32 {
        self.1
    }
}

impl From<(i64, u32)> for Timestamp {
    fn from((seconds, nanoseconds): (i64, u32)) -> Self {
        Self::new(seconds, nanoseconds)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let since_1970 = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = 1_000_000_000;
        Self(since_1970.div_euclid(second) as i64, since_1970.rem_euclid(second) as u32)
    }
}

impl From<Timestamp> for SystemTime {
    fn from(Timestamp(seconds, nanoseconds): Timestamp) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second = match seconds {
            ..0 => UNIX_EPOCH.checked_sub(whole),
            0.. => UNIX_EPOCH.checked_add(whole),
        };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_conversion_on_both_sides_of_1970() {
        for seconds in [i64::MIN, -2, -1, 0, 1, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let time = Timestamp::new(seconds, nanoseconds);
                assert_eq!(Timestamp::from(SystemTime::from(time)), time);
            }
        }
    }

    #[test]
    fn no_mode_runs_a_file_as_someone_else() {
        assert_eq!(Mode::carried(0o106755, &Kind::File), Mode(0o755));
        assert_eq!(Mode::carried(0o7775, &Kind::Directory), Mode(0o3775));
    }
}
