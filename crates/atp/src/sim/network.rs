//! Sockets on either side of one [`Medium`].

use std::collections::{HashMap, VecDeque};
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::time::{Instant, Sleep, sleep};

use super::medium::{Medium, Shape, Way};

const IP_AND_UDP_HEADER_BYTES: u64 = 28;

pub(super) struct Network {
    start: Instant,
    medium: Mutex<Medium>,
    mailboxes: Mutex<HashMap<SocketAddr, Mailbox>>,
}

#[derive(Default)]
struct Mailbox {
    /// With the time each arrives, and its sender.
    packets: VecDeque<(Duration, SocketAddr, Vec<u8>)>,
    reader: Option<Waker>,
}

impl Network {
    pub(super) fn new(shape: Shape) -> Arc<Self> {
        let medium = Mutex::new(Medium::new(shape));
        Arc::new(Self { start: Instant::now(), medium, mailboxes: Mutex::default() })
    }

    pub(super) fn clock(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn medium(&self) -> MutexGuard<'_, Medium> {
        self.medium.lock()
    }

    /// A socket whose packets cross the medium this way. Its address is only a name.
    pub(super) fn socket(self: &Arc<Self>, sends: Way) -> Arc<dyn AsyncUdpSocket> {
        let mut mailboxes = self.mailboxes.lock();
        let address = SocketAddr::from(([127, 0, 0, 1], 1 + mailboxes.len() as u16));
        mailboxes.insert(address, Mailbox::default());
        let timer = Mutex::new(Box::pin(sleep(Duration::ZERO)));
        Arc::new(Socket { network: Arc::clone(self), address, sends, timer })
    }
}

struct Socket {
    network: Arc<Network>,
    address: SocketAddr,
    sends: Way,
    timer: Mutex<Pin<Box<Sleep>>>,
}

impl std::fmt::Debug for Socket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.address.fmt(f)
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let bytes = transmit.contents.len() as u64 + IP_AND_UDP_HEADER_BYTES;
        let arrival = self.network.medium().carry(self.network.clock(), self.sends, bytes);
        let mut mailboxes = self.network.mailboxes.lock();
        if let Some((arrival, mailbox)) = arrival.zip(mailboxes.get_mut(&transmit.destination)) {
            mailbox.packets.push_back((arrival, self.address, transmit.contents.to_vec()));
            mailbox.reader.take().into_iter().for_each(Waker::wake);
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut mailboxes = self.network.mailboxes.lock();
        let mailbox = mailboxes.get_mut(&self.address).unwrap();
        let Some(&(arrival, ..)) = mailbox.packets.front() else {
            mailbox.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        if arrival > self.network.clock() {
            let mut timer = self.timer.lock();
            timer.as_mut().reset(self.network.start + arrival);
            ready!(timer.as_mut().poll(cx));
        }
        let (_, addr, packet) = mailbox.packets.pop_front().unwrap();
        buffers[0][..packet.len()].copy_from_slice(&packet);
        meta[0] = RecvMeta { addr, len: packet.len(), stride: packet.len(), ..RecvMeta::default() };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    fn may_fragment(&self) -> bool {
        false
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
