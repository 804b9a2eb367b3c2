//! What goes first, most urgent first.

use atp::Priority;

/// Small questions and answers about freshness: hellos, callbacks, pulls, locks, and
/// announcements that go ahead of their data as forward invalidations.
pub const VALIDATE: Priority = Priority::foreground(0);

/// Listings, and the first bytes that a reader asks for.
pub const FETCH: Priority = Priority::foreground(1);

/// Further bytes that a program waits for, so that opening a small file does not wait behind them.
pub const FETCH_MORE: Priority = Priority::foreground(2);

/// Read-ahead, prefetch that a program is about to catch up with, and the part of a long transfer
/// that a program waits for. They go by age, so none starves another.
pub const FETCH_AHEAD: Priority = Priority::foreground(3);

/// The read-ahead of a long transfer, so that reading a short file does not wait behind it.
pub const FETCH_BULK: Priority = Priority::foreground(4);

/// A tree that someone is waiting to have pinned.
pub const PIN: Priority = Priority::foreground(5);

/// Announcements.
pub const STORE_ATTR: Priority = Priority::background(0);

/// Prefetch that a program is working towards, and that writeback must therefore not starve.
pub const PREFETCH_SOON: Priority = Priority::background(1);

/// The bytes of a shared file, or of a version that someone is waiting for.
pub const STORE_FAST: Priority = Priority::background(2);

/// The bytes of any other version.
pub const STORE_DATA: Priority = Priority::background(3);

/// What nobody has asked for yet.
pub const PREFETCH: Priority = Priority::idle(0);
