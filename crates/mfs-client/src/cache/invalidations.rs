//! What the kernel has yet to be told to forget.
//!
//! Telling it can wait on locks that a program's call holds, so a thread that holds none of ours
//! does it. Repeats merge, which bounds the queue by the size of the cache.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::state::Stale;

/// A call that holds one of the kernel's locks may itself be waiting for the change.
const FOREWARNING_TIME: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub struct Invalidations {
    queue: Mutex<Queue>,
    filled: Condvar,
    /// How many pushes the kernel has heard of.
    delivered: watch::Sender<u64>,
}

#[derive(Debug, Default)]
struct Queue {
    /// Without a kernel there is nothing to tell.
    is_attached: bool,
    stale: BTreeSet<Stale>,
    pushes: u64,
    transitions: u32,
}

/// While it lasts, the kernel may keep no new answer.
pub struct Transition<'a>(&'a Invalidations);

impl Drop for Transition<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().transitions -= 1;
    }
}

impl Invalidations {
    /// Starts to queue. Someone must then call [`deliver`](Self::deliver).
    pub fn attach(&self) {
        self.queue.lock().is_attached = true;
    }

    pub fn push(&self, stale: &mut Vec<Stale>) {
        if stale.is_empty() {
            return;
        }
        let (stale, mut queue) = (std::mem::take(stale), self.queue.lock());
        if queue.is_attached {
            queue.stale.extend(stale);
            queue.pushes += 1;
            self.filled.notify_one();
        }
    }

    /// Has the kernel forget things before they change. It forgets one at a time, so afterwards a
    /// program could meet a later change beside its memory of an earlier one.
    pub async fn forewarn(&self, mut stale: Vec<Stale>) -> Option<Transition<'_>> {
        if stale.is_empty() {
            return None;
        }
        self.queue.lock().transitions += 1;
        let transition = Transition(self);
        self.push(&mut stale);
        _ = timeout(FOREWARNING_TIME, self.flushed()).await;
        Some(transition)
    }

    /// Whether the kernel may keep the answer that it is about to get.
    pub fn is_settled(&self) -> bool {
        let queue = self.queue.lock();
        queue.transitions == 0 && queue.pushes <= *self.delivered.borrow()
    }

    pub fn detach(&self) {
        self.queue.lock().is_attached = false;
        self.filled.notify_one();
    }

    /// Blocks until something is queued, and hands all of it to `tell_kernel`. Returns whether more
    /// may come.
    pub fn deliver(&self, tell_kernel: impl FnMut(Stale)) -> bool {
        let (stale, pushes) = {
            let mut queue = self.queue.lock();
            self.filled.wait_while(&mut queue, |queue| queue.is_attached && queue.stale.is_empty());
            (std::mem::take(&mut queue.stale), queue.pushes)
        };
        stale.into_iter().for_each(tell_kernel);
        self.delivered.send_replace(pushes);
        self.queue.lock().is_attached
    }

    pub fn is_flushed(&self) -> bool {
        self.queue.lock().pushes <= *self.delivered.borrow()
    }

    /// Waits until the kernel has heard of all that is queued now.
    pub async fn flushed(&self) {
        let pushes = self.queue.lock().pushes;
        _ = self.delivered.subscribe().wait_for(|delivered| *delivered >= pushes).await;
    }
}
