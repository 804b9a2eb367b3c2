//! Gets a client a token, by recalling it from those that have it or outlasting their leases.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures::future::join_all;
use mfs_proto::{Callback, Claim, ClientId, Failure, FileId, LEASE, Lock, Moment, Verdict, decode};
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio::time::{Instant, sleep, timeout};

use super::Shared;
use super::peer::SILENCE_LIMIT;
use super::turns::Turns;
use crate::error::invalid;
use crate::tokens::Tokens;
use crate::tree::feed;

/// A request that waits asks again this often, in case word of an unlock was lost.
const RECALL_PERIOD: Duration = Duration::from_secs(1);

/// A holder that is alive gets this long to publish before a request that cannot wait is refused.
const PUBLISHING_TIME: Duration = Duration::from_secs(10);

const RECONNECT_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Locks {
    tokens: Mutex<Tokens>,
    /// One request at a time recalls and grants a file's tokens.
    turns: Turns<FileId>,
    unlocked: broadcast::Sender<FileId>,
    /// When each holder that has no connection was last heard.
    last_heard: Mutex<HashMap<ClientId, Instant>>,
}

impl Locks {
    /// `holders` had tokens when the server last ran. Their leases start now.
    pub(super) fn new(holders: BTreeSet<ClientId>) -> Self {
        Self {
            last_heard: Mutex::new(holders.iter().map(|it| (*it, Instant::now())).collect()),
            tokens: Mutex::new(Tokens::presuming(holders)),
            turns: Turns::default(),
            unlocked: broadcast::Sender::new(256),
        }
    }

    pub(super) fn note_unlock(&self, file: FileId) {
        _ = self.unlocked.send(file);
    }

    pub(super) fn note_reclaimed(&self, client: ClientId) {
        self.tokens.lock().stop_presuming(client);
    }

    pub(super) fn note_departure(&self, client: ClientId, silence: Duration) {
        let heard = Instant::now().checked_sub(silence).unwrap_or_else(Instant::now);
        self.last_heard.lock().insert(client, heard);
    }
}

pub(super) async fn acquire(
    shared: &Shared,
    client: ClientId,
    file: FileId,
    wanted: Lock,
    claim: Claim,
) -> Result<Verdict, Failure> {
    if wanted.range.is_empty() {
        return Err(invalid("the range to lock is empty"));
    }
    let mut unlocked = shared.locks.unlocked.subscribe();
    loop {
        let verdict = attempt(shared, client, file, wanted.clone(), claim).await?;
        if claim != Claim::Wait || matches!(verdict, Verdict::Granted { .. }) {
            return Ok(verdict);
        }
        let is_unlocked = async { while unlocked.recv().await.is_ok_and(|other| other != file) {} };
        _ = timeout(RECALL_PERIOD, is_unlocked).await;
    }
}

/// Takes all of a client's tokens from it.
pub(super) async fn forfeit(shared: &Shared, client: ClientId) {
    if shared.locks.tokens.lock().is_holder(client) {
        shared.locks.tokens.lock().forfeit(client);
        // At worst, a restarted server waits out one lease for nothing.
        _ = record_holder(shared, client, false).await;
    }
}

async fn attempt(
    shared: &Shared,
    client: ClientId,
    file: FileId,
    wanted: Lock,
    claim: Claim,
) -> Result<Verdict, Failure> {
    let Locks { tokens, turns, .. } = &shared.locks;
    let _turn = turns.take(file).await;
    let is_own = claim == Claim::Regain && tokens.lock().covers(file, client, &wanted);
    let obstacles =
        || if is_own { Vec::new() } else { tokens.lock().obstacles(file, client, &wanted) };
    let holders = obstacles();
    join_all(holders.iter().map(|(holder, _)| recall(shared, *holder, file, &wanted))).await;
    if let Some((_, obstacle)) = obstacles().pop() {
        return Ok(Verdict::Busy(obstacle));
    }
    let moment = record_holder(shared, client, true).await?;
    let granted = tokens.lock().grant(file, client, wanted, !holders.is_empty());
    let (token, number) = granted.ok_or(invalid("too many ranges of the file are locked"))?;
    Ok(Verdict::Granted { token, number, moment })
}

/// Leaves the holder with no more than it needs, unless it is silent and its lease still runs.
async fn recall(shared: &Shared, holder: ClientId, file: FileId, wanted: &Lock) {
    let Locks { tokens, last_heard, .. } = &shared.locks;
    let (peer, silence) = loop {
        let peer = shared.peer(holder);
        let heard = last_heard.lock().get(&holder).map(Instant::elapsed);
        let silence = peer.as_ref().map(|it| it.connection.silence()).or(heard).unwrap_or(LEASE);
        // It may be between two connections.
        if peer.is_some() || silence >= SILENCE_LIMIT {
            break (peer, silence);
        }
        sleep(RECONNECT_INTERVAL).await;
    };
    if silence >= LEASE {
        tracing::info!(%holder, "its lease has lapsed, and with it its locks");
        // A new session is what makes it ask for its locks again.
        peer.iter().for_each(|peer| peer.connection.close(0, "the lease has lapsed"));
        return forfeit(shared, holder).await;
    }
    let Some(peer) = peer else { return };
    let number = tokens.lock().last_grant(file, holder);
    let recall = Callback::Recall { file, wanted: wanted.clone(), number };
    let answer = timeout(PUBLISHING_TIME, peer.call(&recall));
    tokio::select! {
        biased;
        answer = answer => {
            if let Some(kept) = answer.ok().flatten().and_then(|body| decode(&body).ok()) {
                tokens.lock().limit(file, holder, &kept);
            }
        }
        () = peer.asleep() => {}
    }
}

async fn record_holder(shared: &Shared, client: ClientId, holds: bool) -> Result<Moment, Failure> {
    let job = shared.engine.run(move |engine| {
        let tree = &mut engine.volume.tree;
        if tree.catalog.progress(client)?.holds_tokens != holds {
            tree.catalog.edit_progress(client, |progress| progress.holds_tokens = holds)?;
        }
        feed::moment(tree, client)
    });
    job.await
}
