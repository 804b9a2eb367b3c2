//! A connected client as other clients' requests see it: something to pull from, which may be
//! asleep. However many wait for it, its silence delays them once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use atp::Connection;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use mfs_proto::{Callback, PULLED_LOG_TIME, Version, encode, priority};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

/// A client that does not answer for this long is asleep. With a round trip to the reader, that
/// stays under two seconds.
pub(super) const SILENCE_LIMIT: Duration = Duration::from_millis(1500);

/// How long a new file is given to be saved.
const SAVING_TIME: Duration = Duration::from_secs(2);

/// A client that answers but delivers nothing for this long is stuck.
const PROGRESS_LIMIT: Duration = Duration::from_secs(10);

/// A pull that is still wanted is sent again after this long, which shows if the writer is awake.
const PULL_PERIOD: Duration = Duration::from_millis(400);

const LISTEN_INTERVAL: Duration = Duration::from_millis(50);

/// Says whether it was answered.
type LogPull = Shared<BoxFuture<'static, bool>>;

pub(super) struct Peer {
    pub(super) connection: Connection,
    activity: Mutex<Activity>,
}

#[derive(Default)]
struct Activity {
    pulled: HashMap<Version, Instant>,
    /// When the first callback was sent since the client was last heard.
    asked: Option<Instant>,
    stores_under_way: usize,
    progressed: Option<Instant>,
    /// The latest pull of its log, and when that was sent.
    log_pull: Option<(Instant, LogPull)>,
    /// Until then it announces everything at once, because of an earlier one.
    hurries_until: Option<Instant>,
}

/// Counts as progress while it lives, since installing a large file takes a while.
pub(super) struct Storing<'a> {
    peer: &'a Peer,
    pub(super) progressed: bool,
}

impl Drop for Storing<'_> {
    fn drop(&mut self) {
        let mut activity = self.peer.activity.lock();
        activity.stores_under_way -= 1;
        if self.progressed {
            activity.progressed = Some(Instant::now());
        }
    }
}

impl Peer {
    pub(super) fn new(connection: Connection) -> Arc<Self> {
        Arc::new(Self { connection, activity: Mutex::default() })
    }

    pub(super) fn storing(&self) -> Storing<'_> {
        self.activity.lock().stores_under_way += 1;
        Storing { peer: self, progressed: false }
    }

    pub(super) fn call(&self, callback: &Callback) -> impl Future<Output = Option<Bytes>> + use<> {
        self.is_asleep();
        self.activity.lock().asked.get_or_insert_with(Instant::now);
        self.connection.call(priority::VALIDATE, encode(callback)).map(|it| Some(it.ok()?.body))
    }

    /// Completes when it has left a callback without any sign of life for too long.
    pub(super) async fn asleep(&self) {
        while !self.is_asleep() {
            sleep(LISTEN_INTERVAL).await;
        }
    }

    /// Pulls a version for a reader that has waited since `began`, and says whether to go on
    /// waiting. Any bytes count as progress, since another file may have been pulled first.
    pub(super) fn pull(&self, version: Version, began: Instant) -> bool {
        if self.is_asleep() {
            return version != Version::NONE && self.activity.lock().stores_under_way > 0;
        }
        let mut activity = self.activity.lock();
        activity.pulled.retain(|_, sent| sent.elapsed() < PULL_PERIOD);
        let progressed = activity.progressed.map_or(began, |time| time.max(began));
        let is_worth_waiting_for = match version {
            Version::NONE => began.elapsed() < SAVING_TIME,
            _ => activity.stores_under_way > 0 || progressed.elapsed() < PROGRESS_LIMIT,
        };
        if let Entry::Vacant(unpulled) = activity.pulled.entry(version) {
            unpulled.insert(Instant::now());
            drop(activity);
            tokio::spawn(timeout(PROGRESS_LIMIT, self.call(&Callback::Pull(version))));
        }
        is_worth_waiting_for
    }

    /// Waits until what it has logged has been applied, unless it is asleep. While pulls keep
    /// coming, each is renewed before it runs out, so that only the first is waited for.
    pub(super) async fn pull_log(&self) {
        if self.is_asleep() {
            return;
        }
        let latest = self.activity.lock().log_pull.clone();
        let pull = match latest {
            Some((sent, pull)) if sent.elapsed() < PULLED_LOG_TIME / 2 => pull,
            earlier => {
                let answer = tokio::spawn(timeout(PROGRESS_LIMIT, self.call(&Callback::PullLog)));
                let pull = answer.map(|answer| matches!(answer, Ok(Ok(Some(_))))).boxed().shared();
                let answered = earlier.filter(|(_, it)| it.clone().now_or_never() == Some(true));
                let mut activity = self.activity.lock();
                activity.hurries_until = answered.map(|(sent, _)| sent + PULLED_LOG_TIME);
                activity.log_pull = Some((Instant::now(), pull.clone()));
                pull
            }
        };
        if self.activity.lock().hurries_until.is_none_or(|until| until < Instant::now()) {
            tokio::select! {
                _ = pull => {}
                () = self.asleep() => {}
            }
        }
    }

    fn is_asleep(&self) -> bool {
        let mut activity = self.activity.lock();
        activity.asked.take_if(|asked| self.connection.silence() < asked.elapsed());
        activity.asked.is_some_and(|asked| asked.elapsed() >= SILENCE_LIMIT)
    }
}
