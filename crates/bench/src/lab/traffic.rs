//! Plain traffic between a laptop and the server: pings, a flood and a TCP flow.

use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::net::sockopt::set_tcp_congestion;

use super::{AccessPoint, Lab, Laptop, SERVER_ADDRESS};
use crate::link::{Direction, MTU};

/// Often enough for a 95th percentile in seconds, and too seldom to load a link.
const PING_INTERVAL: Duration = Duration::from_millis(50);
/// An answer later than this counts as lost. The fullest buffer of a named link holds 2 s.
const PING_LIMIT: Duration = Duration::from_millis(2500);
const IP_AND_UDP_HEADER_BYTES: usize = 28;
/// A flood offers this much more than the link can carry.
const FLOOD_FACTOR: f64 = 1.1;
/// A flood runs this far ahead of the link, so that the queue outlasts a late wake-up.
const FLOOD_LEAD: Duration = Duration::from_millis(50);

/// The laptop's and the server's ends of a UDP conversation.
pub(super) fn socket_pair(lab: &Lab, laptop: &Laptop) -> Result<(UdpSocket, UdpSocket)> {
    let server = lab.server.enter(|| Ok(UdpSocket::bind((SERVER_ADDRESS, 0))?))?;
    let client = laptop.namespace.enter(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?))?;
    for socket in [&client, &server] {
        socket.set_read_timeout(Some(PING_LIMIT))?;
    }
    Ok((client, server))
}

/// Pings the server for `length`, and returns the round trips of the pings that were answered.
pub(crate) fn ping(lab: &Lab, laptop: &Laptop, length: Duration) -> Result<Vec<Duration>> {
    let (client, server) = socket_pair(lab, laptop)?;
    let address = server.local_addr()?;
    let count = length.div_duration_f64(PING_INTERVAL).ceil() as usize;
    let start = Instant::now();
    // A ping holds the time that it was sent, so its answer says how long it took.
    let now = || start.elapsed().as_nanos() as u64;
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..count {
                client.send_to(&now().to_le_bytes(), address).ok();
                thread::sleep(PING_INTERVAL);
            }
        });
        scope.spawn(|| {
            let mut stamp = [0; 8];
            for _ in 0..count {
                let Ok((_, sender)) = server.recv_from(&mut stamp) else { break };
                server.send_to(&stamp, sender).ok();
            }
        });
        let mut round_trips = Vec::new();
        let mut stamp = [0; 8];
        while round_trips.len() < count {
            match client.recv(&mut stamp) {
                Ok(_) => round_trips.push(Duration::from_nanos(now() - u64::from_le_bytes(stamp))),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if start.elapsed() > length => break,
                Err(_) => {}
            }
        }
        Ok(round_trips)
    })
}

/// Offers the link more than it can carry for `length`, heedless of loss.
pub(crate) fn flood(
    lab: &Lab,
    access_point: &AccessPoint,
    laptop: &Laptop,
    direction: Direction,
    length: Duration,
) -> Result<()> {
    let (client, server) = socket_pair(lab, laptop)?;
    let (sender, address) = match direction {
        Direction::Up => (&client, server.local_addr()?),
        Direction::Down => (&server, (laptop.address, client.local_addr()?.port()).into()),
    };
    let rate = access_point.link.rate(direction);
    let start = access_point.clock();
    let mut offered = 0.0;
    while access_point.clock() < start + length {
        if offered < FLOOD_FACTOR * rate.capacity(start, access_point.clock() + FLOOD_LEAD) {
            sender.send_to(&[0; MTU - IP_AND_UDP_HEADER_BYTES], address)?;
            offered += MTU as f64;
        } else {
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(())
}

/// Starts a Cubic flow that sends `bytes` as fast as it can, and returns at once.
pub(crate) fn start_cubic_flow(
    lab: &Lab,
    laptop: &Laptop,
    direction: Direction,
    bytes: u64,
) -> Result<()> {
    let listener = lab.server.enter(|| Ok(TcpListener::bind((SERVER_ADDRESS, 0))?))?;
    let client = laptop.namespace.enter(|| Ok(TcpStream::connect(listener.local_addr()?)?))?;
    let (server, _) = listener.accept()?;
    let (mut sender, mut receiver) = match direction {
        Direction::Up => (client, server),
        Direction::Down => (server, client),
    };
    set_tcp_congestion(&sender, "cubic").context("cannot use Cubic; try `modprobe tcp_cubic`")?;
    thread::spawn(move || io::copy(&mut io::repeat(0).take(bytes), &mut sender));
    thread::spawn(move || io::copy(&mut receiver, &mut io::sink()));
    Ok(())
}
