//! Two sides change the same thing, and both survive.

use std::fs;

use crate::rig::{Laptop, Rig};

type Save = fn(&mut Laptop, &str);

const WAYS_OF_SAVING: [Save; 3] = [
    |laptop, text| _ = laptop.write("doc.txt", text),
    |laptop, text| {
        laptop.write("draft", text);
        laptop.rename("draft", "doc.txt");
    },
    |laptop, text| {
        laptop.rename("doc.txt", "doc~");
        laptop.write("doc.txt", text);
        laptop.remove("doc~");
    },
];

/// Ann's work reaches the server first. Gives the disk's files and Bob's notices.
async fn clash(
    files: &[(&str, &str)],
    ann: impl Fn(&mut Laptop),
    bob: impl Fn(&mut Laptop),
) -> [String; 2] {
    let rig = Rig::with(files);
    let mut laptops = [rig.laptop("ann").await, rig.laptop("bob").await];
    ann(&mut laptops[0]);
    bob(&mut laptops[1]);
    for laptop in &mut laptops {
        laptop.sync().await;
    }
    for laptop in &mut laptops {
        rig.assert_seen_by(laptop).await;
    }
    assert_eq!(laptops[0].notices(), "");
    [rig.files(), laptops[1].notices()]
}

#[tokio::test]
async fn edit_and_edit_in_every_way_of_saving() {
    for (way, first) in WAYS_OF_SAVING.into_iter().enumerate() {
        for (other, second) in WAYS_OF_SAVING.into_iter().enumerate() {
            let twice =
                |bob: &mut Laptop| ["early", "bob"].into_iter().for_each(|it| second(bob, it));
            assert_eq!(
                clash(&[("doc.txt", "old")], |ann| first(ann, "ann"), twice).await,
                ["doc.conflict-bob.txt=bob doc.txt=ann", "doc.txt>doc.conflict-bob.txt"],
                "ways {way} and {other}"
            );
        }
    }
}

#[tokio::test]
async fn equal_content_is_no_conflict() {
    for save in WAYS_OF_SAVING {
        let first = |ann: &mut Laptop| WAYS_OF_SAVING[0](ann, "same");
        let outcome = clash(&[("doc.txt", "old")], first, |bob| save(bob, "same")).await;
        assert_eq!(outcome, ["doc.txt=same", ""]);
    }
}

#[tokio::test]
async fn queued_updates_follow_the_copy() {
    let bob = |bob: &mut Laptop| {
        bob.write("doc", "bob");
        bob.chmod("doc", 0o600);
        bob.rename("doc", "mine");
        bob.write("scrap", "bob");
        bob.remove("scrap");
    };
    let ann = |ann: &mut Laptop| _ = ["doc", "scrap"].map(|path| ann.write(path, "ann"));
    let outcome = clash(&[("doc", "old"), ("scrap", "old")], ann, bob).await;
    assert_eq!(outcome, ["doc=ann mine=bob scrap=ann", ""]);
}

#[tokio::test]
async fn an_edit_beats_a_remove_whichever_comes_first() {
    let edit = |laptop: &mut Laptop| _ = laptop.write("a/b/doc", "new");
    let remove =
        |laptop: &mut Laptop| ["a/b/doc", "a/b", "a"].into_iter().for_each(|it| laptop.remove(it));
    assert_eq!(clash(&[("a/b/doc", "old")], remove, edit).await, ["a/b/doc=new", ""]);
    assert_eq!(
        clash(&[("a/b/doc", "old")], edit, remove).await,
        ["a/b/doc=new", "a/b/doc! a/b! a!"]
    );
}

#[tokio::test]
async fn new_directories_of_one_name_merge_and_new_files_do_not() {
    let work = |name: &'static str| {
        move |laptop: &mut Laptop| {
            laptop.mkdir("new");
            laptop.write(&format!("new/{name}"), name);
            laptop.write("new/both", name);
        }
    };
    assert_eq!(
        clash(&[], work("ann"), work("bob")).await,
        [
            "new/ann=ann new/bob=bob new/both=ann new/both.conflict-bob=bob",
            "new/both>new/both.conflict-bob"
        ]
    );
}

#[tokio::test]
async fn of_two_renames_the_first_stands() {
    let files = [("a/x", "x"), ("b/y", "y")];
    let outcome =
        clash(&files, |ann| ann.rename("a/x", "ann"), |bob| bob.rename("a/x", "bob")).await;
    assert_eq!(outcome, ["ann=x b/y=y", "ann!"]);
    let cycle = clash(&files, |ann| ann.rename("a", "b/a"), |bob| bob.rename("b", "a/b")).await;
    assert_eq!(cycle, ["b/a/x=x b/y=y", "b!"]);
}

#[tokio::test]
async fn an_edit_follows_a_rename() {
    let [edit, rename]: [fn(&mut Laptop); 2] =
        [|it| _ = it.write("doc", "new"), |it| it.rename("doc", "moved")];
    for (first, second) in [(edit, rename), (rename, edit)] {
        assert_eq!(clash(&[("doc", "old")], first, second).await, ["moved=new", ""]);
    }
}

#[tokio::test]
async fn a_direct_edit_under_a_pending_version_keeps_the_name() {
    for save in &WAYS_OF_SAVING[..2] {
        // No event reports an edit through a link outside, so the install itself must notice.
        for path in ["served/doc.txt", "outside"] {
            let rig = Rig::with(&[("doc.txt", "old")]);
            fs::hard_link(rig.path("doc.txt"), rig.home.path().join("outside")).unwrap();
            let mut bob = rig.laptop("bob").await;
            save(&mut bob, "early");
            bob.announce().await;
            fs::write(rig.home.path().join(path), "direct").unwrap();
            bob.deliver(bob.unsent[0].0.version).await;
            save(&mut bob, "bob");
            bob.sync().await;
            assert_eq!(rig.files(), "doc.conflict-bob.txt=bob doc.txt=direct");
            assert_eq!(bob.notices(), "doc.txt>doc.conflict-bob.txt");
        }
    }
}

#[tokio::test]
async fn a_pending_file_outlives_the_direct_removal_of_its_directory() {
    let rig = Rig::with(&[("a/b/old", "old")]);
    let mut bob = rig.laptop("bob").await;
    bob.write("a/b/new", "bob");
    bob.announce().await;
    fs::remove_dir_all(rig.path("a")).unwrap();
    bob.sync().await;
    assert_eq!(rig.files(), "a/b/new=bob");
    rig.assert_seen_by(&mut bob).await;
}

#[tokio::test]
async fn a_direct_edit_brings_back_a_file_that_was_waiting_to_be_removed() {
    let rig = Rig::with(&[("a/doc", "old")]);
    let mut bob = rig.laptop("bob").await;
    bob.write("big", "bob");
    bob.remove("a/doc");
    bob.remove("a");
    bob.announce().await;
    rig.write("a/doc", "direct");
    bob.sync().await;
    assert_eq!(rig.files(), "a/doc=direct big=bob");
    rig.assert_seen_by(&mut bob).await;
}
