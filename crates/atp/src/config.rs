//! What an application may choose.

use std::time::Duration;

/// An endpoint's settings. None of them describes the link: ATP measures that.
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    pub(crate) protocol: Vec<u8>,
    pub(crate) max_message_bytes: usize,
    pub(crate) max_queued_bytes: usize,
    pub(crate) keep_alive: Duration,
    pub(crate) idle_timeout: Duration,
}

impl Config {
    /// Settings for an application whose protocol has this name (TLS's ALPN, 1 to 255 bytes).
    /// Both sides must give the same name.
    pub fn new(protocol: &[u8]) -> Self {
        Self {
            protocol: protocol.to_vec(),
            max_message_bytes: 16 << 20,
            max_queued_bytes: 1 << 30,
            // Under the 30 s after which many NATs forget a UDP flow.
            keep_alive: Duration::from_secs(20),
            idle_timeout: Duration::from_secs(60),
        }
    }

    /// The largest request or reply that a new connection receives; 16 MiB by default. See
    /// [`Connection::set_max_message_bytes`](crate::Connection::set_max_message_bytes).
    pub fn max_message_bytes(self, max_message_bytes: usize) -> Self {
        Self { max_message_bytes, ..self }
    }

    /// How much may wait to be sent on one connection; 1 GiB by default. One priority gets at most
    /// half, or a single message of any size. Past that a call fails with
    /// [`Error::QueueFull`](crate::Error::QueueFull), and a reply is dropped.
    pub fn max_queued_bytes(self, max_queued_bytes: usize) -> Self {
        Self { max_queued_bytes, ..self }
    }

    /// After how much silence the peer is asked for a sign of life: 20 s by default, and at most a
    /// third of the idle timeout.
    pub fn keep_alive(self, keep_alive: Duration) -> Self {
        Self { keep_alive, ..self }
    }

    /// After how much silence a connection or a handshake fails; 60 s by default. The shorter of
    /// the two sides' settings applies.
    pub fn idle_timeout(self, idle_timeout: Duration) -> Self {
        Self { idle_timeout, ..self }
    }
}
