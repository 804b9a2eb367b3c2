//! What the server counts, and the page from which Prometheus reads it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use mfs_proto::Request;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

const MAX_SCRAPES: usize = 8;
const MAX_HEAD_BYTES: u64 = 8 << 10;
const SCRAPE_TIME: Duration = Duration::from_secs(5);

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type ByKind<M> = Family<[(&'static str, &'static str); 1], M>;

#[derive(Debug)]
pub(crate) struct Metrics {
    pub(crate) clients: Gauge,
    pub(crate) received_bytes: Counter,
    pub(crate) sent_bytes: Counter,
    failures: ByKind<Counter>,
    durations: ByKind<Histogram>,
}

impl Metrics {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            clients: Gauge::default(),
            received_bytes: Counter::default(),
            sent_bytes: Counter::default(),
            failures: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.000_25, 4.0, 9))
            }),
        })
    }

    pub(crate) fn note_request(&self, kind: &'static str, time: Duration, has_failed: bool) {
        self.durations.get_or_create(&[("kind", kind)]).observe(time.as_secs_f64());
        self.failures.get_or_create(&[("kind", kind)]).inc_by(has_failed.into());
    }

    pub(crate) async fn serve(&self, listener: TcpListener) {
        let mut registry = Registry::with_prefix("mfs");
        registry.register("connected_clients", "Clients with a session", self.clients.clone());
        registry.register("received_bytes", "Bytes of requests", self.received_bytes.clone());
        registry.register("sent_bytes", "Bytes of replies", self.sent_bytes.clone());
        registry.register("request_failures", "Requests that failed", self.failures.clone());
        registry.register("request_duration_seconds", "Time to answer", self.durations.clone());
        let scrapes = stream::repeat(()).then(|()| listener.accept());
        let answer = async |accepted: io::Result<(TcpStream, _)>| match accepted {
            Ok((stream, _)) => _ = timeout(SCRAPE_TIME, answer(stream, &registry)).await,
            Err(_) => sleep(SCRAPE_TIME).await,
        };
        scrapes.for_each_concurrent(MAX_SCRAPES, answer).await;
    }
}

pub(crate) fn kind_of(request: &Request) -> &'static str {
    match request {
        Request::List { .. } | Request::ListMany(_) => "list",
        Request::Fetch { .. } | Request::FetchNamed(_) | Request::FetchSnapshot { .. } => "fetch",
        Request::Prefetch(_) => "prefetch",
        Request::Announce { .. } => "announce",
        Request::Store { .. } => "store",
        Request::Offer(_)
        | Request::OfferPatch(..)
        | Request::Describe { .. }
        | Request::Hash(_) => "delta",
        Request::Token { .. } | Request::Unlocked(_) | Request::Reclaimed => "lock",
        Request::Snapshot(..) | Request::DiscardSnapshot(_) | Request::Snapshots => "snapshot",
        Request::Validate(_) => "validate",
        _ => "other",
    }
}

async fn answer(mut stream: TcpStream, registry: &Registry) -> io::Result<()> {
    let mut head = BufReader::new((&mut stream).take(MAX_HEAD_BYTES)).lines();
    let request = head.next_line().await?.unwrap_or_default();
    while head.next_line().await?.is_some_and(|line| !line.is_empty()) {}
    let (mut status, mut body) = ("404 Not Found", String::new());
    if request.split([' ', '?']).take(2).eq(["GET", "/metrics"]) {
        prometheus_client::encoding::text::encode(&mut body, registry).map_err(io::Error::other)?;
        status = "200 OK";
    }
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE}\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(reply.as_bytes()).await
}
