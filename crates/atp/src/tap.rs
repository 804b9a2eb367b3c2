//! Lets a [`Path`] see QUIC's packets, by standing in as quinn's congestion controller.
//!
//! ATP holds data back above QUIC and leaves quinn's own window open. That window is blind to
//! priorities: when full it would stop urgent messages, and acknowledgements too.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use futures::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};
use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

use crate::path::{BULK_BYTES, Path};

/// A [`Path`] that QUIC keeps informed.
pub(crate) struct Tap {
    /// quinn takes this lock under its own, so never call quinn while holding it.
    path: Mutex<Path>,
    /// Who waits for the path's gate to open.
    pub(crate) waiting: AtomicWaker,
}

impl Tap {
    pub(crate) fn new(path: Path) -> Arc<Self> {
        Arc::new(Self { path: Mutex::new(path), waiting: AtomicWaker::new() })
    }

    pub(crate) fn path(&self) -> MutexGuard<'_, Path> {
        self.path.lock()
    }
}

impl ControllerFactory for Tap {
    fn build(self: Arc<Self>, _now: Instant, mtu: u16) -> Box<dyn Controller> {
        self.path().handle_new_route();
        self.path().handle_mtu(mtu);
        self.waiting.wake();
        Box::new(Listener { tap: self, acked_bytes: 0 })
    }
}

#[derive(Clone)]
struct Listener {
    tap: Arc<Tap>,
    /// In the ACK frame being processed.
    acked_bytes: u64,
}

impl Controller for Listener {
    fn on_sent(&mut self, _now: Instant, bytes: u64, _last_packet: u64) {
        self.tap.path().handle_sent(bytes);
    }

    fn on_ack(&mut self, _now: Instant, _sent: Instant, bytes: u64, _: bool, _: &RttEstimator) {
        self.acked_bytes += bytes;
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _: Option<u64>) {
        let bytes = std::mem::take(&mut self.acked_bytes);
        self.tap.path().handle_acked(now.into(), bytes, in_flight, app_limited);
        self.tap.waiting.wake();
    }

    /// An ECN mark comes with no lost bytes, and needs no answer: the queue it tells of is measured.
    fn on_congestion_event(&mut self, _now: Instant, _sent: Instant, _: bool, lost_bytes: u64) {
        self.tap.path().handle_lost(lost_bytes);
        self.tap.waiting.wake();
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.tap.path().handle_mtu(mtu);
    }

    /// Always room above what ATP has let through, even just after its window has collapsed.
    /// Nothing but retransmissions and signals can use it.
    fn window(&self) -> u64 {
        let path = self.tap.path();
        path.window().max(path.outstanding_bytes()) * 2 + 4 * BULK_BYTES as u64
    }

    fn initial_window(&self) -> u64 {
        self.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
