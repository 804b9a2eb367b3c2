//! What ATP writes on QUIC streams. `docs/atp.md` has the same as tables.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use quinn::{RecvStream, VarInt};

use crate::{Error, Priority};

/// Resets or stops a stream whose exchange was cancelled, refused or left unanswered.
pub(crate) const ABANDONED: VarInt = VarInt::from_u32(1);

/// Exchanges that each side may have open at once; one priority gets half.
pub(crate) const MAX_EXCHANGES: u32 = 1024;

/// What a request costs its receiver: its bytes, and bookkeeping so that empty ones count too.
pub(crate) fn cost(body_bytes: u64) -> u64 {
    body_bytes.saturating_add(256)
}

/// The cost of all the requests that a receiver with this message limit holds at once. One
/// priority gets half, which is eight of the largest messages: enough for a pipeline.
pub(crate) fn room(max_message_bytes: u64) -> u64 {
    cost(max_message_bytes).saturating_mul(16).clamp(256 << 10, 1 << 60)
}

/// A record of fixed size.
pub(crate) trait Record: Sized {
    const BYTES: usize;

    fn put(&self, out: &mut BytesMut);

    /// `bytes` has exactly [`Self::BYTES`].
    fn parse(bytes: &[u8]) -> Result<Self, Error>;

    fn encode(&self) -> Bytes {
        let mut out = BytesMut::with_capacity(Self::BYTES);
        self.put(&mut out);
        out.freeze()
    }

    async fn read(stream: &mut RecvStream) -> Result<Self, Error> {
        let mut bytes = vec![0; Self::BYTES];
        stream.read_exact(&mut bytes).await.map_err(Error::from_read_exact)?;
        Self::parse(&bytes)
    }
}

/// After a request's body, each record gives the exchange a new priority.
impl Record for Priority {
    const BYTES: usize = 2;

    fn put(&self, out: &mut BytesMut) {
        out.put_slice(&self.to_bytes());
    }

    fn parse(mut bytes: &[u8]) -> Result<Self, Error> {
        Self::from_bytes(bytes.get_u16().to_be_bytes()).ok_or(Error::Malformed("unknown class"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Call = 0,
    OneWay = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RequestHead {
    pub(crate) kind: Kind,
    pub(crate) priority: Priority,
    pub(crate) body_bytes: u64,
}

impl Record for RequestHead {
    const BYTES: usize = 11;

    fn put(&self, out: &mut BytesMut) {
        out.put_u8(self.kind as u8);
        out.put_u64(self.body_bytes);
        self.priority.put(out);
    }

    fn parse(mut bytes: &[u8]) -> Result<Self, Error> {
        let kind = match bytes.get_u8() {
            0 => Kind::Call,
            1 => Kind::OneWay,
            _ => return Err(Error::Malformed("unknown kind of request")),
        };
        Ok(Self { kind, body_bytes: bytes.get_u64(), priority: Priority::parse(bytes)? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplyHead {
    Answer { body_bytes: u64, served: Duration, queued: Duration },
    TooLarge { limit: u64 },
}

impl Record for ReplyHead {
    const BYTES: usize = 17;

    fn put(&self, out: &mut BytesMut) {
        let (tag, size, times) = match *self {
            Self::Answer { body_bytes, served, queued } => (0, body_bytes, [served, queued]),
            Self::TooLarge { limit } => (1, limit, [Duration::ZERO; 2]),
        };
        out.put_u8(tag);
        out.put_u64(size);
        for time in times {
            out.put_u32(u32::try_from(time.as_micros()).unwrap_or(u32::MAX));
        }
    }

    fn parse(mut bytes: &[u8]) -> Result<Self, Error> {
        let (tag, size) = (bytes.get_u8(), bytes.get_u64());
        let mut time = || Duration::from_micros(bytes.get_u32().into());
        match tag {
            0 => Ok(Self::Answer { body_bytes: size, served: time(), queued: time() }),
            1 => Ok(Self::TooLarge { limit: size }),
            _ => Err(Error::Malformed("unknown kind of reply")),
        }
    }
}

/// What each side tells the other about itself, on its one unidirectional stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub(crate) max_message_bytes: u64,
    pub(crate) send_bytes_per_second: u64,
}

impl Record for Status {
    const BYTES: usize = 16;

    fn put(&self, out: &mut BytesMut) {
        out.put_u64(self.max_message_bytes);
        out.put_u64(self.send_bytes_per_second);
    }

    fn parse(mut bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self { max_message_bytes: bytes.get_u64(), send_bytes_per_second: bytes.get_u64() })
    }
}

/// Reads a body whose size has passed the receiver's limit, calling `progress` as it arrives.
pub(crate) async fn read_body(
    stream: &mut RecvStream,
    body_bytes: u64,
    progress: impl Fn(usize),
) -> Result<Bytes, Error> {
    /// Beyond this, memory is claimed as bytes arrive and not on the peer's word.
    const TRUSTED_BYTES: usize = 4 << 20;

    let size = usize::try_from(body_bytes).map_err(Error::transport)?;
    let mut body = Vec::with_capacity(size.min(TRUSTED_BYTES));
    while body.len() < size {
        let chunk = stream.read_chunk(size - body.len(), true).await.map_err(Error::from_read)?;
        let chunk = chunk.ok_or(Error::Malformed("it ends early"))?;
        progress(chunk.bytes.len());
        body.extend_from_slice(&chunk.bytes);
    }
    Ok(body.into())
}

/// A stream that is reset unless it is finished on purpose. quinn's own finishes on drop, and
/// goes on sending what it holds.
#[derive(Debug)]
pub(crate) struct Outbound {
    pub(crate) stream: quinn::SendStream,
    finished: bool,
}

impl Outbound {
    pub(crate) fn new(stream: quinn::SendStream) -> Self {
        Self { stream, finished: false }
    }

    /// Writes a few bytes past the scheduler.
    pub(crate) async fn write(&mut self, record: &impl Record) -> Result<(), Error> {
        self.stream.write_chunk(record.encode()).await.map_err(Error::from_write)
    }

    /// Completes when the peer no longer reads.
    pub(crate) async fn stopped(&self) {
        let _ = self.stream.stopped().await;
    }

    pub(crate) fn finish(&mut self) {
        self.finished = self.stream.finish().is_ok();
    }
}

impl Drop for Outbound {
    fn drop(&mut self) {
        if !self.finished {
            // This fails only if the stream is closed already.
            let _ = self.stream.reset(ABANDONED);
        }
    }
}
