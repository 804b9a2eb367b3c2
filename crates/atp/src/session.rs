//! What the parts of one connection share, and the task that listens to the peer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::VarInt;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::inbox::{Inbox, Room};
use crate::path::Path;
use crate::pump::{Lane, Pump};
use crate::wire::{self, Outbound, Record, Status};
use crate::{Config, Error, Priority, request};

pub(crate) struct Session {
    pub(crate) quic: quinn::Connection,
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) path: Arc<Path>,
    pub(crate) lane: Lane,
    pub(crate) inbox: Inbox,
    pub(crate) room: Arc<Room>,
    max_message_bytes: AtomicU64,
    status_wanted: Notify,
}

impl Session {
    pub(crate) fn start(
        quic: quinn::Connection,
        path: Arc<Path>,
        pump: &Pump,
        config: &Config,
    ) -> Arc<Self> {
        let max_message_bytes = config.max_message_bytes as u64;
        let session = Arc::new(Self {
            lane: pump.lane(quic.clone()),
            quic,
            runtime: tokio::runtime::Handle::current(),
            path,
            inbox: Inbox::default(),
            room: Room::new(max_message_bytes),
            max_message_bytes: max_message_bytes.into(),
            status_wanted: Notify::new(),
        });
        session.path.hear();
        tokio::spawn(Arc::clone(&session).run(config.keep_alive));
        session
    }

    pub(crate) fn max_message_bytes(&self) -> u64 {
        self.max_message_bytes.load(Relaxed)
    }

    pub(crate) fn set_max_message_bytes(&self, bytes: u64) {
        self.max_message_bytes.store(bytes, Relaxed);
        self.room.resize(bytes);
        self.quic.set_receive_window(receive_window(bytes));
        self.status_wanted.notify_one();
    }

    pub(crate) fn received(&self, _priority: Priority, _bytes: usize) {
        self.path.hear();
    }

    /// Completes once the peer has been silent for `limit`, counted from `since` at the earliest.
    pub(crate) async fn silent_for(&self, limit: Duration, since: Instant) {
        // A live peer may have nothing to say, so ask it, early enough for a retransmission.
        let patience = limit / 3;
        loop {
            let silence = self.path.silence().min(since.elapsed());
            if silence >= limit {
                return;
            } else if silence >= patience {
                self.status_wanted.notify_one();
                sleep((limit - silence).min(patience)).await;
            } else {
                sleep(patience - silence).await;
            }
        }
    }

    async fn run(self: Arc<Self>, keep_alive: Duration) {
        let error = tokio::select! {
            biased;
            error = self.serve_requests() => error,
            Err(error) = self.read_status() => error,
            Err(error) = self.write_status(keep_alive) => error,
        };
        tracing::debug!(peer = %self.quic.remote_address(), %error, "connection ended");
        if self.quic.close_reason().is_none() {
            self.quic.close(VarInt::from_u32(0), error.to_string().as_bytes());
        }
        self.lane.close();
    }

    /// One task serves them all, so that requests which arrive in order are accepted in order.
    async fn serve_requests(&self) -> Error {
        let mut exchanges = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(()) = exchanges.next() => {}
                opened = self.quic.accept_bi() => match opened {
                    Ok((send, recv)) => exchanges.push(request::serve(self, send, recv)),
                    Err(error) => return Error::from_connection(error),
                },
            }
        }
    }

    async fn read_status(&self) -> Result<(), Error> {
        let mut stream = self.quic.accept_uni().await.map_err(Error::from_connection)?;
        loop {
            let status = Status::read(&mut stream).await?;
            self.lane.set_peer_limit(status.max_message_bytes);
            if self.path.silence() > Duration::from_millis(100) {
                self.status_wanted.notify_one();
            }
            self.path.hear();
        }
    }

    async fn write_status(&self, keep_alive: Duration) -> Result<(), Error> {
        let mut stream = Outbound::new(self.quic.open_uni().await.map_err(Error::from_connection)?);
        loop {
            let max_message_bytes = self.max_message_bytes();
            stream.write(&Status { max_message_bytes, send_bytes_per_second: 0 }).await?;
            tokio::select! {
                () = self.status_wanted.notified() => {}
                () = sleep(keep_alive) => {}
            }
        }
    }
}

/// QUIC's credit for the whole connection: more than a sender that keeps its accounts can use.
pub(crate) fn receive_window(max_message_bytes: u64) -> VarInt {
    VarInt::from_u64(wire::room(max_message_bytes)).unwrap_or(VarInt::MAX)
}
