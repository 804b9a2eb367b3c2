//! One message on its way into a QUIC stream.

use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use quinn::{RecvStream, WriteError};
use tokio::time::Instant;

use crate::Priority;
use crate::wire::{self, Kind, Record, ReplyHead, RequestHead};

/// A stream that is reset unless it is finished on purpose. quinn's own finishes on drop, and
/// goes on sending what it holds.
#[derive(Debug)]
pub(crate) struct Outbound {
    stream: quinn::SendStream,
    finished: bool,
}

impl Outbound {
    pub(crate) fn new(stream: quinn::SendStream) -> Self {
        Self { stream, finished: false }
    }

    /// Writes a few bytes past the scheduler.
    pub(crate) async fn write(&mut self, record: &impl Record) -> Result<(), WriteError> {
        self.stream.write_chunk(record.encode()).await
    }

    /// Completes when the peer no longer reads.
    pub(crate) async fn stopped(&self) {
        let _ = self.stream.stopped().await;
    }

    pub(crate) fn finish(&mut self) {
        self.finished = self.stream.finish().is_ok();
    }
}

impl Drop for Outbound {
    fn drop(&mut self) {
        if !self.finished {
            // This fails only if the stream is closed already.
            let _ = self.stream.reset(wire::ABANDONED);
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    Request(Kind),
    Reply { served: Duration },
}

/// A message that QUIC has all of, or that the peer has stopped.
pub(crate) struct Sent {
    pub(crate) send: Outbound,
    /// Where a request's reply will come.
    pub(crate) recv: Option<RecvStream>,
    pub(crate) queued: Duration,
    /// The priority that the peer was told.
    pub(crate) announced: Priority,
}

pub(crate) struct Outgoing {
    pub(crate) role: Role,
    pub(crate) body_bytes: usize,
    /// What is left of the head and of the body.
    rest: [Bytes; 2],
    queued_at: Instant,
    /// A request has none until its turn comes.
    pub(crate) streams: Option<(Outbound, Option<RecvStream>)>,
    /// How long it was queued, and its priority, when its head was written.
    started: Option<(Duration, Priority)>,
}

impl Outgoing {
    pub(crate) fn new(role: Role, body: Bytes, stream: Option<Outbound>) -> Self {
        Self {
            role,
            body_bytes: body.len(),
            rest: [Bytes::new(), body],
            queued_at: Instant::now(),
            streams: stream.map(|stream| (stream, None)),
            started: None,
        }
    }

    /// Hands QUIC up to `limit` more bytes, and tells how many it took.
    pub(crate) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        priority: Priority,
        limit: usize,
    ) -> Poll<usize> {
        let Some((send, _)) = &mut self.streams else { return Poll::Pending };
        let [head, body] = &mut self.rest;
        if self.started.is_none() {
            let (body_bytes, queued) = (self.body_bytes as u64, self.queued_at.elapsed());
            *head = match self.role {
                Role::Request(kind) => RequestHead { kind, priority, body_bytes }.encode(),
                Role::Reply { served } => ReplyHead::Answer { body_bytes, served, queued }.encode(),
            };
            self.started = Some((queued, priority));
        }
        // This orders retransmissions. It fails only on a closed stream, as the write then does.
        let _ = send.stream.set_priority(priority.for_stream());

        let mut slice =
            [head.clone(), body.slice(..body.len().min(limit.saturating_sub(head.len())))];
        let Ok(written) = ready!(pin!(send.stream.write_chunks(&mut slice)).poll(cx)) else {
            // The reply or the connection will say why the peer takes no more.
            self.rest = Default::default();
            return Poll::Ready(0);
        };
        let of_head = head.split_to(written.bytes.min(head.len())).len();
        *body = body.slice(written.bytes - of_head..);
        if matches!(self.role, Role::Reply { .. }) && head.is_empty() && body.is_empty() {
            send.finish();
        }
        Poll::Ready(written.bytes)
    }

    /// Gives up the streams once nothing is left to write.
    pub(crate) fn take_sent(&mut self) -> Option<Sent> {
        let (queued, announced) = self.started.filter(|_| self.rest.iter().all(Bytes::is_empty))?;
        let (send, recv) = self.streams.take()?;
        Some(Sent { send, recv, queued, announced })
    }
}
