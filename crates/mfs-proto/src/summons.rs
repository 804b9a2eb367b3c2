//! What a client and `mfs-server summon` say to each other over ssh: one line each way.
//!
//! The request goes on standard input, so that no shell ever reads a directory's name.

use std::fmt;
use std::str::FromStr;

use data_encoding::HEXLOWER;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{DecodeError, decode, encode};

/// Tells our line from whatever a login script prints, and names the format.
const PREFIX: &str = "mfs-summons-1 ";

/// Asks for a directory to be served, unless it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summons {
    /// Its path, from the home directory.
    pub directory: Vec<u8>,
    /// The name or address by which the client knows the server's host.
    pub host: String,
    /// The name to invite, if the client is not enrolled yet.
    pub client: Option<String>,
}

/// The answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summoned {
    /// `HOST:PORT`.
    pub address: String,
    /// For the client that was named.
    pub ticket: Option<String>,
}

macro_rules! as_line {
    ($($message:ty),*) => {$(
        impl fmt::Display for $message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{PREFIX}{}", HEXLOWER.encode(&encode(self)))
            }
        }

        impl FromStr for $message {
            type Err = DecodeError;

            /// Finds the line in any text.
            fn from_str(text: &str) -> Result<Self, DecodeError> {
                find_in(text)
            }
        }
    )*};
}

as_line!(Summons, Summoned);

fn find_in<T: DeserializeOwned>(text: &str) -> Result<T, DecodeError> {
    let word = text.split_once(PREFIX).and_then(|(_, rest)| rest.split_whitespace().next());
    let word = word.ok_or_else(|| DecodeError::new("it has no line that this version knows"))?;
    decode(&HEXLOWER.decode(word.as_bytes()).map_err(DecodeError::new)?)
}
