//! Why a file operation failed, and the errno that a program gets for it.

use std::io;
use std::sync::Arc;

use mfs_proto::{Content, DecodeError, ExtendedError, Failure, NameError, Refusal};
use rustix::io::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// One failure can reach many waiting calls, so this is `Clone`.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The caller broke one of POSIX's rules, as it could have on a local disk.
    #[error(transparent)]
    Posix(#[from] Errno),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Extended(#[from] ExtendedError),
    #[error("the file is no longer on the server")]
    Gone,
    #[error("the server does not answer")]
    Silent,
    #[error("the file's bytes are still on another client, which is not sending them")]
    /// It holds the last whole version, if there is one.
    NeverArrived(Option<Content>),
    #[error("the file changes on the server faster than it can be fetched")]
    KeepsChanging,
    #[error("the server does not answer, and another client may hold the lock")]
    NoLock,
    #[error("the lock on the file has been lost to another client")]
    LockLost,
    #[error("what is pinned no longer fits in the cache")]
    PinsDoNotFit,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the server's key is not the one in the ticket")]
    WrongKey,
    #[error(transparent)]
    Server(Failure),
    #[error("the server's reply makes no sense: {0}")]
    BadReply(String),
    #[error("the state directory's disk failed: {0}")]
    Disk(Arc<io::Error>),
    #[error("the state directory's database failed: {0}")]
    Database(Arc<sqlx::Error>),
    #[error("the state directory is damaged: {0}")]
    Damaged(String),
    #[error("the state directory was written by a newer version of MFS")]
    NewerState,
}

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Self::Posix(errno) => *errno,
            Self::Name(NameError::TooLong) => Errno::NAMETOOLONG,
            Self::Name(NameError::Invalid) => Errno::INVAL,
            Self::Extended(ExtendedError::Unsupported) => Errno::OPNOTSUPP,
            Self::Extended(ExtendedError::TooLarge) => Errno::NOSPC,
            // On ESTALE the kernel looks the path up again, and finds what has replaced the file.
            Self::Gone => Errno::STALE,
            Self::Silent => Errno::HOSTDOWN,
            Self::NeverArrived(_) => Errno::NODATA,
            Self::KeepsChanging => Errno::BUSY,
            Self::NoLock => Errno::NOLCK,
            Self::Refused(_) | Self::WrongKey => Errno::ACCESS,
            Self::Server(Failure::PermissionDenied) => Errno::ACCESS,
            Self::Server(Failure::ReadOnly) => Errno::ROFS,
            Self::Server(Failure::NoSpace) | Self::PinsDoNotFit => Errno::NOSPC,
            Self::Disk(error) => match Errno::from_io_error(error) {
                Some(full @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => full,
                _ => Errno::IO,
            },
            Self::Database(error) if is_full(error) => Errno::NOSPC,
            Self::Server(_)
            | Self::LockLost
            | Self::BadReply(_)
            | Self::Database(_)
            | Self::Damaged(_)
            | Self::NewerState => Errno::IO,
        }
    }

    /// The server answered one question with the answer to another.
    pub fn unexpected_reply() -> Self {
        Self::BadReply("it does not match the request".into())
    }
}

fn is_full(error: &sqlx::Error) -> bool {
    const SQLITE_FULL: &str = "13";
    error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == SQLITE_FULL)
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::NotFound => Self::Gone,
            failure => Self::Server(failure),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Disk(Arc::new(error))
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

impl From<DecodeError> for Error {
    fn from(error: DecodeError) -> Self {
        Self::BadReply(error.to_string())
    }
}
