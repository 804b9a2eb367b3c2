//! Edits made in the served directory itself.

use std::fs::{self, File, FileTimes};
use std::time::Duration;

use mfs_proto::{Change, Fetched, Response};
use mfs_server::{Access, Invitation, Options, Server};
use rustix::process::Signal;

use crate::rig::{Laptop, Rig};

const FILES: &[(&str, &str)] = &[
    ("edited", "1"),
    ("disguised", "1"),
    ("replaced", "1"),
    ("a/moved", "1"),
    ("b/c/kept", "1"),
    ("d/e/lost", "1"),
];

fn edit_in_every_way(rig: &Rig) {
    rig.write("edited", "2");
    let modified = rig.path("disguised").metadata().unwrap().modified().unwrap();
    rig.write("disguised", "2");
    File::open(rig.path("disguised"))
        .unwrap()
        .set_times(FileTimes::new().set_modified(modified))
        .unwrap();
    rig.write("draft", "2");
    rig.rename("draft", "replaced");
    rig.rename("a/moved", "b/moved");
    rig.rename("b", "a/b");
    fs::remove_dir_all(rig.path("d")).unwrap();
    rig.write("new/file", "2");
}

async fn assert_told(rig: &Rig, amber: &mut Laptop) {
    let old = amber.view.paths();
    let gone = ["replaced", "d", "d/e", "d/e/lost"].map(|path| Change::Gone(old[path].id));
    amber.hear(|heard| gone.iter().all(|change| heard.changes.contains(change))).await;
    amber.hear(|heard| heard.view.get("new").is_some()).await;
    rig.assert_seen_by(amber).await;
    for path in ["edited", "disguised"] {
        assert_eq!(amber.get(path).id, old[path].id);
        assert_ne!(amber.get(path).content.version, old[path].content.version, "{path}");
    }
    assert_eq!(amber.get("a/b/moved").seen(), old["a/moved"].seen());
    assert_eq!(amber.get("a/b/c/kept"), old["b/c/kept"]);
}

#[tokio::test]
async fn clients_are_called_back() {
    let rig = Rig::with(FILES);
    let mut amber = rig.laptop("amber").await;
    edit_in_every_way(&rig);
    assert_told(&rig, &mut amber).await;
}

#[tokio::test]
async fn edits_made_while_the_server_was_down_are_in_the_welcome() {
    let mut rig = Rig::with(FILES);
    let mut amber = rig.laptop("amber").await;
    rig.crash();
    edit_in_every_way(&rig);
    rig.start();
    amber.connect(&rig).await.unwrap();
    assert!(amber.heard.borrow().view.get("new").is_some());
    assert_told(&rig, &mut amber).await;
}

#[tokio::test]
async fn edits_whose_events_were_lost_are_found() {
    let rig = Rig::with(&[FILES, &[("noise-1", ""), ("noise-2", "")]].concat());
    let mut amber = rig.laptop("amber").await;
    rig.signal(Signal::STOP);
    let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let noise = ["noise-1", "noise-2"].map(|path| File::open(rig.path(path)).unwrap());
    let mode = noise[0].metadata().unwrap().permissions();
    for file in noise.iter().cycle().take(queue.trim().parse::<usize>().unwrap() + 1) {
        file.set_permissions(mode.clone()).unwrap();
    }
    edit_in_every_way(&rig);
    rig.signal(Signal::CONT);
    assert_told(&rig, &mut amber).await;
}

#[tokio::test]
async fn without_watches_directories_are_polled() {
    let mut rig = Rig::stopped(FILES);
    let mut options = Options::new(rig.path(""), rig.state());
    (options.listen, options.max_watches) = ("127.0.0.1:0".parse().ok(), 0);
    let server = Server::open(options).await.unwrap();
    let ticket = Access::open(rig.state()).unwrap().invite(&Invitation::new("amber")).unwrap();
    rig.address = server.local_addr().to_string();
    let test = async {
        let mut amber = Laptop::new(ticket);
        amber.connect(&rig).await.unwrap();
        amber.refresh().await;
        // This thread also runs the server's timer, so no poll begins half way through.
        std::thread::sleep(Duration::from_millis(100));
        edit_in_every_way(&rig);
        assert_told(&rig, &mut amber).await;
    };
    server.run(test).await.unwrap();
}

#[tokio::test]
async fn a_move_into_a_new_directory_keeps_the_id() {
    let mut rig = Rig::with(&[("doc", "1")]);
    let mut amber = rig.laptop("amber").await;
    let doc = amber.get("doc").seen();
    rig.crash();
    fs::create_dir_all(rig.path("new/deep")).unwrap();
    rig.rename("doc", "new/deep/doc");
    rig.start();
    amber.connect(&rig).await.unwrap();
    amber.refresh().await;
    assert_eq!(amber.get("new/deep/doc").seen(), doc);
}

#[tokio::test]
async fn a_fetch_notices_an_edit_that_no_event_reported() {
    let rig = Rig::with(&[("doc", "old")]);
    let outside = rig.home.path().join("outside");
    fs::hard_link(rig.path("doc"), &outside).unwrap();
    let amber = rig.laptop("amber").await;
    fs::write(outside, "new").unwrap();
    let Response::Fetched(Fetched::Changed(now, _)) = amber.fetch(amber.get("doc").seen()).await
    else {
        panic!("the old version was served");
    };
    assert_eq!(amber.read(now.seen()).await, "new");
}

#[tokio::test]
async fn removing_one_link_is_reported_at_the_others() {
    let rig = Rig::with(&[("a/doc", "1"), ("b/other", "2")]);
    for twin in ["twin", "b/twin"] {
        fs::hard_link(rig.path("a/doc"), rig.path(twin)).unwrap();
    }
    let mut amber = rig.laptop("amber").await;
    let doc = amber.get("a/doc").seen();
    fs::remove_file(rig.path("twin")).unwrap();
    rig.assert_seen_by(&mut amber).await;
    fs::remove_dir_all(rig.path("b")).unwrap();
    rig.assert_seen_by(&mut amber).await;
    assert_eq!(amber.get("a/doc").seen(), doc);
}
