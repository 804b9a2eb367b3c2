//! Reads a range for a client, pulling what other clients have yet to send.

use std::time::Duration;

use futures::future::join_all;
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{ClientId, Failure, Fetched, FileId, Moment, Place, Response, Seen};
use tokio::time::{Instant, sleep};

use super::{Shared, blocking};
use crate::engine::read::{self, Source};
use crate::error::{failure, invalid};
use crate::records::Owed;
use crate::tree::feed;

/// How long a waiting fetch goes without reconsidering, at the most and at the least.
const PATIENCE: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(2);

/// How long to follow a name from one file to the next.
const CHASE_TIME: Duration = Duration::from_secs(10);

/// A version that is edited under a read has changed by the next attempt.
const MAX_READ_ATTEMPTS: usize = 8;

pub(super) async fn fetch(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
    offset: u64,
    length: u32,
) -> Result<Fetched, Failure> {
    if length > MAX_RANGE_BYTES {
        return Err(invalid("the range is too long"));
    }
    let began = Instant::now();
    demand(shared, client, seen.id).await?;
    let (mut journal, mut staged) = (shared.engine.journal(), shared.uploads.staging.watch());
    let mut attempts = 0;
    while attempts < MAX_READ_ATTEMPTS {
        journal.mark_unchanged();
        staged.mark_unchanged();
        let turn = shared.reads.acquire().await;
        match shared.engine.run_for(client, move |it| read::source(it, client, seen)).await? {
            Source::Answer(answer) => return answer,
            Source::Open(reader) => match blocking(move || reader.read(offset, length)).await? {
                Ok(Some(bytes)) => return Ok(Fetched::Bytes(bytes.into())),
                Ok(None) => attempts += 1,
                Err(error) => return Err(failure(&error)),
            },
            Source::Unsteady => attempts += 1,
            Source::Pending { writer, size, last_whole } => {
                let is_coming = shared.peer(writer).is_some_and(|it| it.pull(seen.version, began));
                let range = offset.min(size)..offset.saturating_add(length.into()).min(size);
                let owed = Owed { client: writer, version: seen.version };
                // What has come of a version whose rest will not is of no use to anyone.
                if !is_coming {
                    return Ok(Fetched::Stalled(last_whole));
                }
                let staging = shared.uploads.staging.clone();
                if let Some(bytes) = blocking(move || staging.read(owed, range)).await? {
                    return Ok(Fetched::Bytes(bytes.into()));
                }
                drop(turn);
                sleep(PAUSE).await;
                tokio::select! {
                    _ = journal.changed() => {}
                    _ = staged.changed() => {}
                    () = sleep(PATIENCE) => {}
                }
            }
        }
    }
    Err(Failure::Other("the file keeps changing".into()))
}

pub(super) async fn named(
    shared: &Shared,
    client: ClientId,
    at: Place,
) -> Result<Response, Failure> {
    let began = Instant::now();
    while began.elapsed() < CHASE_TIME {
        let at = at.clone();
        let look = shared.engine.run_for(client, move |engine| {
            let tree = &mut engine.volume.tree;
            Ok((tree.occupant(&at)?, feed::moment(tree, client)?))
        });
        let (Some(file), moment) = look.await? else { break };
        if file.content.size > MAX_RANGE_BYTES.into() {
            break;
        }
        match fetch(shared, client, file.seen(), 0, MAX_RANGE_BYTES).await {
            Ok(Fetched::Bytes(bytes)) => return Ok(Response::Named(file.content, bytes, moment)),
            Ok(Fetched::Changed(..)) | Err(Failure::NotFound) => {}
            Ok(Fetched::Stalled(_)) => break,
            Err(failure) => return Err(failure),
        }
    }
    Err(Failure::NotFound)
}

pub(super) async fn validate(
    shared: &Shared,
    client: ClientId,
    id: FileId,
) -> Result<Moment, Failure> {
    demand(shared, client, id).await?;
    let job = shared.engine.run_for(client, move |engine| {
        read::inspect(engine, id)?;
        feed::moment(&mut engine.volume.tree, client)
    });
    job.await
}

/// A private file's other users may have changed it without a word so far.
async fn demand(shared: &Shared, client: ClientId, id: FileId) -> Result<(), Failure> {
    let users = shared.engine.run_for(client, move |it| read::demand(it, client, id)).await?;
    let peers = Vec::from_iter(users.into_iter().filter_map(|user| shared.peer(user)));
    join_all(peers.iter().map(|peer| peer.pull_log())).await;
    Ok(())
}
