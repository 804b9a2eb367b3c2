//! One lock for each key that is in use, given out first come, first served.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

pub(super) type Turn = OwnedMutexGuard<()>;

pub(super) struct Turns<K>(Mutex<HashMap<K, Weak<AsyncMutex<()>>>>);

impl<K> Default for Turns<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash> Turns<K> {
    /// Whoever takes several must take them in order, or two could wait for each other.
    pub(super) async fn take(&self, key: K) -> Turn {
        let lock = {
            let mut locks = self.0.lock();
            // Only when the map would grow, so that each key pays a constant share of this.
            if locks.len() == locks.capacity() {
                locks.retain(|_, lock| lock.strong_count() > 0);
                let live = locks.len();
                locks.reserve(live);
            }
            let lock = locks.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(key, Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }
}
