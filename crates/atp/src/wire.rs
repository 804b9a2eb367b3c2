//! What ATP writes in QUIC's streams and datagrams. `docs/atp.md` has the same as tables.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use quinn::{RecvStream, VarInt};

use crate::{Error, Priority};

/// Resets or stops a stream whose exchange was cancelled, refused or left unanswered.
pub(crate) const ABANDONED: VarInt = VarInt::from_u32(1);

/// What a request costs its receiver: its bytes, and bookkeeping so that empty ones count too.
pub(crate) fn cost(body_bytes: u64) -> u64 {
    body_bytes.saturating_add(256)
}

/// The cost of all the requests that a receiver with this message limit holds at once. One
/// priority gets half, which is eight of the largest messages: enough for a pipeline.
pub(crate) fn room(max_message_bytes: u64) -> u64 {
    cost(max_message_bytes).saturating_mul(16).clamp(256 << 10, 1 << 60)
}

/// The exchanges that may be open towards a receiver with this message limit; one priority gets
/// half. An open one takes memory before it has sent a byte, so a small room allows fewer.
pub(crate) fn exchanges(max_message_bytes: u64) -> u64 {
    const MAX_EXCHANGES: u64 = 1024;
    /// A stream's state in QUIC, and the future that serves it.
    const EXCHANGE_BYTES: u64 = 2 << 10;
    (room(max_message_bytes) / EXCHANGE_BYTES).min(MAX_EXCHANGES)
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

/// The largest message that a side takes, sent on its one unidirectional stream at every change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limit(pub(crate) u64);

impl Record for Limit {
    const BYTES: usize = 8;

    fn put(&self, out: &mut BytesMut) {
        out.put_u64(self.0);
    }

    fn parse(mut bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self(bytes.get_u64()))
    }
}

/// A QUIC datagram that measures the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    /// Asks for a report, and tells the sender's estimate of its capacity.
    Stamp { number: u16, bytes_per_second: u32 },
    /// Tells when a stamp arrived. 48 bits of microseconds last for eight years.
    Report { number: u16, arrived_micros: i64 },
}

impl Signal {
    /// What a stamp takes of a packet.
    pub(crate) const STAMP_FRAME_BYTES: usize = 9;

    fn encode(self) -> Bytes {
        let (tag, number, value, width) = match self {
            Self::Stamp { number, bytes_per_second } => (0, number, bytes_per_second.into(), 4),
            Self::Report { number, arrived_micros } => (1, number, arrived_micros as u64, 6),
        };
        let mut out = BytesMut::with_capacity(3 + width);
        out.put_u8(tag);
        out.put_u16(number);
        out.put_uint(value, width);
        out.freeze()
    }

    pub(crate) fn parse(mut bytes: &[u8]) -> Option<Self> {
        let (tag, number) = (bytes.try_get_u8().ok()?, bytes.try_get_u16().ok()?);
        match tag {
            0 => Some(Self::Stamp { number, bytes_per_second: bytes.try_get_u32().ok()? }),
            1 => Some(Self::Report { number, arrived_micros: bytes.try_get_uint(6).ok()? as i64 }),
            _ => None,
        }
    }

    /// A signal may be lost anyway, so one that cannot be sent is no error.
    pub(crate) fn send(self, quic: &quinn::Connection) {
        let _ = quic.send_datagram(self.encode());
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The bytes are pinned, since peers of other releases must understand them.
    fn check<R: Record + PartialEq + Debug>(record: R, bytes: &[u8]) {
        assert_eq!(record.encode(), bytes);
        assert_eq!((R::parse(bytes).unwrap(), R::BYTES), (record, bytes.len()));
    }

    #[test]
    fn records_keep_their_format() {
        let priority = Priority::foreground(7);
        check(priority, &[2, 7]);
        check(Limit(258), &[0, 0, 0, 0, 0, 0, 1, 2]);
        let head = RequestHead { kind: Kind::OneWay, priority, body_bytes: 258 };
        check(head, &[1, 0, 0, 0, 0, 0, 0, 1, 2, 2, 7]);
        let [served, queued] = [4, 5].map(Duration::from_micros);
        let answer = ReplyHead::Answer { body_bytes: 3, served, queued };
        check(answer, &[0, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 4, 0, 0, 0, 5]);
        check(
            ReplyHead::TooLarge { limit: 3 },
            &[1, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0, 0],
        );
    }

    #[test]
    fn signals_keep_their_format_and_are_refused_when_cut_short() {
        let stamp = (Signal::Stamp { number: 1, bytes_per_second: 2 }, &[0, 0, 1, 0, 0, 0, 2][..]);
        let report =
            (Signal::Report { number: 1, arrived_micros: 2 }, &[1, 0, 1, 0, 0, 0, 0, 0, 2][..]);
        for (signal, bytes) in [stamp, report] {
            assert_eq!((&signal.encode()[..], Signal::parse(bytes)), (bytes, Some(signal)));
            assert!((0..bytes.len()).all(|cut| Signal::parse(&bytes[..cut]).is_none()));
        }
    }

    #[test]
    fn random_heads_are_refused_or_mean_what_they_say() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for _ in 0..10_000 {
            let bytes: [u8; 17] =
                std::array::from_fn(|_| [0, 1, 2, 255][random.random_range(0..4)]);
            match RequestHead::parse(&bytes[..RequestHead::BYTES]) {
                Ok(head) => assert_eq!(head.encode(), bytes[..RequestHead::BYTES]),
                Err(_) => assert!(bytes[0] > 1 || bytes[9] > 2),
            }
            assert_eq!(ReplyHead::parse(&bytes).is_ok(), bytes[0] < 2);
        }
    }
}
