//! Everything that can go wrong.

use quinn::{ConnectionError, ReadError, ReadExactError, TransportErrorCode, WriteError};

use crate::{tls, wire};

/// Why an endpoint, a connection or a message failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The UDP socket could not be opened.
    #[error("cannot open a UDP socket: {0}")]
    Bind(std::io::Error),
    /// A private key could not be made or read.
    #[error("unusable private key: {0}")]
    BadKey(String),
    /// The server's key is not the one that was asked for.
    #[error("the server's key is not the expected one")]
    WrongKey,
    /// The peer's [`Config`](crate::Config) names another protocol.
    #[error("the peer speaks another protocol, or another version of it")]
    WrongProtocol,
    /// Nothing was heard from the peer for too long.
    #[error("the peer is silent")]
    TimedOut,
    /// The message was cancelled through its [`Handle`](crate::Handle).
    #[error("cancelled")]
    Cancelled,
    /// The peer's application closed the connection.
    #[error("closed by the peer (code {code}): {reason:?}")]
    Closed {
        /// The code given to [`Connection::close`](crate::Connection::close), or 0 if the peer
        /// dropped the connection or shut down.
        code: u32,
        /// The peer's own words: escape them before they reach a terminal.
        reason: String,
    },
    /// This side closed the connection or shut the endpoint down.
    #[error("the connection was closed on this side")]
    ClosedLocally,
    /// A request or its reply is over its receiver's limit.
    #[error("a message of {bytes} bytes is over its receiver's limit of {limit}")]
    TooLarge {
        /// The message's size.
        bytes: u64,
        /// The most that its receiver takes.
        limit: u64,
    },
    /// The peer dropped the [`Request`](crate::Request) without replying.
    #[error("the peer dropped the request without replying")]
    Unanswered,
    /// Too much is queued at this priority: wait for earlier messages to finish.
    #[error("too much is queued at this priority; wait for earlier messages to finish")]
    QueueFull,
    /// The peer broke ATP's rules.
    #[error("the peer sent a malformed message: {0}")]
    Malformed(&'static str),
    /// QUIC failed for another reason.
    #[error("the connection failed: {0}")]
    Transport(String),
}

// These are not `From` impls, which would make quinn's version part of the public interface.
impl Error {
    pub(crate) fn from_connection(error: ConnectionError) -> Self {
        match error {
            ConnectionError::TimedOut => Self::TimedOut,
            ConnectionError::LocallyClosed => Self::ClosedLocally,
            ConnectionError::ApplicationClosed(close) => Self::Closed {
                code: u32::try_from(close.error_code.into_inner()).unwrap_or(u32::MAX),
                reason: String::from_utf8_lossy(&close.reason).into_owned(),
            },
            ConnectionError::TransportError(error)
                if error.code == TransportErrorCode::crypto(tls::WRONG_KEY_ALERT.into()) =>
            {
                Self::WrongKey
            }
            ConnectionError::ConnectionClosed(close)
                if close.error_code
                    == TransportErrorCode::crypto(tls::WRONG_PROTOCOL_ALERT.into()) =>
            {
                Self::WrongProtocol
            }
            other => Self::transport(other),
        }
    }

    pub(crate) fn from_read(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(error) => Self::from_connection(error),
            ReadError::Reset(wire::ABANDONED) => Self::Unanswered,
            other => Self::transport(other),
        }
    }

    pub(crate) fn from_read_exact(error: ReadExactError) -> Self {
        match error {
            ReadExactError::FinishedEarly(_) => Self::Malformed("it ends early"),
            ReadExactError::ReadError(error) => Self::from_read(error),
        }
    }

    pub(crate) fn from_write(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(error) => Self::from_connection(error),
            other => Self::transport(other),
        }
    }

    pub(crate) fn transport(cause: impl std::fmt::Display) -> Self {
        Self::Transport(cause.to_string())
    }
}
