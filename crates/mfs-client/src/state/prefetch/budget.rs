//! How many bytes may be fetched on a guess.
//!
//! A byte that is used pays for itself and one more, and a byte that a program had to fetch for
//! itself pays for one. So a good hint doubles its reach as it is used, a bad one runs dry, and
//! waste stays below what programs have read plus a small allowance.

use std::time::Duration;

use tokio::time::Instant;

use super::Hint;

/// What all groups together may waste in `ALLOWANCE_PERIOD` without having earned it.
const ALLOWANCE_BYTES: u64 = 3 << 19;
const ALLOWANCE_PERIOD: Duration = Duration::from_secs(60);

/// A long good run does not pay for a long bad one.
const MAX_CREDIT_BYTES: i64 = 32 << 20;

/// It can be overdrawn, since a listing's size is not known beforehand.
#[derive(Debug)]
pub struct Budget {
    credit_bytes: i64,
}

impl Budget {
    /// The stronger the hint, the more it starts with.
    pub fn opening(hint: Hint) -> Self {
        let credit_bytes = match hint {
            Hint::Named(_) => 1 << 20,
            Hint::Tree(_) | Hint::Companions => 512 << 10,
            Hint::Directory(_) | Hint::Walk(_) => 128 << 10,
        };
        Self { credit_bytes }
    }

    pub fn left_bytes(&self) -> u64 {
        self.credit_bytes.max(0) as u64
    }

    pub fn spend(&mut self, bytes: u64) {
        self.credit_bytes = self.credit_bytes.saturating_sub_unsigned(bytes);
    }

    pub fn reward(&mut self, used_bytes: u64) {
        self.encourage(2 * used_bytes);
    }

    pub fn encourage(&mut self, bytes: u64) {
        self.credit_bytes = self.credit_bytes.saturating_add_unsigned(bytes).min(MAX_CREDIT_BYTES);
    }
}

/// The budget of all groups together, whose allowance comes back with time.
#[derive(Debug)]
pub struct Overall {
    pub budget: Budget,
    refilled: Instant,
}

impl Default for Overall {
    fn default() -> Self {
        Self { budget: Budget { credit_bytes: ALLOWANCE_BYTES as i64 }, refilled: Instant::now() }
    }
}

impl Overall {
    pub fn left_bytes(&mut self, now: Instant) -> u64 {
        let time = now - std::mem::replace(&mut self.refilled, now);
        let due = (time.div_duration_f64(ALLOWANCE_PERIOD) * ALLOWANCE_BYTES as f64) as u64;
        self.budget.encourage(due.min(ALLOWANCE_BYTES.saturating_sub(self.budget.left_bytes())));
        self.budget.left_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_comes_back_with_time_but_does_not_pile_up() {
        let mut overall = Overall::default();
        let start = overall.refilled;
        overall.budget.spend(ALLOWANCE_BYTES);
        assert_eq!(overall.left_bytes(start + ALLOWANCE_PERIOD / 2), ALLOWANCE_BYTES / 2);
        assert_eq!(overall.left_bytes(start + ALLOWANCE_PERIOD * 100), ALLOWANCE_BYTES);
        overall.budget.reward(10);
        assert_eq!(overall.left_bytes(start + ALLOWANCE_PERIOD * 200), ALLOWANCE_BYTES + 20);
    }
}
