//! The half of a volume that talks to the server.
//!
//! [`session`] keeps a connection, and runs callbacks and writeback over it. [`Lister`] and
//! [`Fetcher`] get what programs are waiting for, and what [`Prefetcher`] and [`PinKeeper`] want
//! ahead of them. All call through the [`Link`], which outlives connections.

mod announcer;
mod callbacks;
mod codec;
mod dialer;
mod fetcher;
mod flight;
pub mod groups;
mod job;
mod link;
mod lister;
mod pin_keeper;
mod prefetcher;
mod refresh;
pub mod session;
mod snapshots;
pub mod tokens;
mod traffic;
mod uploader;
mod urgency;

use std::sync::Arc;

pub use dialer::Dialer;
pub use fetcher::Fetcher;
pub use link::{Link, Reach, SILENCE_LIMIT};
pub use lister::Lister;
pub use pin_keeper::PinKeeper;
pub use prefetcher::Prefetcher;
pub use snapshots::Snapshotter;
pub use traffic::{Calls, Traffic, milliseconds};
pub use urgency::Urgency;

use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::State;

/// What it takes to fetch ahead of need.
#[derive(Clone, Debug)]
pub struct Remote {
    pub cache: Arc<Cache>,
    pub link: Arc<Link>,
    pub fetcher: Arc<Fetcher>,
    pub lister: Arc<Lister>,
}

/// Waits for something that callbacks bring about, for as long as the server is there to send them.
pub async fn wait_for_server(
    cache: &Cache,
    link: &Link,
    mut condition: impl FnMut(&mut State) -> bool,
) -> Result<()> {
    if cache.with(&mut condition) {
        return Ok(());
    }
    tokio::select! {
        biased;
        () = cache.wait_until(condition) => Ok(()),
        () = link.silent_for(SILENCE_LIMIT) => Err(Error::Silent),
        refusal = link.refusal() => Err(refusal),
    }
}
