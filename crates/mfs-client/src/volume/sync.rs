//! Waiting until the server has everything.

use std::time::Duration;

use mfs_proto::{FileId, Request, Response, priority};

use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::remote::{Link, Reach};
use crate::state::{State, saves, sharing};

const OUTCOME_SILENCE: Duration = Duration::from_secs(2);

/// Saves the files that are open, and waits until the server has taken or refused all that has been
/// done so far. Fails once the server has been silent for `patience`.
pub async fn sync(cache: &Cache, link: &Link, patience: Duration) -> Result<()> {
    cache.run(saves::cut_all).await?;
    cache.with(|state| state.uploads.retry_failures());
    cache.checkpoint().await?;
    delivered(cache, link, true, patience).await?;
    if matches!(link.reach(), Reach::Connected) {
        // The work is safe either way, so silence here is no failure.
        tokio::select! {
            () = hear_outcome(cache, link) => {}
            () = link.silent_for(OUTCOME_SILENCE) => {}
        }
    }
    Ok(())
}

/// A receipt can overtake the callback that says what became of the version, such as a conflict.
/// The server is also left with no needless snapshot, should an unmount follow.
async fn hear_outcome(cache: &Cache, link: &Link) {
    if let Ok(Response::Moment(moment)) = link.call(priority::VALIDATE, &Request::Moment).await {
        let is_tidy = |state: &State| state.snapshots.unneeded().next().is_none();
        cache.wait_until(|state| state.feed.has_reached(moment.due) && is_tidy(state)).await;
    }
}

/// As [`sync`], for what has been saved already.
pub async fn delivered(
    cache: &Cache,
    link: &Link,
    with_data: bool,
    patience: Duration,
) -> Result<()> {
    let last = cache.with(|state| state.log.last());
    let is_done = |state: &mut State| {
        state.log.is_retired(last) && !(with_data && state.uploads.is_sending_through(last))
    };
    await_delivery(cache, link, is_done, patience).await
}

/// The same for the log and for one file's data, which goes ahead of the rest. It fails if the
/// server refuses that.
pub async fn deliver_file(
    cache: &Cache,
    link: &Link,
    id: FileId,
    patience: Duration,
) -> Result<()> {
    let logged = cache.with(|state| sharing::expedite(state, id));
    cache.note_progress();
    await_delivery(cache, link, |state| saves::is_delivered(state, id, logged), patience).await?;
    let failure = cache.with(|state| {
        state.uploads.failures().find(|(file, _)| *file == id).map(|(_, failure)| failure.clone())
    });
    failure.map_or(Ok(()), Err)
}

async fn await_delivery(
    cache: &Cache,
    link: &Link,
    is_done: impl FnMut(&mut State) -> bool,
    patience: Duration,
) -> Result<()> {
    tokio::select! {
        biased;
        refusal = link.refusal() => Err(refusal),
        () = cache.wait_until(is_done) => Ok(()),
        failure = link.announcement_failure() => Err(Error::Server(failure)),
        () = link.still_silent_after(patience, patience) => Err(Error::Silent),
    }
}
