//! The command line.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use sqlx::Connection;

use crate::rig::Rig;

fn assert_fails(rig: &Rig, arguments: &str, cause: &str) {
    let output = rig.command(&Vec::from_iter(arguments.split(' '))).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let [error, hint] = Vec::from_iter(message.lines())[..] else { panic!("{message}") };
    assert!(error.starts_with("error: ") && error.contains(cause), "{message}");
    assert!(hint.starts_with("hint: ") && output.stdout.is_empty() && !output.status.success());
}

#[tokio::test]
async fn each_mistake_gives_its_cause_and_a_next_step() {
    let mut rig = Rig::stopped(&[("sub/doc", "1")]);
    assert_fails(&rig, "invite amber", "no server has run");
    rig.start();
    rig.laptop("amber").await;
    std::os::unix::fs::symlink("served/sub", rig.home.path().join("link")).unwrap();
    for (arguments, cause) in [
        ("serve nowhere", "No such file"),
        ("serve served/sub/doc", "Not a directory"),
        ("serve served --listen 127.0.0.1:0", "another server is using it"),
        ("serve served --state served/state", "inside the served directory"),
        ("serve served --state link/new/state", "inside the served directory"),
        (&format!("serve served --state other --listen {}", rig.address), "in use"),
        ("invite amber", "has that name already"),
        ("invite a/b", "not a valid name"),
        ("invite blue --address host", "not HOST:PORT"),
        ("revoke nobody", "no client or ticket"),
    ] {
        assert_fails(&rig, arguments, cause);
    }
    assert_eq!(rig.disk().len(), 3);

    rig.crash();
    assert_fails(&rig, "serve served/sub --listen 127.0.0.1:0", "belongs to");
    fs::rename(rig.path(""), rig.home.path().join("unmounted")).unwrap();
    fs::create_dir(rig.path("")).unwrap();
    assert_fails(&rig, "serve served --listen 127.0.0.1:0", "it is empty");
}

#[tokio::test]
async fn a_newer_state_is_refused_untouched() {
    let mut rig = Rig::with(&[]);
    rig.stop(Signal::TERM);
    let database = rig.state().join("state.db");
    let mut db = sqlx::SqliteConnection::connect(database.to_str().unwrap()).await.unwrap();
    sqlx::query("UPDATE _sqlx_migrations SET version = 9999").execute(&mut db).await.unwrap();
    db.close().await.unwrap();
    let before = fs::read(&database).unwrap();
    assert_fails(&rig, "serve served --listen 127.0.0.1:0", "a newer mfs-server");
    assert_fails(&rig, "clients", "a newer mfs-server");
    assert!(fs::read(&database).unwrap() == before);
}

#[tokio::test]
async fn clients_are_listed_and_the_server_stops_cleanly() {
    let mut rig = Rig::with(&[]);
    let (amber, _blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    assert_eq!(amber.ticket.address, rig.address);
    let ticket = rig.invite(&["cyan", "--read-only", "--expires", "7d", "--address", "[::1]:7"]);
    assert_eq!(ticket.address, "[::1]:7");
    rig.run(&["revoke", "blue"]);
    let table = rig.run(&["clients"]);
    let rows = Vec::from_iter(table.lines().skip(1).map(|row| row.split(',').next().unwrap()));
    assert_eq!(
        rows,
        ["amber  read-write  enrolled", "blue   read-write  revoked", "cyan   read-only   invited"]
    );
    assert_eq!(rig.state().join("key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for signal in [Signal::TERM, Signal::INT] {
        let output = rig.stop(signal);
        assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
        rig.start();
    }
    assert!(matches!(amber.connection().closed().await, atp::Error::Closed { code: 0, .. }));
}
