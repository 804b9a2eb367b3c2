//! Prioritised, paced messages and RPC over QUIC.

mod call;
mod config;
mod connection;
mod endpoint;
mod error;
mod identity;
mod inbox;
mod path;
mod priority;
mod pump;
mod request;
mod session;
mod shares;
mod tls;
mod wire;

pub use call::{Call, Delivery, Handle, Reply, Timing};
pub use config::Config;
pub use connection::{Connection, Link};
pub use endpoint::Endpoint;
pub use error::Error;
pub use identity::{Fingerprint, Identity};
pub use priority::Priority;
pub use request::Request;
