//! Tells the kernel's second attempt at an open from its first. It makes one after ESTALE.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The second attempt follows at once, unless it has directories to list on the way.
const RETRY_TIME: Duration = Duration::from_secs(5);

/// The threads that have lately had ESTALE.
#[derive(Debug, Default)]
pub struct Retries(Mutex<HashMap<u32, Instant>>);

impl Retries {
    pub fn expect(&self, thread: u32) {
        let mut threads = self.0.lock();
        threads.retain(|_, failed| failed.elapsed() < RETRY_TIME);
        threads.insert(thread, Instant::now());
    }

    pub fn take(&self, thread: u32) -> bool {
        self.0.lock().remove(&thread).is_some_and(|failed| failed.elapsed() < RETRY_TIME)
    }
}
