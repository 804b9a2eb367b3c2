//! Runs a [`Wire`] on a tun device: what is routed into the device comes back out of it later.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use tun_rs::{DeviceBuilder, SyncDevice};

use super::namespace::Namespace;
use super::wire::Wire;
use crate::link::MTU;
use crate::process;

/// A packet that leaves this long after it was due counts as late.
const TOLERANCE: Duration = Duration::from_millis(1);
/// How soon an idle line notices that it should stop.
const IDLE_WAKE: Duration = Duration::from_millis(100);

pub(super) struct DelayLine {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    packets: AtomicU64,
    late_packets: AtomicU64,
}

impl DelayLine {
    pub(super) fn start(namespace: &Namespace, device: &str, wire: Wire) -> Result<Self> {
        let tun = namespace.enter(|| {
            let tun = DeviceBuilder::new().name(device).mtu(MTU as u16).build_sync();
            tun.context("cannot make a tun device, which takes /dev/net/tun and CAP_NET_ADMIN")
        })?;
        tun.set_nonblocking(true)?;
        let shared = Arc::<Shared>::default();
        let thread = thread::Builder::new().name("delay-line".into()).spawn({
            let shared = shared.clone();
            move || {
                run_ahead_of_others();
                if let Err(error) = carry(&tun, wire, &shared) {
                    eprintln!("a delay line stopped: {error:#}");
                }
            }
        })?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// How many packets were late, and how many there were in all.
    pub(super) fn lateness(&self) -> (u64, u64) {
        (self.shared.late_packets.load(Relaxed), self.shared.packets.load(Relaxed))
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// A real-time thread is woken on time however busy the machine is. Where that is not allowed
/// the line still works, and its count of late packets tells how well.
fn run_ahead_of_others() {
    let thread = rustix::thread::gettid().as_raw_nonzero().to_string();
    process::run(Command::new("chrt").args(["--fifo", "--pid", "1", &thread])).ok();
}

fn carry(tun: &SyncDevice, mut wire: Wire, shared: &Shared) -> Result<()> {
    let mut buffer = [0; MTU];
    while !shared.stop.load(Relaxed) {
        let now = Instant::now();
        while let Some((due, packet)) = wire.poll_packet(now) {
            tun.send(&packet)?;
            shared.packets.fetch_add(1, Relaxed);
            shared.late_packets.fetch_add((now - due > TOLERANCE).into(), Relaxed);
        }
        match tun.recv(&mut buffer) {
            Ok(size) => wire.handle_packet(Instant::now(), &buffer[..size]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => sleep(tun, wire.next_due())?,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Returns when a packet comes in or one is due.
fn sleep(tun: &impl AsFd, next_due: Option<Instant>) -> Result<()> {
    let wait = next_due.map_or(IDLE_WAKE, |due| IDLE_WAKE.min(due - Instant::now()));
    match poll(&mut [PollFd::new(tun, PollFlags::IN)], Some(&wait.try_into()?)) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
