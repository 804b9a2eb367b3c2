//! Which version a program gets: what an open waits for, and what it makes do with.

use std::time::Duration;

use mfs_proto::{Content, FileId, Request, Response, Seen, Version, priority};
use rustix::io::Errno;
use tokio::time::{Instant, timeout};

use super::Volume;
use super::options::Consistency;
use crate::error::{Error, Result};
use crate::remote::{Reach, wait_for_server};
use crate::state::fetches::{self, Doubt};
use crate::state::files::{self, Access};
use crate::state::prefetch::hints;
use crate::state::{Node, State, Step, feed};

/// How long an open waits for news, or for a newer version, before it makes do with what is here.
pub(super) const BRIEF_WAIT: Duration = Duration::from_secs(1);

/// The kernel answers ESTALE by looking the path up again, but only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    First,
    Last,
}

pub(super) async fn open(
    volume: &Volume,
    id: FileId,
    access: Access,
    attempt: Attempt,
) -> Result<()> {
    let open = |state: &mut State| files::open(state, id, access);
    if (attempt, access) != (Attempt::Last, Access::Read) {
        let prepared = prepare(volume, id, access, attempt).await;
        if matches!(prepared, Err(Error::Gone)) {
            hear_of_loss(volume, id).await;
        }
        prepared?;
        return volume.run(open).await;
    }
    // Being open keeps it from being forgotten if it is replaced meanwhile.
    volume.run(|state| state.tree.revive(id).and_then(|()| open(state))).await?;
    let mut prepared = prepare(volume, id, access, attempt).await;
    if matches!(prepared, Err(Error::Gone)) {
        prepared = show_successor(volume, id).await;
    }
    if prepared.is_err() {
        volume.release(id, access).await?;
    }
    prepared
}

/// Brings the file, and the kernel's idea of it, up to date.
async fn prepare(volume: &Volume, id: FileId, access: Access, attempt: Attempt) -> Result<()> {
    let name = |state: &mut State| -> Step<_> {
        let node = state.tree.node(id)?;
        Ok(node.place.clone().filter(|_| node.is_named()))
    };
    let looked_up = volume.run(name).await?;
    if access == Access::Read {
        volume.run(|state| hints::note_open(state, id, Instant::now())).await?;
    }
    match volume.options.consistency {
        Consistency::Available => {
            catch_up(volume).await;
            pull_if_prefetched(volume, id).await;
        }
        Consistency::Strict => validate(volume, id).await?,
    }
    if attempt == Attempt::First && volume.run(name).await? != looked_up {
        return Err(Error::Gone);
    }
    if access != Access::Overwrite {
        choose_version(volume, id, access).await?;
    }
    await_kernel(volume).await;
    Ok(())
}

/// The server's word that a file is gone can overtake the callback that says what became of its
/// name, and the kernel's second lookup must not find the same file again.
async fn hear_of_loss(volume: &Volume, id: FileId) {
    if volume.cache.with(|state| state.tree.node(id).is_ok_and(Node::is_named)) {
        try_to_validate(volume, id).await;
    }
    await_kernel(volume).await;
}

/// A file has been replaced before it could be fetched, twice running. Rather than fail, the open
/// counts as having come a moment later, and gives the bytes that have the name by then.
async fn show_successor(volume: &Volume, id: FileId) -> Result<()> {
    let Volume { cache, link, .. } = volume;
    let place = cache.run(|state| Ok(state.tree.node(id)?.place.clone())).await?;
    let place = place.ok_or(Error::Gone)?;
    let (content, bytes, moment) = match link
        .call(priority::FETCH, &Request::FetchNamed(place.clone()))
        .await
    {
        Ok(Response::Named(content, bytes, moment)) => (content, bytes, moment),
        Ok(_) => return Err(Error::unexpected_reply()),
        Err(Error::Gone) => {
            hear_of_loss(volume, id).await;
            return Err(volume.lookup(&place).await?.map_or(Errno::NOENT.into(), |_| Error::Gone));
        }
        Err(error) => return Err(error),
    };
    wait_for_server(cache, link, |state| state.feed.has_reached(moment.due)).await?;
    cache.run(|state| fetches::impersonate(state, id, content, &bytes)).await?;
    await_kernel(volume).await;
    Ok(())
}

async fn await_kernel(volume: &Volume) {
    let kernel = volume.cache.invalidations();
    if !kernel.is_flushed() {
        _ = timeout(BRIEF_WAIT, kernel.flushed()).await;
    }
}

/// Shows `older` in place of a version that cannot be had, or else fails for that `cause`.
pub(super) async fn fall_back(
    volume: &Volume,
    file: Seen,
    older: Option<Content>,
    cause: Error,
) -> Result<()> {
    let older = older.filter(|_| volume.options.consistency == Consistency::Available);
    let stand_in = |state: &mut State| match older {
        _ if !state.tree.shows(file) => Ok(()),
        Some(older) if fetches::may_fall_back(state, file)? => feed::stand_in(state, file, older),
        _ => Err(cause.clone().into()),
    };
    volume.cache.run(stand_in).await
}

/// Waits briefly for changes that are known, or likely, to be on their way.
async fn catch_up(Volume { cache, link, .. }: &Volume) {
    link.note_interest();
    if matches!(link.reach(), Reach::Connecting) {
        tokio::select! {
            _ = link.connection() => {}
            () = link.silent_for(BRIEF_WAIT) => {}
        }
    }
    if !cache.with(|state| state.feed.is_current()) {
        let current = cache.wait_until(|state| state.feed.is_current());
        if timeout(BRIEF_WAIT, current).await.is_err() {
            cache.with(|state| state.feed.stop_expecting());
        }
    }
}

/// A prefetch leaves it to the first open to pull the log of a private file's other user.
async fn pull_if_prefetched(volume: &Volume, id: FileId) {
    if volume.cache.with(|state| hints::needs_pull(&mut state.prefetch, id, Instant::now())) {
        try_to_validate(volume, id).await;
    }
}

async fn try_to_validate(volume: &Volume, id: FileId) {
    tokio::select! {
        _ = Box::pin(validate(volume, id)) => {}
        () = volume.link.silent_for(BRIEF_WAIT) => {}
    }
}

async fn validate(Volume { cache, link, .. }: &Volume, id: FileId) -> Result<()> {
    match link.call(priority::VALIDATE, &Request::Validate(id)).await? {
        Response::Moment(now) => {
            wait_for_server(cache, link, |it| it.feed.has_reached(now.due)).await
        }
        _ => Err(Error::unexpected_reply()),
    }
}

/// Makes sure that the version shown can be read, falling back on the last whole one.
async fn choose_version(volume: &Volume, id: FileId, access: Access) -> Result<()> {
    let Volume { cache, link, fetcher, .. } = volume;
    while let Some(doubt) = volume.run(|state| fetches::doubt(state, id, access)).await? {
        let Doubt { file, missing, fallback, is_confirmed } = doubt;
        let fetched = match link.reach() {
            Reach::Silent | Reach::Refused(_) if fallback.is_some() => Err(Error::Silent),
            _ if is_confirmed => break,
            _ => tokio::select! {
                fetched = fetcher.head(file, missing) => fetched,
                () = link.silent_for(BRIEF_WAIT), if fallback.is_some() => Err(Error::Silent),
            },
        };
        match fetched {
            Ok(()) if cache.with(|state| state.tree.shows(file)) => break,
            Ok(()) => {}
            // Or a journal that a sleeping laptop has just made would keep others from its database.
            Err(Error::NeverArrived(_))
                if (access, file.version) == (Access::Write, Version::NONE) =>
            {
                break;
            }
            Err(cause @ Error::NeverArrived(older)) => {
                fall_back(volume, file, older, cause).await?
            }
            Err(cause @ (Error::Silent | Error::Refused(_) | Error::WrongKey)) => {
                fall_back(volume, file, fallback, cause).await?;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
