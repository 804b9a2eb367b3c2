//! The namespace between laptops and server, where one link is shaped.
//!
//! A direction of a link is a chain of devices. Each hands what is routed into it back to the
//! router, where a rule on the incoming device picks the next. A shared medium is one chain that
//! both directions use. Shaping here, and not on a host, keeps the queue out of the sender's
//! sight, as an access point's is. Each link has its own router, since rules are searched one by
//! one for every packet.

use std::fs;

use anyhow::{Context, Result};

use super::delay_line::DelayLine;
use super::namespace::Namespace;
use super::wire::{Origin, Wire};
use crate::link::{Direction, Link, MTU};

/// With one hardware address everywhere, no ARP is needed, and none can be delayed or lost.
const POINT_TO_POINT: &str = "address 02:00:00:00:00:01 arp off";
const ETHERNET_HEADER_BYTES: u64 = 14;
/// A timer that fires up to this late costs the link no capacity.
const BUCKET_SECONDS: f64 = 0.002;
/// More packets than any link has in flight, so that only its buffer drops.
const AMPLE_PACKETS: u32 = 100_000;
/// Room for two cables to each laptop. Ports are numbered across routers, which share the server.
const PORTS_PER_ROUTER: u32 = 1000;

/// Routing rules are tried in this order, and then the main table.
#[derive(Clone, Copy)]
pub(super) enum Rank {
    Cut = 1,
    Chain,
    Delivery,
}

/// A device in the router, and the routing table that sends everything into it.
#[derive(Clone, Copy)]
pub(super) struct Port(u32);

impl std::fmt::Display for Port {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "port{}", self.0)
    }
}

pub(super) struct Sent {
    pub(super) packets: u64,
    pub(super) bytes: u64,
}

pub(super) struct Router {
    namespace: Namespace,
    last_port: u32,
    delay_lines: Vec<DelayLine>,
    has_netem: bool,
}

impl Router {
    pub(super) fn new(index: usize) -> Result<Self> {
        let namespace = Namespace::new()?;
        namespace.enter(|| {
            fs::write("/proc/sys/net/ipv4/ip_forward", "1")?;
            // Packets come in by devices that do not lead back to their source.
            fs::write("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
            Ok(fs::write("/proc/sys/net/ipv4/conf/default/rp_filter", "0")?)
        })?;
        let has_netem = namespace.tc("qdisc add dev lo root netem").is_ok();
        // Tables up to 255 include the kernel's own.
        let last_port = 255 + PORTS_PER_ROUTER * u32::try_from(index)?;
        Ok(Self { namespace, last_port, delay_lines: Vec::new(), has_netem })
    }

    pub(super) fn has_netem(&self) -> bool {
        self.has_netem
    }

    pub(super) fn delay_lines(&self) -> &[DelayLine] {
        &self.delay_lines
    }

    /// Builds one direction of a link, and returns its entrance.
    pub(super) fn add_chain(
        &mut self,
        link: &Link,
        direction: Direction,
        origin: &Origin,
    ) -> Result<Port> {
        let rate = link.rate(direction);
        let wire = || Wire::new(link, direction, origin.clone());
        if !rate.is_steady() {
            return self.add_delay_line(wire());
        }
        let bottleneck = self.add_loop(&tbf(rate.mean_rate(), link.buffer))?;
        if !link.round_trip.is_zero() || link.loss > 0.0 {
            let distance = match self.has_netem {
                true => self.add_loop(&netem(link))?,
                false => self.add_delay_line(wire())?,
            };
            self.steer(Rank::Chain, &format!("iif {bottleneck}-out"), distance)?;
        }
        Ok(bottleneck)
    }

    /// Joins a host to the router. The host's end has the same name as the router's.
    pub(super) fn add_cable(&mut self, host: &Namespace, segments: u32) -> Result<Port> {
        let port = self.next_port();
        let end = format!("name {port} {POINT_TO_POINT} gso_max_segs {segments}");
        self.namespace.ip(&format!("link add {end} type veth peer {end} netns {}", host.path()))?;
        host.ip(&bring_up(port))?;
        self.open(port)
    }

    /// Sends the packets that match `selector`, in the words of `ip rule`, into `port`.
    pub(super) fn steer(&self, rank: Rank, selector: &str, port: Port) -> Result<()> {
        self.namespace.ip(&format!("rule add pref {} {selector} table {}", rank as u32, port.0))
    }

    /// Starts or stops dropping, in silence, all that comes in by `port`.
    pub(super) fn set_cut(&self, port: Port, is_cut: bool) -> Result<()> {
        let verb = if is_cut { "add" } else { "del" };
        self.namespace.ip(&format!("rule {verb} pref {} iif {port} blackhole", Rank::Cut as u32))
    }

    /// The IP packets that have left by `port`.
    pub(super) fn sent(&self, port: Port) -> Result<Sent> {
        let table =
            self.namespace.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/dev")?))?;
        let label = format!("{port}:");
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(&label));
        // Eight columns on what was received come first.
        let mut sent =
            row.unwrap_or_default().split_whitespace().skip(8).flat_map(str::parse::<u64>);
        let (bytes, packets) = sent.next().zip(sent.next()).context("a device has no counters")?;
        Ok(Sent { packets, bytes: bytes.saturating_sub(packets * ETHERNET_HEADER_BYTES) })
    }

    /// A veth pair with both ends here, and `qdisc` on the way in.
    fn add_loop(&mut self, qdisc: &str) -> Result<Port> {
        let port = self.next_port();
        let exit = format!("{port}-out");
        self.namespace.ip(&format!(
            "link add name {port} {POINT_TO_POINT} type veth peer name {exit} {POINT_TO_POINT}\n{}",
            bring_up(&exit)
        ))?;
        self.namespace.tc(&format!("qdisc add dev {port} root {qdisc}"))?;
        self.open(port)
    }

    fn add_delay_line(&mut self, wire: Wire) -> Result<Port> {
        let port = self.next_port();
        self.delay_lines.push(DelayLine::start(&self.namespace, &port.to_string(), wire)?);
        self.namespace.ip(&format!("link set {port} txqueuelen {AMPLE_PACKETS}"))?;
        self.open(port)
    }

    fn next_port(&mut self) -> Port {
        self.last_port += 1;
        Port(self.last_port)
    }

    fn open(&self, port: Port) -> Result<Port> {
        let route = format!("route add default dev {port} table {}", port.0);
        self.namespace.ip(&format!("{}\n{route}", bring_up(port)))?;
        Ok(port)
    }
}

/// Without an IPv6 address, a device sends nothing of its own accord.
fn bring_up(device: impl std::fmt::Display) -> String {
    format!("link set {device} addrgenmode none\nlink set {device} up")
}

fn tbf(rate: f64, buffer: u64) -> String {
    let burst = MTU as f64 + ETHERNET_HEADER_BYTES as f64 + rate * BUCKET_SECONDS;
    format!(
        "stab overhead -{ETHERNET_HEADER_BYTES} tbf rate {rate:.0}bps burst {burst:.0} limit {buffer}"
    )
}

/// With a rate of its own, however high, netem keeps packets in order under jitter.
fn netem(link: &Link) -> String {
    let (delay, jitter) = (link.delay().as_micros(), link.jitter.as_micros());
    let loss = link.loss * 100.0;
    format!("netem limit {AMPLE_PACKETS} delay {delay}us {jitter}us loss {loss}% rate 30gbit")
}
