//! Hands queued messages to QUIC.

use std::time::Duration;

use bytes::Bytes;
use quinn::RecvStream;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::wire::{Kind, Outbound, ReplyHead, RequestHead};
use crate::{Error, Priority};

pub(crate) struct Pump;

impl Pump {
    pub(crate) fn start() -> Self {
        Self
    }

    pub(crate) fn lane(&self, quic: quinn::Connection) -> Lane {
        Lane(quic)
    }
}

pub(crate) struct Lane(quinn::Connection);

impl Lane {
    pub(crate) fn request(&self, _: Priority, kind: Kind, body: Bytes) -> Result<Ticket, Error> {
        Ok(Ticket { quic: self.0.clone(), kind, body, reply: None, queued: Instant::now() })
    }

    pub(crate) fn reply(
        &self,
        priority: Priority,
        send: Outbound,
        served: Duration,
        body: Bytes,
    ) -> Result<Ticket, Error> {
        Ok(Ticket { reply: Some((send, served)), ..self.request(priority, Kind::Call, body)? })
    }

    pub(crate) fn set_peer_limit(&self, _: u64) {}

    pub(crate) fn close(&self) {}
}

pub(crate) struct Ticket {
    quic: quinn::Connection,
    kind: Kind,
    body: Bytes,
    reply: Option<(Outbound, Duration)>,
    queued: Instant,
}

pub(crate) struct Sent {
    pub(crate) streams: Option<(Outbound, RecvStream)>,
    pub(crate) queued: Duration,
    pub(crate) announced: Priority,
}

impl Ticket {
    pub(crate) async fn sent(
        &mut self,
        priority: &mut watch::Receiver<Priority>,
    ) -> Result<Sent, Error> {
        let priority = *priority.borrow();
        let (body_bytes, queued) = (self.body.len() as u64, self.queued.elapsed());
        let (mut send, recv) = match self.reply.take() {
            Some((mut send, served)) => {
                send.write(&ReplyHead::Answer { body_bytes, served, queued }).await?;
                (send, None)
            }
            None => {
                let (send, recv) = self.quic.open_bi().await.map_err(Error::from_connection)?;
                let mut send = Outbound::new(send);
                send.write(&RequestHead { kind: self.kind, priority, body_bytes }).await?;
                (send, Some(recv))
            }
        };
        let _ = send.stream.set_priority(priority.for_stream());
        let _ = send.stream.write_chunk(std::mem::take(&mut self.body)).await;
        if recv.is_none() {
            send.finish();
        }
        Ok(Sent { streams: recv.map(|recv| (send, recv)), queued, announced: priority })
    }
}
