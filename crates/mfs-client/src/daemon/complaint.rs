//! An error for a person: what failed, why, and what to try next.

use std::fmt::{self, Display};

use mfs_proto::Refusal;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::volume::StartError;
use crate::volume::offline::PinError;

const NEW_TICKET: &str = "get a new ticket from `mfs-server invite NAME`, and mount with that";

const MORE_CACHE: &str = "unpin something, or mount with a larger --cache-size";

/// It can cross from a daemon to the command that is waiting for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Complaint {
    message: String,
    hint: Option<String>,
}

impl Complaint {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), hint: None }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn hint(self, hint: impl Display) -> Self {
        Self { hint: Some(hint.to_string()), ..self }
    }
}

impl Display for Complaint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "error: {}", self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "\nhint: {hint}"))
    }
}

pub trait Complain<T> {
    /// Says what was being done, before the error's own words.
    fn or_complain(self, what: impl Display) -> Result<T, Complaint>;
}

impl<T, E: Display> Complain<T> for Result<T, E> {
    fn or_complain(self, what: impl Display) -> Result<T, Complaint> {
        self.map_err(|cause| Complaint::new(format_args!("{what}: {cause}")))
    }
}

impl From<Error> for Complaint {
    fn from(error: Error) -> Self {
        let hint = match &error {
            Error::Refused(Refusal::Protocol(_)) => "run the same version of MFS on both sides",
            Error::Refused(Refusal::StateMismatch) => {
                "copy unsent work out with `mfs rescue`, then mount with a new ticket and a new --state"
            }
            Error::Refused(_) => NEW_TICKET,
            Error::WrongKey => {
                "another server is at that address, or this one has lost its state; ask its owner"
            }
            Error::Silent => "your work is safe on this machine, and goes when the server is back",
            Error::PinsDoNotFit => MORE_CACHE,
            Error::NewerState => "upgrade mfs; the state has not been touched",
            Error::Disk(_) | Error::Database(_) => "check the state directory's disk for space",
            _ => return Self::new(error),
        };
        Self::new(error).hint(hint)
    }
}

impl From<StartError> for Complaint {
    fn from(error: StartError) -> Self {
        let hint = match error {
            StartError::Other(error) => return error.into(),
            StartError::Network(_) => return Self::new(error),
            StartError::NoTicket => {
                "run `mfs mount HOST:DIR MOUNTPOINT`, or give a ticket from `mfs-server invite NAME`"
            }
            StartError::OtherServer(_) => {
                "use another mount point or --state; or, if that state holds no unsent work, delete it"
            }
            StartError::Unreachable { .. } => {
                "check that `mfs-server serve` is running there, and that UDP gets through to its port"
            }
        };
        Self::new(error).hint(hint)
    }
}

impl From<PinError> for Complaint {
    fn from(error: PinError) -> Self {
        let hint = match error {
            PinError::Other(Error::Silent) => {
                return Self::new(Error::Silent).hint("pin it when the server is back");
            }
            PinError::Other(error) => return error.into(),
            PinError::CacheTooSmall { .. } => MORE_CACHE,
            PinError::DiskTooSmall { .. } => "free some space, or pin less",
        };
        Self::new(format_args!("it will not fit: {error}")).hint(hint)
    }
}
