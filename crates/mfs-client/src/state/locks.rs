//! The locks that programs hold, and the tokens under which this client may grant them.
//!
//! None of this is stored, since no lock outlives its mount.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use mfs_proto::limits::MAX_LOCKED_RANGES;
use mfs_proto::{Claim, FileId, JournalNumber, Lock, LockMode, Locks, Sequence};

/// Beyond this many files, unused tokens are forgotten. That costs a round trip each, if anything.
const MAX_FILES: usize = 1 << 14;

/// A process for `fcntl`, an open file for `flock`.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub id: u64,
    pub pid: u32,
    /// The open file through which it asks.
    pub handle: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Hindrance {
    /// A program on this machine holds this, and has that process id.
    Program(Lock, u32),
    NoToken,
    TooMany,
}

/// What stands behind the locks that a token does not cover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Backing {
    /// They were granted in an earlier session.
    #[default]
    Granted,
    /// Some were taken while the server was silent.
    Assumed,
    /// Another client has them, or has changed the file while they had no token.
    Lost,
}

/// A point in the server's journal and one in this client's log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Horizon {
    pub journal: JournalNumber,
    pub log: Sequence,
}

#[derive(Debug, Default)]
pub struct FileLocks {
    holders: BTreeMap<u64, (Owner, Locks)>,
    token: Locks,
    backing: Backing,
    /// The file is as its last holder left it once the feed is here.
    pub due: JournalNumber,
    /// News from up to here may be of the time when its locks had no token.
    regained: Horizon,
    /// The number of the latest grant that has been taken, or overtaken by a recall.
    last_grant: u64,
    /// Requests for a token that are unanswered.
    pub requests: usize,
    /// Another client has lately held or wanted a lock on it.
    pub is_contended: bool,
    /// What another client could not have because of a lock here.
    awaited: Option<Lock>,
    /// Its draft holds writes that were made under a lock.
    has_written: bool,
    /// The server was silent when the pen was needed.
    forgoes_pen: bool,
}

impl FileLocks {
    pub fn hindrance(&self, owner: u64, lock: &Lock) -> Option<Hindrance> {
        let mut others = self.holders.iter().filter(|(id, _)| **id != owner);
        let program = others.find_map(|(_, (other, held))| {
            Some(Hindrance::Program(held.obstacle_to(lock)?, other.pid))
        });
        let ranges: usize = self.holders.values().map(|(_, held)| held.len()).sum();
        let is_held = self.holders.get(&owner).is_some_and(|(_, held)| held.covers(lock));
        program
            .or((ranges + 2 > MAX_LOCKED_RANGES).then_some(Hindrance::TooMany))
            .or((!is_held && !self.token.covers(lock)).then_some(Hindrance::NoToken))
    }

    /// Returns what the owner held before.
    pub fn take(&mut self, owner: Owner, lock: &Lock) -> Locks {
        let (holder, held) = self.holders.entry(owner.id).or_insert((owner, Locks::default()));
        let before = held.clone();
        if self.backing == Backing::Granted && !held.covers(lock) && !self.token.covers(lock) {
            self.backing = Backing::Assumed;
        }
        *holder = owner;
        held.set(lock);
        before
    }

    pub fn restore(&mut self, owner: Owner, held: Locks) {
        self.holders.insert(owner.id, (owner, held));
        self.drop_holders(|_| false);
    }

    pub fn clear(&mut self, owner: u64, range: Range<u64>) {
        if let Some((_, held)) = self.holders.get_mut(&owner) {
            held.clear(range);
        }
        self.drop_holders(|_| false);
    }

    pub fn drop_holders(&mut self, is_gone: impl Fn(&Owner) -> bool) {
        self.holders.retain(|_, (owner, held)| !held.is_empty() && !is_gone(owner));
        if self.holders.is_empty() {
            (self.backing, self.forgoes_pen) = (Backing::Granted, false);
            self.regained = Horizon::default();
        }
    }

    pub fn held(&self) -> Locks {
        self.holders.values().flat_map(|(_, held)| held.iter()).collect()
    }

    /// Whether writes made under a lock have yet to be cut. The caller then cuts them.
    pub fn take_written(&mut self) -> bool {
        std::mem::take(&mut self.has_written)
    }

    /// If nothing here is in the way of a client that was refused, steps behind it and says so.
    pub fn give_way(&mut self) -> bool {
        let Some(awaited) = &self.awaited else { return false };
        let held = self.held();
        let is_free = held.obstacle_to(awaited).is_none();
        if is_free {
            self.token.limit_to(&held);
            self.awaited = None;
        }
        is_free
    }

    pub fn accept(&mut self, token: &Lock, number: u64, now: Horizon) {
        if number > self.last_grant {
            if !self.is_covered() {
                self.regained = now;
            }
            self.token.add(token);
            (self.last_grant, self.due) = (number, self.due.max(now.journal));
            (self.is_contended, self.forgoes_pen) = (*token != Lock::ALL, false);
        }
    }

    /// Whether the grant with this number is still on its way to a request.
    pub fn expects(&self, number: u64) -> bool {
        self.requests > 0 && number > self.last_grant
    }

    /// Returns what the client keeps.
    pub fn recall(&mut self, wanted: &Lock, number: u64) -> Locks {
        let mut kept = if self.is_lost() { Locks::default() } else { self.held() };
        if kept.obstacle_to(wanted).is_some() {
            self.awaited = Some(wanted.clone());
        }
        // Half a transaction is published only for someone who is about to write too.
        if self.has_written && *wanted != Lock::PEN {
            kept.add(&Lock::PEN);
        }
        self.token.limit_to(&kept);
        (self.last_grant, self.is_contended) = (self.last_grant.max(number), true);
        kept
    }

    pub fn forget_token(&mut self) {
        self.token = Locks::default();
    }

    pub fn forgo_pen(&mut self) {
        self.forgoes_pen = true;
    }

    pub fn lose(&mut self) {
        self.is_contended = true;
        if !self.holders.is_empty() {
            self.backing = Backing::Lost;
        }
    }

    pub fn is_lost(&self) -> bool {
        self.backing == Backing::Lost
    }

    /// Someone else has saved the file. If the locks on it may have lapsed then, they are lost,
    /// even if they can be had again: their holders have read an older version.
    pub fn note_foreign_save(&mut self, is_past: impl FnOnce(Horizon) -> bool) {
        let is_sure = self.is_covered() && is_past(self.regained);
        if !is_sure && !self.holders.is_empty() {
            self.lose();
        }
    }

    fn is_covered(&self) -> bool {
        self.held().iter().all(|lock| self.token.covers(&lock))
    }

    fn is_writing(&self) -> bool {
        let mut locks = self.holders.values().flat_map(|(_, held)| held.iter());
        locks.any(|lock| lock.mode == LockMode::Write)
    }
}

#[derive(Debug, Default)]
pub struct LockTable {
    files: HashMap<FileId, FileLocks>,
    /// Counts sessions, so that a grant from an earlier one can be told.
    pub session: u64,
}

impl LockTable {
    pub fn find(&mut self, id: FileId) -> Option<&mut FileLocks> {
        self.files.get_mut(&id)
    }

    pub fn file(&mut self, id: FileId) -> &mut FileLocks {
        if self.files.len() >= MAX_FILES && self.files.len() == self.files.capacity() {
            self.files.retain(|_, file| file.requests > 0 || !file.holders.is_empty());
        }
        self.files.entry(id).or_default()
    }

    pub fn is_locked(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(|file| !file.holders.is_empty())
    }

    pub fn is_lost(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(FileLocks::is_lost)
    }

    /// Whether a lock that clients take turns at is held. It may guard any file.
    pub fn has_contended_lock(&self) -> bool {
        self.files.values().any(|file| file.is_contended && !file.holders.is_empty())
    }

    pub fn has_locks(&self) -> bool {
        self.files.values().any(|file| !file.holders.is_empty())
    }

    /// Notes a change to a file. Returns false if that must wait for the pen.
    pub fn may_write(&mut self, id: FileId) -> bool {
        let Some(file) = self.files.get_mut(&id).filter(|file| file.is_writing()) else {
            return true;
        };
        let may = file.forgoes_pen || !file.is_lost() && file.token.covers(&Lock::PEN);
        file.has_written |= may;
        may
    }

    /// The server may have restarted, or given the tokens away.
    pub fn begin_session(&mut self) {
        self.session += 1;
        for file in self.files.values_mut() {
            (file.token, file.last_grant, file.forgoes_pen) = (Locks::default(), 0, false);
        }
    }

    /// The locks that are held without a token, and how to ask for each.
    pub fn unbacked(&self) -> Vec<(FileId, Lock, Claim)> {
        let mut unbacked = Vec::new();
        for (&id, file) in self.files.iter().filter(|(_, file)| !file.is_lost()) {
            let claim = if file.backing == Backing::Granted { Claim::Regain } else { Claim::Try };
            let held = Vec::from(file.held()).into_iter().filter(|it| !file.token.covers(it));
            unbacked.extend(held.map(|lock| (id, lock, claim)));
        }
        unbacked
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: Owner = Owner { id: 1, pid: 10, handle: 1 };
    const LOW: Lock = Lock { range: 0..10, mode: LockMode::Write };
    const HIGH: Lock = Lock { range: 10..20, mode: LockMode::Write };

    fn holding_low() -> FileLocks {
        let mut file = FileLocks::default();
        file.accept(&Lock::ALL, 1, Horizon::default());
        file.take(OWNER, &LOW);
        file
    }

    #[test]
    fn a_recall_takes_all_but_what_programs_hold() {
        let mut file = holding_low();
        assert_eq!(file.hindrance(2, &LOW), Some(Hindrance::Program(LOW, 10)));
        assert_eq!(file.hindrance(2, &HIGH), None);
        assert_eq!(Vec::from(file.recall(&HIGH, 1)), [LOW]);
        assert_eq!(file.hindrance(2, &HIGH), Some(Hindrance::NoToken));
    }

    #[test]
    fn an_unlock_gives_way_to_a_client_that_was_refused() {
        let mut file = holding_low();
        file.recall(&LOW, 1);
        assert!(!file.give_way());
        file.clear(OWNER.id, LOW.range);
        assert!(file.give_way());
        assert_eq!(file.hindrance(OWNER.id, &LOW), Some(Hindrance::NoToken));
    }

    #[test]
    fn a_grant_that_a_recall_overtook_is_void() {
        let mut file = FileLocks::default();
        file.recall(&LOW, 5);
        file.accept(&Lock::ALL, 5, Horizon::default());
        assert_eq!(file.hindrance(1, &LOW), Some(Hindrance::NoToken));
    }

    #[test]
    fn a_save_by_someone_else_costs_a_lock_only_if_it_may_have_lapsed_then() {
        let mut file = holding_low();
        file.note_foreign_save(|_| true);
        assert!(!file.is_lost());
        file.forget_token();
        file.accept(&Lock::ALL, 2, Horizon { journal: JournalNumber(7), log: Sequence(0) });
        file.note_foreign_save(|regained| regained.journal <= JournalNumber(7));
        assert!(!file.is_lost());
        file.note_foreign_save(|regained| regained.journal <= JournalNumber(6));
        assert!(file.is_lost());
    }

    #[test]
    fn only_a_lock_that_was_granted_is_regained() {
        let mut table = LockTable::default();
        *table.file(FileId(5)) = holding_low();
        assert_eq!(table.unbacked(), []);
        table.begin_session();
        assert_eq!(table.unbacked(), [(FileId(5), LOW, Claim::Regain)]);
        table.file(FileId(5)).take(OWNER, &LOW);
        table.file(FileId(5)).clear(OWNER.id, LOW.range);
        table.file(FileId(5)).take(OWNER, &HIGH);
        assert_eq!(table.unbacked(), [(FileId(5), HIGH, Claim::Try)]);
    }
}
