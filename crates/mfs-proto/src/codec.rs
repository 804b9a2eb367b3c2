//! Messages to bytes and back. ATP bounds a message's size before it gets here.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Some bytes are not a message of the expected type.
#[derive(Debug, thiserror::Error)]
#[error("malformed message: {0}")]
pub struct DecodeError(String);

impl DecodeError {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// Encodes one of this crate's types.
pub fn encode<T: Serialize>(message: &T) -> Bytes {
    postcard::to_stdvec(message).expect("plain data always encodes into memory").into()
}

/// Decodes a message that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match postcard::take_from_bytes(bytes) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(DecodeError::new("it has bytes left over")),
        Err(error) => Err(DecodeError::new(error)),
    }
}
