//! From a state directory, and perhaps a ticket, to a running volume.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use atp::Fingerprint;
use mfs_proto::{FileId, Ticket};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::options::{Switch, Writeback};
use super::{Options, Volume};
use crate::cache::{Cache, upkeep};
use crate::disk::StateDirectory;
use crate::error::Error;
use crate::remote::{
    Dialer, Fetcher, Link, Lister, PinKeeper, Prefetcher, Remote, Snapshotter, session,
};

/// A first mount has nothing to show without its server, and waits this long for it.
const FIRST_CONTACT_TIME: Duration = Duration::from_secs(8);

/// A later one works from its cache, and waits only to be able to report a refusal.
const LATER_CONTACT_TIME: Duration = Duration::from_secs(2);

/// A huge root goes on loading after the mount has returned.
const ROOT_LISTING_TIME: Duration = Duration::from_millis(500);

/// How long `--writeback logged` holds updates, as in the MFS paper.
const LOGGED_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("this is the first mount with this state directory, and no ticket was given")]
    NoTicket,
    #[error("the state in {0:?} belongs to another served directory, or a server with another key")]
    OtherServer(PathBuf),
    #[error("cannot reach the server at {}: {cause}", .address.escape_debug())]
    Unreachable { address: String, cause: String },
    #[error(transparent)]
    Network(#[from] atp::Error),
    #[error(transparent)]
    Other(#[from] Error),
}

#[derive(Debug)]
#[cfg_attr(test, derive(Default))]
pub struct Launch<'a> {
    pub ticket: Option<Ticket>,
    /// Where the server is now, if not where it was.
    pub address: Option<String>,
    pub options: Options,
    /// The mount's root, if this volume is attached to it.
    pub root: Option<&'a Volume>,
}

pub async fn start(
    directory: &StateDirectory,
    Launch { ticket, address, options, root }: Launch<'_>,
) -> Result<Arc<Volume>, StartError> {
    let cache = Cache::open(directory, options.cache_limit_bytes).await?;
    let profile = cache.with(|state| state.profile().clone());
    let known_key = profile.is_enrolled().then(|| Fingerprint::from_bytes(profile.server_key));
    let (address, key, secret) = match (ticket, known_key) {
        (Some(ticket), Some(key)) if ticket.server_key != key => {
            Err(StartError::OtherServer(directory.path().into()))?
        }
        (Some(ticket), _) => (ticket.address, ticket.server_key, Some(ticket.secret)),
        (None, Some(key)) => (address.unwrap_or(profile.address), key, None),
        (None, None) => Err(StartError::NoTicket)?,
    };
    // A mount does not wait for the servers that were attached to it before.
    let is_awaited = root.is_none() || secret.is_some();
    let neighbour = root.map(|root| &*root.dialer);
    let dialer = Arc::new(Dialer::new(&directory.identity()?, address, key, secret, neighbour)?);
    let link = Arc::new(Link::new(options.priorities == Switch::On));
    cache.with(|it| (it.haste.policy, it.prefetch.policy) = (options.policy, options.prefetch));
    let fetcher = Fetcher::new(cache.clone(), link.clone());
    let lister = Lister::new(cache.clone(), link.clone());

    let delay = if options.writeback == Writeback::Logged { LOGGED_DELAY } else { Duration::ZERO };
    let mut background = JoinSet::new();
    background.spawn(upkeep::run(cache.clone()));
    background.spawn(session::keep_connected(cache.clone(), link.clone(), dialer.clone(), delay));
    let remote = Remote {
        cache: cache.clone(),
        link: link.clone(),
        fetcher: fetcher.clone(),
        lister: lister.clone(),
    };
    background.spawn(Prefetcher(remote.clone()).run());
    background.spawn(PinKeeper(remote.clone()).run());
    let (snapshotter, fetching_the_rest) = Snapshotter::new(remote);
    background.spawn(fetching_the_rest);

    let patience = match known_key {
        None => FIRST_CONTACT_TIME,
        Some(_) if is_awaited => LATER_CONTACT_TIME,
        Some(_) => Duration::ZERO,
    };
    match timeout(patience, link.connection()).await {
        Ok(connection) if is_awaited => _ = connection?,
        _ if known_key.is_some() => {}
        _ => {
            let cause = link.trouble().unwrap_or_else(|| "no answer".into());
            return Err(StartError::Unreachable { address: dialer.address.clone(), cause });
        }
    }
    let volume = Arc::new(Volume {
        fetcher,
        lister,
        snapshotter,
        cache,
        link,
        dialer,
        options,
        space_asked: Mutex::new(None),
        background: Mutex::new(background),
    });
    if known_key.is_none() {
        // Without this listing nothing could be saved, should the link drop before the first look.
        _ = timeout(ROOT_LISTING_TIME, volume.read_directory(FileId::ROOT, 0)).await;
    }
    volume.cache.checkpoint().await?;
    Ok(volume)
}
