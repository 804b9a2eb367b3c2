//! What a person can choose when mounting.

use bytesize::ByteSize;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::fuse::Flags;
use crate::state::prefetch;
use crate::state::sharing::Policy;

#[derive(Clone, Copy, Debug, Serialize, Deserialize, clap::Args)]
#[cfg_attr(test, derive(Default))]
pub struct Options {
    /// The most that the cache keeps, apart from files that are unsent or being written
    #[arg(long = "cache-size", value_name = "SIZE", default_value = "4GiB", value_parser = bytes)]
    pub cache_limit_bytes: u64,
    /// What to fetch before it is asked for
    #[arg(long, value_enum, default_value_t)]
    pub prefetch: prefetch::Policy,
    /// What to do when the server cannot vouch for a file
    #[arg(long, value_enum, default_value_t)]
    pub consistency: Consistency,
    /// Where a file must be durable before fsync returns
    #[arg(long, value_enum, default_value_t)]
    pub fsync: Fsync,
    /// When updates go to the server; the others are for comparison
    #[arg(long, value_enum, default_value_t)]
    pub writeback: Writeback,
    /// Whether what you wait for goes before writeback; off is for comparison
    #[arg(long, value_enum, default_value_t)]
    pub priorities: Switch,
    #[command(flatten)]
    pub flags: Flags,
    #[command(flatten)]
    pub policy: Policy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
pub enum Consistency {
    /// Trust callbacks, and go on from the cache when the server is silent
    #[default]
    Available,
    /// Ask the server at every open and create, and fail if it does not answer
    Strict,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
pub enum Fsync {
    /// On this machine
    #[default]
    Local,
    /// On the server too
    Server,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
pub enum Writeback {
    /// Updates return at once and are sent at once
    #[default]
    Async,
    /// Each update waits for the server
    Sync,
    /// Updates wait a second, then go as a batch
    Logged,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
pub enum Switch {
    #[default]
    On,
    Off,
}

fn bytes(text: &str) -> Result<u64, String> {
    text.parse().map(|size: ByteSize| size.as_u64())
}
