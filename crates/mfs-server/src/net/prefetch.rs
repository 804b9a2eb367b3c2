//! Answers for what no program is waiting for yet, in bulk and without disturbing other clients.

use std::sync::Arc;

use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_RANGE_BYTES};
use mfs_proto::{ClientId, Failure, FileId, Listing, Piece, Prefetched};

use super::{Shared, blocking, fetch};
use crate::engine::read::{self, Source};
use crate::error::invalid;

/// Files that one request has open at a time. It leaves most turns at the disk to fetches.
const OPENED_TOGETHER: usize = 8;

pub(super) async fn pieces(
    shared: &Shared,
    client: ClientId,
    pieces: Vec<Piece>,
) -> Result<Vec<Prefetched>, Failure> {
    check_count(&pieces)?;
    let lengths = pieces.iter().map(|piece| piece.range.end.saturating_sub(piece.range.start));
    if lengths.fold(0, u64::saturating_add) > MAX_RANGE_BYTES.into() {
        return Err(invalid("the ranges are too long"));
    }
    let mut answers = Vec::new();
    for some in pieces.chunks(OPENED_TOGETHER).map(Vec::from) {
        let turns = Arc::clone(&shared.reads).acquire_many_owned(some.len() as u32).await;
        let find = shared.engine.run_for(client, move |engine| {
            let find = |Piece { file, range }| {
                let users = read::other_users(engine, client, file.id)?;
                Ok((users, (read::source(engine, client, file)?, range)))
            };
            some.into_iter().map(find).collect()
        });
        let (users, sources): (Vec<_>, Vec<_>) = find.await?;
        let fetched = blocking(move || {
            let _turns = turns;
            Vec::from_iter(sources.into_iter().map(|(source, range)| match source {
                Source::Open(reader) => fetch::read_range(&reader, range).ok().flatten(),
                Source::Answer(answer) => answer.ok(),
                Source::Pending { .. } | Source::Unsteady => None,
            }))
        });
        answers.extend(fetched.await?.into_iter().zip(users).map(|(fetched, users)| {
            let other_user = users.into_iter().rfind(|user| shared.peer(*user).is_some());
            Prefetched { fetched, other_user }
        }));
    }
    Ok(answers)
}

pub(super) async fn note_uses(
    shared: &Shared,
    client: ClientId,
    files: Vec<FileId>,
) -> Result<(), Failure> {
    check_count(&files)?;
    let job = shared.engine.run_for(client, move |engine| {
        files.into_iter().try_for_each(|id| read::demand(engine, client, id).map(drop))
    });
    job.await
}

pub(super) async fn listings(
    shared: &Shared,
    client: ClientId,
    directories: Vec<FileId>,
) -> Result<Vec<Option<Listing>>, Failure> {
    check_count(&directories)?;
    shared.engine.run_for(client, move |engine| read::list_many(engine, client, &directories)).await
}

fn check_count<T>(items: &[T]) -> Result<(), Failure> {
    (items.len() <= MAX_BATCH_ITEMS).then_some(()).ok_or_else(|| invalid("it is too long a batch"))
}
