//! Reads a range for a client, pulling what other clients have yet to send.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use mfs_proto::delta::{Grain, MAX_RECIPE_BYTES};
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{ClientId, Failure, Fetched, FileId, Moment, Place, Response, Seen};
use tokio::time::{Instant, sleep};

use super::{Shared, blocking_io};
use crate::disk::Reader;
use crate::engine::read::{self, Source};
use crate::error::invalid;
use crate::records::Owed;
use crate::staging::Staging;
use crate::tree::feed;

/// How long a waiting fetch goes without reconsidering, at the most and at the least.
const PATIENCE: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(2);

/// How long to follow a name from one file to the next.
const CHASE_TIME: Duration = Duration::from_secs(10);

/// A version that is edited under a read has changed by the next attempt.
const MAX_READ_ATTEMPTS: usize = 8;

/// An upload that has sent this much is no small delta, and a reader had better follow it than wait.
const MAX_AWAITED_BYTES: u64 = 256 << 10;

/// Where a version's bytes are.
pub(super) enum Origin {
    Whole(Arc<Reader>),
    Arriving { staging: Staging, owed: Owed, size: u64 },
}

pub(super) async fn fetch(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
    offset: u64,
    length: u32,
) -> Result<Fetched, Failure> {
    let end = end_of(offset, length)?;
    let read = move |origin: Origin| match origin {
        Origin::Whole(reader) => read_range(&reader, offset..end),
        Origin::Arriving { staging, owed, size } => {
            let bytes = staging.read(owed, offset.min(size)..end.min(size));
            Ok(bytes.map(|bytes| Fetched::Bytes(bytes.into())))
        }
    };
    consult(shared, client, seen, true, read).await
}

/// Where a fetch ends, unless it is too long for one.
pub(super) fn end_of(offset: u64, length: u32) -> Result<u64, Failure> {
    if length > MAX_RANGE_BYTES {
        return Err(invalid("the range is too long"));
    }
    Ok(offset.saturating_add(length.into()))
}

/// `None` if the file has changed since it was opened.
pub(super) fn read_range(reader: &Reader, range: Range<u64>) -> io::Result<Option<Fetched>> {
    Ok(match reader.end_of_hole(range.start)? {
        Some(hole) if !range.is_empty() && range.end <= hole => Some(Fetched::Hole(hole)),
        _ => {
            let bytes = reader.read(range.start, range.end.saturating_sub(range.start) as u32)?;
            bytes.map(|bytes| Fetched::Bytes(bytes.into()))
        }
    })
}

pub(super) async fn describe(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
    Range { start, end }: Range<u64>,
    grain: Grain,
) -> Result<Fetched, Failure> {
    if end.saturating_sub(start) > MAX_RECIPE_BYTES {
        return Err(invalid("the range is too long"));
    }
    let cut = move |origin: Origin| {
        let chunks = match origin {
            Origin::Whole(reader) => {
                let range = start..end.min(reader.size());
                reader.if_unchanged(grain.chunks(range, |range| reader.read_range(range)))?
            }
            Origin::Arriving { staging, owed, size } => {
                let (readable, sent_bytes) = staging.progress(owed, start);
                let read = |range| staging.read(owed, range).ok_or(ErrorKind::NotFound.into());
                let is_time = readable >= end.min(size) || sent_bytes > MAX_AWAITED_BYTES;
                is_time.then(|| grain.chunks(start..end.min(readable), read).ok()).flatten()
            }
        };
        Ok(chunks.map(Fetched::Chunks))
    };
    consult(shared, client, seen, false, cut).await
}

pub(super) async fn hash(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
) -> Result<Fetched, Failure> {
    let hash = |origin| match origin {
        Origin::Whole(reader) => Ok(reader.hash()?.map(Fetched::Hash)),
        Origin::Arriving { .. } => Ok(None),
    };
    consult(shared, client, seen, false, hash).await
}

/// Runs `look` until it finds its answer, or the version turns out not to be had. Asking for chunks or
/// a hash is no use of the file, since a prefetch does that too.
pub(super) async fn consult(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
    is_use: bool,
    look: impl Fn(Origin) -> io::Result<Option<Fetched>> + Clone + Send + 'static,
) -> Result<Fetched, Failure> {
    let (mut journal, mut staged) = (shared.engine.journal(), shared.uploads.staging.watch());
    let (began, mut attempts, mut has_pulled) = (Instant::now(), 0, false);
    while attempts < MAX_READ_ATTEMPTS {
        journal.mark_unchanged();
        staged.mark_unchanged();
        let turn = Arc::clone(&shared.reads).acquire_owned().await;
        let find = shared.engine.run_for(client, move |engine| {
            let users = if is_use { read::demand(engine, client, seen.id)? } else { Vec::new() };
            Ok((users, read::source(engine, client, seen)?))
        });
        let (users, source) = find.await?;
        if !users.is_empty() && !std::mem::replace(&mut has_pulled, true) {
            drop(turn);
            pull_logs(shared, users).await;
            continue;
        }
        let origin = match source {
            Source::Answer(answer) => return answer,
            Source::Open(reader) => Origin::Whole(reader),
            Source::Unsteady => {
                attempts += 1;
                continue;
            }
            Source::Pending { writer, size, last_whole } => {
                // What has come of a version whose rest will not is of no use to anyone.
                if !shared.peer(writer).is_some_and(|peer| peer.pull(seen.version, began)) {
                    return Ok(Fetched::Stalled(last_whole));
                }
                let owed = Owed { client: writer, version: seen.version };
                Origin::Arriving { staging: shared.uploads.staging.clone(), owed, size }
            }
        };
        let is_arriving = matches!(origin, Origin::Arriving { .. });
        let look = look.clone();
        let found = blocking_io(move || {
            let _turn = turn;
            look(origin)
        });
        match found.await? {
            Some(fetched) => return Ok(fetched),
            None if is_arriving => {
                sleep(PAUSE).await;
                tokio::select! {
                    _ = journal.changed() => {}
                    _ = staged.changed() => {}
                    () = sleep(PATIENCE) => {}
                }
            }
            None => attempts += 1,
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
            Ok(_) => break,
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
    let users = shared.engine.run_for(client, move |it| read::demand(it, client, id)).await?;
    pull_logs(shared, users).await;
    let job = shared.engine.run_for(client, move |engine| {
        read::inspect(engine, id)?;
        feed::moment(&mut engine.volume.tree, client)
    });
    job.await
}

/// A private file's other users may have changed it without a word so far.
async fn pull_logs(shared: &Shared, users: Vec<ClientId>) {
    let peers = Vec::from_iter(users.into_iter().filter_map(|user| shared.peer(user)));
    join_all(peers.iter().map(|peer| peer.pull_log())).await;
}
