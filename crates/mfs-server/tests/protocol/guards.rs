//! Bad requests are refused, and change nothing.

use std::fs;
use std::os::unix::fs::{chown, symlink};

use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_FILE_BYTES, MAX_RANGE_BYTES};
use mfs_proto::{
    ClientId, Failure, FileId, Kind, Mode, Receipt, Request, Response, Sequence, Update, Version,
    decode, encode, priority,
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
    let mut ann = rig.laptop("ann").await;
    ann.symlink("door", "../outside");
    ann.symlink("window", "../outside/doc");
    ann.sync().await;
    assert!(is_invalid(
        &ann.call(&Request::List { directory: ann.get("door").id, after: None }).await
    ));
    assert!(is_invalid(&ann.fetch(ann.get("window").seen()).await));

    ann.mkdir("door/made");
    let version = ann.promise("window", 4);
    ann.chmod("window", 0o600);
    ann.backdate("window", 1);
    ann.write("swapped/doc", "new");
    fs::remove_dir_all(rig.path("swapped")).unwrap();
    symlink(&outside, rig.path("swapped")).unwrap();
    ann.sync().await;
    assert!(matches!(ann.store(vec![part(version, b"text")]).await[..], [Receipt::Failed(_)]));
    assert!(rig.files().contains("swapped.conflict-ann/doc=new"), "{}", rig.files());
    assert_eq!(
        [&outside, &outside.join("doc")].map(|it| format!("{:?}", it.metadata().unwrap())),
        before
    );
}

#[tokio::test]
async fn a_name_that_leaves_its_directory_is_refused() {
    let rig = Rig::with(&[]);
    let mut ann = rig.laptop("ann").await;
    ann.mkdir("@@");
    let honest = encode(&ann.batches(1)[0]);
    let at = honest.windows(2).position(|pair| pair == b"@@").unwrap();
    for bad in [b"..", b"/x", b"x\0"] {
        let request = [&honest[..at], bad, &honest[at + 2..]].concat();
        let reply = ann.connection().call(priority::FETCH, request.into()).await.unwrap();
        assert!(is_invalid(&decode(&reply.body).unwrap()));
    }
    assert_eq!(rig.disk().len(), 1);
}

#[tokio::test]
async fn no_setuid_bit_is_set_and_special_files_are_left_out() {
    let rig = Rig::with(&[("old", "1")]);
    let mut ann = rig.laptop("ann").await;
    let (at, id) = (ann.view.place("new"), FileId::new(ann.id, 1));
    ann.update(Update::Create { at, id, kind: Kind::File, mode: Mode(0o6755) });
    ann.write("new", "2");
    ann.chmod("old", 0o6755);
    ann.sync().await;
    assert_eq!((rig.disk()["old"].mode, rig.disk()["new"].mode), (0o755, 0o755));
    mknodat(CWD, rig.path("pipe"), FileType::Fifo, 0o644.into(), 0).unwrap();
    ann.refresh().await;
    assert_eq!(Vec::from_iter(ann.view.paths().into_keys()), ["", "new", "old"]);
}

#[tokio::test]
async fn a_refused_announcement_gives_a_notice_and_the_log_goes_on() {
    let rig = Rig::with(&[("doc", "1")]);
    let mut ann = rig.laptop("ann").await;
    ann.mkdir("own");
    let ids = [FileId::new(ClientId::SERVER, 99), FileId::new(ClientId(9), 1), ann.get("own").id];
    for id in ids {
        ann.queue(Update::Create {
            at: ann.view.place("bad"),
            id,
            kind: Kind::Directory,
            mode: Mode(0),
        });
    }
    ann.queue(Update::Link { at: ann.view.place("bad"), file: ann.get("own").seen() });
    let huge = ann.promise("doc", MAX_FILE_BYTES + 1);
    ann.write("good", "2");
    ann.sync().await;
    assert_eq!(ann.notices().matches(":Invalid").count(), 5, "{}", ann.notices());
    assert!(matches!(ann.store(vec![part(huge, b"")]).await[..], [Receipt::Failed(_)]));
    assert_eq!(rig.files(), "doc=1 good=2");
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn requests_over_a_limit_are_refused() {
    let rig = Rig::with(&[("doc", "1")]);
    let mut ann = rig.laptop("ann").await;
    (0..=MAX_BATCH_ITEMS).for_each(|_| ann.chmod("doc", 0));
    let (after, file) = (Sequence(0), ann.get("doc").seen());
    for request in [
        Request::Announce { after, announcements: ann.log.clone() },
        Request::Announce { after, announcements: vec![ann.log[1].clone(), ann.log[0].clone()] },
        Request::Fetch { file, offset: 0, length: MAX_RANGE_BYTES + 1 },
        Request::Store { after, parts: vec![part(Version(1), b""); MAX_BATCH_ITEMS + 1] },
        Request::Store {
            after,
            parts: vec![part(Version(1), &vec![0; MAX_RANGE_BYTES as usize + 1])],
        },
    ] {
        assert!(is_invalid(&ann.call(&request).await));
    }
    let far = ann.call(&Request::Fetch { file, offset: u64::MAX, length: 1 }).await;
    assert_eq!(far, Response::Fetched(mfs_proto::Fetched::Bytes("".into())));
    let unknown = Request::List { directory: FileId(u64::MAX), after: Some(name("x")) };
    assert_eq!(ann.call(&unknown).await, Response::Failed(Failure::NotFound));
}

#[tokio::test]
async fn what_the_disk_refuses_stays_owed_and_other_work_goes_on() {
    let rig = Rig::with(&[("theirs/doc", "old"), ("theirs/other", "old")]);
    if !is_root("give a directory to another user") {
        return;
    }
    chown(rig.path("theirs"), Some(1), Some(1)).unwrap();
    let mut ann = rig.laptop("ann").await;
    ann.remove("theirs/other");
    ann.write("theirs/doc", "new");
    ann.mkdir("theirs/sub");
    ann.write("theirs/sub/doc", "new");
    ann.write("ours", "new");
    ann.announce().await;
    let denied = Receipt::Failed(Failure::PermissionDenied);
    assert_eq!(ann.store(ann.parts()).await, [denied.clone(), denied, Receipt::Settled]);
    ann.refresh().await;
    assert_eq!(ann.notices(), "theirs/other:PermissionDenied theirs/sub:PermissionDenied");
    chown(rig.path("theirs"), Some(0), Some(0)).unwrap();
    ann.sync().await;
    assert_eq!(rig.files(), "ours=new theirs/doc=new theirs/other=old theirs/sub/doc=new");
    rig.assert_seen_by(&mut ann).await;
}
