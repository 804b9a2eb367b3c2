//! Who gets in, and what becomes of a revoked client's work.

use std::fs;

use mfs_proto::{
    CLOSE_REVOKED, Failure, FileId, Hello, JournalNumber, PROTOCOL_VERSION, Receipt, Refusal,
    Request, Response, Secret, Sequence, Ticket, decode, encode, priority,
};

use crate::rig::{Laptop, Rig};

#[tokio::test]
async fn each_bad_ticket_is_refused_with_its_cause() {
    let rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    let withdrawn = rig.invite(&["withdrawn"]);
    rig.run(&["revoke", "withdrawn"]);
    for (ticket, refusal) in [
        (amber.ticket.clone(), Refusal::TicketSpent),
        (rig.invite(&["late", "--expires", "0s"]), Refusal::TicketExpired),
        (withdrawn, Refusal::Revoked),
        (Ticket { secret: Secret::generate(), ..amber.ticket.clone() }, Refusal::NotInvited),
    ] {
        assert_eq!(Laptop::new(ticket).connect(&rig).await, Err(refusal));
    }
    assert_eq!(amber.connect(&rig).await, Ok(()));
    assert!(matches!(amber.dial(&Rig::with(&[])).await, Err(atp::Error::WrongKey)));
}

#[tokio::test]
async fn a_stranger_gets_nothing_but_a_refusal() {
    let rig = Rig::with(&[("secret", "text")]);
    let stranger = Laptop::new(rig.invite(&["amber"]));
    let ask = async |body| {
        let (_endpoint, connection) = stranger.dial(&rig).await.unwrap();
        let reply = connection.call(priority::VALIDATE, body).await?;
        Ok(decode::<Response>(&reply.body).unwrap())
    };
    let list = encode(&Request::List { directory: FileId::ROOT, after: None });
    assert!(matches!(ask(list).await, Ok(Response::Failed(Failure::Invalid(_)))));
    let newer = encode(&Request::Hello { protocol: PROTOCOL_VERSION + 1, hello: Hello::default() });
    assert_eq!(ask(newer).await.unwrap(), Response::Refused(Refusal::Protocol(PROTOCOL_VERSION)));
    assert!(matches!(ask(vec![0; 4096].into()).await, Err(atp::Error::TooLarge { .. })));
}

#[tokio::test]
async fn a_read_only_client_changes_nothing_and_keeps_its_bytes() {
    let rig = Rig::with(&[("doc", "old"), ("other", "kept")]);
    let mut amber = Laptop::new(rig.invite(&["amber", "--read-only"]));
    amber.connect(&rig).await.unwrap();
    amber.refresh().await;
    let before = rig.disk();
    amber.write("doc", "new");
    amber.remove("other");
    amber.announce().await;
    assert_eq!(amber.store(amber.parts()).await, [Receipt::Failed(Failure::ReadOnly)]);
    rig.assert_seen_by(&mut amber).await;
    assert_eq!((rig.disk(), amber.notices()), (before, "doc:ReadOnly other:ReadOnly".into()));
}

#[tokio::test]
async fn revoking_clears_the_marks_and_a_new_ticket_brings_the_work_back() {
    let rig = Rig::with(&[("in-place", "old"), ("by-rename", "old"), ("packs/old", "old")]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    amber.write("in-place", "new");
    amber.write("draft", "new");
    amber.rename("draft", "by-rename");
    amber.write("pack", "new");
    amber.link("pack", "twin");
    amber.create("unsaved", mfs_proto::Kind::File);
    amber.remove("packs/old");
    amber.remove("packs");
    amber.announce().await;

    rig.run(&["revoke", "amber"]);
    let closed = amber.connection().closed().await;
    assert!(matches!(closed, atp::Error::Closed { code: CLOSE_REVOKED, .. }), "{closed:?}");
    assert_eq!(amber.connect(&rig).await, Err(Refusal::Revoked));
    rig.assert_seen_by(&mut blue).await;
    assert_eq!(rig.files(), "by-rename=old in-place=old packs/old=old");

    let id = amber.id;
    amber.ticket = rig.invite(&["amber"]);
    amber.connect(&rig).await.unwrap();
    amber.write("unsaved", "new");
    amber.write("by-rename", "newer");
    amber.sync().await;
    assert_eq!((amber.id, amber.notices()), (id, String::new()));
    assert_eq!(rig.files(), "by-rename=newer in-place=new pack=new twin=new unsaved=new");
    rig.assert_seen_by(&mut blue).await;
    rig.assert_seen_by(&mut amber).await;
}

#[tokio::test]
async fn a_new_connection_takes_over() {
    let rig = Rig::with(&[]);
    let amber = rig.laptop("amber").await;
    let (_endpoint, second) = amber.dial(&rig).await.unwrap();
    let hello = Request::Hello { protocol: PROTOCOL_VERSION, hello: Hello::default() };
    second.call(priority::VALIDATE, encode(&hello)).await.unwrap();
    assert!(matches!(amber.connection().closed().await, atp::Error::Closed { code: 0, .. }));
}

#[tokio::test]
async fn a_state_restored_on_either_side_is_refused() {
    let mut rig = Rig::with(&[]);
    let mut amber = rig.laptop("amber").await;
    rig.stop(rustix::process::Signal::TERM);
    let (database, backup) = (rig.state().join("state.db"), rig.home.path().join("backup"));
    fs::copy(&database, &backup).unwrap();
    rig.start();
    amber.connect(&rig).await.unwrap();
    amber.write("doc", "text");
    amber.sync().await;
    amber.connect(&rig).await.unwrap();

    let mut through = None;
    amber.heard.send_modify(|heard| through = heard.through.replace(JournalNumber(1)));
    assert_eq!(amber.connect(&rig).await, Err(Refusal::StateMismatch));
    amber.heard.send_modify(|heard| heard.through = through);

    rig.stop(rustix::process::Signal::TERM);
    fs::copy(&backup, &database).unwrap();
    rig.start();
    assert_eq!(amber.connect(&rig).await, Err(Refusal::StateMismatch));
    amber.announced = Sequence(0);
    assert_eq!(amber.connect(&rig).await, Err(Refusal::StateMismatch));
    assert_eq!(rig.files(), "doc=text");
}
