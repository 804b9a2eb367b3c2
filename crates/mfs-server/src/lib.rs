//! Serves an ordinary directory to MFS clients.
//!
//! ```no_run
//! # async fn example() -> Result<(), mfs_server::Error> {
//! use mfs_server::{Access, Invitation, Options, Server};
//!
//! let server = Server::open(Options::new("/srv/work", "/var/lib/mfs")).await?;
//! println!("{}", Access::open("/var/lib/mfs")?.invite(&Invitation::new("laptop"))?);
//! server.run(std::future::pending()).await
//! # }
//! ```
//!
//! From the network down:
//!
//! - `net` runs a task for each session and request. Whatever waits or moves file data is there.
//! - `engine` is the one thread that decides. It keeps the disk and the database in step.
//! - `tree` holds the rules of the name space. It plans changes to the disk and makes none.
//! - `db` has all the SQL, and `disk` all access to the served directory.

mod access;
mod db;
mod disk;
mod engine;
mod error;
mod metrics;
mod net;
mod records;
mod server;
mod snapshots;
mod sparse;
mod staging;
mod state;
mod tokens;
mod tree;
mod usage;

pub use access::{Access, Invitation, Member, Standing};
pub use error::Error;
pub use server::{Options, Server};
pub use state::{default_state_directory, state_directory_for};
