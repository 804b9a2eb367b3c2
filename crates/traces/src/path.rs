//! Paths in a trace, which by construction stay beneath the directory of a replay.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// Linux's limits on a name and on a path.
pub(crate) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_PATH_BYTES: usize = 4095;

/// Plain names joined by `/`: never absolute, and without `.` or `..`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct TracePath(String);

impl TracePath {
    /// A path that this crate made up itself.
    pub(crate) fn generated(path: String) -> Self {
        Self(path)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The directories above this, outermost first.
    pub(crate) fn ancestors(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.rmatch_indices('/').rev().map(|(end, _)| &self.0[..end])
    }
}

impl TryFrom<String> for TracePath {
    type Error = String;

    fn try_from(path: String) -> Result<Self, String> {
        if path.len() > MAX_PATH_BYTES || path.split('/').any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(format!("{path:?} is too long for Linux"));
        }
        if path.contains('\0') || path.split('/').any(|name| matches!(name, "" | "." | "..")) {
            return Err(format!("{path:?} is not a plain path inside the replay's directory"));
        }
        Ok(Self(path))
    }
}

/// Quoted and escaped, since it comes from a user's file.
impl fmt::Display for TracePath {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:?}", self.0)
    }
}

impl AsRef<Path> for TracePath {
    fn as_ref(&self) -> &Path {
        Path::new(&self.0)
    }
}
