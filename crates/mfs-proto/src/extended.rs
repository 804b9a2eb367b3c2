//! Extended attributes. Only those of the `user.` name space are carried.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_EXTENDED_BYTES, MAX_NAME_BYTES};

const PREFIX: &[u8] = b"user.";

/// The name of an extended attribute, with its prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct ExtendedName(Vec<u8>);

/// A file's extended attributes, which together stay within [`MAX_EXTENDED_BYTES`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<ExtendedName, Bytes>")]
pub struct Extended(BTreeMap<ExtendedName, Bytes>);

/// Why an extended attribute cannot be carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ExtendedError {
    /// Its name is not `user.` and something more, in 255 bytes.
    #[error("only extended attributes named user.* are carried")]
    Unsupported,
    /// The file's attributes would be too large.
    #[error("a file's extended attributes may take {MAX_EXTENDED_BYTES} bytes")]
    TooLarge,
}

impl TryFrom<Vec<u8>> for ExtendedName {
    type Error = ExtendedError;

    fn try_from(name: Vec<u8>) -> Result<Self, ExtendedError> {
        let has_length = (PREFIX.len() + 1..=MAX_NAME_BYTES).contains(&name.len());
        let is_valid = has_length && name.starts_with(PREFIX) && !name.contains(&0);
        is_valid.then_some(Self(name)).ok_or(ExtendedError::Unsupported)
    }
}

impl ExtendedName {
    /// The whole name.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<BTreeMap<ExtendedName, Bytes>> for Extended {
    type Error = ExtendedError;

    fn try_from(map: BTreeMap<ExtendedName, Bytes>) -> Result<Self, ExtendedError> {
        // Two bytes more for each length, so that many small ones cannot overfill a message.
        let bytes: usize = map.iter().map(|(name, value)| name.0.len() + value.len() + 4).sum();
        (bytes <= MAX_EXTENDED_BYTES).then_some(Self(map)).ok_or(ExtendedError::TooLarge)
    }
}

impl Extended {
    /// One attribute's value.
    pub fn get(&self, name: &ExtendedName) -> Option<&Bytes> {
        self.0.get(name)
    }

    /// All of them, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&ExtendedName, &Bytes)> {
        self.0.iter()
    }

    /// These attributes with one set, or with `None` removed.
    pub fn with(&self, name: &ExtendedName, value: Option<&Bytes>) -> Result<Self, ExtendedError> {
        let mut map = self.0.clone();
        match value {
            Some(value) => map.insert(name.clone(), value.clone()),
            None => map.remove(name),
        };
        map.try_into()
    }
}
