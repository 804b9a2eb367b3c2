//! The receiving side of an exchange.

use std::fmt;

use bytes::Bytes;
use quinn::RecvStream;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use crate::inbox::Claim;
use crate::outgoing::{Outbound, Outgoing, Role};
use crate::session::Session;
use crate::wire::{Kind, Record, ReplyHead, RequestHead};
use crate::{Connection, Error, Priority};

/// A call or a one-way message from the peer.
///
/// Dropping a call unanswered fails it with [`Error::Unanswered`]. Until it is answered or
/// dropped a request counts against its connection's memory, so holding many large ones slows
/// the sender down, at that priority only.
pub struct Request {
    body: Bytes,
    /// Closes when the exchange ends.
    priority: watch::Receiver<Priority>,
    /// `None` for a one-way message.
    answer: Option<oneshot::Sender<Answer>>,
    /// Set once accepted, so that the connection outlives the reply.
    pub(crate) connection: Option<Connection>,
    _claim: Claim,
}

struct Answer {
    body: Bytes,
    _connection: Option<Connection>,
}

impl Request {
    /// What the peer sent.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The priority that the caller last gave it.
    pub fn priority(&self) -> Priority {
        *self.priority.borrow()
    }

    /// Whether this came from [`Connection::call`] and not [`Connection::send`].
    pub fn expects_reply(&self) -> bool {
        self.answer.is_some()
    }

    /// Queues the reply, at the call's priority. It is dropped if nobody waits for it.
    pub fn reply(self, body: Bytes) {
        if let Some(answer) = self.answer {
            let _ = answer.send(Answer { body, _connection: self.connection });
        }
    }

    /// Completes when the caller has given up or the connection has closed. A one-way message
    /// that has arrived is never cancelled.
    pub async fn cancelled(&self) {
        if !self.expects_reply() {
            return std::future::pending().await;
        }
        let mut priority = self.priority.clone();
        while priority.changed().await.is_ok() {}
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("bytes", &self.body.len())
            .field("priority", &self.priority())
            .finish_non_exhaustive()
    }
}

/// Runs one exchange that the peer opened. Its failure is no other exchange's concern.
pub(crate) async fn serve(session: &Session, send: Outbound, recv: RecvStream) {
    if let Err(error) = exchange(session, send, recv).await {
        tracing::trace!(%error, "request ended without a reply");
    }
}

async fn exchange(
    session: &Session,
    mut send: Outbound,
    mut recv: RecvStream,
) -> Result<(), Error> {
    let head = RequestHead::read(&mut recv).await?;

    let limit = session.max_message_bytes();
    if head.body_bytes > limit {
        send.write(&ReplyHead::TooLarge { limit }).await.map_err(Error::from_write)?;
        send.finish();
        return Err(Error::TooLarge { bytes: head.body_bytes, limit });
    }
    let claim = tokio::select! {
        biased;
        claim = session.room.claim(head.priority, head.body_bytes) => claim,
        _ = send.stopped() => return Err(Error::Cancelled),
    };
    let body = session.read_body(&mut recv, head.body_bytes, || head.priority).await?;

    let arrived = Instant::now();
    let (set_priority, priority) = watch::channel(head.priority);
    let (answer, answered) = oneshot::channel();
    let answer = (head.kind == Kind::Call).then_some(answer);
    let mut followed = priority.clone();
    session.inbox.push(Request { body, priority, answer, connection: None, _claim: claim });

    let reply = async {
        let answer = match head.kind {
            Kind::Call => answered.await.map_err(|_| Error::Unanswered)?,
            Kind::OneWay => Answer { body: Bytes::new(), _connection: None },
        };
        let priority = *followed.borrow_and_update();
        let reply =
            Outgoing::new(Role::Reply { served: arrived.elapsed() }, answer.body, Some(send));
        session.outbox.push(priority, reply)?.sent(&mut followed).await;
        // The caller ends its stream once it has the whole reply.
        std::future::pending().await
    };
    let follow_priority = async {
        while let Ok(priority) = Priority::read(&mut recv).await {
            set_priority.send_replace(priority);
        }
    };
    tokio::select! {
        biased;
        () = follow_priority => Ok(()),
        failed = reply => failed,
    }
}
