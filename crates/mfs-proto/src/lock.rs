//! Locks between clients.
//!
//! The server knows nothing of programs. It gives a client a *token*: the right to grant some locks
//! on a file by itself. The client keeps that until the server recalls it for another.

use std::ops::Range;
use std::time::Duration;

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use crate::Moment;

/// A client that has been silent for this long loses its tokens to whoever asks. It exceeds the
/// time in which an idle client notices that its server has restarted.
pub const LEASE: Duration = Duration::from_secs(30);

/// How a range is held. Whoever may write may also read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockMode {
    /// Along with other readers.
    Read,
    /// Alone.
    Write,
}

/// A range of a file, which may lie past its end, and how it is held.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// The range.
    pub range: Range<u64>,
    /// How it is held.
    pub mode: LockMode,
}

impl Lock {
    /// All that there is to hold, the pen included.
    pub const ALL: Self = Self { range: 0..u64::MAX, mode: LockMode::Write };

    /// The right to write under a lock. Two clients may lock different ranges, but a version is of
    /// the whole file, so they take turns to write. No program can lock this far out.
    pub const PEN: Self = Self { range: u64::MAX - 1..u64::MAX, mode: LockMode::Write };
}

/// What one holder has of one file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Lock>", into = "Vec<Lock>")]
pub struct Locks(RangeMap<u64, LockMode>);

impl Locks {
    /// Whether nothing is held.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many separate ranges are held.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The ranges, in order.
    pub fn iter(&self) -> impl Iterator<Item = Lock> + '_ {
        self.0.iter().map(|(range, mode)| Lock { range: range.clone(), mode: *mode })
    }

    /// Replaces whatever was held of the range, as `fcntl` does.
    pub fn set(&mut self, lock: &Lock) {
        if !lock.range.is_empty() {
            self.0.insert(lock.range.clone(), lock.mode);
        }
    }

    /// Like [`set`](Self::set), but weakens nothing.
    pub fn add(&mut self, lock: &Lock) {
        let stronger = Vec::from_iter(self.within(&lock.range).filter(|it| it.mode > lock.mode));
        self.set(lock);
        stronger.iter().for_each(|lock| self.set(lock));
    }

    /// Lets go of a range.
    pub fn clear(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.remove(range);
        }
    }

    /// Lets go of all that `other` does not hold too.
    pub fn limit_to(&mut self, other: &Self) {
        let both = other.iter().flat_map(|limit| {
            self.within(&limit.range).map(move |it| Lock { mode: it.mode.min(limit.mode), ..it })
        });
        *self = both.collect();
    }

    /// Whether all of `lock` is held, at least as strongly.
    pub fn covers(&self, lock: &Lock) -> bool {
        self.0.gaps(&lock.range).all(|gap| gap.is_empty())
            && self.within(&lock.range).all(|held| held.mode >= lock.mode)
    }

    /// The first of these that keeps another holder from having `wanted`.
    pub fn obstacle_to(&self, wanted: &Lock) -> Option<Lock> {
        let mut held = self.0.overlapping(&wanted.range);
        let (range, mode) = held.find(|(_, mode)| wanted.mode.max(**mode) == LockMode::Write)?;
        Some(Lock { range: range.clone(), mode: *mode })
    }

    fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Lock> + use<'_> {
        let Range { start, end } = *range;
        self.0.overlapping(start..end).map(move |(held, mode)| Lock {
            range: held.start.max(start)..held.end.min(end),
            mode: *mode,
        })
    }
}

impl FromIterator<Lock> for Locks {
    fn from_iter<I: IntoIterator<Item = Lock>>(locks: I) -> Self {
        let mut all = Self::default();
        locks.into_iter().for_each(|lock| all.add(&lock));
        all
    }
}

impl From<Vec<Lock>> for Locks {
    fn from(locks: Vec<Lock>) -> Self {
        // `add` could be made to take quadratic time.
        let mut all = Self::default();
        locks.iter().for_each(|lock| all.set(lock));
        all
    }
}

impl From<Locks> for Vec<Lock> {
    fn from(locks: Locks) -> Self {
        locks.iter().collect()
    }
}

/// How a token is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    /// Recall it once.
    Try,
    /// Hold the answer back until it is a grant.
    Wait,
    /// The client had it in its last session. A server that has restarted takes its word for that.
    Regain,
}

/// The answer to a request for a token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// The client has what it asked for, and perhaps more.
    Granted {
        /// What it has gained.
        token: Lock,
        /// A recall with this number or a higher one has overtaken the grant, and made it void.
        number: u64,
        /// The earlier holders' updates have been applied by now.
        moment: Moment,
    },
    /// A program on another client holds this, or a silent client's token covers it.
    Busy(Lock),
}

#[cfg(test)]
mod tests {
    use super::LockMode::{Read, Write};
    use super::*;

    fn lock(range: Range<u64>, mode: LockMode) -> Lock {
        Lock { range, mode }
    }

    #[test]
    fn only_readers_share_a_range() {
        let held = Locks::from(vec![lock(0..10, Read), lock(20..30, Write)]);
        assert_eq!(held.obstacle_to(&lock(0..20, Read)), None);
        assert_eq!(held.obstacle_to(&lock(10..20, Write)), None);
        assert_eq!(held.obstacle_to(&lock(9..11, Write)), Some(lock(0..10, Read)));
        assert_eq!(held.obstacle_to(&lock(0..21, Read)), Some(lock(20..30, Write)));
    }

    #[test]
    fn adding_weakens_nothing_and_limiting_strengthens_nothing() {
        let mut held = Locks::from_iter([lock(5..10, Write), lock(0..20, Read)]);
        assert!(held.covers(&lock(0..20, Read)) && held.covers(&lock(5..10, Write)));
        assert!(!held.covers(&lock(4..10, Write)) && !held.covers(&lock(0..21, Read)));
        held.limit_to(&vec![lock(6..8, Read), lock(9..99, Write)].into());
        assert_eq!(Vec::from(held), [lock(6..8, Read), lock(9..10, Write), lock(10..20, Read)]);
    }
}
