//! The sending side of an exchange.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::outgoing::{Outgoing, Role, Sent};
use crate::pump::Ticket;
use crate::session::Session;
use crate::wire::{Kind, Record, ReplyHead};
use crate::{Connection, Error, Priority};

/// The peer's answer to a [`Call`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reply {
    /// What the peer sent.
    pub body: Bytes,
    /// Where the call's time went.
    pub timing: Timing,
}

/// Where a call's time went. The three parts add up to the whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timing {
    /// The request and the reply waiting behind other messages, until their first bytes left.
    pub queued: Duration,
    /// The request and the reply on their way, from first byte sent to last byte received.
    pub in_transit: Duration,
    /// The peer's application working on it.
    pub served: Duration,
}

/// A call under way. It proceeds whether or not it is polled; dropping it cancels it.
#[derive(Debug)]
#[must_use = "dropping a call cancels it"]
pub struct Call {
    handle: Handle,
    task: JoinHandle<Result<Reply, Error>>,
}

impl Call {
    pub(crate) fn start(
        connection: Connection,
        kind: Kind,
        priority: Priority,
        body: Bytes,
    ) -> Self {
        let controls = Arc::new(Controls {
            priority: watch::Sender::new(priority),
            timeout: watch::Sender::new(None),
            cancelled: Notify::new(),
        });
        let handle = Handle(Arc::clone(&controls));
        let began = Instant::now();
        let request_bytes = body.len() as u64;
        let ticket = connection
            .session()
            .outbox
            .push(priority, Outgoing::new(Role::Request(kind), body, None));
        let runtime = connection.session().runtime.clone();
        let task = runtime.spawn(async move {
            let session = connection.session();
            let mut priority = controls.priority.subscribe();
            priority.mark_changed();
            tokio::select! {
                biased;
                () = controls.cancelled.notified() => Err(Error::Cancelled),
                reply = exchange(session, ticket?, priority, request_bytes, began) => reply,
                () = time_out(session, controls.timeout.subscribe(), began) => Err(Error::TimedOut),
            }
        });
        Self { handle, task }
    }

    /// Fails the call with [`Error::TimedOut`] once nothing at all has been heard from the peer
    /// for this long. A slow transfer goes on, and so does a call that a live peer is holding.
    pub fn timeout(self, silence: Duration) -> Self {
        self.handle.0.timeout.send_replace(Some(silence));
        self
    }

    /// A way to steer the call from elsewhere.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }
}

impl Future for Call {
    type Output = Result<Reply, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.task.poll_unpin(cx).map(|joined| joined.unwrap_or(Err(Error::ClosedLocally)))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A one-way message under way, complete when the peer has all of it. It proceeds whether or not
/// it is polled; dropping it cancels it.
#[derive(Debug)]
#[must_use = "dropping a delivery cancels it"]
pub struct Delivery(pub(crate) Call);

impl Delivery {
    /// As [`Call::timeout`].
    pub fn timeout(self, silence: Duration) -> Self {
        Self(self.0.timeout(silence))
    }

    /// A way to steer the message from elsewhere.
    pub fn handle(&self) -> Handle {
        self.0.handle()
    }
}

impl Future for Delivery {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx).map_ok(drop)
    }
}

/// Steers a [`Call`] or a [`Delivery`]. It does nothing once that has ended.
#[derive(Clone, Debug)]
pub struct Handle(Arc<Controls>);

#[derive(Debug)]
struct Controls {
    priority: watch::Sender<Priority>,
    timeout: watch::Sender<Option<Duration>>,
    cancelled: Notify,
}

impl Handle {
    /// Gives what is left of the request, and the reply, a new priority. There the message takes
    /// the place that its age gives it.
    pub fn set_priority(&self, priority: Priority) {
        self.0.priority.send_replace(priority);
    }

    /// Stops the exchange on both sides and fails it with [`Error::Cancelled`]. The peer may have
    /// received the request already.
    pub fn cancel(&self) {
        self.0.cancelled.notify_one();
    }
}

async fn exchange(
    session: &Session,
    mut ticket: Ticket,
    mut priority: watch::Receiver<Priority>,
    request_bytes: u64,
    began: Instant,
) -> Result<Reply, Error> {
    let sent = ticket.sent(&mut priority).await;
    let Some(Sent { mut send, recv: Some(mut recv), queued: queued_here, announced }) = sent else {
        return Err(session.closed().await);
    };
    let current = priority.clone();

    let read_reply = async {
        let (body_bytes, served, queued) = match ReplyHead::read(&mut recv).await? {
            ReplyHead::Answer { body_bytes, served, queued } => (body_bytes, served, queued),
            ReplyHead::TooLarge { limit } => {
                return Err(Error::TooLarge { bytes: request_bytes, limit });
            }
        };

        let limit = session.max_message_bytes();
        if body_bytes > limit {
            return Err(Error::TooLarge { bytes: body_bytes, limit });
        }
        let body = session.read_body(&mut recv, body_bytes, || *current.borrow()).await?;
        let queued = queued + queued_here;
        let in_transit = began.elapsed().saturating_sub(queued + served);
        Ok(Reply { body, timing: Timing { queued, in_transit, served } })
    };
    let forward_priority = async {
        let mut told = announced;
        loop {
            let wanted = *priority.borrow_and_update();
            // If the peer no longer listens, its reply says why.
            if wanted != told && send.write(&wanted).await.is_ok() {
                told = wanted;
            }
            if priority.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    };
    let reply = tokio::select! {
        biased;
        reply = read_reply => reply?,
        never = forward_priority => never,
    };
    // Seeing the stream's end spares the peer a STOP_SENDING.
    let _ = recv.read_chunk(1, true).now_or_never();
    send.finish();
    Ok(reply)
}

/// Completes when the peer has been silent for the call's timeout, if it has or gets one.
async fn time_out(
    session: &Session,
    mut timeout: watch::Receiver<Option<Duration>>,
    began: Instant,
) {
    loop {
        let limit = *timeout.borrow_and_update();
        tokio::select! {
            biased;
            () = session.silent_for(limit.unwrap_or_default(), began), if limit.is_some() => return,
            _ = timeout.changed() => {}
        }
    }
}
