//! One session after another: connect, say hello, then take callbacks and write back until the
//! connection ends or a fresh one proves quicker.

use std::sync::Arc;
use std::time::Duration;

use atp::Connection;
use mfs_proto::{
    CLOSE_REVOKED, FileId, Hello, PROTOCOL_VERSION, Refusal, Request, Response, Sequence, Welcome,
    decode, encode, priority,
};
use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Instant, sleep, timeout};

use super::{Dialer, Link, announcer, callbacks, snapshots, tokens, uploader};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::state::{State, Step, feed};

/// With a call under way, this much silence is met with a ping, and as much again with a new dial.
const PATIENCE: Duration = Duration::from_secs(1);

/// ATP asks for a sign of life after 20 s, so an idle connection is never silent for this long.
const UNANSWERED_KEEP_ALIVE: Duration = Duration::from_secs(22);

/// How often a silent connection is checked for a sign of life.
const LISTEN_INTERVAL: Duration = Duration::from_millis(100);

/// The server may have much to rescan before it answers a hello.
const HELLO_SILENCE: Duration = Duration::from_secs(25);

/// A tick that takes much longer than it should shows that the laptop slept.
const TICK: Duration = Duration::from_secs(1);
const SUSPENSION: Duration = Duration::from_secs(5);

/// Keeps a session that fails at once from being retried at full speed.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const REFUSED_PAUSE: Duration = Duration::from_secs(5);

pub async fn keep_connected(
    cache: Arc<Cache>,
    link: Arc<Link>,
    dialer: Arc<Dialer>,
    announcement_delay: Duration,
) {
    let mut successor = None;
    loop {
        let connection = match successor.take() {
            Some(connection) => connection,
            None => dial(&cache, &link, &dialer).await,
        };
        let session = Session { cache: &cache, link: &link, dialer: &dialer, connection };
        let outcome = session.run(announcement_delay).await;
        let refusal = session.refusal(&outcome).await;
        session.connection.close(0, "");
        link.set_disconnected(refusal.clone());
        match outcome {
            Ok(connection) => successor = Some(connection),
            Err(error) => {
                tracing::warn!(error = %refusal.as_ref().unwrap_or(&error), "disconnected");
                link.set_trouble((!matches!(error, Error::Silent)).then(|| error.to_string()));
                sleep(if refusal.is_some() { REFUSED_PAUSE } else { RETRY_PAUSE }).await;
            }
        }
    }
}

async fn dial(cache: &Cache, link: &Link, dialer: &Dialer) -> Connection {
    dialer.dial(link, || cache.with(|state| state.log.len() + state.uploads.len() > 0)).await
}

/// Waits until the laptop has slept. QUIC's timers stand still meanwhile, so the connection would
/// seem alive long after the server has given it up, and no callback would come.
async fn suspension() {
    let since_boot = || Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default();
    loop {
        let before = since_boot();
        sleep(TICK).await;
        if since_boot().saturating_sub(before) > SUSPENSION {
            return;
        }
    }
}

struct Session<'a> {
    cache: &'a Cache,
    link: &'a Link,
    dialer: &'a Dialer,
    connection: Connection,
}

impl Session<'_> {
    /// Returns the connection that is to take over.
    async fn run(&self, announcement_delay: Duration) -> Result<Connection> {
        let applied = self.greet().await?;
        tracing::info!(server = %self.connection.remote_addr(), "connected");
        let Self { cache, link, connection, .. } = self;
        link.set_connected(connection.clone());
        tokio::select! {
            successor = self.outlast_silence() => successor,
            () = suspension() => Err(Error::Silent),
            Err(error) = callbacks::serve(cache, connection) => Err(error),
            Err(error) = tokens::keep_backed(cache, link, connection) => Err(error),
            Err(error) = announcer::run(cache, link, connection, applied, announcement_delay) => {
                Err(error)
            }
            Err(error) = snapshots::discard_unneeded(cache, link, connection) => Err(error),
            Err(error) = uploader::run(cache, link, connection) => Err(error),
        }
    }

    async fn refusal(&self, outcome: &Result<Connection>) -> Option<Error> {
        match outcome {
            Err(refusal @ Error::Refused(_)) => Some(refusal.clone()),
            _ if self.connection.is_closed() => match self.connection.closed().await {
                atp::Error::Closed { code: CLOSE_REVOKED, .. } => Some(Refusal::Revoked.into()),
                _ => None,
            },
            _ => None,
        }
    }

    /// Returns the last announcement that the server has applied.
    async fn greet(&self) -> Result<Sequence> {
        let durable = self.cache.durable();
        let secret = self.dialer.secret.clone();
        let latest = self.cache.with(|state| state.feed.latest());
        let hello = Hello { secret, since: durable.cursor, applied: durable.applied, latest };
        let request = encode(&Request::Hello { protocol: PROTOCOL_VERSION, hello });
        let call = self.connection.call(priority::VALIDATE, request).timeout(HELLO_SILENCE);
        let welcome = match decode(&call.await.map_err(|_| Error::Silent)?.body)? {
            Response::Welcome(welcome) => welcome,
            Response::Refused(refusal) => return Err(refusal.into()),
            Response::Failed(failure) => return Err(Error::Server(failure)),
            _ => return Err(Error::unexpected_reply()),
        };
        self.cache.run(|state| self.accept(state, &welcome)).await?;
        let applied = welcome.changes.moment.applied;
        callbacks::apply(self.cache, welcome.changes).await?;
        Ok(applied)
    }

    fn accept(&self, state: &mut State, welcome: &Welcome) -> Step<()> {
        let moment = welcome.changes.moment;
        if welcome.root.id != FileId::ROOT {
            return Err(Error::unexpected_reply().into());
        }
        // Going on would have new updates taken for old ones, or old ones for new.
        let is_known = state.profile().is_enrolled();
        if moment.applied > state.log.last()
            || moment.applied < state.log.applied()
            || is_known && welcome.client != state.profile().client
        {
            return Err(Refusal::StateMismatch.into());
        }
        feed::adopt(state, &welcome.root, moment)?;
        feed::withdraw_stand_ins(state)?;
        state.uploads.restart();
        state.locks.begin_session();
        let profile = state.profile_mut();
        profile.address.clone_from(&self.dialer.address);
        profile.server_key = *self.dialer.server_key.as_bytes();
        profile.name.clone_from(&welcome.name);
        (profile.client, profile.read_only) = (welcome.client, welcome.read_only);
        profile.space = welcome.space;
        Ok(())
    }

    /// Watches for silence, closely while calls are under way. After an outage the old connection is
    /// slow to try again, so a new one races it, and is returned if it wins.
    async fn outlast_silence(&self) -> Result<Connection> {
        loop {
            let trusted_for = UNANSWERED_KEEP_ALIVE.saturating_sub(self.connection.silence());
            let is_idle = timeout(trusted_for, self.link.busy()).await.is_err();
            if is_idle && self.connection.silence() < UNANSWERED_KEEP_ALIVE {
                continue;
            }
            if let Some(rest) = PATIENCE.checked_sub(self.connection.silence()) {
                sleep(rest).await;
                continue;
            }
            let asked = Instant::now();
            let _ping = self.connection.call(priority::VALIDATE, encode(&Request::Ping));
            self.link.set_silent_since(Some(asked));
            let heard = async {
                while asked.elapsed() <= self.connection.silence() {
                    sleep(LISTEN_INTERVAL).await;
                }
            };
            let successor = async {
                sleep(PATIENCE + 2 * self.connection.link().rtt).await;
                dial(self.cache, self.link, self.dialer).await
            };
            tokio::select! {
                biased;
                () = heard => self.link.set_silent_since(None),
                successor = successor => return Ok(successor),
            }
            self.cache.run(feed::withdraw_stand_ins).await?;
        }
    }
}
