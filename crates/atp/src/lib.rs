//! Prioritised, paced messages and RPC over QUIC, for links that are slow, changing or shared.
//!
//! ATP keeps a link full of bulk data and still answers an urgent call in about one round trip.
//! Stream priorities alone cannot do that, because an ordinary congestion controller fills the
//! bottleneck's buffer and the urgent packet waits there. ATP keeps that queue a few milliseconds
//! long and holds the backlog on the sender, where it can be reordered, raised and cancelled.
//!
//! ```
//! use atp::{Config, Endpoint, Identity, Priority};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (config, key) = (Config::new(b"greeter/1"), Identity::generate()?);
//! let server = Endpoint::server("127.0.0.1:0".parse()?, &key, config.clone())?;
//! let address = server.local_addr();
//! tokio::spawn(async move {
//!     while let Some(connection) = server.accept().await {
//!         // A real server checks `connection.peer()` here.
//!         tokio::spawn(async move {
//!             while let Ok(request) = connection.accept().await {
//!                 let greeting = [b"hello, ", &request.body()[..]].concat();
//!                 request.reply(greeting.into());
//!             }
//!         });
//!     }
//! });
//!
//! let client = Endpoint::client(&Identity::generate()?, config)?;
//! let connection = client.connect(address, key.fingerprint()).await?;
//! let reply = connection.call(Priority::foreground(0), "world".into()).await?;
//! assert_eq!(reply.body, "hello, world");
//! # Ok(())
//! # }
//! ```
//!
//! # What it promises
//!
//! - **Messages** have any size, and arrive whole or not at all. Either side may
//!   [`call`](Connection::call) or [`send`](Connection::send).
//! - **Order.** They leave by [`Priority`], oldest first within one, and a more urgent message
//!   interrupts a large one. A [`Handle`] raises or cancels a message in flight, its reply too.
//! - **Timeouts** measure [silence](Call::timeout): a slow transfer goes on, a dead one fails.
//! - **Memory** is [bounded](Connection::set_max_message_bytes), and no priority can use up the
//!   streams or buffers that another needs.
//! - **Peers** are known by the [`Fingerprint`] of their key, over TLS 1.3 in both directions.
//!
//! # Keeping the link full
//!
//! ATP can send only what it has been given. Keep about three round trips of data queued, going
//! by [`Connection::link`]. Queueing more delays no higher priority, but it does delay later
//! messages of the same one: so cut a large transfer into pieces and let transfers take turns.
//!
//! `cargo run --example overtake` shows urgent calls passing a backlog. `docs/atp.md` in the
//! repository describes the wire format, the scheduler and the congestion controller.

mod call;
mod config;
mod connection;
mod controller;
mod drain;
mod endpoint;
mod error;
mod estimator;
mod identity;
mod inbox;
mod lane;
mod outgoing;
mod pacer;
mod path;
mod priority;
mod pump;
mod request;
mod scheduler;
mod session;
mod shares;
#[cfg(test)]
mod sim;
mod tap;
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
