//! The public interface over real UDP sockets.

use atp::{Config, Connection, Endpoint, Error, Identity, Priority};
use bytes::Bytes;

const URGENT: Priority = Priority::foreground(0);

#[cfg(test)]
fn endpoints(client_protocol: &[u8]) -> (Endpoint, Identity, Endpoint, Identity) {
    let (server_key, client_key) = (Identity::generate().unwrap(), Identity::generate().unwrap());
    let address = "127.0.0.1:0".parse().unwrap();
    let server = Endpoint::server(address, &server_key, Config::new(b"test")).unwrap();
    let client = Endpoint::client(&client_key, Config::new(client_protocol)).unwrap();
    (server, server_key, client, client_key)
}

#[cfg(test)]
async fn pair() -> (Connection, Connection) {
    let (server, server_key, client, client_key) = endpoints(b"test");
    let near = client.connect(server.local_addr(), server_key.fingerprint()).await.unwrap();
    let far = server.accept().await.unwrap();
    assert_eq!((near.peer(), far.peer()), (server_key.fingerprint(), client_key.fingerprint()));
    (near, far)
}

#[tokio::test(flavor = "multi_thread")]
async fn either_side_calls_with_messages_of_any_size() {
    let (near, far) = pair().await;
    for size in [0, 1, 1400, 100_000, 10_000_000] {
        for (caller, callee) in [(&near, &far), (&far, &near)] {
            let body: Bytes = (0..size).map(|i| (i % 251) as u8).collect();
            let call = caller.call(URGENT, body.clone());
            let request = callee.accept().await.unwrap();
            let echo = request.body().clone();
            request.reply(echo);
            assert!(call.await.unwrap().body == body, "{size} bytes came back changed");
        }
    }
}

#[tokio::test]
async fn the_peer_learns_why_it_was_closed() {
    let (near, far) = pair().await;
    near.send(URGENT, "hello".into()).await.unwrap();
    let call = near.call(URGENT, Bytes::new());
    far.close(7, "revoked");
    assert!(matches!(call.await, Err(Error::Closed { code: 7, reason }) if reason == "revoked"));
    assert!(matches!(far.closed().await, Error::ClosedLocally));
}

#[tokio::test]
async fn a_server_with_another_key_is_refused() {
    let (server, _, client, other_key) = endpoints(b"test");
    let outcome = client.connect(server.local_addr(), other_key.fingerprint()).await;
    assert!(matches!(outcome, Err(Error::WrongKey)), "{outcome:?}");
}

#[tokio::test]
async fn another_protocol_is_refused() {
    let (server, key, client, _) = endpoints(b"other");
    let outcome = client.connect(server.local_addr(), key.fingerprint()).await;
    assert!(matches!(outcome, Err(Error::WrongProtocol)), "{outcome:?}");
}

#[tokio::test]
async fn a_port_in_use_is_an_error() {
    let (server, key, ..) = endpoints(b"test");
    let outcome = Endpoint::server(server.local_addr(), &key, Config::new(b"test"));
    assert!(matches!(outcome, Err(Error::Bind(e)) if e.kind() == std::io::ErrorKind::AddrInUse));
}

#[tokio::test]
async fn shutting_down_ends_accept() {
    let (server, ..) = endpoints(b"test");
    server.shutdown().await;
    assert!(server.accept().await.is_none());
}

#[test]
fn a_key_survives_storage_and_damage_is_an_error() {
    let key = Identity::generate().unwrap();
    assert_eq!(Identity::from_pkcs8(key.to_pkcs8()).unwrap().fingerprint(), key.fingerprint());
    assert!(matches!(Identity::from_pkcs8(&key.to_pkcs8()[1..]), Err(Error::BadKey(_))));
}
