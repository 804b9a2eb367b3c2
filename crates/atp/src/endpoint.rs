//! A UDP socket, and the handshakes that make connections on it.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::{
    AsyncUdpSocket, EndpointConfig, MtuDiscoveryConfig, Runtime, TokioRuntime, TransportConfig,
    VarInt,
};
use socket2::{Domain, Socket, Type};
use tokio::sync::{Mutex, mpsc};
use tokio::time::{Instant, timeout};

use crate::controller::INITIAL_RTT;
use crate::path::Path;
use crate::pump::Pump;
use crate::session::{self, Session};
use crate::tap::Tap;
use crate::{Config, Connection, Error, Fingerprint, Identity, tls};

/// Handshakes in progress, and likewise finished ones not yet accepted. It lets a few hundred
/// clients return at once after an outage.
const MAX_HANDSHAKES: usize = 256;
/// Several retransmissions on a bad link, yet a stalled client soon frees its place.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long peers are given to hear of a shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);
/// 40 ms at 100 MB/s, so that a busy CPU does not look like a lossy link. The kernel may cap it.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// A UDP socket that makes or accepts connections. Clones share it.
///
/// It must be made within a tokio runtime, on which it then does all its work.
#[derive(Clone)]
pub struct Endpoint(Arc<Inner>);

struct Inner {
    quic: quinn::Endpoint,
    local_addr: SocketAddr,
    identity: Identity,
    config: Config,
    /// Outgoing connections all leave by this machine's one link, so they share a scheduler.
    pump: Arc<Pump>,
    accepted: Mutex<mpsc::Receiver<Connection>>,
}

impl Endpoint {
    /// Listens on `address`. Any client that proves a key is let in: judge it by
    /// [`Connection::peer`].
    pub fn server(address: SocketAddr, identity: &Identity, config: Config) -> Result<Self, Error> {
        let listening = tls::server(identity, &config.protocol)?;
        let socket = bind(address).map_err(Error::Bind)?;
        Self::on(
            socket,
            EndpointConfig::default(),
            Some(listening),
            identity,
            config,
            Pump::start(),
        )
    }

    /// An endpoint that only connects, to IPv4 and, if this host has it, IPv6. It needs no
    /// network yet.
    pub fn client(identity: &Identity, config: Config) -> Result<Self, Error> {
        Self::on(bind_any()?, EndpointConfig::default(), None, identity, config, Pump::start())
    }

    /// Another such endpoint, with a key and a socket of its own. The two share this machine's
    /// link, so priorities hold across all their connections.
    pub fn sibling(&self, identity: &Identity) -> Result<Self, Error> {
        let Inner { config, pump, .. } = &*self.0;
        Self::on(
            bind_any()?,
            EndpointConfig::default(),
            None,
            identity,
            config.clone(),
            pump.clone(),
        )
    }

    /// Any socket will do, a simulated one too.
    pub(crate) fn on(
        socket: Arc<dyn AsyncUdpSocket>,
        settings: EndpointConfig,
        mut listening: Option<quinn::ServerConfig>,
        identity: &Identity,
        config: Config,
        pump: Arc<Pump>,
    ) -> Result<Self, Error> {
        let local_addr = socket.local_addr().map_err(Error::Bind)?;
        if let Some(listening) = &mut listening {
            listening.max_incoming(MAX_HANDSHAKES).incoming_buffer_size(64 << 10);
        }
        let quic = quinn::Endpoint::new_with_abstract_socket(
            settings,
            listening.clone(),
            socket,
            Arc::new(TokioRuntime),
        )
        .map_err(Error::Bind)?;
        let (finished, accepted) = mpsc::channel(MAX_HANDSHAKES);
        if let Some(listening) = listening {
            tokio::spawn(listen(quic.clone(), listening, config.clone(), finished));
        }
        Ok(Self(Arc::new(Inner {
            quic,
            local_addr,
            identity: identity.clone(),
            config,
            pump,
            accepted: Mutex::new(accepted),
        })))
    }

    /// The address that the socket is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.0.local_addr
    }

    /// Connects to the server at `address`, which must prove the key `server`. With no answer
    /// it fails after [`Config::idle_timeout`]; drop the future to give up sooner.
    pub async fn connect(
        &self,
        address: SocketAddr,
        server: Fingerprint,
    ) -> Result<Connection, Error> {
        let Inner { quic, identity, config, pump, .. } = &*self.0;
        let tap = Tap::new(Path::new(Instant::now(), Instant::now(), false));
        let mut client = tls::client(identity, &config.protocol, server)?;
        client.transport_config(transport(config, &tap));
        // The name is neither sent nor checked: the key is what identifies a server.
        let connecting = quic.connect_with(client, address, "atp").map_err(Error::transport)?;
        let quic = connecting.await.map_err(Error::from_connection)?;
        Ok(Connection::new(Session::start(quic, tap, pump, config), server))
    }

    /// The next client to finish its handshake; `None` after [`shutdown`](Self::shutdown), and
    /// on a client endpoint. This is cancel safe.
    pub async fn accept(&self) -> Option<Connection> {
        self.0.accepted.lock().await.recv().await
    }

    /// Closes every connection, with code 0, and gives the peers a moment to hear of it.
    pub async fn shutdown(&self) {
        self.0.quic.close(VarInt::from_u32(0), b"shutting down");
        let _ = timeout(SHUTDOWN_GRACE, self.0.quic.wait_idle()).await;
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("local_addr", &self.local_addr()).finish_non_exhaustive()
    }
}

fn bind_any() -> Result<Arc<dyn AsyncUdpSocket>, Error> {
    bind((Ipv6Addr::UNSPECIFIED, 0).into())
        .or_else(|_| bind((Ipv4Addr::UNSPECIFIED, 0).into()))
        .map_err(Error::Bind)
}

fn bind(address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    tokio::runtime::Handle::try_current().map_err(io::Error::other)?;
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Smaller buffers cost only speed.
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER_BYTES);
    socket.bind(&address.into())?;
    TokioRuntime.wrap_udp_socket(UdpSocket::from(socket))
}

/// Runs handshakes side by side until the endpoint is shut down or dropped.
async fn listen(
    quic: quinn::Endpoint,
    listening: quinn::ServerConfig,
    config: Config,
    finished: mpsc::Sender<Connection>,
) {
    let epoch = Instant::now();
    let mut handshakes = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            () = finished.closed() => return quic.set_server_config(None),
            Some(outcome) = handshakes.next() => match outcome {
                // With the backlog full the connection is dropped, which closes it.
                Ok(connection) => drop(finished.try_send(connection)),
                Err(error) => tracing::debug!(%error, "handshake failed"),
            },
            incoming = quic.accept() => match incoming {
                None => return,
                Some(incoming) if handshakes.len() >= MAX_HANDSHAKES => incoming.refuse(),
                // Forged addresses cannot answer a retry, so they never fill the second half.
                Some(incoming)
                    if handshakes.len() >= MAX_HANDSHAKES / 2
                        && !incoming.remote_address_validated() => drop(incoming.retry()),
                Some(incoming) => {
                    handshakes.push(handshake(incoming, listening.clone(), &config, epoch));
                }
            },
        }
    }
}

async fn handshake(
    incoming: quinn::Incoming,
    mut listening: quinn::ServerConfig,
    config: &Config,
    epoch: Instant,
) -> Result<Connection, Error> {
    let tap = Tap::new(Path::new(Instant::now(), epoch, true));
    listening.transport_config(transport(config, &tap));
    let connecting = incoming.accept_with(Arc::new(listening)).map_err(Error::from_connection)?;
    let quic = timeout(HANDSHAKE_TIMEOUT, connecting)
        .await
        .map_err(|_| Error::TimedOut)?
        .map_err(Error::from_connection)?;
    let peer = tls::peer(&quic).ok_or(Error::Malformed("it shows no key"))?;
    Ok(Connection::new(Session::start(quic, tap, &Pump::start(), config), peer))
}

fn transport(config: &Config, tap: &Arc<Tap>) -> Arc<TransportConfig> {
    /// No stream needs more credit than the largest window.
    const STREAM_WINDOW_BYTES: u32 = 16 << 20;
    /// Some hundreds of signals; older ones are dropped.
    const SIGNAL_BUFFER_BYTES: usize = 16 << 10;

    // Two probes find Ethernet's size, or one that fits a tunnel. A finer search costs each new
    // connection 11 KB.
    let mut mtu = MtuDiscoveryConfig::default();
    mtu.minimum_change(120);

    let mut transport = TransportConfig::default();
    transport
        .mtu_discovery_config(Some(mtu))
        .congestion_controller_factory(Arc::<Tap>::clone(tap))
        .initial_rtt(INITIAL_RTT)
        .max_idle_timeout(config.idle_timeout.try_into().ok())
        .max_concurrent_bidi_streams(session::stream_credit(config.max_message_bytes as u64))
        .max_concurrent_uni_streams(1u32.into())
        .receive_window(session::receive_window(config.max_message_bytes as u64))
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .send_window(u64::from(STREAM_WINDOW_BYTES) * 4)
        // QUIC holds only a slice or two, which must leave in the scheduler's order.
        .send_fairness(false)
        .datagram_receive_buffer_size(Some(SIGNAL_BUFFER_BYTES))
        .datagram_send_buffer_size(SIGNAL_BUFFER_BYTES);
    Arc::new(transport)
}
