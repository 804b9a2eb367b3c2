//! How urgent a message is.

use std::cmp::Reverse;
use std::fmt;

/// How urgent a message is: a class, and a rank within it. Greater is more urgent.
///
/// ```
/// use atp::Priority;
///
/// assert!(Priority::foreground(0) > Priority::foreground(1));
/// assert!(Priority::foreground(255) > Priority::background(0));
/// assert!(Priority::background(255) > Priority::idle(0));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority {
    class: Class,
    rank: Reverse<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Class {
    Idle = 0,
    Background = 1,
    Foreground = 2,
}

impl Priority {
    /// A person is waiting. Rank 0 is the most urgent.
    pub const fn foreground(rank: u8) -> Self {
        Self { class: Class::Foreground, rank: Reverse(rank) }
    }

    /// Must arrive, but nobody waits: yields to the foreground, also to its downloads on a
    /// shared medium, yet always keeps a small share of the link. Rank 0 is the most urgent.
    pub const fn background(rank: u8) -> Self {
        Self { class: Class::Background, rank: Reverse(rank) }
    }

    /// Takes only what is left over, which may be nothing. Rank 0 is the most urgent.
    pub const fn idle(rank: u8) -> Self {
        Self { class: Class::Idle, rank: Reverse(rank) }
    }

    pub(crate) fn class(self) -> Class {
        self.class
    }

    pub(crate) fn to_bytes(self) -> [u8; 2] {
        [self.class as u8, self.rank.0]
    }

    pub(crate) fn from_bytes([class, rank]: [u8; 2]) -> Option<Self> {
        let classes = [Class::Idle, Class::Background, Class::Foreground];
        Some(Self { class: *classes.get(usize::from(class))?, rank: Reverse(rank) })
    }

    /// The QUIC stream priority that sorts as this does.
    pub(crate) fn for_stream(self) -> i32 {
        i32::from(u16::from_be_bytes([self.class as u8, !self.rank.0]))
    }
}

impl fmt::Debug for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}({})", self.class, self.rank.0)
    }
}
