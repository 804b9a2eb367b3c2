//! Divides something scarce among priorities so that none can use it up.

use std::collections::BTreeMap;

use crate::Priority;

/// A priority may hold no more than it leaves free. Alone it gets half; the next to come gets
/// half of the rest, and so on. So there is room for an urgent message however much bulk is
/// waiting, with nothing reserved and no need to know which priorities the application uses.
#[derive(Debug)]
pub(crate) struct Shares {
    capacity: u64,
    total: u64,
    held: BTreeMap<Priority, u64>,
}

impl Shares {
    pub(crate) fn new(capacity: u64) -> Self {
        Self { capacity, total: 0, held: BTreeMap::new() }
    }

    pub(crate) fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    pub(crate) fn holds_any(&self, priority: Priority) -> bool {
        self.held.contains_key(&priority)
    }

    pub(crate) fn has_room(&self, priority: Priority, amount: u64) -> bool {
        let held = self.held.get(&priority).copied().unwrap_or(0);
        let free = self.capacity.saturating_sub(self.total.saturating_add(amount));
        held.saturating_add(amount) <= free
    }

    pub(crate) fn take(&mut self, priority: Priority, amount: u64) {
        self.total += amount;
        *self.held.entry(priority).or_default() += amount;
    }

    pub(crate) fn give_back(&mut self, priority: Priority, amount: u64) {
        self.total -= amount;
        let held = self.held.entry(priority).or_default();
        *held -= amount;
        if *held == 0 {
            self.held.remove(&priority);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_priority_takes_half_of_what_is_left() {
        let mut shares = Shares::new(64);
        let taken = [3, 2, 1, 0].map(|rank| {
            let (priority, mut count) = (Priority::background(rank), 0);
            while shares.has_room(priority, 1) {
                shares.take(priority, 1);
                count += 1;
            }
            count
        });
        assert_eq!(taken, [32, 16, 8, 4]);
        shares.give_back(Priority::background(3), 32);
        assert!(shares.has_room(Priority::background(0), 16));
        assert!(!shares.has_room(Priority::background(0), 17));
    }
}
