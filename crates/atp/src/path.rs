//! What is known about the path to one peer.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Debug)]
pub(crate) struct Path {
    heard: Mutex<Instant>,
}

impl Path {
    pub(crate) fn new() -> Self {
        Self { heard: Mutex::new(Instant::now()) }
    }

    pub(crate) fn hear(&self) {
        *self.heard.lock() = Instant::now();
    }

    pub(crate) fn silence(&self) -> Duration {
        self.heard.lock().elapsed()
    }
}
