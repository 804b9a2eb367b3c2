//! The client's dealings in tokens: asking for one, answering a recall, and making good the locks
//! that are held without one.

use std::time::Duration;

use atp::Connection;
use mfs_proto::{Claim, FileId, Lock, Locks, Request, Response, Verdict, encode, priority};
use tokio::time::timeout;

use super::Link;
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::locks::Horizon;
use crate::state::{State, saves, sharing};

/// A grant that a recall has overtaken is right behind it, unless it has been lost.
const GRANT_DELAY: Duration = Duration::from_secs(1);

/// While programs hold locks the server is checked on this often, so that they are reclaimed soon
/// after it has restarted.
const WATCH_PERIOD: Duration = Duration::from_secs(3);

/// Asks for a token. If it is granted, runs `then` before any recall can come between. Otherwise
/// returns what stands in the way.
pub async fn ask<T>(
    cache: &Cache,
    link: &Link,
    (file, lock, claim): (FileId, Lock, Claim),
    then: impl FnOnce(&mut State) -> T,
) -> Result<Result<T, Lock>> {
    let asking = Asking::start(cache, file);
    let request = Request::Token { file, lock, claim };
    let Response::Verdict(verdict) = link.call(priority::VALIDATE, &request).await? else {
        return Err(Error::unexpected_reply());
    };
    Ok(cache.with(|state| match verdict {
        Verdict::Granted { token, number, moment } => {
            if state.locks.session == asking.session {
                let now = Horizon { journal: moment.due, log: state.log.last() };
                state.locks.file(file).accept(&token, number, now);
            }
            Ok(then(state))
        }
        Verdict::Busy(obstacle) => {
            state.locks.file(file).is_contended = true;
            Err(obstacle)
        }
    }))
}

/// Returns what the client keeps, once the server has all that was written under the rest.
pub(super) async fn recall(cache: &Cache, id: FileId, wanted: Lock, number: u64) -> Result<Locks> {
    let expects = |state: &mut State| state.locks.find(id).is_some_and(|it| it.expects(number));
    _ = timeout(GRANT_DELAY, cache.wait_until(|state| !expects(state))).await;
    let (kept, logged) = cache
        .run(|state| {
            if wanted == Lock::PEN && state.locks.file(id).take_written() {
                saves::publish(state, id)?;
            }
            let kept = state.locks.file(id).recall(&wanted, number);
            if kept.obstacle_to(&wanted).is_none() {
                saves::publish_amended(state)?;
            }
            Ok((kept, sharing::expedite(state, id)))
        })
        .await?;
    cache.note_progress();
    cache.wait_until(|state| saves::is_delivered(state, id, logged)).await;
    Ok(kept)
}

/// Runs for a session. Asks for the locks that were held before it, and later for any that were
/// taken while the server was silent.
pub(super) async fn keep_backed(cache: &Cache, link: &Link, connection: &Connection) -> Result<()> {
    let logged = cache.with(|state| state.log.last());
    back(cache, link).await?;
    cache.wait_until(|state| state.log.is_retired(logged)).await;
    link.call_on(connection, priority::VALIDATE, encode(&Request::Reclaimed)).await?;
    loop {
        cache.wait_until(|state| state.locks.has_locks()).await;
        tokio::time::sleep(WATCH_PERIOD).await;
        link.note_interest();
        back(cache, link).await?;
    }
}

async fn back(cache: &Cache, link: &Link) -> Result<()> {
    while let unbacked @ [_, ..] = &cache.with(|state| state.locks.unbacked())[..] {
        for request @ (file, ..) in unbacked {
            match ask(cache, link, request.clone(), |_| ()).await {
                Ok(Ok(())) | Err(Error::Silent) => {}
                Ok(Err(_)) | Err(Error::Server(_)) => {
                    tracing::warn!(%file, "a lock has been lost to another client");
                    cache.with(|state| state.locks.file(*file).lose());
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(())
}

/// Counts a request for as long as it is unanswered and wanted.
struct Asking<'a> {
    cache: &'a Cache,
    file: FileId,
    session: u64,
}

impl<'a> Asking<'a> {
    fn start(cache: &'a Cache, file: FileId) -> Self {
        let session = cache.with(|state| {
            state.locks.file(file).requests += 1;
            state.locks.session
        });
        Self { cache, file, session }
    }
}

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.cache.with(|state| state.locks.file(self.file).requests -= 1);
        self.cache.note_progress();
    }
}
