//! Opens connections to one server.

use std::time::Duration;

use atp::{Config, Connection, Endpoint, Fingerprint, Identity};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use mfs_proto::limits::MAX_MESSAGE_BYTES;
use mfs_proto::{PROTOCOL_NAME, Secret};
use tokio::time::{sleep, timeout};

use super::Link;
use crate::error::Error;

/// QUIC's own retries back off, so a new attempt each second is what finds a link that is back.
const EAGER_INTERVAL: Duration = Duration::from_secs(1);

/// With nothing to send or fetch, the only hurry is to hear of others' changes.
const IDLE_INTERVAL: Duration = Duration::from_secs(5);

/// Attempts overlap, so that a handshake on a slow link can finish.
const ATTEMPT_TIME: Duration = Duration::from_secs(8);

#[derive(Debug)]
pub struct Dialer {
    endpoint: Endpoint,
    pub address: String,
    pub server_key: Fingerprint,
    pub secret: Option<Secret>,
}

enum Miss {
    WrongKey,
    Other(String),
    Silence,
}

impl Dialer {
    pub fn new(
        identity: &Identity,
        address: String,
        server_key: Fingerprint,
        secret: Option<Secret>,
        neighbour: Option<&Self>,
    ) -> Result<Self, atp::Error> {
        let config = Config::new(PROTOCOL_NAME).max_message_bytes(MAX_MESSAGE_BYTES);
        let endpoint = match neighbour {
            Some(neighbour) => neighbour.endpoint.sibling(identity)?,
            None => Endpoint::client(identity, config)?,
        };
        Ok(Self { endpoint, address, server_key, secret })
    }

    /// Whether some server completes a handshake in this time.
    pub async fn is_answered_within(&self, time: Duration) -> bool {
        matches!(timeout(time, self.attempt()).await, Ok(Ok(_) | Err(Miss::WrongKey)))
    }

    /// Tries until a handshake succeeds.
    pub async fn dial(&self, link: &Link, has_work: impl Fn() -> bool) -> Connection {
        let mut attempts = FuturesUnordered::new();
        loop {
            attempts.push(timeout(ATTEMPT_TIME, self.attempt()));
            let mut pause = std::pin::pin!(async {
                sleep(EAGER_INTERVAL).await;
                if !has_work() {
                    _ = timeout(IDLE_INTERVAL - EAGER_INTERVAL, link.busy()).await;
                }
            });
            loop {
                tokio::select! {
                    () = &mut pause => break,
                    Some(outcome) = attempts.next() => match outcome.unwrap_or(Err(Miss::Silence)) {
                        Ok(connection) => return connection,
                        Err(Miss::WrongKey) => link.set_disconnected(Some(Error::WrongKey)),
                        Err(Miss::Other(cause)) => link.set_trouble(Some(cause)),
                        Err(Miss::Silence) => {}
                    }
                }
            }
        }
    }

    /// Tells the server that we are leaving.
    pub async fn hang_up(&self) {
        self.endpoint.shutdown().await;
    }

    /// Looks the name up afresh, since the laptop may be on another network, and races its addresses.
    async fn attempt(&self) -> Result<Connection, Miss> {
        let addresses = tokio::net::lookup_host(&self.address).await;
        let addresses = addresses.map_err(|error| Miss::Other(error.to_string()))?;
        let mut handshakes: FuturesUnordered<_> =
            addresses.map(|address| self.endpoint.connect(address, self.server_key)).collect();
        let mut miss = Miss::Silence;
        while let Some(outcome) = handshakes.next().await {
            match outcome {
                Ok(connection) => return Ok(connection),
                Err(atp::Error::WrongKey) => return Err(Miss::WrongKey),
                Err(error) => miss = Miss::Other(error.to_string()),
            }
        }
        Err(miss)
    }
}
