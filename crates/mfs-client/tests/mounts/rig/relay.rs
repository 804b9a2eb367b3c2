//! One laptop's link: a UDP relay on loopback that counts, and can be slowed, cut or moved.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Default)]
struct Shared {
    laptop: Mutex<Option<SocketAddr>>,
    /// The socket by which the server knows the laptop.
    far: Mutex<Option<Arc<UdpSocket>>>,
    is_cut: AtomicBool,
    loses_replies: AtomicBool,
    is_dropped: AtomicBool,
    /// Zero for no limit.
    bytes_per_second: AtomicU64,
    bytes_up: AtomicU64,
    bytes_down: AtomicU64,
}

pub struct Relay {
    near: Arc<UdpSocket>,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        let relay = Self { near: bind(), shared: Arc::default() };
        relay.roam();
        forward(relay.near.clone(), relay.shared.clone(), move |shared, laptop, packet| {
            shared.bytes_up.fetch_add(packet.len() as u64, SeqCst);
            *shared.laptop.lock().unwrap() = Some(laptop);
            shared.far.lock().unwrap().iter().for_each(|far| _ = far.send_to(packet, server));
        });
        relay
    }

    pub fn address(&self) -> SocketAddr {
        self.near.local_addr().unwrap()
    }

    /// Gives the laptop a new address. What is sent to the old one is lost.
    pub fn roam(&self) {
        let (near, far) = (self.near.clone(), bind());
        *self.shared.far.lock().unwrap() = Some(far.clone());
        forward(far.clone(), self.shared.clone(), move |shared, _, packet| {
            let is_current =
                shared.far.lock().unwrap().as_ref().is_some_and(|now| Arc::ptr_eq(now, &far));
            if is_current && !shared.loses_replies.load(SeqCst) {
                shared.bytes_down.fetch_add(packet.len() as u64, SeqCst);
                shared.laptop.lock().unwrap().iter().for_each(|to| _ = near.send_to(packet, to));
            }
        });
    }

    pub fn cut(&self) {
        self.shared.is_cut.store(true, SeqCst);
    }

    /// The server still hears the laptop, but is not heard.
    pub fn lose_replies(&self) {
        self.shared.loses_replies.store(true, SeqCst);
    }

    pub fn slow_to(&self, bytes_per_second: u64) {
        self.shared.bytes_per_second.store(bytes_per_second, SeqCst);
    }

    /// Back to full speed.
    pub fn restore(&self) {
        self.slow_to(0);
        self.shared.is_cut.store(false, SeqCst);
        self.shared.loses_replies.store(false, SeqCst);
    }

    pub fn bytes_up(&self) -> u64 {
        self.shared.bytes_up.load(SeqCst)
    }

    pub fn bytes_down(&self) -> u64 {
        self.shared.bytes_down.load(SeqCst)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_dropped.store(true, SeqCst);
    }
}

fn bind() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    Arc::new(socket)
}

/// The receiving socket's buffer is the link's queue.
fn forward(
    from: Arc<UdpSocket>,
    shared: Arc<Shared>,
    pass_on: impl Fn(&Shared, SocketAddr, &[u8]) + Send + 'static,
) {
    thread::spawn(move || {
        let mut packet = vec![0; 1 << 16];
        while !shared.is_dropped.load(SeqCst) {
            let Ok((length, source)) = from.recv_from(&mut packet) else { continue };
            let rate = shared.bytes_per_second.load(SeqCst);
            if let Some(microseconds) = (length as u64 * 1_000_000).checked_div(rate) {
                thread::sleep(Duration::from_micros(microseconds));
            }
            if !shared.is_cut.load(SeqCst) {
                pass_on(&shared, source, &packet[..length]);
            }
        }
    });
}
