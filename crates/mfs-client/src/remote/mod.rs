//! The half of a volume that talks to the server.
//!
//! [`session`] keeps a connection, and runs callbacks and writeback over it. [`Fetcher`] gets what
//! programs are waiting for. Both call through the [`Link`], which outlives connections.

mod announcer;
mod dialer;
mod fetcher;
mod link;
pub mod session;
mod uploader;

pub use dialer::Dialer;
pub use fetcher::Fetcher;
pub use link::{Link, Reach};
