//! What a trace is made of: the tree that exists beforehand, and the calls.

use serde::{Deserialize, Serialize};

use crate::path::TracePath;

/// No offset or size is larger, so their sums fit the system's signed ones.
pub(crate) const MAX_OFFSET: u64 = 1 << 61;

/// Numbers a process of the trace.
pub(crate) type ProcessId = u32;

/// Numbers an open file within its process.
pub(crate) type Handle = u64;

/// Something that exists before the first call. A directory comes before what it holds.
#[derive(Clone, Debug)]
pub(crate) enum Entry {
    Directory { path: TracePath },
    File { path: TracePath, size: u64 },
}

impl Entry {
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Directory { .. } => 0,
            Self::File { size, .. } => *size,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Call {
    /// When it began in the recording.
    #[serde(default)]
    pub at_us: u64,
    /// How long it took there, which is not think time.
    #[serde(default)]
    pub took_us: u64,
    pub process: ProcessId,
    pub op: Op,
}

/// Each is expected to succeed. `Missing` succeeds by finding nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Op {
    Open { handle: Handle, path: TracePath, mode: Mode },
    Close { handle: Handle },
    Read { handle: Handle, offset: u64, length: u64 },
    Write { handle: Handle, offset: u64, length: u64 },
    Truncate { handle: Handle, size: u64 },
    Sync { handle: Handle },
    Fstat { handle: Handle },
    Touch { handle: Handle },
    Lock { handle: Handle, offset: u64, length: u64, exclusive: bool },
    Unlock { handle: Handle, offset: u64, length: u64 },
    Stat { path: TracePath },
    Missing { path: TracePath },
    List { path: TracePath },
    Mkdir { path: TracePath },
    Rmdir { path: TracePath },
    Remove { path: TracePath },
    Rename { from: TracePath, to: TracePath },
    Statfs {},
}

/// All but `Read` are for reading and writing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    Read,
    Write,
    /// The file must be new.
    Create,
    /// The file is emptied, or created.
    Replace,
}

impl Op {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Open { .. } => "open",
            Self::Close { .. } => "close",
            Self::Read { .. } => "read",
            Self::Write { .. } => "write",
            Self::Truncate { .. } => "truncate",
            Self::Sync { .. } => "sync",
            Self::Fstat { .. } => "fstat",
            Self::Touch { .. } => "touch",
            Self::Lock { .. } => "lock",
            Self::Unlock { .. } => "unlock",
            Self::Stat { .. } => "stat",
            Self::Missing { .. } => "missing",
            Self::List { .. } => "list",
            Self::Mkdir { .. } => "mkdir",
            Self::Rmdir { .. } => "rmdir",
            Self::Remove { .. } => "remove",
            Self::Rename { .. } => "rename",
            Self::Statfs {} => "statfs",
        }
    }

    pub(crate) fn handle(&self) -> Option<Handle> {
        match *self {
            Self::Open { handle, .. }
            | Self::Close { handle }
            | Self::Read { handle, .. }
            | Self::Write { handle, .. }
            | Self::Truncate { handle, .. }
            | Self::Sync { handle }
            | Self::Fstat { handle }
            | Self::Touch { handle }
            | Self::Lock { handle, .. }
            | Self::Unlock { handle, .. } => Some(handle),
            _ => None,
        }
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &TracePath> {
        let paths = match self {
            Self::Open { path, .. }
            | Self::Stat { path }
            | Self::Missing { path }
            | Self::List { path }
            | Self::Mkdir { path }
            | Self::Rmdir { path }
            | Self::Remove { path } => [Some(path), None],
            Self::Rename { from, to } => [Some(from), Some(to)],
            _ => [None, None],
        };
        paths.into_iter().flatten()
    }

    /// Whether it changes what its paths name, or the file behind its handle.
    pub(crate) fn changes(&self) -> bool {
        matches!(
            self,
            Self::Open { mode: Mode::Create | Mode::Replace, .. }
                | Self::Write { .. }
                | Self::Truncate { .. }
                | Self::Mkdir { .. }
                | Self::Rmdir { .. }
                | Self::Remove { .. }
                | Self::Rename { .. }
        )
    }
}
