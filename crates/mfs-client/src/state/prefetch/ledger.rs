//! What has been fetched on a guess, and what became of it. A restart forgets it.

use std::collections::HashMap;

use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{ClientId, FileId, Seen};
use serde::{Deserialize, Serialize};

use super::Hint;

/// With this many unread, they are all written off.
const MAX_GUESSES: usize = 50_000;

/// Part of `mfs status --json`. What is neither used nor wasted is still in the cache, unread.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub fetched_bytes: u64,
    pub used_bytes: u64,
    pub wasted_bytes: u64,
}

#[derive(Debug)]
pub struct Guess {
    pub hint: Hint,
    file: Seen,
    trips: u32,
    pub unread_bytes: u64,
    /// A client whose log the first open must have pulled.
    pub other_user: Option<ClientId>,
}

#[derive(Debug, Default)]
pub struct Ledger {
    guesses: HashMap<FileId, Guess>,
    totals: Totals,
    opened: Vec<FileId>,
}

impl Ledger {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn unread_bytes(&self) -> u64 {
        self.totals.fetched_bytes - self.totals.used_bytes - self.totals.wasted_bytes
    }

    pub fn is_flying(&self, id: FileId) -> bool {
        self.guesses.get(&id).is_some_and(|guess| guess.trips > 0)
    }

    pub fn guess(&mut self, id: FileId) -> Option<&mut Guess> {
        self.guesses.get_mut(&id)
    }

    pub fn note_departure(&mut self, hint: Hint, file: Seen) {
        if self.guesses.len() >= MAX_GUESSES {
            self.totals.wasted_bytes += self.unread_bytes();
            self.guesses.clear();
        }
        let new = Guess { hint, file, trips: 0, unread_bytes: 0, other_user: None };
        let guess = self.guesses.entry(file.id).or_insert(new);
        (guess.file, guess.trips) = (file, guess.trips + 1);
    }

    /// Returns whose guess it was.
    pub fn note_arrival(
        &mut self,
        id: FileId,
        bytes: u64,
        other_user: Option<ClientId>,
    ) -> Option<Hint> {
        let guess = self.guesses.get_mut(&id)?;
        (guess.unread_bytes, guess.other_user) = (guess.unread_bytes + bytes, other_user);
        self.totals.fetched_bytes += bytes;
        Some(guess.hint)
    }

    pub fn note_return(&mut self, id: FileId) {
        self.change(id, |guess| guess.trips = guess.trips.saturating_sub(1));
    }

    pub fn note_open(&mut self, id: FileId) {
        if self.opened.len() < MAX_BATCH_ITEMS && self.opened.last() != Some(&id) {
            self.opened.push(id);
        }
    }

    pub fn take_opened(&mut self) -> Vec<FileId> {
        std::mem::take(&mut self.opened)
    }

    /// Returns whose guess it was, and how many of the bytes it had brought.
    pub fn note_use(&mut self, id: FileId, bytes: u64) -> Option<(Hint, u64)> {
        let (hint, used) = self.change(id, |guess| {
            let used = bytes.min(guess.unread_bytes);
            guess.unread_bytes -= used;
            (guess.hint, used)
        })?;
        self.totals.used_bytes += used;
        Some((hint, used))
    }

    pub fn write_off_unless(&mut self, id: FileId, is_still_here: impl FnOnce(Seen) -> bool) {
        let wasted = self.change(id, |guess| match is_still_here(guess.file) {
            true => 0,
            false => std::mem::take(&mut guess.unread_bytes),
        });
        self.totals.wasted_bytes += wasted.unwrap_or(0);
    }

    /// Forgets the guess once nothing is left of it.
    fn change<T>(&mut self, id: FileId, change: impl FnOnce(&mut Guess) -> T) -> Option<T> {
        let guess = self.guesses.get_mut(&id)?;
        let output = change(guess);
        if (guess.trips, guess.unread_bytes) == (0, 0) {
            self.guesses.remove(&id);
        }
        Some(output)
    }
}
