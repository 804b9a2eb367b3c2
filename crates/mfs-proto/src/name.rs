//! Names are bytes. They are checked as they are decoded, so a [`Name`] can never lead out of its
//! directory.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use crate::FileId;
use crate::limits::{MAX_LINK_TARGET_BYTES, MAX_NAME_BYTES};

/// Why some bytes are not a name or a symlink's target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// It is over the limit.
    #[error("the name is too long")]
    TooLong,
    /// It is empty, holds a NUL byte or a slash, or is `.` or `..`.
    #[error("a name cannot be empty, `.` or `..`, nor hold a slash or a NUL byte")]
    Invalid,
}

macro_rules! checked_bytes {
    ($(#[$doc:meta])* $name:ident, $max:expr, $is_allowed:expr) => {
        $(#[$doc])*
        ///
        /// It displays with control characters and stray bytes escaped, safe for a terminal.
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "Vec<u8>")]
        pub struct $name(Box<[u8]>);

        impl $name {
            /// Checks `bytes`.
            pub fn new(bytes: impl Into<Vec<u8>>) -> Result<Self, NameError> {
                let bytes: Vec<u8> = bytes.into();
                if bytes.len() > $max {
                    Err(NameError::TooLong)
                } else if bytes.is_empty() || bytes.contains(&0) || !$is_allowed(&bytes[..]) {
                    Err(NameError::Invalid)
                } else {
                    Ok(Self(bytes.into()))
                }
            }

            /// The bytes.
            pub fn as_bytes(&self) -> &[u8] {
                &self.0
            }

            /// The bytes, for a system call.
            pub fn as_os_str(&self) -> &OsStr {
                OsStr::from_bytes(&self.0)
            }
        }

        impl TryFrom<Vec<u8>> for $name {
            type Error = NameError;

            fn try_from(bytes: Vec<u8>) -> Result<Self, NameError> {
                Self::new(bytes)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_escaped(&self.0, f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "\"{self}\"")
            }
        }
    };
}

checked_bytes! {
    /// One component of a path.
    Name, MAX_NAME_BYTES, |name: &[u8]| name != b"." && name != b".." && !name.contains(&b'/')
}

checked_bytes! {
    /// What a symlink points to. Only a client's kernel ever follows it.
    LinkTarget, MAX_LINK_TARGET_BYTES, |_| true
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Place {
    /// The directory.
    pub directory: FileId,
    /// The name in it.
    pub name: Name,
}

fn write_escaped(bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' | '"' => write!(f, "{character}")?,
                _ => write!(f, "{}", character.escape_debug())?,
            }
        }
        write!(f, "{}", chunk.invalid().escape_ascii())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{decode, encode};

    #[test]
    fn a_name_that_could_leave_its_directory_does_not_decode() {
        for bad in [&b""[..], b".", b"..", b"a/b", b"/", b"a\0", &[b'x'; 256]] {
            assert!(decode::<Name>(&encode(&bad)).is_err(), "{bad:?}");
        }
        for good in [&b"..."[..], b"\xff\n", &[b'x'; 255]] {
            assert_eq!(decode::<Name>(&encode(&good)).unwrap().as_bytes(), good);
        }
    }

    #[test]
    fn display_is_safe_for_a_terminal() {
        let name = Name::new(*b"caf\xc3\xa9's\n\x1b[2J\xff").unwrap();
        assert_eq!(name.to_string(), r"café's\n\u{1b}[2J\xff");
    }
}
