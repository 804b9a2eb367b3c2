//! The way to the server, whichever connection that is at the moment.

use std::time::Duration;

use atp::Connection;
use bytes::Bytes;
use mfs_proto::{Failure, Request, Response, decode, encode, priority};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::codec::{Codec, Gains};
use super::{Traffic, Urgency};
use crate::error::{Error, Result};

/// After this much silence a call fails. With a second to notice the silence and the kernel's one
/// retry, a program hears within ten seconds.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(5);

/// Even on a link that has long been dead, a call waits for one more attempt to connect.
const LEAST_WAIT: Duration = Duration::from_secs(1);

/// Silence shorter than this is a round trip, not news.
const NOTABLE_SILENCE: Duration = Duration::from_secs(1);

/// Opens set off at most one ping in this time.
const TRUSTED_SILENCE: Duration = Duration::from_secs(5);

/// How long to let ATP's queue drain when it is full, on either side.
const QUEUE_FULL_PAUSE: Duration = Duration::from_millis(50);

/// How things stand with the server.
#[derive(Clone, Debug)]
pub enum Reach {
    Connected,
    Connecting,
    Silent,
    Refused(Error),
}

#[derive(Debug, Default)]
struct Status {
    connection: Option<Connection>,
    /// Since when we have wanted to hear from the server, and not.
    silent_since: Option<Instant>,
    refusal: Option<Error>,
    /// Why the server cannot be reached, if more is known than that it is silent.
    trouble: Option<String>,
    /// Why the server is taking no announcements.
    announcement_failure: Option<Failure>,
}

#[derive(Debug)]
pub struct Link {
    status: watch::Sender<Status>,
    calls: watch::Sender<usize>,
    interest: Notify,
    uses_priorities: bool,
    traffic: Mutex<Traffic>,
    codec: Codec,
}

impl Link {
    pub fn new(uses_priorities: bool) -> Self {
        let status = Status { silent_since: Some(Instant::now()), ..Status::default() };
        Self {
            status: watch::Sender::new(status),
            calls: watch::Sender::new(0),
            interest: Notify::new(),
            uses_priorities,
            traffic: Mutex::default(),
            codec: Codec::default(),
        }
    }

    /// A call that someone waits for. It moves to each new connection, and fails only on silence.
    pub async fn call(&self, urgency: impl Into<Urgency>, request: &Request) -> Result<Response> {
        let (urgency, body) = (urgency.into(), encode(request));
        let answer = async {
            loop {
                let connection = self.connection().await?;
                match self.call_on(&connection, urgency.clone(), body.clone()).await {
                    Err(_) if connection.is_closed() => {}
                    answer => return answer,
                }
            }
        };
        let _counted = self.count_call();
        tokio::select! {
            answer = answer => answer,
            () = self.still_silent_after(LEAST_WAIT, SILENCE_LIMIT) => Err(Error::Silent),
        }
    }

    /// A call that lasts as long as its connection does.
    pub async fn call_on(
        &self,
        connection: &Connection,
        urgency: impl Into<Urgency>,
        request: Bytes,
    ) -> Result<Response> {
        let urgency = urgency.into();
        let steering = if self.uses_priorities { &urgency } else { &priority::FETCH.into() };
        let _counted = self.count_call();
        let request = self.codec.compress(request, connection.link().send_bytes_per_second).await?;
        let reply = loop {
            match steering.steer(|priority| connection.call(priority, request.clone())).await {
                Ok(reply) => break reply,
                Err(atp::Error::QueueFull | atp::Error::Unanswered) if !connection.is_closed() => {
                    sleep(QUEUE_FULL_PAUSE).await;
                }
                Err(_) if connection.is_closed() => return Err(Error::Silent),
                Err(error) => return Err(Error::BadReply(error.to_string())),
            }
        };
        let (priority, bytes) = (urgency.get(), request.len() + reply.body.len());
        tracing::trace!(?priority, timing = ?reply.timing, bytes, "answered");
        self.traffic.lock().add(priority, bytes, reply.timing);
        match decode(&self.codec.decompress(reply.body).await?)? {
            Response::Failed(failure) => Err(failure.into()),
            Response::Refused(refusal) => Err(refusal.into()),
            response => Ok(response),
        }
    }

    /// Sends a request ahead of all later ones, if there is a connection, and forgets about it.
    pub fn mention(&self, request: &Request) {
        if let Some(connection) = &self.status.borrow().connection {
            tokio::spawn(connection.call(priority::VALIDATE, encode(request)));
        }
    }

    /// Ends the session, and tells the server why.
    pub fn close(&self, code: u32) {
        self.status.borrow().connection.iter().for_each(|connection| connection.close(code, ""));
    }

    pub fn has_heard_within(&self, time: Duration) -> bool {
        let connection = &self.status.borrow().connection;
        connection.as_ref().is_some_and(|it| !it.is_closed() && it.silence() < time)
    }

    pub fn gains(&self) -> Gains {
        self.codec.gains()
    }

    pub fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }

    pub fn reach(&self) -> Reach {
        let status = self.status.borrow();
        match (&status.refusal, status.silent_since) {
            (Some(refusal), _) => Reach::Refused(refusal.clone()),
            (_, Some(since)) if since.elapsed() >= NOTABLE_SILENCE => Reach::Silent,
            _ if status.connection.is_some() => Reach::Connected,
            _ => Reach::Connecting,
        }
    }

    pub fn trouble(&self) -> Option<String> {
        let status = self.status.borrow();
        status.trouble.clone().or(status.announcement_failure.as_ref().map(Failure::to_string))
    }

    pub fn estimate(&self) -> Option<atp::Link> {
        self.status.borrow().connection.as_ref().map(Connection::link)
    }

    /// Waits until there is a connection or a refusal.
    pub async fn connection(&self) -> Result<Connection> {
        self.wait_for(|status| match (&status.connection, &status.refusal) {
            (Some(connection), _) if !connection.is_closed() => Some(Ok(connection.clone())),
            (_, refusal) => refusal.clone().map(Err),
        })
        .await
    }

    /// Waits until the server refuses this client, and says why.
    pub async fn refusal(&self) -> Error {
        self.wait_for(|status| status.refusal.clone()).await
    }

    /// Waits until the server fails to take announcements, and says why.
    pub async fn announcement_failure(&self) -> Failure {
        self.wait_for(|status| status.announcement_failure.clone()).await
    }

    /// Waits until the server has been silent for so long.
    pub async fn silent_for(&self, duration: Duration) {
        let _counted = self.count_call();
        loop {
            let since = self.wait_for(|status| status.silent_since).await;
            tokio::select! {
                () = sleep_until(since + duration) => return,
                () = self.wait_for(|now| (now.silent_since != Some(since)).then_some(())) => {}
            }
        }
    }

    /// The same, but an outage that is already old gets `grace` in which to end.
    pub async fn still_silent_after(&self, grace: Duration, duration: Duration) {
        let _counted = self.count_call();
        sleep(grace).await;
        self.silent_for(duration).await;
    }

    /// Someone is relying on the cache. If the server has been quiet, have it checked on, since one
    /// that has crashed sends no word of it.
    pub fn note_interest(&self) {
        let connection = &self.status.borrow().connection;
        if connection.as_ref().is_none_or(|it| it.silence() > TRUSTED_SILENCE) {
            self.interest.notify_waiters();
        }
    }

    /// Waits until a call is under way, or someone takes an interest.
    pub(super) async fn busy(&self) {
        let mut calls = self.calls.subscribe();
        tokio::select! {
            _ = calls.wait_for(|calls| *calls > 0) => {}
            () = self.interest.notified() => {}
        }
    }

    pub(super) fn set_connected(&self, connection: Connection) {
        self.status.send_replace(Status { connection: Some(connection), ..Status::default() });
    }

    pub(super) fn set_disconnected(&self, refusal: Option<Error>) {
        self.status.send_modify(|status| {
            (status.connection, status.refusal) = (None, refusal);
            status.silent_since.get_or_insert_with(Instant::now);
        });
    }

    pub(super) fn set_silent_since(&self, since: Option<Instant>) {
        self.status.send_modify(|status| status.silent_since = since);
    }

    pub(super) fn set_trouble(&self, trouble: Option<String>) {
        self.status.send_modify(|status| status.trouble = trouble);
    }

    pub(super) fn set_announcement_failure(&self, failure: Option<Failure>) {
        self.status.send_if_modified(|status| {
            std::mem::replace(&mut status.announcement_failure, failure.clone()) != failure
        });
    }

    async fn wait_for<T>(&self, look: impl Fn(&Status) -> Option<T>) -> T {
        let mut status = self.status.subscribe();
        loop {
            if let Some(found) = look(&status.borrow_and_update()) {
                return found;
            }
            _ = status.changed().await;
        }
    }

    fn count_call(&self) -> CountedCall<'_> {
        self.calls.send_if_modified(|calls| {
            *calls += 1;
            *calls == 1
        });
        CountedCall(self)
    }
}

struct CountedCall<'a>(&'a Link);

impl Drop for CountedCall<'_> {
    fn drop(&mut self) {
        self.0.calls.send_if_modified(|calls| {
            *calls -= 1;
            false
        });
    }
}
