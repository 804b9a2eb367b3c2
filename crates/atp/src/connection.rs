//! A connection as the application holds it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::session::Session;
use crate::wire::Kind;
use crate::{Call, Delivery, Error, Fingerprint, Priority, Request};

/// An authenticated connection, on which either side may call the other.
///
/// Clones share it. It closes, with code 0, when the last clone is gone and no call or accepted
/// request is under way.
#[derive(Clone)]
pub struct Connection(Arc<Owner>);

struct Owner {
    session: Arc<Session>,
    peer: Fingerprint,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.session.close(0, "");
    }
}

/// What ATP has measured of the path to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// The smoothed round-trip time.
    pub rtt: Duration,
    /// The estimated capacity towards the peer: a cautious guess until the link has been used.
    pub send_bytes_per_second: u64,
    /// The same from the peer, as the peer estimates it.
    pub receive_bytes_per_second: u64,
}

impl Connection {
    pub(crate) fn new(session: Arc<Session>, peer: Fingerprint) -> Self {
        Self(Arc::new(Owner { session, peer }))
    }

    pub(crate) fn session(&self) -> &Session {
        &self.0.session
    }

    /// The key that the peer has proved to hold.
    pub fn peer(&self) -> Fingerprint {
        self.0.peer
    }

    /// The peer's address, which changes if it moves to another network.
    pub fn remote_addr(&self) -> SocketAddr {
        let address = self.session().quic.remote_address();
        SocketAddr::new(address.ip().to_canonical(), address.port())
    }

    /// Queues a request at once, from any thread, and gives the future of its reply.
    ///
    /// Messages of one priority leave in the order queued. A lost packet delays only its own
    /// message, so they may arrive in another.
    pub fn call(&self, priority: Priority, body: Bytes) -> Call {
        Call::start(self.clone(), Kind::Call, priority, body)
    }

    /// As [`call`](Self::call), for a message that has no reply.
    pub fn send(&self, priority: Priority, body: Bytes) -> Delivery {
        Delivery(Call::start(self.clone(), Kind::OneWay, priority, body))
    }

    /// The most urgent request that has arrived whole. This is cancel safe, so
    /// `tokio::time::timeout` can bound it.
    pub async fn accept(&self) -> Result<Request, Error> {
        // What a departed peer has delivered still counts, but not once this side has shut it out.
        if self.session().quic.close_reason() == Some(quinn::ConnectionError::LocallyClosed) {
            return Err(Error::ClosedLocally);
        }
        let mut request = tokio::select! {
            biased;
            request = self.session().inbox.pop() => request,
            error = self.closed() => return Err(error),
        };
        request.connection = Some(self.clone());
        Ok(request)
    }

    /// Sets the largest request or reply that this side receives from now on.
    ///
    /// Unanswered requests hold at most 16 times this much memory (at least 256 KiB), and QUIC's
    /// buffers and the open streams each about as much again. So a server can give strangers a
    /// small limit, and raise it for those whom it admits.
    pub fn set_max_message_bytes(&self, bytes: usize) {
        self.session().set_max_message_bytes(bytes as u64);
    }

    /// Closes at once, failing whatever is under way. The peer sees [`Error::Closed`].
    pub fn close(&self, code: u32, reason: &str) {
        self.session().close(code, reason);
    }

    /// Waits for the connection to end, and tells why it did.
    pub async fn closed(&self) -> Error {
        self.session().closed().await
    }

    /// Whether the connection has ended.
    pub fn is_closed(&self) -> bool {
        self.session().quic.close_reason().is_some()
    }

    /// The current estimates of the path.
    pub fn link(&self) -> Link {
        self.session().tap.path().link()
    }

    /// The time since anything was heard from the peer. On an idle connection it rises to
    /// [`Config::keep_alive`](crate::Config::keep_alive).
    pub fn silence(&self) -> Duration {
        self.session().silence()
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("peer", &self.peer())
            .field("remote_addr", &self.remote_addr())
            .finish_non_exhaustive()
    }
}
