//! Makes traces of recordings from Windows.
//!
//! `procmon` and `dbench` each read one format, and tell a `Translator` what happened. It knows
//! Windows's rules, and works out from the calls what must have existed before them.

pub(crate) mod dbench;
mod handles;
mod notes;
pub(crate) mod procmon;
mod translator;
mod tree;
mod windows_path;
