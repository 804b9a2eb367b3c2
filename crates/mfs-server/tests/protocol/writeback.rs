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
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    amber.mkdir("new");
    amber.write("new/file", "text");
    amber.write("new/empty", "");
    amber.symlink("new/pointer", "../nowhere");
    amber.link("new/file", "new/twin");
    amber.link("new/pointer", "pointer");
    amber.write("old/edited", "2");
    amber.rename("old", "new/older");
    amber.remove("gone");
    amber.chmod("new/file", 0o751);
    ["new", "new/pointer", "new/file", "new/older/kept"]
        .into_iter()
        .for_each(|path| amber.backdate(path, -5));
    amber.announce().await;
    amber.assert_as_predicted().await;
    assert_eq!(
        rig.files(),
        "gone=g new/older/edited=1 new/older/kept=k new/pointer=->../nowhere pointer=->../nowhere"
    );
    let before = amber.view.clone();
    amber.sync().await;
    amber.view = before;
    amber.assert_as_predicted().await;
    rig.assert_seen_by(&mut amber).await;
    rig.assert_seen_by(&mut blue).await;
    assert_eq!((amber.view.paths(), amber.notices()), (blue.view.paths(), String::new()));
}

#[tokio::test]
async fn a_large_tree_crosses_in_pages() {
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    (0..1100).for_each(|index| _ = amber.write(&format!("file{index}"), &index.to_string()));
    amber.sync().await;
    let mut blue = rig.laptop("blue").await;
    assert_eq!(blue.view.paths().len(), 1101);
    rig.assert_seen_by(&mut blue).await;
    assert_eq!(amber.view.paths(), blue.view.paths());
}

#[tokio::test]
async fn requests_that_overtake_or_repeat_apply_once_and_in_order() {
    let rig = Rig::with(&[("a", "a"), ("b", "b")]);
    let mut amber = rig.laptop("amber").await;
    amber.rename("a", "t");
    amber.rename("b", "a");
    amber.rename("t", "b");
    amber.write("c", "c");
    let store = amber.call(&Request::Store { after: amber.log[4].sequence, parts: amber.parts() });
    for call in Vec::from_iter(amber.batches(1).iter().rev().map(|batch| amber.call(batch))) {
        assert_eq!(call.await, Response::Done);
    }
    assert_eq!(store.await, Response::Stored(vec![Receipt::Settled]));
    amber.sync().await;
    assert_eq!((rig.files(), amber.notices()), ("a=b b=a c=c".into(), String::new()));
}

#[tokio::test]
async fn an_update_that_changes_nothing_is_still_echoed() {
    let rig = Rig::with(&[("doc", "1")]);
    let mut amber = rig.laptop("amber").await;
    let (id, place) = (amber.get("doc").id, amber.view.place("doc"));
    fs::remove_file(rig.path("doc")).unwrap();
    amber.catch_up().await;
    amber.heard.send_modify(|heard| heard.changes.clear());
    amber.remove("doc");
    amber.announce().await;
    amber.hear(|heard| heard.applied == amber.announced).await;
    let changes = &amber.heard.borrow().changes;
    assert!(changes.contains(&Change::Entry(place, None)) && changes.contains(&Change::Gone(id)));
}

#[tokio::test]
async fn each_way_of_saving_leaves_the_old_version_until_the_new_one_is_whole() {
    let rig = Rig::with(&[("in-place", "old"), ("by-rename", "old"), ("aside", "old")]);
    let mut amber = rig.laptop("amber").await;
    let empty = amber.write("draft", "");
    amber.announce().await;
    amber.deliver(empty).await;
    amber.write("draft", "new");
    amber.rename("draft", "by-rename");
    for text in ["mid", "new"] {
        amber.write("in-place", text);
        amber.rename("aside", "aside~");
        amber.write("aside", text);
        amber.remove("aside~");
        amber.announce().await;
        amber.assert_as_predicted().await;
        assert_eq!(rig.files(), "aside~=old by-rename=old draft= in-place=old");
    }
    amber.sync().await;
    assert_eq!(rig.files(), "aside=new by-rename=new in-place=new");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn a_backup_outlasts_a_version_that_is_abandoned_for_a_later_one() {
    let rig = Rig::with(&[("doc", "old")]);
    let mut amber = rig.laptop("amber").await;
    for text in ["first", "second"] {
        amber.rename("doc", "doc~");
        amber.write("doc", text);
        amber.remove("doc~");
        amber.announce().await;
        assert_eq!(rig.files(), "doc~=old");
    }
    amber.sync().await;
    assert_eq!(rig.files(), "doc=second");
}

#[tokio::test]
async fn a_removal_waits_for_earlier_versions_only() {
    let rig = Rig::with(&[("first", "1"), ("second", "2")]);
    let mut amber = rig.laptop("amber").await;
    amber.create("unsaved", Kind::File);
    amber.remove("first");
    let early = amber.write("early", "e");
    amber.remove("second");
    amber.write("late", "l");
    amber.announce().await;
    assert_eq!(rig.files(), "second=2");
    amber.deliver(early).await;
    assert_eq!(rig.files(), "early=e");
}

#[tokio::test]
async fn removed_names_can_be_reused_while_they_wait() {
    let rig =
        Rig::with(&[("remade/loose", "1"), ("now-a-file/x", "2"), ("moved/y", "3"), ("z", "4")]);
    let mut amber = rig.laptop("amber").await;
    amber.write("pack", "all");
    ["remade/loose", "remade", "now-a-file/x", "now-a-file", "moved/y", "z"]
        .into_iter()
        .for_each(|it| amber.remove(it));
    amber.mkdir("remade");
    amber.mkdir("z");
    amber.rename("moved", "z/moved");
    let small = amber.write("now-a-file", "5");
    amber.announce().await;
    amber.deliver(small).await;
    amber.assert_as_predicted().await;
    assert_eq!(
        rig.files(),
        "now-a-file=5 now-a-file.removed/x=2 remade/loose=1 z.removed=4 z/moved/y=3"
    );
    amber.sync().await;
    assert_eq!(rig.files(), "now-a-file=5 pack=all");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn an_older_version_may_finish_first_and_a_later_one_settles_it() {
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    let [first, second, third] = ["1", "2", "3"].map(|text| amber.write("doc", text));
    amber.announce().await;
    amber.deliver(first).await;
    amber.refresh().await;
    assert!(amber.get("doc").pending);
    assert_eq!(amber.read(Seen { id: amber.get("doc").id, version: first }).await, "1");
    amber.deliver(third).await;
    amber.deliver(second).await;
    assert_eq!(rig.files(), "doc=3");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn a_file_that_was_made_moved_and_removed_does_not_come_back() {
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    amber.mkdir("a");
    let version = amber.write("a/file", "text");
    amber.rename("a", "b");
    amber.remove("b/file");
    amber.remove("b");
    amber.announce().await;
    assert_eq!(amber.store(vec![part(version, b"text")]).await, [Receipt::Settled]);
    assert_eq!(rig.disk().len(), 1);
}

#[tokio::test]
async fn a_file_that_outlives_what_its_writer_took_for_its_last_name_falls_back() {
    let rig = Rig::with(&[("doc", "old")]);
    let mut amber = rig.laptop("amber").await;
    fs::hard_link(rig.path("doc"), rig.path("twin")).unwrap();
    amber.write("doc", "dropped");
    amber.remove("doc");
    amber.sync().await;
    assert_eq!(rig.files(), "twin=old");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn late_data_lands_whatever_the_modes_have_become() {
    let rig = Rig::with(&[("outer/inner/old", "1")]);
    let mut amber = rig.laptop("amber").await;
    amber.write("outer/inner/old", "2");
    amber.write("outer/inner/new", "3");
    let modes =
        [("outer/inner/old", 0o444), ("outer/inner/new", 0), ("outer/inner", 0o555), ("outer", 0)];
    modes.into_iter().for_each(|(path, mode)| amber.chmod(path, mode));
    let predicted = amber.view.clone();
    amber.sync().await;
    assert_eq!(amber.read(amber.get("outer/inner/new").seen()).await, "3");
    assert_eq!(amber.read(amber.get("outer/inner/old").seen()).await, "2");
    amber.view = predicted;
    amber.assert_as_predicted().await;
    for (path, mode) in modes.into_iter().rev() {
        assert_eq!(rig.path(path).metadata().unwrap().permissions().mode() & 0o7777, mode.into());
        fs::set_permissions(rig.path(path), PermissionsExt::from_mode(0o700)).unwrap();
    }
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn a_new_version_keeps_extended_attributes_and_links_that_no_client_has_listed() {
    let rig = Rig::with(&[("doc", "old"), ("far/away/other", "o")]);
    fs::hard_link(rig.path("doc"), rig.path("far/away/twin")).unwrap();
    setxattr(rig.path("doc"), "user.colour", b"red", XattrFlags::empty()).unwrap();
    let mut amber = crate::rig::Laptop::new(rig.invite(&["amber"]));
    amber.connect(&rig).await.unwrap();
    amber.list(mfs_proto::FileId::ROOT).await;
    amber.view = amber.heard.borrow().view.clone();
    assert_eq!(amber.get("doc").links, 2);
    amber.write("doc", "new");
    amber.sync().await;
    assert_eq!(rig.files(), "doc=new far/away/other=o far/away/twin=new");
    let mut colour = [0; 3];
    getxattr(rig.path("doc"), "user.colour", &mut colour).unwrap();
    assert_eq!(&colour, b"red");
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn a_removed_file_stays_readable_only_for_the_client_that_has_it_open() {
    let rig = Rig::with(&[("doc", "text")]);
    let (mut amber, blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let removed = Unlinked { still_open: true, ..amber.unlinked("doc") };
    amber.update(Update::Remove { at: amber.view.place("doc"), removed });
    amber.sync().await;
    assert_eq!(rig.files(), "");
    assert_eq!(amber.fetch(removed.file).await, Response::Fetched(Fetched::Bytes("text".into())));
    assert_eq!(blue.fetch(removed.file).await, Response::Failed(Failure::NotFound));
}
