//! What a trace is made of: the tree that exists beforehand, and the calls.

use serde::{Deserialize, Serialize};

use crate::path::TracePath;

/// Something that exists before the first call. A directory comes before what it holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Entry {
    Directory { path: TracePath },
    File { path: TracePath, size: u64 },
}
