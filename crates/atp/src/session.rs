//! What the parts of one connection share, and the task that listens to the peer.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::{RecvStream, VarInt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::inbox::{Inbox, Room};
use crate::lane::Lane;
use crate::outgoing::Outbound;
use crate::path::BULK_BYTES;
use crate::pump::{Outbox, Pump};
use crate::tap::Tap;
use crate::wire::{self, Limit, Record, Signal};
use crate::{Config, Error, Priority, request};

/// Beyond this, memory for a body is claimed as it arrives and not on the peer's word.
const TRUSTED_BODY_BYTES: usize = 4 << 20;

pub(crate) struct Session {
    pub(crate) quic: quinn::Connection,
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) tap: Arc<Tap>,
    pub(crate) outbox: Outbox,
    pub(crate) inbox: Inbox,
    pub(crate) room: Arc<Room>,
    max_message_bytes: watch::Sender<u64>,
}

impl Session {
    pub(crate) fn start(
        quic: quinn::Connection,
        tap: Arc<Tap>,
        pump: &Arc<Pump>,
        config: &Config,
    ) -> Arc<Self> {
        let max_message_bytes = config.max_message_bytes as u64;
        let lane = Lane::new(quic.clone(), Arc::clone(&tap), config.max_queued_bytes as u64);
        let session = Arc::new(Self {
            quic,
            runtime: tokio::runtime::Handle::current(),
            tap,
            outbox: pump.add(lane),
            inbox: Inbox::default(),
            room: Room::new(max_message_bytes),
            max_message_bytes: watch::Sender::new(max_message_bytes),
        });
        session.tap.path().handle_heard(Instant::now());
        // The path's first measure, before any data can queue on it.
        session.ping();
        tokio::spawn(Arc::clone(&session).run(config.keep_alive.min(config.idle_timeout / 3)));
        session
    }

    pub(crate) fn max_message_bytes(&self) -> u64 {
        *self.max_message_bytes.borrow()
    }

    pub(crate) fn set_max_message_bytes(&self, bytes: u64) {
        self.room.resize(bytes);
        self.quic.set_receive_window(receive_window(bytes));
        self.quic.set_max_concurrent_bi_streams(stream_credit(bytes));
        self.max_message_bytes.send_replace(bytes);
    }

    /// quinn would forget why a connection had ended if it were closed again.
    pub(crate) fn close(&self, code: u32, reason: &str) {
        if self.quic.close_reason().is_none() {
            self.quic.close(code.into(), reason.as_bytes());
        }
    }

    pub(crate) async fn closed(&self) -> Error {
        Error::from_connection(self.quic.closed().await)
    }

    pub(crate) fn silence(&self) -> Duration {
        self.tap.path().heard().elapsed()
    }

    /// Completes once the peer has been silent for `limit`, counted from `since` at the earliest.
    pub(crate) async fn silent_for(&self, limit: Duration, since: Instant) {
        // A live peer may have nothing to say, so ask it, often enough to survive some loss.
        let patience = limit / 4;
        loop {
            let silence = self.silence().min(since.elapsed());
            if silence >= limit {
                return;
            } else if silence >= patience {
                self.ping();
                sleep((limit - silence).min(patience)).await;
            } else {
                sleep(patience - silence).await;
            }
        }
    }

    /// Reads a body whose size has passed this side's limit.
    pub(crate) async fn read_body(
        &self,
        stream: &mut RecvStream,
        body_bytes: u64,
        priority: impl Fn() -> Priority,
    ) -> Result<Bytes, Error> {
        let size = usize::try_from(body_bytes).map_err(Error::transport)?;
        let mut body = Vec::with_capacity(size.min(TRUSTED_BODY_BYTES));
        loop {
            let now = Instant::now();
            self.tap.path().handle_heard(now);
            if size >= BULK_BYTES {
                self.outbox.note_download(now, priority());
            }
            if body.len() == size {
                return Ok(body.into());
            }
            // Taking all that has arrived at once keeps the locks above off the per-packet path.
            let mut next = Some(stream.read_chunk(size - body.len(), true).await);
            while let Some(chunk) = next.take() {
                let chunk = chunk.map_err(Error::from_read)?;
                body.extend_from_slice(&chunk.ok_or(Error::Malformed("it ends early"))?.bytes);
                if body.len() < size {
                    next = futures::FutureExt::now_or_never(
                        stream.read_chunk(size - body.len(), true),
                    );
                }
            }
        }
    }

    fn ping(&self) {
        let stamp = self.tap.path().poll_ping(Instant::now());
        stamp.inspect(|stamp| stamp.send(&self.quic));
    }

    async fn run(self: Arc<Self>, keep_alive: Duration) {
        let Err(error) = tokio::select! {
            biased;
            ended = self.answer_signals() => ended,
            ended = self.read_limits() => ended,
            ended = self.write_limits() => ended,
            ended = self.serve_requests() => ended,
            never = self.keep_alive(keep_alive) => Ok(never),
        };
        tracing::debug!(peer = %self.quic.remote_address(), %error, "connection ended");
        self.close(0, &error.to_string());
        self.outbox.close();
    }

    /// One task serves them all, so that requests which arrive in order are accepted in order.
    async fn serve_requests(&self) -> Result<Infallible, Error> {
        let mut exchanges = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(()) = exchanges.next() => {}
                opened = self.quic.accept_bi() => {
                    let (send, recv) = opened.map_err(Error::from_connection)?;
                    exchanges.push(request::serve(self, Outbound::new(send), recv));
                }
            }
        }
    }

    async fn answer_signals(&self) -> Result<Infallible, Error> {
        loop {
            let datagram = self.quic.read_datagram().await.map_err(Error::from_connection)?;
            // Signals that a later version may add are ignored.
            let Some(signal) = Signal::parse(&datagram) else { continue };
            let answer = self.tap.path().handle_signal(Instant::now(), signal);
            match answer {
                Some(report) => report.send(&self.quic),
                None => self.tap.waiting.wake(),
            }
        }
    }

    async fn read_limits(&self) -> Result<Infallible, Error> {
        let mut stream = self.quic.accept_uni().await.map_err(Error::from_connection)?;
        loop {
            self.outbox.set_peer_limit(Limit::read(&mut stream).await?.0);
        }
    }

    async fn write_limits(&self) -> Result<Infallible, Error> {
        let mut stream = Outbound::new(self.quic.open_uni().await.map_err(Error::from_connection)?);
        let mut limits = self.max_message_bytes.subscribe();
        loop {
            let limit = Limit(*limits.borrow_and_update());
            stream.write(&limit).await.map_err(Error::from_write)?;
            limits.changed().await.map_err(|_| Error::ClosedLocally)?;
        }
    }

    async fn keep_alive(&self, interval: Duration) -> Infallible {
        // The server waits a little longer, so that normally only the client asks.
        let grace = if self.quic.side().is_server() { interval / 4 } else { Duration::ZERO };
        let interval = interval.saturating_add(grace).max(Duration::from_millis(1));
        loop {
            let silence = self.silence();
            if silence >= interval {
                self.ping();
            }
            sleep(interval.checked_sub(silence).filter(|left| !left.is_zero()).unwrap_or(interval))
                .await;
        }
    }
}

/// quinn returns stream credit in batches, so it gets a margin over ATP's own count.
pub(crate) fn stream_credit(max_message_bytes: u64) -> VarInt {
    VarInt::from_u64(wire::exchanges(max_message_bytes) * 5 / 4).unwrap_or(VarInt::MAX)
}

/// QUIC's credit for the whole connection: more than a sender that keeps its accounts can use.
pub(crate) fn receive_window(max_message_bytes: u64) -> VarInt {
    VarInt::from_u64(wire::room(max_message_bytes)).unwrap_or(VarInt::MAX)
}
