//! MFS from end to end: real processes, real QUIC, real mounts.
//!
//! Run these with `cargo test --workspace`, which also builds `mfs-server`.

#![allow(unreachable_pub, clippy::unwrap_used, clippy::panic, reason = "these are tests")]

mod access;
mod accidents;
mod attached;
mod cache;
mod commands;
mod conflicts;
mod consistency;
mod conventions;
mod crashes;
mod deltas;
mod direct_edits;
mod disks;
mod formats;
mod groups;
mod large_files;
mod locks;
mod outages;
mod patches;
mod pins;
mod posix;
mod prefetch;
mod programs;
mod rig;
mod sharing;
mod ssh;
mod traces;
mod writeback;
