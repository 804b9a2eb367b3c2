//! The library and the command, through their public interfaces.

// A broken step of the rig is a failed test.
#![allow(clippy::unwrap_used)]

mod command;
mod recordings;
mod replay;
mod rig;
mod saving;
mod windows;
