//! One connection's outgoing messages: takes them in the scheduler's order, as the path allows.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use quinn::{ConnectionError, RecvStream, SendStream};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::controller::Stance;
use crate::outgoing::{Outbound, Outgoing, Role, Sent};
use crate::pacer::PERIOD;
use crate::path::{BULK_BYTES, Gate};
use crate::priority::Class;
use crate::scheduler::{MessageId, Scheduler};
use crate::tap::Tap;
use crate::{Error, Priority};

/// When bulk of each class last crossed the link, either way and on any connection.
#[derive(Default)]
pub(crate) struct Traffic([Option<Instant>; 3]);

impl Traffic {
    pub(crate) fn note(&mut self, now: Instant, class: Class) {
        self.0[class as usize] = Some(now);
    }

    fn outranks(&self, now: Instant, class: Class, rtt: Duration) -> bool {
        // Long enough to span the gap between one download and the request for the next.
        let memory = (rtt + PERIOD) * 2;
        self.0[class as usize + 1..].iter().flatten().any(|&last| now - last < memory)
    }
}

pub(crate) enum Step {
    Wrote,
    /// Nothing more until then, if given, or until the task is woken.
    Wait(Option<Instant>),
}

pub(crate) struct Lane {
    pub(crate) scheduler: Scheduler,
    messages: HashMap<MessageId, (Outgoing, oneshot::Sender<Sent>)>,
    quic: quinn::Connection,
    tap: Arc<Tap>,
    opening: Option<BoxFuture<'static, Result<(SendStream, RecvStream), ConnectionError>>>,
}

impl Lane {
    pub(crate) fn new(quic: quinn::Connection, tap: Arc<Tap>, max_queued_bytes: u64) -> Self {
        let scheduler = Scheduler::new(max_queued_bytes);
        Self { scheduler, messages: HashMap::new(), quic, tap, opening: None }
    }

    pub(crate) fn push(
        &mut self,
        priority: Priority,
        message: Outgoing,
        done: oneshot::Sender<Sent>,
    ) -> Result<MessageId, Error> {
        let is_request = matches!(message.role, Role::Request(_));
        let id = self.scheduler.push(priority, message.body_bytes, is_request)?;
        self.messages.insert(id, (message, done));
        Ok(id)
    }

    pub(crate) fn remove(&mut self, id: MessageId) {
        self.scheduler.remove(id);
        self.messages.remove(&id);
    }

    /// Writes one slice, if any may go.
    pub(crate) fn step(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        traffic: &mut Traffic,
    ) -> Step {
        let Some(top) = self.scheduler.most_urgent() else { return self.idle(None) };
        let outranked = traffic.outranks(now, top.class(), self.tap.path().rtt());
        let stance = match top.class() {
            Class::Foreground => Stance::Firm,
            Class::Idle if outranked => return self.idle(Some(now + PERIOD)),
            Class::Background if outranked => Stance::Yielding,
            Class::Background | Class::Idle => Stance::Modest,
        };

        let mut wrote = None;
        for (id, priority) in self.scheduler.candidates() {
            let Some((message, _)) = self.messages.get_mut(&id) else { continue };
            let is_bulk = message.body_bytes >= BULK_BYTES;
            let borrowing = priority.class() == Class::Foreground && !is_bulk;
            self.tap.waiting.register(cx.waker());
            let gate = self.tap.path().poll_gate(now, stance, borrowing);
            let limit = match gate {
                Gate::Open { bytes } => bytes,
                Gate::Shut { until, stamp } => {
                    stamp.inspect(|stamp| stamp.send(&self.quic));
                    return Step::Wait(Some(until));
                }
            };
            if message.streams.is_none() {
                let Poll::Ready((send, recv)) = poll_open(&mut self.opening, &self.quic, cx) else {
                    continue;
                };
                message.streams = Some((Outbound::new(send), Some(recv)));
            }
            if let Poll::Ready(bytes) = message.poll_write(cx, priority, limit) {
                wrote = Some((id, priority, bytes, is_bulk, message.take_sent()));
                break;
            }
        }
        let Some((id, priority, bytes, is_bulk, sent)) = wrote else { return self.idle(None) };

        let stamp = self.tap.path().handle_written(now, bytes);
        stamp.inspect(|stamp| stamp.send(&self.quic));
        self.scheduler.handle_written(priority, bytes);
        if is_bulk {
            traffic.note(now, priority.class());
        }
        if let Some(sent) = sent {
            self.scheduler.handle_sent(id);
            // If the exchange has been dropped meanwhile, its streams are too.
            self.messages.remove(&id).map(|(_, done)| done.send(sent));
        }
        Step::Wrote
    }

    fn idle(&self, until: Option<Instant>) -> Step {
        self.tap.path().handle_idle();
        Step::Wait(until)
    }
}

/// Stays pending on a closed connection, whose lane is about to be removed.
fn poll_open(
    opening: &mut Option<BoxFuture<'static, Result<(SendStream, RecvStream), ConnectionError>>>,
    quic: &quinn::Connection,
    cx: &mut Context<'_>,
) -> Poll<(SendStream, RecvStream)> {
    let future = opening.get_or_insert_with(|| {
        let quic = quic.clone();
        async move { quic.open_bi().await }.boxed()
    });
    let opened = ready!(future.poll_unpin(cx));
    *opening = None;
    opened.map_or(Poll::Pending, Poll::Ready)
}
