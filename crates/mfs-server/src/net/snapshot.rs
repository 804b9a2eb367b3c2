//! Takes, reads, lists and discards a client's snapshots.

use std::os::unix::fs::FileExt;

use mfs_proto::{ClientId, Failure, Fetched, Seen, SnapshotId};

use super::fetch::{Origin, consult, end_of};
use super::{Shared, blocking_io};
use crate::sparse;

/// A version that is still arriving is waited for.
pub(super) async fn take(
    shared: &Shared,
    client: ClientId,
    seen: Seen,
    id: SnapshotId,
) -> Result<Fetched, Failure> {
    let snapshots = shared.snapshots.clone();
    let take = move |origin| match origin {
        Origin::Whole(reader) => Ok(snapshots.take(client, id, &reader)?.map(|()| Fetched::Kept)),
        Origin::Arriving { .. } => Ok(None),
    };
    consult(shared, client, seen, true, take).await
}

pub(super) async fn fetch(
    shared: &Shared,
    client: ClientId,
    id: SnapshotId,
    offset: u64,
    length: u32,
) -> Result<Fetched, Failure> {
    let end = end_of(offset, length)?;
    let (snapshots, _turn) = (shared.snapshots.clone(), shared.reads.acquire().await);
    blocking_io(move || {
        let file = snapshots.file(client, id)?;
        if sparse::next_data(&file, offset, file.metadata()?.len())? >= end {
            return Ok(Fetched::Hole(end));
        }
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, offset).map(|()| Fetched::Bytes(bytes.into()))
    })
    .await
}

pub(super) async fn list(shared: &Shared, client: ClientId) -> Result<Vec<SnapshotId>, Failure> {
    let snapshots = shared.snapshots.clone();
    blocking_io(move || snapshots.list(client)).await
}

pub(super) async fn discard(
    shared: &Shared,
    client: ClientId,
    id: SnapshotId,
) -> Result<(), Failure> {
    let snapshots = shared.snapshots.clone();
    blocking_io(move || snapshots.discard(client, id)).await
}
