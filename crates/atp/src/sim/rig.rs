//! A server, its clients and their workloads on a simulated link.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use tokio::time::sleep;

use super::medium::{KB, MB, Shape, Way};
use super::network::Network;
use crate::pump::Pump;
use crate::{Call, Config, Connection, Endpoint, Identity, Priority, tls};

pub(super) const URGENT: Priority = Priority::foreground(0);
pub(super) const FETCH: Priority = Priority::foreground(1);
pub(super) const STORE: Priority = Priority::background(2);
pub(super) const PREFETCH: Priority = Priority::idle(0);

const PROTOCOL: &[u8] = b"sim";

pub(super) fn config() -> Config {
    Config::new(PROTOCOL)
}

/// QUIC skips packet numbers at random, which would make each run differ a little.
fn seeded() -> quinn::EndpointConfig {
    let mut settings = quinn::EndpointConfig::default();
    settings.rng_seed(Some([0; 32]));
    settings
}

pub(super) fn zeros(bytes: u64) -> Bytes {
    vec![0; bytes as usize].into()
}

pub(super) struct Rig {
    pub(super) network: Arc<Network>,
    pub(super) server: Endpoint,
    key: Identity,
    config: Config,
}

impl Rig {
    pub(super) fn new(shape: Shape) -> Self {
        Self::with(shape, config())
    }

    pub(super) fn with(shape: Shape, config: Config) -> Self {
        let (network, key) = (Network::new(shape), Identity::generate().unwrap());
        let listening = tls::server(&key, PROTOCOL).ok();
        let server = Endpoint::on(
            network.socket(Way::Down),
            seeded(),
            listening,
            &key,
            config.clone(),
            Pump::start(),
        )
        .unwrap();
        Self { network, server, key, config }
    }

    pub(super) fn laptop(&self) -> Endpoint {
        let key = Identity::generate().unwrap();
        Endpoint::on(
            self.network.socket(Way::Up),
            seeded(),
            None,
            &key,
            self.config.clone(),
            Pump::start(),
        )
        .unwrap()
    }

    /// The client's end and the server's.
    pub(super) async fn pair_on(&self, laptop: &Endpoint) -> (Connection, Connection) {
        let near = laptop.connect(self.server.local_addr(), self.key.fingerprint()).await;
        (near.unwrap(), self.server.accept().await.unwrap())
    }

    pub(super) async fn pair(&self) -> (Connection, Connection) {
        self.pair_on(&self.laptop()).await
    }

    /// A connection whose server answers [`exchange`].
    pub(super) async fn client(&self) -> Connection {
        let (near, far) = self.pair().await;
        answer(far);
        near
    }

    /// Starts an endless flow under quinn's stock Cubic, which fills any buffer as TCP does.
    pub(super) async fn cubic(&self, way: Way) -> Meter {
        let endpoint = |way, listening| {
            let (socket, runtime) = (self.network.socket(way), Arc::new(quinn::TokioRuntime));
            quinn::Endpoint::new_with_abstract_socket(seeded(), listening, socket, runtime).unwrap()
        };
        let back = if way == Way::Up { Way::Down } else { Way::Up };
        let receiver = endpoint(back, tls::server(&self.key, PROTOCOL).ok());
        let client = tls::client(&self.key, PROTOCOL, self.key.fingerprint()).unwrap();
        let connecting =
            endpoint(way, None).connect_with(client, receiver.local_addr().unwrap(), "sim");
        let meter = Meter::default();
        let counted = meter.clone();
        tokio::spawn(async move {
            let connection = receiver.accept().await.unwrap().await.unwrap();
            let mut stream = connection.accept_uni().await.unwrap();
            while let Ok(Some(chunk)) = stream.read_chunk(usize::MAX, false).await {
                counted.0.fetch_add(chunk.bytes.len() as u64, Relaxed);
            }
        });
        let mut stream = connecting.unwrap().await.unwrap().open_uni().await.unwrap();
        tokio::spawn(async move { while stream.write_chunk(zeros(64 * KB)).await.is_ok() {} });
        meter
    }

    /// Runs `work`, and tells what share of the link's capacity each meter counted meanwhile.
    pub(super) async fn shares_during<const N: usize, T>(
        &self,
        meters: [&Meter; N],
        work: impl Future<Output = T>,
    ) -> ([f64; N], T) {
        let (from, before) = (self.network.clock(), meters.map(Meter::bytes));
        let outcome = work.await;
        let capacity = self.network.medium().shape.capacity(from, self.network.clock());
        (std::array::from_fn(|i| (meters[i].bytes() - before[i]) as f64 / capacity), outcome)
    }

    pub(super) async fn shares<const N: usize>(
        &self,
        meters: [&Meter; N],
        time: Duration,
    ) -> [f64; N] {
        self.shares_during(meters, sleep(time)).await.0
    }
}

/// Answers each request with as many bytes as its first four ask for.
pub(super) fn answer(connection: Connection) {
    tokio::spawn(async move {
        while let Ok(request) = connection.accept().await {
            let bytes = request.body().clone().get_u32();
            request.reply(zeros(bytes.into()));
        }
    });
}

/// A call that moves `bytes` one way, and a few the other.
pub(super) fn exchange(connection: &Connection, priority: Priority, way: Way, bytes: u64) -> Call {
    let (request_bytes, reply_bytes) = if way == Way::Up { (bytes, 8) } else { (0, bytes as u32) };
    let mut request = vec![0; 40 + request_bytes as usize];
    request[..4].copy_from_slice(&reply_bytes.to_be_bytes());
    connection.call(priority, request.into())
}

/// Counts payload delivered.
#[derive(Clone, Default)]
pub(super) struct Meter(Arc<AtomicU64>);

impl Meter {
    pub(super) fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Moves `bytes` as a file system would: in ranges sized from the link, a few at a time.
pub(super) async fn transfer(
    connection: &Connection,
    priority: Priority,
    way: Way,
    mut bytes: u64,
    meter: &Meter,
) {
    let mut ranges = FuturesOrdered::new();
    loop {
        while bytes > 0 && ranges.len() < 8 {
            let link = connection.link();
            let rate = if way == Way::Up {
                link.send_bytes_per_second
            } else {
                link.receive_bytes_per_second
            };
            let size = (rate as f64 * link.rtt.as_secs_f64().max(0.05)) as u64;
            let size = size.clamp(16 * KB, MB).min(bytes);
            bytes -= size;
            let call = exchange(connection, priority, way, size);
            ranges.push_back(async move { call.await.map(|_| size) });
        }
        let Some(Ok(size)) = ranges.next().await else { return };
        meter.0.fetch_add(size, Relaxed);
    }
}

/// Starts a transfer that never ends.
pub(super) fn flood(connection: &Connection, priority: Priority, way: Way) -> Meter {
    let (connection, meter) = (connection.clone(), Meter::default());
    let counted = meter.clone();
    tokio::spawn(async move { transfer(&connection, priority, way, u64::MAX, &counted).await });
    meter
}
