//! Large versions on their way up, and readers who wait for them.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use bytes::Bytes;
use mfs_proto::{
    ContentHash, ContentHasher, Data, Failure, Fetched, Kind, Part, Receipt, Request, Response,
    Seen, Version,
};

use crate::rig::{Rig, part};

const RANGE: u64 = 100_000;

fn range(version: Version, index: u8) -> Part {
    let data = Data::Bytes(vec![b'a' + index; RANGE as usize].into());
    Part { version, offset: u64::from(index) * RANGE, data, hash: None }
}

fn hash(version: Version, hash: ContentHash) -> Part {
    Part { version, offset: 0, data: Data::Bytes(Bytes::new()), hash: Some(hash) }
}

fn text() -> String {
    ["a", "b", "c"].map(|letter| letter.repeat(RANGE as usize)).concat()
}

#[tokio::test]
async fn an_upload_goes_on_after_a_crash_with_parts_in_any_order_and_twice() {
    let mut rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    let version = amber.promise("big", 3 * RANGE);
    amber.announce().await;
    let hash = hash(version, ContentHash::of(text().as_bytes()));
    assert_eq!(amber.store(vec![hash]).await, [Receipt::Staged(0)]);
    assert_eq!(amber.store(vec![range(version, 2)]).await, [Receipt::Staged(0)]);
    assert_eq!(amber.store(vec![range(version, 0)]).await, [Receipt::Staged(RANGE)]);
    assert_eq!(rig.files(), "");
    rig.crash();
    rig.start();
    amber.connect(&rig).await.unwrap();
    assert_eq!(amber.store(vec![range(version, 0)]).await, [Receipt::Staged(RANGE)]);
    let last = Request::Store { after: amber.announced, parts: vec![range(version, 1)] };
    for repeat in [(); 3].map(|()| amber.call(&last)) {
        assert_eq!(repeat.await, Response::Stored(vec![Receipt::Settled]));
    }
    assert!(rig.files() == format!("big={}", text()));
    assert_eq!(fs::read_dir(rig.state().join("staging")).unwrap().count(), 0);
}

#[tokio::test]
async fn holes_stay_holes() {
    const HOLE: u64 = 1 << 30;
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    let version = amber.promise("sparse", 2 * HOLE + 3);
    amber.announce().await;
    let mut hasher = ContentHasher::default();
    hasher.update_with_zeros(HOLE);
    hasher.update(b"mid");
    hasher.update_with_zeros(HOLE);
    let parts =
        [(0, Data::Zeros(HOLE)), (HOLE, Data::Bytes("mid".into())), (HOLE + 3, Data::Zeros(HOLE))];
    amber
        .store(parts.map(|(offset, data)| Part { version, offset, data, hash: None }).into())
        .await;
    assert_eq!(amber.store(vec![hash(version, hasher.finish())]).await, [Receipt::Settled]);
    let (file, mut middle) = (fs::File::open(rig.path("sparse")).unwrap(), [1; 5]);
    file.read_exact_at(&mut middle, HOLE - 1).unwrap();
    assert_eq!((&middle, file.metadata().unwrap().len()), (b"\0mid\0", 2 * HOLE + 3));
    assert!(file.metadata().unwrap().blocks() < 1024);
}

#[tokio::test]
async fn bytes_that_do_not_match_their_hash_stay_owed() {
    let rig = Rig::with(&[("doc", "old")]);
    let mut amber = rig.laptop("amber").await;
    let version = amber.write("doc", "new");
    amber.announce().await;
    for bad in [
        Part { hash: Some(ContentHash::of(b"new")), ..part(version, b"bad") },
        part(version, b"long"),
    ] {
        assert!(matches!(amber.store(vec![bad]).await[..], [Receipt::Failed(Failure::Invalid(_))]));
        assert_eq!(rig.files(), "doc=old");
    }
    amber.sync().await;
    assert_eq!(rig.files(), "doc=new");
}

#[tokio::test]
async fn a_reader_pulls_a_pending_version_and_waits_for_it() {
    let rig = Rig::with(&[("doc", "old")]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let old = blue.get("doc").seen();
    let version = amber.write("doc", "new");
    amber.announce().await;
    blue.refresh().await;
    let reads = [(); 8].map(|()| blue.fetch(blue.get("doc").seen()));
    amber.hear(|heard| heard.pulls.contains(&version)).await;
    amber.deliver(version).await;
    for read in reads {
        assert_eq!(read.await, Response::Fetched(Fetched::Bytes("new".into())));
    }
    assert!(amber.heard.borrow().pulls.len() < 8);
    let Response::Fetched(Fetched::Changed(now, _)) = blue.fetch(old).await else { panic!() };
    assert_eq!(now.content.version, version);
}

#[tokio::test]
async fn without_its_writer_a_pending_file_offers_its_last_whole_version() {
    let rig = Rig::with(&[("doc", "old")]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let old = blue.get("doc").content;
    amber.write("draft", "new");
    amber.rename("draft", "doc");
    amber.write("new", "new");
    amber.announce().await;
    amber.disconnect();
    blue.refresh().await;
    let doc = blue.get("doc").seen();
    assert_eq!(blue.fetch(doc).await, Response::Fetched(Fetched::Stalled(Some(old))));
    assert_eq!(blue.read(Seen { version: old.version, ..doc }).await, "old");
    assert_eq!(blue.fetch(blue.get("new").seen()).await, Response::Fetched(Fetched::Stalled(None)));
}

#[tokio::test]
async fn a_writer_that_answers_and_sends_nothing_is_given_up_on() {
    let rig = Rig::with(&[]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    amber.write("doc", "never");
    amber.announce().await;
    blue.refresh().await;
    assert_eq!(blue.fetch(blue.get("doc").seen()).await, Response::Fetched(Fetched::Stalled(None)));
    assert!(amber.heard.borrow().pulls.len() > 3, "it was taken for asleep");
}

#[tokio::test]
async fn a_sleeping_writer_is_given_up_on_and_holds_no_other_writer_up() {
    let rig = Rig::with(&[]);
    // A runtime that nobody drives is a laptop with its lid shut.
    let (lid, _amber) = std::thread::scope(|scope| {
        let doze = || {
            let lid = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let mut amber = lid.block_on(rig.laptop("amber"));
            amber.write("doc", "asleep");
            lid.block_on(amber.announce());
            (lid, amber)
        };
        scope.spawn(doze).join().unwrap()
    });
    let mut blue = rig.laptop("blue").await;
    assert_eq!(blue.fetch(blue.get("doc").seen()).await, Response::Fetched(Fetched::Stalled(None)));
    blue.write("other", "awake");
    blue.sync().await;
    assert_eq!(rig.files(), "other=awake");
    lid.shutdown_background();
}

#[tokio::test]
async fn a_reader_of_an_unsaved_file_waits_briefly_for_its_first_version() {
    let rig = Rig::with(&[]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    amber.create("doc", Kind::File);
    amber.announce().await;
    blue.refresh().await;
    let unsaved = blue.get("doc").seen();
    assert_eq!(blue.fetch(unsaved).await, Response::Fetched(Fetched::Stalled(None)));
    let read = blue.fetch(unsaved);
    amber.write("doc", "text");
    amber.announce().await;
    assert!(matches!(read.await, Response::Fetched(Fetched::Changed(..))));
}
