//! The limits of `docs/server.md`: past each one a peer is turned away, and others carry on.

use std::net::SocketAddr;

use atp::{Config, Connection, Endpoint, Identity};
use futures::stream::{self, FuturesUnordered};
use futures::{FutureExt, StreamExt, TryStreamExt};
use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_RANGE_BYTES};
use mfs_proto::{
    ContentHash, PROTOCOL_NAME, Part, Receipt, Request, Response, Sequence, Version, decode,
    encode, priority,
};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::rig::{DEADLINE, Laptop, Rig, part};

const MAX_HANDSHAKES: usize = 256;
const MAX_STRANGERS: usize = 512;
const MAX_STAGED_RANGES: usize = 2048;

/// One priority gets half of a client's 64 MB.
const MAX_UNANSWERED_MEGABYTES: usize = 32;

/// QUIC pads the datagram that carries a hello to this size. A retry or a refusal is shorter.
const HELLO_DATAGRAM_BYTES: usize = 1200;

async fn assert_carries_on(rig: &Rig, laptop: &mut Laptop) {
    laptop.write("note", "saved");
    laptop.sync().await;
    assert_eq!(std::fs::read_to_string(rig.path("note")).unwrap(), "saved");
}

fn stranger() -> Endpoint {
    Endpoint::client(&Identity::generate().unwrap(), Config::new(PROTOCOL_NAME)).unwrap()
}

/// An address that leads to the server, but from which only replies under `limit_bytes` return.
async fn narrow_way_back(rig: &Rig, limit_bytes: usize) -> SocketAddr {
    let server: SocketAddr = rig.address.parse().unwrap();
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let (mut packet, mut client) = (vec![0; 1 << 16], address);
        while let Ok((length, source)) = socket.recv_from(&mut packet).await {
            if source != server {
                client = source;
                _ = socket.send_to(&packet[..length], server).await;
            } else if length < limit_bytes {
                _ = socket.send_to(&packet[..length], client).await;
            }
        }
    });
    address
}

/// Takes a place among those not yet let in. Only a stranger who has one is answered.
async fn linger(rig: &Rig, laptop: &Laptop, from: &Endpoint) -> Result<Connection, atp::Error> {
    let connection = from.connect(rig.address.parse().unwrap(), laptop.ticket.server_key).await?;
    connection.call(priority::VALIDATE, encode(&Request::Ping)).await.map(|_| connection)
}

#[tokio::test]
async fn handshakes_past_the_limit_are_refused() {
    let rig = Rig::with(&[]);
    let (mut amber, stranger) = (rig.laptop("amber").await, stranger());
    let address = narrow_way_back(&rig, HELLO_DATAGRAM_BYTES).await;
    let (surplus, key) = (8, amber.ticket.server_key);
    let mut stalled: FuturesUnordered<_> =
        (0..MAX_HANDSHAKES + surplus).map(|_| stranger.connect(address, key)).collect();
    for _ in 0..surplus {
        let refusal = timeout(DEADLINE, stalled.next()).await.unwrap().unwrap().unwrap_err();
        assert!(refusal.to_string().contains("refused"), "{refusal}");
    }
    assert_carries_on(&rig, &mut amber).await;
    assert!(stalled.next().now_or_never().is_none());
}

#[tokio::test]
async fn handshakes_from_an_address_that_never_answers_keep_nobody_out() {
    let rig = Rig::with(&[]);
    let (key, stranger) = (rig.invite(&["unused"]).server_key, stranger());
    let address = narrow_way_back(&rig, 0).await;
    let mut stalled = FuturesUnordered::new();
    // In rounds, so that no socket's buffer overflows and every hello reaches the server.
    for round in 0..10 {
        stalled.extend((0..MAX_HANDSHAKES / 8).map(|_| stranger.connect(address, key)));
        assert!(stalled.next().now_or_never().is_none());
        rig.laptop(&format!("laptop{round}")).await;
    }
    assert_carries_on(&rig, &mut rig.laptop("amber").await).await;
}

#[tokio::test]
async fn strangers_past_the_limit_are_shut_out() {
    let rig = Rig::with(&[]);
    let (mut amber, stranger) = (rig.laptop("amber").await, stranger());
    let arrivals = stream::iter(0..MAX_STRANGERS).map(|_| linger(&rig, &amber, &stranger));
    let _lingering: Vec<Connection> = arrivals.buffer_unordered(32).try_collect().await.unwrap();
    let refusal = linger(&rig, &amber, &stranger).await.unwrap_err();
    assert!(matches!(&refusal, atp::Error::Closed { reason, .. } if reason == "not let in"));
    assert_carries_on(&rig, &mut amber).await;
}

#[tokio::test]
async fn a_version_in_too_many_ranges_is_refused_until_its_gaps_are_filled() {
    let rig = Rig::with(&[]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let text = "x".repeat(2 * MAX_STAGED_RANGES + 1);
    let version = amber.promise("scattered", text.len() as u64);
    amber.announce().await;
    let hash = Some(ContentHash::of(text.as_bytes()));
    let at = |offset: usize, text: &str| Part {
        offset: offset as u64,
        hash,
        ..part(version, text.as_bytes())
    };
    let islands = Vec::from_iter((0..MAX_STAGED_RANGES).map(|index| at(2 * index, "x")));
    for parts in islands.chunks(MAX_BATCH_ITEMS) {
        assert_eq!(amber.store(parts.to_vec()).await, vec![Receipt::Staged(1); parts.len()]);
    }
    let refusal = amber.store(vec![at(2 * MAX_STAGED_RANGES, "x")]).await;
    assert!(
        matches!(&refusal[..], [Receipt::Failed(why)] if why.to_string().contains("scattered"))
    );
    assert_carries_on(&rig, &mut blue).await;
    assert_eq!(amber.store(vec![at(1, &text[1..])]).await, [Receipt::Settled]);
    assert_eq!(rig.files(), format!("note=saved scattered={text}"));
}

#[tokio::test]
async fn requests_past_the_limit_wait_at_their_sender() {
    let rig = Rig::with(&[]);
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let send = |request: &Request| amber.connection().call(priority::STORE_DATA, encode(request));
    // Each is held until the first announcement comes.
    let parts = vec![part(Version(1), &vec![0; MAX_RANGE_BYTES as usize])];
    let store = Request::Store { after: Sequence(1), parts };
    let mut held = Vec::from_iter((1..MAX_UNANSWERED_MEGABYTES).map(|_| send(&store)));
    timeout(DEADLINE, send(&Request::Ping)).await.unwrap().unwrap();
    held.push(send(&store));
    let mut behind = Box::pin(send(&Request::Ping));

    assert_carries_on(&rig, &mut blue).await;
    assert_eq!(amber.call(&Request::Ping).await, Response::Done);
    assert!(behind.as_mut().now_or_never().is_none());
    amber.mkdir("first");
    amber.announce().await;
    timeout(DEADLINE, behind).await.unwrap().unwrap();
    for call in held {
        assert!(matches!(decode(&call.await.unwrap().body).unwrap(), Response::Stored(_)));
    }
}

#[tokio::test]
async fn replies_past_the_limit_are_dropped() {
    let mut rig = Rig::stopped(&[]);
    let mut noise = vec![0; MAX_RANGE_BYTES as usize];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    std::fs::write(rig.path("large"), noise).unwrap();
    rig.start();
    let (mut amber, mut blue) = (rig.laptop("amber").await, rig.laptop("blue").await);
    let file = amber.get("large").seen();
    let fetch = encode(&Request::Fetch { file, offset: 0, length: MAX_RANGE_BYTES });
    // They are read from the page cache far faster than any link takes them away.
    let mut fetches: FuturesUnordered<_> =
        (0..4096).map(|_| amber.connection().call(priority::STORE_DATA, fetch.clone())).collect();
    let first_failure = async {
        while let Some(_reply) = fetches.try_next().await? {}
        Ok(())
    };
    let outcome: Result<(), atp::Error> = timeout(DEADLINE, first_failure).await.unwrap();
    assert!(matches!(outcome, Err(atp::Error::Unanswered)), "{outcome:?}");
    assert_carries_on(&rig, &mut blue).await;
    drop(fetches);
    assert_carries_on(&rig, &mut amber).await;
}
