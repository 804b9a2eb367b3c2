//! Bounds that both sides keep to. A message past one of them is refused.

/// Linux's limit on one component of a path.
pub const MAX_NAME_BYTES: usize = 255;

/// Linux's limit on a symlink's target.
pub const MAX_LINK_TARGET_BYTES: usize = 4095;

/// The largest file, which is also the largest that ext4 holds.
pub const MAX_FILE_BYTES: u64 = (1 << 44) - 4096;

/// The most file data in one request or reply. Large files travel as ranges that take turns.
pub const MAX_RANGE_BYTES: u32 = 1 << 20;

/// The most announcements, parts, directory entries or changes in one message.
pub const MAX_BATCH_ITEMS: usize = 512;

/// The largest message: a full batch of the longest symlinks fits, with room to spare.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// The largest message from a client that has not been let in.
pub const MAX_HELLO_BYTES: usize = 1 << 10;

/// The most separate ranges that one client may have locked in one file.
pub const MAX_LOCKED_RANGES: usize = 1 << 14;

/// The most snapshots that the server keeps for one client.
pub const MAX_SNAPSHOTS: usize = 256;

/// The most file groups on one server.
pub const MAX_GROUPS: usize = 1024;

/// The most files in one group.
pub const MAX_GROUP_FILES: usize = 20_000;

/// The most groups that one file is in.
pub const MAX_GROUPS_PER_FILE: usize = 16;

/// The names and values of one file's extended attributes. It is about what ext4 holds.
pub const MAX_EXTENDED_BYTES: usize = 4000;
