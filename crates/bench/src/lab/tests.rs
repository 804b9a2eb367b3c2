//! The lab with real namespaces. A busy machine only makes packets later, so these tests assert
//! what a link must never exceed; `mfs-bench run check` measures how close it comes.

use std::net::{IpAddr, UdpSocket};
use std::path::Path;

use super::traffic::{flood, ping, socket_pair};
use super::*;

fn lab_with(link: &str) -> Option<(Lab, AccessPoint, Laptop)> {
    if let Err(error) = crate::machine::check_lab() {
        assert!(std::env::var_os("CI").is_none(), "{error:#}");
        let notice = format!("SKIPPED a test of the lab: {error:#}\n");
        // The test harness would swallow what `eprintln!` prints.
        std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
        return None;
    }
    let mut lab = Lab::new().unwrap();
    let access_point = lab.add_access_point(Link::parse(link, 1, Path::new("")).unwrap()).unwrap();
    let laptop = lab.add_laptop(&access_point).unwrap();
    Some((lab, access_point, laptop))
}

/// The next word that arrives, and from where.
fn hear(socket: &UdpSocket) -> (String, std::net::SocketAddr) {
    let mut buffer = [0; 16];
    let (size, sender) = socket.recv_from(&mut buffer).unwrap();
    (String::from_utf8_lossy(&buffer[..size]).into_owned(), sender)
}

#[test]
fn no_ping_beats_the_round_trip() {
    for link in ["weak", "cafe-shared", "walk", "lan"] {
        let Some((lab, access_point, laptop)) = lab_with(link) else { return };
        let round_trips = ping(&lab, &laptop, Duration::from_millis(200)).unwrap();
        assert_eq!(round_trips.len(), 4, "on {link}");
        assert!(round_trips.iter().all(|time| *time >= access_point.link.round_trip), "on {link}");
    }
}

#[test]
fn both_directions_together_cannot_beat_a_shared_rate() {
    for link in ["cafe-shared", "cafe-shared,rate=1MB:100ms/512KB:100ms"] {
        let Some((lab, access_point, laptop)) = lab_with(link) else { return };
        let directions = [Direction::Up, Direction::Down];
        let start = access_point.clock();
        std::thread::scope(|scope| {
            for direction in directions {
                let (lab, access_point, laptop) = (&lab, &access_point, &laptop);
                let length = Duration::from_millis(500);
                scope.spawn(move || flood(lab, access_point, laptop, direction, length).unwrap());
            }
        });
        let [up, down] = directions.map(|direction| lab.delivered(&laptop, direction).unwrap());
        let capacity = access_point.link.up.capacity(start, access_point.clock());
        assert!(up > 0 && down > 0 && (up + down) as f64 <= capacity, "{up} + {down} on {link}");
    }
}

#[test]
fn a_cut_drops_both_ways_and_spares_other_laptops() {
    let Some((mut lab, access_point, laptop)) = lab_with("cafe") else { return };
    let other = lab.add_laptop(&access_point).unwrap();
    let (client, server) = socket_pair(&lab, &laptop).unwrap();
    let server_address = server.local_addr().unwrap();
    client.send_to(b"before", server_address).unwrap();
    let (_, client_address) = hear(&server);
    let say = |word: &str| {
        client.send_to(word.as_bytes(), server_address).unwrap();
        server.send_to(word.as_bytes(), client_address).unwrap();
    };

    lab.set_cut(&laptop, true).unwrap();
    say("during");
    assert_eq!(ping(&lab, &other, Duration::from_millis(50)).unwrap().len(), 1);
    lab.set_cut(&laptop, false).unwrap();
    say("after");
    assert_eq!([hear(&server).0, hear(&client).0], ["after", "after"]);
}

#[test]
fn after_a_change_of_address_only_the_new_one_works() {
    let Some((lab, _, mut laptop)) = lab_with("cafe") else { return };
    let (client, server) = socket_pair(&lab, &laptop).unwrap();
    let call_server = || {
        client.send_to(b"hello", server.local_addr().unwrap()).unwrap();
        hear(&server).1
    };

    let old = call_server();
    laptop.change_address().unwrap();
    let new = call_server();
    assert_ne!(old.ip(), new.ip());
    assert_eq!(new.ip(), IpAddr::from(laptop.address));
    server.send_to(b"to the old", old).unwrap();
    server.send_to(b"to the new", new).unwrap();
    assert_eq!(hear(&client).0, "to the new");
}

#[test]
fn counters_hold_whole_ip_packets_and_nothing_else() {
    let Some((lab, _, laptop)) = lab_with("cafe") else { return };
    let (client, server) = socket_pair(&lab, &laptop).unwrap();
    client.send_to(&[0; 972], server.local_addr().unwrap()).unwrap();
    server.recv(&mut [0; 972]).unwrap();
    // The kernel counts a packet just after it hands it over.
    let counted = || Ok(lab.delivered(&laptop, Direction::Up)? > 0);
    crate::process::wait_until("it was counted", Duration::from_secs(10), counted).unwrap();
    assert_eq!(lab.delivered(&laptop, Direction::Up).unwrap(), 1000);
    assert_eq!(lab.delivered(&laptop, Direction::Down).unwrap(), 0);
}
