//! Figure 2 of the paper, with ATP alone: four classes of message over a link whose rate varies.
//! A modal sender picks the classes that fit in the link's recent rate; a modeless one queues
//! them all and lets their priorities decide.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use atp::{Config, Connection, Delivery, Endpoint, Identity, Priority};
use bytes::Bytes;
use futures::FutureExt;
use tokio::time::{interval, timeout};

use crate::lab::{AccessPoint, Namespace, SERVER_ADDRESS};
use crate::link::Direction::Up;
use crate::metric::{Metric, Outcome};
use crate::scenario::stage::Stage;
use crate::units::{KB, MB};

/// KB delivered in each second, for each class, most urgent first.
pub(crate) const CLASS_SERIES: [&str; CLASSES] = ["class 1", "class 2", "class 3", "class 4"];
/// KB that the link could have carried in each second.
pub(crate) const CAPACITY_SERIES: &str = "link's rate";

const CLASSES: usize = 4;
const MESSAGE_BYTES: usize = 7 * KB as usize;
/// With the above, 175 KB/s a class: all four just fit at the top of `hills`.
const MESSAGE_INTERVAL: Duration = Duration::from_millis(40);
/// A class with this many messages under way, half a second's worth, skips the next.
const BACKLOG_MESSAGES: usize = 12;
/// The modal sender picks its mode once a second.
const MESSAGES_PER_MODE: u32 = 25;
/// The default window then spans one lap of `hills`.
const WINDOWS: u32 = 3;
const PROTOCOL: &[u8] = b"mfs-bench";
const PORT: u16 = 7441;
const CONNECT_LIMIT: Duration = Duration::from_secs(30);

/// A sender that keeps within its estimate never learns that the link has more, and would stay in
/// its lowest mode. So this one is told the true rate of the last second: the best case for modes.
pub(in crate::scenario) fn modal(stage: &mut Stage) -> Result<Outcome> {
    stream_classes(stage, |access_point| {
        let period = MESSAGE_INTERVAL * MESSAGES_PER_MODE;
        let now = access_point.clock();
        let carried = access_point.link.up.capacity(now.saturating_sub(period), now);
        let per_class = MESSAGE_BYTES as f64 * f64::from(MESSAGES_PER_MODE);
        ((carried / per_class) as usize).clamp(1, CLASSES)
    })
}

pub(in crate::scenario) fn modeless(stage: &mut Stage) -> Result<Outcome> {
    stream_classes(stage, |_| CLASSES)
}

/// `mode` says how many of the classes to send.
fn stream_classes(stage: &mut Stage, mode: fn(&AccessPoint) -> usize) -> Result<Outcome> {
    let laptop = stage.add_laptop()?;
    let (server, access_point) = (&stage.lab.server, &stage.access_point);
    let length = stage.job.window * WINDOWS;
    let address = SocketAddr::from((SERVER_ADDRESS, PORT));
    let (server_key, client_key) = (Identity::generate()?, Identity::generate()?);

    let receive = async || {
        let endpoint = Endpoint::server(address, &server_key, Config::new(PROTOCOL))?;
        let connection = timeout(CONNECT_LIMIT, endpoint.accept()).await.ok().flatten();
        count_arrivals(&connection.context("the sender did not connect")?, access_point, length)
            .await
    };
    let send = async || {
        let endpoint = Endpoint::client(&client_key, Config::new(PROTOCOL))?;
        let connection = endpoint.connect(address, server_key.fingerprint()).await?;
        send_classes(&connection, mode, access_point, length).await
    };
    let seconds = thread::scope(|scope| {
        let receiver = scope.spawn(|| run_in(server, receive));
        run_in(&laptop.namespace, send)?;
        receiver.join().map_err(|_| anyhow!("the receiver panicked"))?
    })?;
    Ok(summarise(&seconds, access_point))
}

/// On a runtime of its own, so that every socket that it ever opens is in `namespace`.
fn run_in<T: Send>(
    namespace: &Namespace,
    work: impl AsyncFnOnce() -> Result<T> + Send,
) -> Result<T> {
    namespace.enter(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work())
    })
}

async fn send_classes(
    connection: &Connection,
    mode: fn(&AccessPoint) -> usize,
    access_point: &AccessPoint,
    length: Duration,
) -> Result<()> {
    let mut backlogs: [Vec<Delivery>; CLASSES] = Default::default();
    let mut ticks = interval(MESSAGE_INTERVAL);
    loop {
        let classes = mode(access_point);
        for _ in 0..MESSAGES_PER_MODE {
            ticks.tick().await;
            if access_point.clock() >= length {
                return Ok(());
            }
            for (class, backlog) in (0..).zip(&mut backlogs).take(classes) {
                backlog.retain_mut(|delivery| delivery.now_or_never().is_none());
                if backlog.len() < BACKLOG_MESSAGES {
                    let body = Bytes::from(vec![class; MESSAGE_BYTES]);
                    backlog.push(connection.send(Priority::foreground(class), body));
                }
            }
        }
    }
}

/// The bytes of each class that arrived in each second.
async fn count_arrivals(
    connection: &Connection,
    access_point: &AccessPoint,
    length: Duration,
) -> Result<Vec<[usize; CLASSES]>> {
    let mut seconds = vec![[0; CLASSES]; length.as_secs() as usize];
    let remaining = || length.saturating_sub(access_point.clock());
    while let Ok(message) = timeout(remaining(), connection.accept()).await {
        let Some(second) = seconds.get_mut(access_point.clock().as_secs() as usize) else { break };
        let message = message.context("the connection ended early")?;
        let class = message.body().first().and_then(|class| second.get_mut(usize::from(*class)));
        *class.context("a message came with no class")? += message.body().len();
    }
    Ok(seconds)
}

fn summarise(seconds: &[[usize; CLASSES]], access_point: &AccessPoint) -> Outcome {
    let capacity = |from: usize, to: usize| {
        access_point.capacity(Up, Duration::from_secs(from as u64), Duration::from_secs(to as u64))
    };
    let in_kb = |bytes_in: &dyn Fn(usize) -> f64| {
        (0..seconds.len()).map(|second| (second as f64, bytes_in(second) / KB as f64)).collect()
    };
    let delivered = seconds.iter().flatten().sum::<usize>() as f64;
    let outcome = Outcome::default()
        .with(Metric::DeliveredMb, delivered / MB as f64)
        .with(Metric::LineRate, delivered / capacity(0, seconds.len()))
        .with_series(CAPACITY_SERIES, in_kb(&|second| capacity(second, second + 1)));
    CLASS_SERIES.iter().enumerate().fold(outcome, |outcome, (class, name)| {
        outcome.with_series(name, in_kb(&|second| seconds[second][class] as f64))
    })
}
