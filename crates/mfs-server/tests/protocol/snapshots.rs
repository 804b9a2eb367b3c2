//! Snapshots, and the patches that build on them.

use std::ops::Range;

use mfs_proto::delta::Offer;
use mfs_proto::limits::MAX_SNAPSHOTS;
use mfs_proto::{
    ContentHash, Data, Failure, Fetched, Part, Patch, Receipt, Request, Response, SnapshotId,
    Version,
};

use crate::rig::{Laptop, Rig};

const ID: SnapshotId = SnapshotId(7);
const KEPT: Response = Response::Fetched(Fetched::Kept);

async fn take(laptop: &Laptop, id: SnapshotId) -> Response {
    laptop.call(&Request::Snapshot(laptop.get("doc").seen(), id)).await
}

async fn read(laptop: &Laptop, offset: u64, length: u32) -> Response {
    laptop.call(&Request::FetchSnapshot { snapshot: ID, offset, length }).await
}

async fn offer(laptop: &Laptop, version: Version, patch: &Patch) -> Response {
    let (after, base, kept) = (laptop.announced, Version::NONE, vec![]);
    let offer = Offer { after, version, base, source: None, kept, ends: None, recipe: None };
    laptop.call(&Request::OfferPatch(offer, patch.clone())).await
}

fn patch(unchanged: &[Range<u64>]) -> Patch {
    Patch { snapshot: ID, unchanged: unchanged.into() }
}

#[tokio::test]
async fn a_snapshot_is_its_clients_alone_and_outlasts_edits_and_crashes() {
    let mut rig = Rig::with(&[("doc", "abcdef")]);
    let (mut amber, basil) = (rig.laptop("amber").await, rig.laptop("basil").await);
    assert_eq!([take(&amber, ID).await, take(&amber, ID).await], [KEPT, KEPT]);
    rig.write("doc", "edited in place");
    assert!(matches!(take(&amber, SnapshotId(8)).await, Response::Fetched(Fetched::Changed(..))));
    assert!(matches!(read(&basil, 1, 3).await, Response::Failed(_)));
    assert_eq!(basil.call(&Request::DiscardSnapshot(ID)).await, Response::Done);
    assert_eq!(basil.call(&Request::Snapshots).await, Response::Snapshots(vec![]));
    rig.crash();
    rig.start();
    amber.connect(&rig).await.unwrap();
    assert_eq!(amber.call(&Request::Snapshots).await, Response::Snapshots(vec![ID]));
    assert_eq!(read(&amber, 1, 3).await, Response::Fetched(Fetched::Bytes("bcd".into())));
    for (offset, length) in [(4, 3), (6, 1), (u64::MAX, 1), (0, u32::MAX)] {
        assert!(matches!(read(&amber, offset, length).await, Response::Failed(_)), "{offset}");
    }
    assert_eq!(amber.call(&Request::DiscardSnapshot(ID)).await, Response::Done);
    assert!(matches!(read(&amber, 1, 3).await, Response::Failed(_)));
}

#[tokio::test]
async fn a_client_gets_only_so_many_and_a_read_only_one_none() {
    let rig = Rig::with(&[("doc", "abcdef")]);
    let amber = rig.laptop("amber").await;
    for number in 0..MAX_SNAPSHOTS as u64 {
        assert_eq!(take(&amber, SnapshotId(number)).await, KEPT);
    }
    assert!(matches!(take(&amber, SnapshotId(u64::MAX)).await, Response::Failed(_)));

    let mut guest = Laptop::new(rig.invite(&["guest", "--read-only"]));
    guest.connect(&rig).await.unwrap();
    let request = Request::Snapshot(amber.get("doc").seen(), ID);
    assert_eq!(guest.call(&request).await, Response::Failed(Failure::ReadOnly));
}

#[tokio::test]
async fn a_patch_must_fit_its_snapshot_and_match_its_hash() {
    let rig = Rig::with(&[("doc", "abcdef")]);
    let mut amber = rig.laptop("amber").await;
    take(&amber, ID).await;
    let version = amber.promise("doc", 7);
    amber.announce().await;
    let backwards = Range { start: 5, end: 4 };
    for bad in [[0..2, 3..7], [3..6, 0..2], [0..3, 2..6], [0..2, 4..4], [0..2, backwards]] {
        assert!(matches!(offer(&amber, version, &patch(&bad)).await, Response::Failed(_)));
    }

    let (good, changes) = (patch(&[0..2, 3..6]), ContentHash::of(b"\0\0X\0\0\0Y"));
    let parts = |hash| {
        let part = |(offset, text): (u64, &'static str)| Part {
            version,
            offset,
            data: Data::Bytes(text.into()),
            hash: Some(hash),
        };
        [(2, "X"), (6, "Y")].map(part).into()
    };
    for wrong in [changes, patch(&[0..2, 3..5]).hash(changes)] {
        offer(&amber, version, &good).await;
        assert!(matches!(amber.store(parts(wrong)).await[0], Receipt::Failed(Failure::Invalid(_))));
    }
    assert_eq!(rig.files(), "doc=abcdef");
    offer(&amber, version, &good).await;
    assert_eq!(amber.store(parts(good.hash(changes))).await[0], Receipt::Settled);
    assert_eq!(rig.files(), "doc=abXdefY");
}
