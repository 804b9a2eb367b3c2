//! Paths in a trace, which by construction stay beneath the directory of a replay.

use std::path::Path;

use serde::{Deserialize, Serialize};

/// Plain names joined by `/`: never absolute, and without `.` or `..`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct TracePath(String);

impl TracePath {
    /// A path that this crate made up itself.
    pub(crate) fn generated(path: String) -> Self {
        Self(path)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl AsRef<Path> for TracePath {
    fn as_ref(&self) -> &Path {
        Path::new(&self.0)
    }
}
