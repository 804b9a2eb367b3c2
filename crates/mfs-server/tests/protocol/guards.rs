//! Bad requests are refused, and change nothing.

use std::fs;
use std::os::unix::fs::{chown, symlink};

use mfs_proto::limits::{
    MAX_BATCH_ITEMS, MAX_FILE_BYTES, MAX_HELLO_BYTES, MAX_MESSAGE_BYTES, MAX_RANGE_BYTES,
};
use mfs_proto::{
    ClientId, Failure, FileId, Kind, Mode, Place, Receipt, Request, Response, Sequence, Update,
    Version, decode, encode, priority,
};
use rustix::fs::{CWD, FileType, mknodat};

use crate::rig::{Rig, is_root, name, part};

fn is_invalid(response: &Response) -> bool {
    matches!(response, Response::Failed(Failure::Invalid(_)))
}

#[tokio::test]
async fn nothing_reaches_outside_by_a_symlink() {
    let rig = Rig::with(&[("swapped/doc", "inside")]);
    let outside = rig.home.path().join("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("doc"), "outside").unwrap();
    let before = [&outside, &outside.join("doc")].map(|it| format!("{:?}", it.metadata().unwrap()));
    let mut amber = rig.laptop("amber").await;
    amber.symlink("door", "../outside");
    amber.symlink("window", "../outside/doc");
    amber.sync().await;
    assert!(is_invalid(
        &amber.call(&Request::List { directory: amber.get("door").id, after: None }).await
    ));
    assert!(is_invalid(&amber.fetch(amber.get("window").seen()).await));

    amber.mkdir("door/made");
    let version = amber.promise("window", 4);
    amber.chmod("window", 0o600);
    amber.backdate("window", 1);
    amber.write("swapped/doc", "new");
    fs::remove_dir_all(rig.path("swapped")).unwrap();
    symlink(&outside, rig.path("swapped")).unwrap();
    amber.sync().await;
    assert!(matches!(amber.store(vec![part(version, b"text")]).await[..], [Receipt::Failed(_)]));
    assert!(rig.files().contains("swapped.conflict-amber/doc=new"), "{}", rig.files());
    assert_eq!(
        [&outside, &outside.join("doc")].map(|it| format!("{:?}", it.metadata().unwrap())),
        before
    );
}

#[tokio::test]
async fn a_name_that_leaves_its_directory_is_refused() {
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    amber.mkdir("@@");
    let honest = encode(&amber.batches(1)[0]);
    let at = honest.windows(2).position(|pair| pair == b"@@").unwrap();
    for bad in [b"..", b"/x", b"x\0"] {
        let request = [&honest[..at], bad, &honest[at + 2..]].concat();
        let reply = amber.connection().call(priority::FETCH, request.into()).await.unwrap();
        assert!(is_invalid(&decode(&reply.body).unwrap()));
    }
    assert_eq!(rig.disk().len(), 1);
}

#[tokio::test]
async fn no_setuid_bit_is_set_and_special_files_are_left_out() {
    let rig = Rig::with(&[("old", "1")]);
    let mut amber = rig.laptop("amber").await;
    let (at, id) = (amber.view.place("new"), FileId::new(amber.id, 1));
    amber.update(Update::Create { at, id, kind: Kind::File, mode: Mode(0o6755), exclusive: false });
    amber.write("new", "2");
    amber.chmod("old", 0o6755);
    amber.sync().await;
    assert_eq!((rig.disk()["old"].mode, rig.disk()["new"].mode), (0o755, 0o755));
    mknodat(CWD, rig.path("pipe"), FileType::Fifo, 0o644.into(), 0).unwrap();
    amber.refresh().await;
    assert_eq!(Vec::from_iter(amber.view.paths().into_keys()), ["", "new", "old"]);
}

#[tokio::test]
async fn a_refused_announcement_gives_a_notice_and_the_log_goes_on() {
    let rig = Rig::with(&[("doc", "1")]);
    let mut amber = rig.laptop("amber").await;
    amber.mkdir("own");
    let ids = [FileId::new(ClientId::SERVER, 99), FileId::new(ClientId(9), 1), amber.get("own").id];
    for id in ids {
        amber.queue(Update::Create {
            exclusive: false,
            at: amber.view.place("bad"),
            id,
            kind: Kind::Directory,
            mode: Mode(0),
        });
    }
    amber.queue(Update::Link { at: amber.view.place("bad"), file: amber.get("own").seen() });
    let huge = amber.promise("doc", MAX_FILE_BYTES + 1);
    amber.write("good", "2");
    amber.sync().await;
    assert_eq!(amber.notices().matches(":Invalid").count(), 5, "{}", amber.notices());
    assert!(matches!(amber.store(vec![part(huge, b"")]).await[..], [Receipt::Failed(_)]));
    assert_eq!(rig.files(), "doc=1 good=2");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn requests_over_a_limit_are_refused() {
    let rig = Rig::with(&[("doc", "1")]);
    let mut amber = rig.laptop("amber").await;
    (0..=MAX_BATCH_ITEMS).for_each(|_| amber.chmod("doc", 0));
    let (after, file) = (Sequence(0), amber.get("doc").seen());
    for request in [
        Request::Announce { after, announcements: amber.log.clone() },
        Request::Announce {
            after,
            announcements: vec![amber.log[1].clone(), amber.log[0].clone()],
        },
        Request::Fetch { file, offset: 0, length: MAX_RANGE_BYTES + 1 },
        Request::Store { after, parts: vec![part(Version(1), b""); MAX_BATCH_ITEMS + 1] },
        Request::Store {
            after,
            parts: vec![part(Version(1), &vec![0; MAX_RANGE_BYTES as usize + 1])],
        },
    ] {
        assert!(is_invalid(&amber.call(&request).await));
    }
    let far = amber.call(&Request::Fetch { file, offset: u64::MAX, length: 1 }).await;
    assert_eq!(far, Response::Fetched(mfs_proto::Fetched::Bytes("".into())));
    let unknown = Request::List { directory: FileId(u64::MAX), after: Some(name("x")) };
    assert_eq!(amber.call(&unknown).await, Response::Failed(Failure::NotFound));
}

#[tokio::test]
async fn what_the_disk_refuses_stays_owed_and_other_work_goes_on() {
    let rig = Rig::with(&[("theirs/doc", "old"), ("theirs/other", "old")]);
    if !is_root("give a directory to another user") {
        return;
    }
    chown(rig.path("theirs"), Some(1), Some(1)).unwrap();
    let mut amber = rig.laptop("amber").await;
    amber.remove("theirs/other");
    amber.write("theirs/doc", "new");
    amber.mkdir("theirs/sub");
    amber.write("theirs/sub/doc", "new");
    amber.write("ours", "new");
    amber.announce().await;
    let denied = Receipt::Failed(Failure::PermissionDenied);
    assert_eq!(amber.store(amber.parts()).await, [denied.clone(), denied, Receipt::Settled]);
    amber.refresh().await;
    assert_eq!(amber.notices(), "theirs/other:PermissionDenied theirs/sub:PermissionDenied");
    chown(rig.path("theirs"), Some(0), Some(0)).unwrap();
    amber.sync().await;
    assert_eq!(rig.files(), "ours=new theirs/doc=new theirs/other=old theirs/sub/doc=new");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn a_tree_that_is_too_deep_is_refused() {
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    let mut directory = FileId::ROOT;
    for serial in 1..=257 {
        let (at, id) = (Place { directory, name: name("d") }, FileId::new(amber.id, serial));
        amber.queue(Update::Create {
            at,
            id,
            kind: Kind::Directory,
            mode: Mode(0o755),
            exclusive: false,
        });
        directory = id;
    }
    for batch in amber.batches(MAX_BATCH_ITEMS) {
        assert_eq!(amber.call(&batch).await, Response::Done);
    }
    amber.hear(|heard| !heard.notices.is_empty()).await;
    assert_eq!(amber.notices().matches(":Invalid").count(), 1);
    assert!(rig.path(&"d/".repeat(256)).is_dir() && !rig.path(&"d/".repeat(257)).exists());
}

#[tokio::test]
async fn others_carry_on_beside_a_client_that_floods_and_strangers_that_linger() {
    let rig = Rig::with(&[]);
    let (mut amber, blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let mut strangers = Vec::new();
    for _ in 0..20 {
        strangers.push(blue.dial(&rig).await.unwrap());
    }
    let oversized = |connection: &atp::Connection, limit: usize| {
        connection.call(priority::VALIDATE, vec![0; limit + 1].into())
    };
    let (stranger, member) = (&strangers[0].1, blue.connection());
    for call in [oversized(stranger, MAX_HELLO_BYTES), oversized(member, MAX_MESSAGE_BYTES)] {
        assert!(matches!(call.await, Err(atp::Error::TooLarge { .. })));
    }
    // Each waits for an announcement that never comes.
    let stuck = encode(&Request::Store { after: Sequence(u64::MAX), parts: Vec::new() });
    let _flood = Vec::from_iter((0..5000).map(|_| member.call(priority::FETCH, stuck.clone())));

    amber.write("doc", "text");
    amber.sync().await;
    rig.assert_seen_by(&mut rig.laptop("late").await).await;
    assert_eq!(rig.files(), "doc=text");
}
