//! What can go wrong: for the person who runs the server, and within one request.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::PathBuf;

use mfs_proto::{Failure, FileId};

/// Why the server could not start, or a command could not be carried out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The directory to serve cannot be opened.
    #[error("cannot serve {0:?}: {1}")]
    Directory(PathBuf, io::Error),
    /// The state directory cannot be read or written.
    #[error("cannot use the state directory {0:?}: {1}")]
    State(PathBuf, String),
    /// Clients could read the server's key.
    #[error("cannot use the state directory {0:?}: it is inside the served directory")]
    StateInside(PathBuf),
    /// Another server has locked the state directory.
    #[error("cannot use the state directory {0:?}: another server is using it")]
    StateInUse(PathBuf),
    /// The state's format is newer than this program.
    #[error("cannot use the state directory {0:?}: a newer mfs-server wrote it")]
    StateTooNew(PathBuf),
    /// Nothing has been served with this state directory.
    #[error("cannot use the state directory {0:?}: no server has run with it")]
    NoState(PathBuf),
    /// There is no default state directory.
    #[error("cannot choose a state directory: neither XDG_STATE_HOME nor HOME is set")]
    NoHome,
    /// The state describes the second directory, not the first.
    #[error("cannot serve {0:?}: the state directory belongs to {1:?}")]
    OtherDirectory(PathBuf, PathBuf),
    /// An empty directory stands where the served one was.
    #[error("cannot serve {0:?}: it is empty, and not the directory that was served before")]
    EmptyMountPoint(PathBuf),
    /// The UDP socket cannot be opened.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    /// The name is not fit for a client.
    #[error("cannot invite {0:?}: that is not a valid name")]
    BadName(String),
    /// The address is not `HOST:PORT`.
    #[error("cannot put {0:?} in a ticket: it is not HOST:PORT")]
    BadAddress(String),
    /// An enrolled client has the name.
    #[error("cannot invite {0:?}: a client has that name already")]
    NameTaken(String),
    /// No client or ticket has the name.
    #[error("cannot revoke {0:?}: no client or ticket has that name")]
    UnknownName(String),
    /// What a client sent through ssh makes no sense.
    #[error("cannot understand the client: {0}")]
    BadSummons(String),
    /// The server that a client asked for through ssh did not start.
    #[error("cannot start a server: {0}")]
    NotStarted(String),
    /// A command's result could not be written.
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
    /// The server cannot go on.
    #[error("the server stopped: {0}")]
    Stopped(String),
}

impl Error {
    /// What to try next.
    pub fn hint(&self) -> &'static str {
        match self {
            Self::Directory(..) => "give the path of a directory that this user can read",
            Self::State(..) => "check its permissions and free space, or pass another with --state",
            Self::StateInside(_) => "pass --state with a directory outside the served one",
            Self::StateInUse(_) => "stop that server, or give this one its own --state",
            Self::StateTooNew(_) => "upgrade mfs-server; the state has not been touched",
            Self::NoState(_) => "run `mfs-server serve DIR` first, and pass the same --state here",
            Self::NoHome => "pass --state DIR",
            Self::OtherDirectory(..) => "give each served directory its own --state",
            Self::EmptyMountPoint(_) => "mount its disk, or start afresh with a new --state",
            Self::Listen(_, cause) if cause.kind() == ErrorKind::AddrInUse => {
                "stop what is using the port, or choose another address"
            }
            Self::Listen(..) => "give an address of this machine and a port above 1023",
            Self::BadName(_) => "use up to 64 bytes of letters, digits, `-`, `_` and `.`",
            Self::BadAddress(_) => "write it like files.example.org:7440 or [2001:db8::1]:7440",
            Self::NameTaken(_) => "choose another name, or run `mfs-server revoke NAME` first",
            Self::UnknownName(_) => "`mfs-server clients` lists the names",
            Self::BadSummons(_) => "this command is for `mfs mount`; run one version on both sides",
            Self::NotStarted(_) => "try `mfs-server serve DIR` on that machine",
            Self::Output(_) => "send the output somewhere else, and run the command again",
            Self::Stopped(_) => "start it again; clients keep whatever it has not acknowledged",
        }
    }
}

/// Why the engine abandoned a job. What the job had not committed is rolled back.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}")]
    Database(#[from] sqlx::Error),
    #[error("the database holds a {0}")]
    Record(#[from] mfs_proto::DecodeError),
    #[error("the database contradicts itself about file {0}")]
    Inconsistent(FileId),
    #[error("{0}")]
    Disk(#[from] io::Error),
}

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        const SQLITE_FULL: &str = "13";
        match fault {
            Fault::Database(sqlx::Error::Database(error))
                if error.code().as_deref() == Some(SQLITE_FULL) =>
            {
                Self::NoSpace
            }
            Fault::Disk(error) => failure(&error),
            other => Self::Other(other.to_string()),
        }
    }
}

/// A disk's error as a client hears of it.
pub(crate) fn failure(error: &io::Error) -> Failure {
    match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Failure::PermissionDenied,
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Failure::NoSpace,
        _ => Failure::Other(error.to_string()),
    }
}

pub(crate) fn invalid(why: &str) -> Failure {
    Failure::Invalid(why.into())
}
