//! What has been sent at each priority, and where its time went. It is part of `mfs status --json`.

use std::time::Duration;

use atp::{Priority, Timing};
use mfs_proto::priority;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub validate: Calls,
    pub fetch: Calls,
    pub store_attr: Calls,
    pub store_fast: Calls,
    pub store_data: Calls,
    pub prefetch: Calls,
}

/// Sums over the calls that have been answered.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Calls {
    pub calls: u64,
    /// Of requests and replies.
    pub bytes: u64,
    pub queued_ms: f64,
    pub in_transit_ms: f64,
    pub served_ms: f64,
}

impl Traffic {
    pub(super) fn add(&mut self, priority: Priority, bytes: usize, timing: Timing) {
        let sums = match priority {
            priority::VALIDATE => &mut self.validate,
            priority::FETCH
            | priority::FETCH_MORE
            | priority::FETCH_AHEAD
            | priority::FETCH_BULK => &mut self.fetch,
            priority::STORE_ATTR => &mut self.store_attr,
            priority::STORE_FAST => &mut self.store_fast,
            priority::STORE_DATA => &mut self.store_data,
            _ => &mut self.prefetch,
        };
        sums.calls += 1;
        sums.bytes += bytes as u64;
        sums.queued_ms += milliseconds(timing.queued);
        sums.in_transit_ms += milliseconds(timing.in_transit);
        sums.served_ms += milliseconds(timing.served);
    }
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}
