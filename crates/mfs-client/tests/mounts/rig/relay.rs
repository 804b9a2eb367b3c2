//! One laptop's link: a UDP relay on loopback that counts, and can be slowed or cut.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Default)]
struct Shared {
    laptop: Mutex<Option<SocketAddr>>,
    is_cut: AtomicBool,
    is_dropped: AtomicBool,
    /// Zero for no limit.
    bytes_per_second: AtomicU64,
    bytes_up: AtomicU64,
    bytes_down: AtomicU64,
}

pub struct Relay {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        let bind = || Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap());
        let (near, far, shared) = (bind(), bind(), Arc::<Shared>::default());
        let address = near.local_addr().unwrap();
        forward(near.clone(), far.clone(), shared.clone(), move |shared, laptop, bytes| {
            shared.bytes_up.fetch_add(bytes, SeqCst);
            *shared.laptop.lock().unwrap() = Some(laptop);
            Some(server)
        });
        forward(far, near, shared.clone(), |shared, _, bytes| {
            shared.bytes_down.fetch_add(bytes, SeqCst);
            *shared.laptop.lock().unwrap()
        });
        Self { address, shared }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn cut(&self) {
        self.shared.is_cut.store(true, SeqCst);
    }

    pub fn slow_to(&self, bytes_per_second: u64) {
        self.shared.bytes_per_second.store(bytes_per_second, SeqCst);
    }

    /// Back to full speed.
    pub fn restore(&self) {
        self.slow_to(0);
        self.shared.is_cut.store(false, SeqCst);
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

/// The receiving socket's buffer is the link's queue.
fn forward(
    from: Arc<UdpSocket>,
    to: Arc<UdpSocket>,
    shared: Arc<Shared>,
    route: impl Fn(&Shared, SocketAddr, u64) -> Option<SocketAddr> + Send + 'static,
) {
    from.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    thread::spawn(move || {
        let mut packet = vec![0; 1 << 16];
        while !shared.is_dropped.load(SeqCst) {
            let Ok((length, source)) = from.recv_from(&mut packet) else { continue };
            let rate = shared.bytes_per_second.load(SeqCst);
            if let Some(microseconds) = (length as u64 * 1_000_000).checked_div(rate) {
                thread::sleep(Duration::from_micros(microseconds));
            }
            if !shared.is_cut.load(SeqCst)
                && let Some(destination) = route(&shared, source, length as u64)
            {
                _ = to.send_to(&packet[..length], destination);
            }
        }
    });
}
