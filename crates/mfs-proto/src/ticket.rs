//! The one line of text that lets a laptop in.

use std::fmt;
use std::str::FromStr;

use atp::Fingerprint;
use data_encoding::BASE32_DNSSEC as BASE32;
use serde::{Deserialize, Serialize};

use crate::{decode, encode};

/// Names the format. With lower-case base 32 after it, a ticket is one word to a shell or a mouse.
const PREFIX: &str = "mfs1";

/// Enough to tell a ticket that was copied badly from one that the server does not know.
const CHECKSUM_BYTES: usize = 4;

/// A secret that enrols one key. It is never shown in logs.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret([u8; 16]);

impl Secret {
    /// A secret that nobody can guess.
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// What a server stores in the secret's place.
    pub fn digest(&self) -> [u8; 32] {
        blake3::derive_key("mfs ticket secret", &self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// An invitation to one server. It displays and parses as one word.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// Where the server listens, as `HOST:PORT`.
    pub address: String,
    /// The key that it must prove.
    pub server_key: Fingerprint,
    /// What the client shows it, once.
    pub secret: Secret,
}

/// Why some text is not a ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TicketError {
    /// It is something else.
    #[error("that is not a ticket, which is one long word that starts with `{PREFIX}`")]
    NotATicket,
    /// It was one, before part of it was lost or changed.
    #[error("the ticket is cut short or mistyped")]
    Damaged,
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = encode(&(self.server_key.as_bytes(), &self.secret, &self.address));
        write!(f, "{PREFIX}{}", BASE32.encode(&[&body[..], &checksum(&body)].concat()))
    }
}

impl FromStr for Ticket {
    type Err = TicketError;

    fn from_str(text: &str) -> Result<Self, TicketError> {
        // Mail programs wrap long lines.
        let text: String = text.split_whitespace().collect();
        let encoded = text.strip_prefix(PREFIX).ok_or(TicketError::NotATicket)?;
        let bytes = BASE32.decode(encoded.as_bytes()).map_err(|_| TicketError::Damaged)?;
        let (key, secret, address) = bytes
            .split_last_chunk()
            .filter(|(body, sum)| checksum(body) == **sum)
            .and_then(|(body, _)| decode(body).ok())
            .ok_or(TicketError::Damaged)?;
        Ok(Self { address, server_key: Fingerprint::from_bytes(key), secret })
    }
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let hash = blake3::hash(body);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket() -> Ticket {
        Ticket {
            address: "files.example.org:7440".into(),
            server_key: Fingerprint::from_bytes([7; 32]),
            secret: Secret([9; 16]),
        }
    }

    #[test]
    fn a_ticket_survives_being_wrapped() {
        let text = ticket().to_string();
        let wrapped = format!(" {}\r\n{}\n", &text[..70], &text[70..]);
        assert_eq!(wrapped.parse(), Ok(ticket()));
    }

    #[test]
    fn any_cut_or_wrong_letter_is_noticed() {
        let text = ticket().to_string();
        for index in PREFIX.len()..text.len() {
            assert_eq!(text[..index].parse::<Ticket>(), Err(TicketError::Damaged));
            let wrong = if &text[index..=index] == "a" { "b" } else { "a" };
            let typo = [&text[..index], wrong, &text[index + 1..]].concat();
            assert_eq!(typo.parse::<Ticket>(), Err(TicketError::Damaged));
        }
        assert_eq!("host:/srv".parse::<Ticket>(), Err(TicketError::NotATicket));
    }
}
