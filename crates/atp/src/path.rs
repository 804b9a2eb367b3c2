//! When the next bytes may leave for one peer. No I/O, no clock.
//!
//! This joins the estimator, the drain, the controller and the pacer, and counts what is in flight.

use std::time::Duration;

use tokio::time::Instant;

use crate::Link;
use crate::controller::{Controller, Stance};
use crate::drain::Drain;
use crate::estimator::Estimator;
use crate::pacer::{PERIOD, Pacer};
use crate::wire::Signal;

/// A foreground message under this size may borrow; any other message is bulk. Even a shallow
/// buffer takes such a burst.
pub(crate) const BULK_BYTES: usize = 16 << 10;
/// QUIC's header and tag, a stream frame's header and a passing ACK. Too high a guess leaves a few
/// bytes unused; too low a one spills every slice into an extra packet.
const PACKET_OVERHEAD: usize = 60;
/// QUIC is handed this much of the link's time at once. It is a timer's resolution, and the
/// longest that an urgent message waits behind bulk inside QUIC.
const SLICE: Duration = Duration::from_millis(1);
const MAX_SLICE_PACKETS: usize = 128;
const STAMPS_PER_ROUND_TRIP: u32 = 8;
const MIN_STAMP_INTERVAL: Duration = Duration::from_millis(2);
/// A stalled sender stamps this often. QUIC's own probes back off, and would miss the link's return.
const STALL_STAMP_INTERVAL: Duration = Duration::from_millis(250);

/// What may be sent now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gate {
    /// Up to `bytes`.
    Open { bytes: usize },
    /// Nothing before `until` or news from the peer. Send the stamp, if any, on its own.
    Shut { until: Instant, stamp: Option<Signal> },
}

/// A run of times, none far from the last, at which a borrower had to wait.
#[derive(Clone, Copy, Debug)]
struct Crowding {
    since: Instant,
    last: Instant,
}

pub(crate) struct Path {
    estimator: Estimator,
    drain: Drain,
    controller: Controller,
    pacer: Pacer,
    is_server: bool,
    stance: Stance,
    mtu: usize,
    /// Handed to QUIC and not yet sent by it.
    unsent_bytes: u64,
    in_flight_bytes: u64,
    /// Since when there has always been something to send, and no pause.
    backlogged_since: Option<Instant>,
    crowding: Option<Crowding>,
    stamped: Option<Instant>,
    heard: Instant,
    peer_capacity: Option<u64>,
}

impl Path {
    /// `epoch` is the zero of this side's clock, the same for all of an endpoint's paths.
    pub(crate) fn new(now: Instant, epoch: Instant, is_server: bool) -> Self {
        Self {
            estimator: Estimator::new(epoch),
            drain: Drain::new(),
            controller: Controller::new(),
            pacer: Pacer::new(now),
            is_server,
            stance: Stance::Firm,
            mtu: 1200,
            unsent_bytes: 0,
            in_flight_bytes: 0,
            backlogged_since: None,
            crowding: None,
            stamped: None,
            heard: now,
            peer_capacity: None,
        }
    }

    pub(crate) fn link(&self) -> Link {
        let send_bytes_per_second = (self.controller.capacity() as u64).max(1);
        Link {
            rtt: self.controller.rtt(),
            send_bytes_per_second,
            receive_bytes_per_second: self.peer_capacity.unwrap_or(send_bytes_per_second),
        }
    }

    pub(crate) fn rtt(&self) -> Duration {
        self.controller.rtt()
    }

    pub(crate) fn window(&self) -> u64 {
        self.controller.window()
    }

    pub(crate) fn outstanding_bytes(&self) -> u64 {
        self.in_flight_bytes + self.unsent_bytes
    }

    pub(crate) fn heard(&self) -> Instant {
        self.heard
    }

    pub(crate) fn poll_gate(&mut self, now: Instant, stance: Stance, borrowing: bool) -> Gate {
        self.stance = stance;
        // Small messages that never stop coming are bulk. Were they to go on through a pause, their
        // queue would be taken for a rival's, and competing with it would fill the buffer.
        let rtt = self.rtt();
        self.crowding.take_if(|run| now - run.last > rtt);
        let is_crowded = self.crowding.is_some_and(|run| run.last - run.since >= rtt * 2);
        let gate = self.gate(now, borrowing, !borrowing || is_crowded);
        if borrowing && matches!(gate, Gate::Shut { .. }) {
            self.crowding.get_or_insert(Crowding { since: now, last: now }).last = now;
        }
        gate
    }

    fn gate(&mut self, now: Instant, borrowing: bool, heeds_pauses: bool) -> Gate {
        if self.drain.poll_paused(now) && heeds_pauses {
            self.backlogged_since = None;
            return self.shut(now, self.stamp_interval() / 2);
        }
        self.backlogged_since.get_or_insert(now);

        let rate = self.controller.pacing_rate();
        let loan =
            if borrowing { BULK_BYTES.min((rate * PERIOD.as_secs_f64()) as usize) } else { 0 };
        let room = (self.window() + loan as u64).saturating_sub(self.outstanding_bytes());
        if room < self.mtu as u64 / 2 {
            return self.shut(now, STALL_STAMP_INTERVAL.max(self.rtt()));
        }
        if let Some(until) = self.pacer.delay(now, borrowing) {
            return Gate::Shut { until, stamp: None };
        }
        // Whole packets, since QUIC sends at once whatever it is given.
        let slice = ((rate * SLICE.as_secs_f64()) as usize).max(loan).min(room as usize);
        let packets = ((slice + self.mtu / 2) / self.mtu).clamp(1, MAX_SLICE_PACKETS);
        let stamp = if self.is_stamp_due(now, self.stamp_interval()) {
            Signal::STAMP_FRAME_BYTES
        } else {
            0
        };
        Gate::Open { bytes: packets * (self.mtu - PACKET_OVERHEAD) - stamp }
    }

    fn shut(&mut self, now: Instant, stamp_interval: Duration) -> Gate {
        let stamp = self.poll_stamp(now, stamp_interval, false);
        Gate::Shut { until: self.stamped.unwrap_or(now) + stamp_interval, stamp }
    }

    /// Notes that `bytes` were handed to QUIC, and gives the stamp that should go with them.
    pub(crate) fn handle_written(&mut self, now: Instant, bytes: usize) -> Option<Signal> {
        self.unsent_bytes += bytes as u64;
        let on_wire = bytes + bytes.div_ceil(self.mtu) * PACKET_OVERHEAD / 2;
        self.pacer.charge(now, on_wire, self.controller.pacing_rate());
        // A lone small message teaches nothing, and its report would cost two more packets.
        if self.outstanding_bytes() < self.mtu as u64 / 2 {
            return None;
        }
        let saturated = self.backlogged_since.is_some_and(|since| now - since >= self.rtt());
        self.poll_stamp(now, self.stamp_interval(), saturated)
    }

    /// Notes that there is nothing to send.
    pub(crate) fn handle_idle(&mut self) {
        (self.backlogged_since, self.crowding) = (None, None);
    }

    /// A stamp to ask for a sign of life, unless one has just been sent.
    pub(crate) fn poll_ping(&mut self, now: Instant) -> Option<Signal> {
        self.poll_stamp(now, PERIOD, false)
    }

    fn stamp_interval(&self) -> Duration {
        (self.rtt() / STAMPS_PER_ROUND_TRIP).max(MIN_STAMP_INTERVAL)
    }

    fn is_stamp_due(&self, now: Instant, interval: Duration) -> bool {
        self.stamped.is_none_or(|last| now - last >= interval)
    }

    fn poll_stamp(&mut self, now: Instant, interval: Duration, saturated: bool) -> Option<Signal> {
        self.is_stamp_due(now, interval).then(|| {
            self.stamped = Some(now);
            let number = self.estimator.stamp(now, saturated);
            Signal::Stamp { number, bytes_per_second: self.controller.capacity() as u32 }
        })
    }

    /// Gives the signal to send back, if any.
    pub(crate) fn handle_signal(&mut self, now: Instant, signal: Signal) -> Option<Signal> {
        self.heard = now;
        match signal {
            Signal::Stamp { number, bytes_per_second } => {
                self.peer_capacity = Some(bytes_per_second.max(1).into());
                Some(Signal::Report { number, arrived_micros: self.estimator.clock_micros(now) })
            }
            Signal::Report { number, arrived_micros } => {
                let sample = self.estimator.handle_report(now, number, arrived_micros)?;
                let server_clock = match self.is_server {
                    true => self.estimator.clock_micros(now),
                    false => self.estimator.peer_clock_micros(now),
                };
                let busy = self.backlogged_since.is_some();
                if let Some(longer_by) = self.drain.handle_sample(now, server_clock, busy, &sample)
                {
                    self.estimator.lengthen_base(longer_by);
                } else {
                    self.controller.handle_sample(&sample, self.drain.foreign_queue(), self.stance);
                }
                tracing::trace!(?sample, foreign = ?self.drain.foreign_queue(), window = self.window(), stance = ?self.stance);
                None
            }
        }
    }

    pub(crate) fn handle_heard(&mut self, now: Instant) {
        self.heard = self.heard.max(now);
    }

    pub(crate) fn handle_sent(&mut self, bytes: u64) {
        self.unsent_bytes = self.unsent_bytes.saturating_sub(bytes);
        self.in_flight_bytes += bytes;
    }

    /// `drained` says that QUIC had nothing more to send.
    pub(crate) fn handle_acked(
        &mut self,
        now: Instant,
        bytes: u64,
        in_flight_bytes: u64,
        drained: bool,
    ) {
        self.handle_heard(now);
        self.estimator.handle_delivered(now, bytes);
        self.in_flight_bytes = in_flight_bytes;
        // What QUIC held of a cancelled message will never be sent.
        if drained && in_flight_bytes == 0 {
            self.unsent_bytes = 0;
        }
    }

    pub(crate) fn handle_lost(&mut self, bytes: u64) {
        self.estimator.handle_lost(bytes);
        self.in_flight_bytes = self.in_flight_bytes.saturating_sub(bytes);
    }

    pub(crate) fn handle_mtu(&mut self, mtu: u16) {
        self.mtu = mtu.into();
    }

    /// The peer has a new address, so nothing that was learnt of the old one holds.
    pub(crate) fn handle_new_route(&mut self) {
        self.estimator.forget();
        self.drain = Drain::new();
        self.controller = Controller::new();
        self.in_flight_bytes = 0;
    }
}
