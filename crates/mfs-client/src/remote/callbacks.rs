//! Answers what the server asks of a client.

use std::sync::Arc;

use atp::Connection;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use mfs_proto::{Callback, Changes, decode, encode};
use tokio::time::Instant;

use super::{codec, tokens};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::{Lane, conflicts, feed, sharing};

/// Some answers wait for changes that come in later callbacks, so all run side by side.
pub(super) async fn serve(cache: &Cache, connection: &Connection) -> Result<()> {
    let mut answers = FuturesUnordered::new();
    loop {
        tokio::select! {
            call = connection.accept() => {
                answers.push(answer(cache, call.map_err(|_| Error::Silent)?));
            }
            Some(answered) = answers.next() => answered?,
        }
    }
}

pub(super) async fn apply(cache: &Cache, changes: Changes) -> Result<()> {
    tracing::debug!(?changes, "callback");
    if changes.moment.applied > cache.durable().last_sequence {
        return Err(Error::BadReply("it has applied what was never sent".into()));
    }
    let changes = Arc::new(changes);
    let stale = cache.run(|state| feed::foresee(state, &changes)).await?;
    let _transition = cache.invalidations().forewarn(stale).await;
    cache.run(|state| feed::apply(state, &changes)).await?;
    cache.run(conflicts::mark_copies).await?;
    cache.note_progress();
    Ok(())
}

async fn answer(cache: &Cache, call: atp::Request) -> Result<()> {
    let request = decode(&codec::decompress(call.body().clone()).await?)?;
    tokio::select! {
        biased;
        reply = respond(cache, request) => call.reply(reply?),
        () = call.cancelled() => {}
    }
    Ok(())
}

async fn respond(cache: &Cache, request: Callback) -> Result<Bytes> {
    match request {
        Callback::Changes(changes) => apply(cache, changes).await?,
        Callback::Pull(version) => {
            cache.with(|state| {
                let is_news = state.uploads.lane(version).is_some_and(|lane| lane != Lane::Pulled);
                state.haste.pulls += u64::from(is_news);
                state.uploads.raise(version, Lane::Pulled);
            });
            cache.note_progress();
        }
        Callback::PullLog => {
            let logged = cache.with(|state| sharing::pull_log(state, Instant::now()));
            cache.note_progress();
            cache.wait_until(|state| state.log.is_retired(logged)).await;
        }
        Callback::Recall { file, wanted, number } => {
            return Ok(encode(&tokens::recall(cache, file, wanted, number).await?));
        }
    }
    Ok(Bytes::new())
}
