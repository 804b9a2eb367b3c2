//! What stops an import, a preparation or a replay.

use std::io;
use std::path::{Path, PathBuf};

use crate::format::VERSION;

/// Why a trace could not be read, prepared or started. A call that fails during a replay is not
/// one of these: it is counted in the [`Report`](crate::Report).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or directory could not be used.
    #[error("cannot {action} {path:?}: {cause}")]
    Io {
        /// What was tried.
        action: &'static str,
        /// On what.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A line of the input makes no sense.
    #[error("line {line}: {cause}")]
    Line {
        /// Counted from 1.
        line: u64,
        /// What is wrong with it.
        cause: String,
    },
    /// The input as a whole is of no use.
    #[error("{0}")]
    Input(String),
    /// The trace comes from a later release.
    #[error("this trace has format version {0}, newer than this program's {VERSION}: upgrade it")]
    NewerVersion(u64),
    /// The input broke off, or is damaged.
    #[error("cannot read the input: {0}")]
    Read(io::Error),
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// For `map_err`.
    pub(crate) fn at(line: u64) -> impl Fn(String) -> Self {
        move |cause| Self::Line { line, cause }
    }

    /// For `map_err`.
    pub(crate) fn io(action: &'static str, path: impl AsRef<Path>) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.as_ref().to_owned(), cause }
    }
}
