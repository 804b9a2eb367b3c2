//! `mfs`: the cache manager, and the commands that talk to it.
//!
//! From the outside in: [`cli`] starts a [`daemon`], whose [`fuse`] adapter calls a [`volume`]. That
//! runs the rules in [`state`] through the [`cache`], which keeps them on [`disk`], and turns to
//! [`remote`] for whatever only the server has.

#![allow(unreachable_pub, reason = "a binary exports nothing")]

mod cache;
mod cli;
mod daemon;
mod disk;
mod error;
mod fuse;
#[cfg(test)]
mod model;
mod remote;
mod state;
mod volume;

fn main() -> std::process::ExitCode {
    cli::main()
}
