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

/// Amber's work reaches the server first. Gives the disk's files and Blue's notices.
async fn clash(
    files: &[(&str, &str)],
    amber: impl Fn(&mut Laptop),
    blue: impl Fn(&mut Laptop),
) -> [String; 2] {
    let rig = Rig::with(files);
    let mut laptops = [rig.laptop("amber").await, rig.laptop("blue").await];
    amber(&mut laptops[0]);
    blue(&mut laptops[1]);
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
                |blue: &mut Laptop| ["early", "blue"].into_iter().for_each(|it| second(blue, it));
            assert_eq!(
                clash(&[("doc.txt", "old")], |amber| first(amber, "amber"), twice).await,
                ["doc.conflict-blue.txt=blue doc.txt=amber", "doc.txt>doc.conflict-blue.txt"],
                "ways {way} and {other}"
            );
        }
    }
}

#[tokio::test]
async fn equal_content_is_no_conflict() {
    for save in WAYS_OF_SAVING {
        let first = |amber: &mut Laptop| WAYS_OF_SAVING[0](amber, "same");
        let outcome = clash(&[("doc.txt", "old")], first, |blue| save(blue, "same")).await;
        assert_eq!(outcome, ["doc.txt=same", ""]);
    }
}

#[tokio::test]
async fn queued_updates_follow_the_copy() {
    let blue = |blue: &mut Laptop| {
        blue.write("doc", "blue");
        blue.chmod("doc", 0o600);
        blue.rename("doc", "mine");
        blue.write("scrap", "blue");
        blue.remove("scrap");
    };
    let amber = |amber: &mut Laptop| _ = ["doc", "scrap"].map(|path| amber.write(path, "amber"));
    let outcome = clash(&[("doc", "old"), ("scrap", "old")], amber, blue).await;
    assert_eq!(outcome, ["doc=amber mine=blue scrap=amber", ""]);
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
        clash(&[], work("amber"), work("blue")).await,
        [
            "new/amber=amber new/blue=blue new/both=amber new/both.conflict-blue=blue",
            "new/both>new/both.conflict-blue"
        ]
    );
}

#[tokio::test]
async fn of_two_renames_the_first_stands() {
    let files = [("a/x", "x"), ("b/y", "y")];
    let outcome =
        clash(&files, |amber| amber.rename("a/x", "amber"), |blue| blue.rename("a/x", "blue"))
            .await;
    assert_eq!(outcome, ["amber=x b/y=y", "amber!"]);
    let cycle =
        clash(&files, |amber| amber.rename("a", "b/a"), |blue| blue.rename("b", "a/b")).await;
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
            let mut blue = rig.laptop("blue").await;
            save(&mut blue, "early");
            blue.announce().await;
            fs::write(rig.home.path().join(path), "direct").unwrap();
            blue.deliver(blue.unsent[0].0.version).await;
            save(&mut blue, "blue");
            blue.sync().await;
            assert_eq!(rig.files(), "doc.conflict-blue.txt=blue doc.txt=direct");
            assert_eq!(blue.notices(), "doc.txt>doc.conflict-blue.txt");
        }
    }
}

#[tokio::test]
async fn a_pending_file_outlives_the_direct_removal_of_its_directory() {
    let rig = Rig::with(&[("a/b/old", "old")]);
    let mut blue = rig.laptop("blue").await;
    blue.write("a/b/new", "blue");
    blue.announce().await;
    fs::remove_dir_all(rig.path("a")).unwrap();
    blue.sync().await;
    assert_eq!(rig.files(), "a/b/new=blue");
    rig.assert_seen_by(&mut blue).await;
}

#[tokio::test]
async fn a_direct_edit_brings_back_a_file_that_was_waiting_to_be_removed() {
    let rig = Rig::with(&[("a/doc", "old")]);
    let mut blue = rig.laptop("blue").await;
    blue.write("big", "blue");
    blue.remove("a/doc");
    blue.remove("a");
    blue.announce().await;
    rig.write("a/doc", "direct");
    blue.sync().await;
    assert_eq!(rig.files(), "a/doc=direct big=blue");
    rig.assert_seen_by(&mut blue).await;
}
