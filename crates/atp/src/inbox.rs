//! Requests that have arrived, and the bound on the memory that they hold.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::shares::Shares;
use crate::{Priority, Request, wire};

/// Requests that the application has yet to accept: most urgent first, then oldest.
#[derive(Default)]
pub(crate) struct Inbox {
    waiting: Mutex<Waiting>,
    arrived: Notify,
}

#[derive(Default)]
struct Waiting {
    requests: BTreeMap<(Reverse<Priority>, u64), Request>,
    arrivals: u64,
}

impl Inbox {
    /// Bounded, since each request holds a [`Claim`].
    pub(crate) fn push(&self, request: Request) {
        let mut waiting = self.waiting.lock();
        waiting.arrivals += 1;
        let place = (Reverse(request.priority()), waiting.arrivals);
        waiting.requests.insert(place, request);
        self.arrived.notify_waiters();
    }

    pub(crate) async fn pop(&self) -> Request {
        loop {
            let arrived = self.arrived.notified();
            if let Some((_, request)) = self.waiting.lock().requests.pop_first() {
                return request;
            }
            arrived.await;
        }
    }
}

/// Memory for one connection's requests, from their first byte until they are answered.
pub(crate) struct Room {
    shares: Mutex<Shares>,
    freed: Notify,
}

impl Room {
    pub(crate) fn new(max_message_bytes: u64) -> Arc<Self> {
        let shares = Mutex::new(Shares::new(wire::room(max_message_bytes)));
        Arc::new(Self { shares, freed: Notify::new() })
    }

    pub(crate) fn resize(&self, max_message_bytes: u64) {
        self.shares.lock().set_capacity(wire::room(max_message_bytes));
        self.freed.notify_waiters();
    }

    /// Waits for room. A sender keeps the same accounts, so it seldom has to.
    pub(crate) async fn claim(self: &Arc<Self>, priority: Priority, body_bytes: u64) -> Claim {
        let cost = wire::cost(body_bytes);
        loop {
            let freed = self.freed.notified();
            {
                let mut shares = self.shares.lock();
                if shares.has_room(priority, cost) {
                    shares.take(priority, cost);
                    return Claim { room: Arc::clone(self), priority, cost };
                }
            }
            freed.await;
        }
    }
}

/// One request's part of a [`Room`], given back on drop.
pub(crate) struct Claim {
    room: Arc<Room>,
    priority: Priority,
    cost: u64,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.room.shares.lock().give_back(self.priority, self.cost);
        self.room.freed.notify_waiters();
    }
}
