//! A server and laptops, each in a network namespace, joined by shaped links and by nothing else.

mod delay_line;
mod namespace;
mod router;
#[cfg(test)]
mod tests;
pub(crate) mod traffic;
mod wire;

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

pub(crate) use self::namespace::Namespace;
use self::router::{Port, Rank, Router};
use self::wire::Origin;
use crate::link::{Direction, Link};

/// From the range set aside for benchmarks, RFC 2544. Laptop N has 198.18.N.0/24.
pub(crate) const SERVER_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

pub(crate) struct Lab {
    pub(crate) server: Namespace,
    /// One for each access point.
    routers: Vec<Router>,
    laptops: u8,
}

/// A link as built. All laptops on it compete for it.
pub(crate) struct AccessPoint {
    pub(crate) link: Link,
    router: usize,
    up: Port,
    down: Port,
    origin: Origin,
}

pub(crate) struct Laptop {
    pub(crate) namespace: Namespace,
    address: Ipv4Addr,
    router: usize,
    /// The router's cable to the laptop.
    near: Port,
    /// The router's cable to the server. Each laptop has its own, which counts its bytes.
    far: Port,
}

impl Lab {
    pub(crate) fn new() -> Result<Self> {
        let server = Namespace::new()?;
        server.ip(&format!("address add {SERVER_ADDRESS}/32 dev lo"))?;
        Ok(Self { server, routers: Vec::new(), laptops: 0 })
    }

    pub(crate) fn add_access_point(&mut self, link: Link) -> Result<AccessPoint> {
        let (origin, index) = (Origin::default(), self.routers.len());
        let mut router = Router::new(index)?;
        let up = router.add_chain(&link, Direction::Up, &origin)?;
        let down =
            if link.shared { up } else { router.add_chain(&link, Direction::Down, &origin)? };
        self.routers.push(router);
        Ok(AccessPoint { link, router: index, up, down, origin })
    }

    pub(crate) fn add_laptop(&mut self, access_point: &AccessPoint) -> Result<Laptop> {
        self.laptops = self.laptops.checked_add(1).context("the lab has room for 255 laptops")?;
        let [a, b, ..] = SERVER_ADDRESS.octets();
        let address = Ipv4Addr::new(a, b, self.laptops, 1);
        let subnet = format!("{a}.{b}.{}.0/24", self.laptops);
        // A radio sends packets one by one. Only a local network is left its offloads.
        let segments = if access_point.link.round_trip.is_zero() { 64 } else { 1 };

        let (namespace, router) = (Namespace::new()?, &mut self.routers[access_point.router]);
        let near = router.add_cable(&namespace, segments)?;
        let far = router.add_cable(&self.server, segments)?;
        namespace.ip(&format!(
            "address add {address}/32 dev {near}\nroute add {SERVER_ADDRESS} dev {near}"
        ))?;
        self.server.ip(&format!("route add {subnet} dev {far} src {SERVER_ADDRESS}"))?;
        router.steer(Rank::Chain, &format!("iif {near}"), access_point.up)?;
        router.steer(Rank::Chain, &format!("iif {far}"), access_point.down)?;
        router.steer(Rank::Delivery, &format!("from {subnet}"), far)?;
        router.steer(Rank::Delivery, &format!("to {subnet}"), near)?;
        Ok(Laptop { namespace, address, router: access_point.router, near, far })
    }

    /// Bytes of IP packets that have crossed the link so far, from or to `laptop`.
    pub(crate) fn delivered(&self, laptop: &Laptop, direction: Direction) -> Result<u64> {
        let port = match direction {
            Direction::Up => laptop.far,
            Direction::Down => laptop.near,
        };
        Ok(self.routers[laptop.router].sent(port)?.bytes)
    }

    /// How many packets have crossed the link so far, from and to `laptop`.
    pub(crate) fn packets(&self, laptop: &Laptop) -> Result<u64> {
        let router = &self.routers[laptop.router];
        Ok(router.sent(laptop.far)?.packets + router.sent(laptop.near)?.packets)
    }

    /// Cuts a laptop off, both ways and with no error to either side, or joins it again.
    pub(crate) fn set_cut(&self, laptop: &Laptop, is_cut: bool) -> Result<()> {
        let router = &self.routers[laptop.router];
        router.set_cut(laptop.near, is_cut)?;
        router.set_cut(laptop.far, is_cut)
    }

    /// The share of packets that delay lines let go late, for want of a processor.
    pub(crate) fn late_share(&self) -> f64 {
        let counts = self.routers.iter().flat_map(Router::delay_lines).map(|line| line.lateness());
        let (late, all) = counts.fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
        late as f64 / all.max(1) as f64
    }
}

pub(crate) fn has_netem() -> Result<bool> {
    Ok(Router::new(0)?.has_netem())
}

impl AccessPoint {
    /// The time on the link's schedule, which the first call starts.
    pub(crate) fn clock(&self) -> Duration {
        self.origin.get_or_init(Instant::now).elapsed()
    }

    /// The bytes that could have arrived between two readings of the clock.
    pub(crate) fn capacity(&self, direction: Direction, from: Duration, to: Duration) -> f64 {
        let sent = |arrived: Duration| arrived.saturating_sub(self.link.delay());
        self.link.rate(direction).capacity(sent(from), sent(to))
    }
}

impl Laptop {
    /// Gives the laptop a new address and takes away the old, as a move to another network does.
    pub(crate) fn change_address(&mut self) -> Result<()> {
        let [a, b, c, host] = self.address.octets();
        let (old, new, device) = (self.address, Ipv4Addr::new(a, b, c, host % 254 + 1), self.near);
        self.namespace
            .ip(&format!("address add {new}/32 dev {device}\naddress del {old}/32 dev {device}"))?;
        self.address = new;
        Ok(())
    }
}
