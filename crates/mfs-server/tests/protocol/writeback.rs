//! One client's updates, and the pending and removed marks that stand while its data is late.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mfs_proto::{
    Change, Failure, Fetched, Kind, Receipt, Request, Response, Seen, Unlinked, Update,
};
use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::rig::{Rig, part};

#[tokio::test]
async fn every_kind_of_update_reaches_the_disk_and_no_attribute_moves() {
    let rig = Rig::with(&[("old/kept", "k"), ("old/edited", "1"), ("gone", "g")]);
    let (mut ann, mut bob) = (rig.laptop("ann").await, rig.laptop("bob").await);
    ann.mkdir("new");
    ann.write("new/file", "text");
    ann.write("new/empty", "");
    ann.symlink("new/pointer", "../nowhere");
    ann.link("new/file", "new/twin");
    ann.link("new/pointer", "pointer");
    ann.write("old/edited", "2");
    ann.rename("old", "new/older");
    ann.remove("gone");
    ann.chmod("new/file", 0o751);
    ["new", "new/pointer", "new/file", "new/older/kept"]
        .into_iter()
        .for_each(|path| ann.backdate(path, -5));
    ann.announce().await;
    ann.assert_as_predicted().await;
    assert_eq!(
        rig.files(),
        "gone=g new/older/edited=1 new/older/kept=k new/pointer=->../nowhere pointer=->../nowhere"
    );
    let before = ann.view.clone();
    ann.sync().await;
    ann.view = before;
    ann.assert_as_predicted().await;
    rig.assert_seen_by(&mut ann).await;
    rig.assert_seen_by(&mut bob).await;
    assert_eq!((ann.view.paths(), ann.notices()), (bob.view.paths(), String::new()));
}

#[tokio::test]
async fn a_large_tree_crosses_in_pages() {
    let rig = Rig::with(&[]);
    let mut ann = rig.laptop("ann").await;
    (0..1100).for_each(|index| _ = ann.write(&format!("file{index}"), &index.to_string()));
    ann.sync().await;
    let mut bob = rig.laptop("bob").await;
    assert_eq!(bob.view.paths().len(), 1101);
    rig.assert_seen_by(&mut bob).await;
    assert_eq!(ann.view.paths(), bob.view.paths());
}

#[tokio::test]
async fn requests_that_overtake_or_repeat_apply_once_and_in_order() {
    let rig = Rig::with(&[("a", "a"), ("b", "b")]);
    let mut ann = rig.laptop("ann").await;
    ann.rename("a", "t");
    ann.rename("b", "a");
    ann.rename("t", "b");
    ann.write("c", "c");
    let store = ann.call(&Request::Store { after: ann.log[4].sequence, parts: ann.parts() });
    for call in Vec::from_iter(ann.batches(1).iter().rev().map(|batch| ann.call(batch))) {
        assert_eq!(call.await, Response::Done);
    }
    assert_eq!(store.await, Response::Stored(vec![Receipt::Settled]));
    ann.sync().await;
    assert_eq!((rig.files(), ann.notices()), ("a=b b=a c=c".into(), String::new()));
}

#[tokio::test]
async fn an_update_that_changes_nothing_is_still_echoed() {
    let rig = Rig::with(&[("doc", "1")]);
    let mut ann = rig.laptop("ann").await;
    let (id, place) = (ann.get("doc").id, ann.view.place("doc"));
    fs::remove_file(rig.path("doc")).unwrap();
    ann.catch_up().await;
    ann.heard.send_modify(|heard| heard.changes.clear());
    ann.remove("doc");
    ann.announce().await;
    ann.hear(|heard| heard.applied == ann.announced).await;
    let changes = &ann.heard.borrow().changes;
    assert!(changes.contains(&Change::Entry(place, None)) && changes.contains(&Change::Gone(id)));
}

#[tokio::test]
async fn each_way_of_saving_leaves_the_old_version_until_the_new_one_is_whole() {
    let rig = Rig::with(&[("in-place", "old"), ("by-rename", "old"), ("aside", "old")]);
    let mut ann = rig.laptop("ann").await;
    let empty = ann.write("draft", "");
    ann.announce().await;
    ann.deliver(empty).await;
    ann.write("draft", "new");
    ann.rename("draft", "by-rename");
    for text in ["mid", "new"] {
        ann.write("in-place", text);
        ann.rename("aside", "aside~");
        ann.write("aside", text);
        ann.remove("aside~");
        ann.announce().await;
        ann.assert_as_predicted().await;
        assert_eq!(rig.files(), "aside~=old by-rename=old draft= in-place=old");
    }
    ann.sync().await;
    assert_eq!(rig.files(), "aside=new by-rename=new in-place=new");
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn a_backup_outlasts_a_version_that_is_abandoned_for_a_later_one() {
    let rig = Rig::with(&[("doc", "old")]);
    let mut ann = rig.laptop("ann").await;
    for text in ["first", "second"] {
        ann.rename("doc", "doc~");
        ann.write("doc", text);
        ann.remove("doc~");
        ann.announce().await;
        assert_eq!(rig.files(), "doc~=old");
    }
    ann.sync().await;
    assert_eq!(rig.files(), "doc=second");
}

#[tokio::test]
async fn a_removal_waits_for_earlier_versions_only() {
    let rig = Rig::with(&[("first", "1"), ("second", "2")]);
    let mut ann = rig.laptop("ann").await;
    ann.create("unsaved", Kind::File);
    ann.remove("first");
    let early = ann.write("early", "e");
    ann.remove("second");
    ann.write("late", "l");
    ann.announce().await;
    assert_eq!(rig.files(), "second=2");
    ann.deliver(early).await;
    assert_eq!(rig.files(), "early=e");
}

#[tokio::test]
async fn removed_names_can_be_reused_while_they_wait() {
    let rig =
        Rig::with(&[("remade/loose", "1"), ("now-a-file/x", "2"), ("moved/y", "3"), ("z", "4")]);
    let mut ann = rig.laptop("ann").await;
    ann.write("pack", "all");
    ["remade/loose", "remade", "now-a-file/x", "now-a-file", "moved/y", "z"]
        .into_iter()
        .for_each(|it| ann.remove(it));
    ann.mkdir("remade");
    ann.mkdir("z");
    ann.rename("moved", "z/moved");
    let small = ann.write("now-a-file", "5");
    ann.announce().await;
    ann.deliver(small).await;
    ann.assert_as_predicted().await;
    assert_eq!(
        rig.files(),
        "now-a-file=5 now-a-file.removed/x=2 remade/loose=1 z.removed=4 z/moved/y=3"
    );
    ann.sync().await;
    assert_eq!(rig.files(), "now-a-file=5 pack=all");
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn an_older_version_may_finish_first_and_a_later_one_settles_it() {
    let rig = Rig::with(&[]);
    let mut ann = rig.laptop("ann").await;
    let [first, second, third] = ["1", "2", "3"].map(|text| ann.write("doc", text));
    ann.announce().await;
    ann.deliver(first).await;
    ann.refresh().await;
    assert!(ann.get("doc").pending);
    assert_eq!(ann.read(Seen { id: ann.get("doc").id, version: first }).await, "1");
    ann.deliver(third).await;
    ann.deliver(second).await;
    assert_eq!(rig.files(), "doc=3");
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn a_file_that_was_made_moved_and_removed_does_not_come_back() {
    let rig = Rig::with(&[]);
    let mut ann = rig.laptop("ann").await;
    ann.mkdir("a");
    let version = ann.write("a/file", "text");
    ann.rename("a", "b");
    ann.remove("b/file");
    ann.remove("b");
    ann.announce().await;
    assert_eq!(ann.store(vec![part(version, b"text")]).await, [Receipt::Settled]);
    assert_eq!(rig.disk().len(), 1);
}

#[tokio::test]
async fn a_file_that_outlives_what_its_writer_took_for_its_last_name_falls_back() {
    let rig = Rig::with(&[("doc", "old")]);
    let mut ann = rig.laptop("ann").await;
    fs::hard_link(rig.path("doc"), rig.path("twin")).unwrap();
    ann.write("doc", "dropped");
    ann.remove("doc");
    ann.sync().await;
    assert_eq!(rig.files(), "twin=old");
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn late_data_lands_whatever_the_modes_have_become() {
    let rig = Rig::with(&[("outer/inner/old", "1")]);
    let mut ann = rig.laptop("ann").await;
    ann.write("outer/inner/old", "2");
    ann.write("outer/inner/new", "3");
    let modes =
        [("outer/inner/old", 0o444), ("outer/inner/new", 0), ("outer/inner", 0o555), ("outer", 0)];
    modes.into_iter().for_each(|(path, mode)| ann.chmod(path, mode));
    let predicted = ann.view.clone();
    ann.sync().await;
    assert_eq!(ann.read(ann.get("outer/inner/new").seen()).await, "3");
    assert_eq!(ann.read(ann.get("outer/inner/old").seen()).await, "2");
    ann.view = predicted;
    ann.assert_as_predicted().await;
    for (path, mode) in modes.into_iter().rev() {
        assert_eq!(rig.path(path).metadata().unwrap().permissions().mode() & 0o7777, mode.into());
        fs::set_permissions(rig.path(path), PermissionsExt::from_mode(0o700)).unwrap();
    }
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn a_new_version_keeps_extended_attributes_and_links_that_no_client_has_listed() {
    let rig = Rig::with(&[("doc", "old"), ("far/away/other", "o")]);
    fs::hard_link(rig.path("doc"), rig.path("far/away/twin")).unwrap();
    setxattr(rig.path("doc"), "user.colour", b"red", XattrFlags::empty()).unwrap();
    let mut ann = crate::rig::Laptop::new(rig.invite(&["ann"]));
    ann.connect(&rig).await.unwrap();
    ann.list(mfs_proto::FileId::ROOT).await;
    ann.view = ann.heard.borrow().view.clone();
    assert_eq!(ann.get("doc").links, 2);
    ann.write("doc", "new");
    ann.sync().await;
    assert_eq!(rig.files(), "doc=new far/away/other=o far/away/twin=new");
    let mut colour = [0; 3];
    getxattr(rig.path("doc"), "user.colour", &mut colour).unwrap();
    assert_eq!(&colour, b"red");
    rig.assert_seen_by(&mut ann).await;
}

#[tokio::test]
async fn a_removed_file_stays_readable_only_for_the_client_that_has_it_open() {
    let rig = Rig::with(&[("doc", "text")]);
    let (mut ann, bob) = (rig.laptop("ann").await, rig.laptop("bob").await);
    let removed = Unlinked { still_open: true, ..ann.unlinked("doc") };
    ann.update(Update::Remove { at: ann.view.place("doc"), removed });
    ann.sync().await;
    assert_eq!(rig.files(), "");
    assert_eq!(ann.fetch(removed.file).await, Response::Fetched(Fetched::Bytes("text".into())));
    assert_eq!(bob.fetch(removed.file).await, Response::Failed(Failure::NotFound));
}
