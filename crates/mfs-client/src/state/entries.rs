//! The names in one directory.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};

use mfs_proto::{FileId, Name};

use crate::disk::EntryRow;

/// A name's position in its directory. It is a hash, so it holds while other names come and go, and
/// a program may remove entries as it reads them.
pub type Cookie = u64;

/// Those below are kept for `.`, `..` and attached volumes.
const FIRST_COOKIE: Cookie = 512;

#[derive(Debug, Default)]
pub struct Entries(BTreeMap<Cookie, Vec<(Name, EntryRow)>>);

impl Entries {
    pub fn get(&self, name: &Name) -> Option<FileId> {
        let bucket = self.0.get(&cookie(name))?;
        bucket.iter().find(|(other, _)| other == name).map(|(_, row)| row.file)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn after(&self, start: Cookie) -> impl Iterator<Item = (Cookie, &Name, FileId)> {
        self.0
            .range(start.saturating_add(1)..)
            .flat_map(|(cookie, bucket)| bucket.iter().map(|(name, row)| (*cookie, name, row.file)))
    }

    /// All of them, or those from one name on.
    pub fn starting_at(
        &self,
        name: Option<&Name>,
    ) -> impl Iterator<Item = &(Name, EntryRow)> + use<'_> {
        self.0.range(name.map_or(0, cookie)..).flat_map(|(_, bucket)| bucket)
    }

    /// Returns what the name held.
    pub fn set(&mut self, name: Name, row: Option<EntryRow>) -> Option<EntryRow> {
        let cookie = cookie(&name);
        let bucket = self.0.entry(cookie).or_insert_with(|| Vec::with_capacity(1));
        let old = bucket.extract_if(.., |(other, _)| *other == name).next();
        bucket.extend(row.map(|row| (name, row)));
        if bucket.is_empty() {
            self.0.remove(&cookie);
        }
        old.map(|(_, row)| row)
    }
}

fn cookie(name: &Name) -> Cookie {
    let mut hasher = DefaultHasher::new();
    hasher.write(name.as_bytes());
    (hasher.finish() >> 1).max(FIRST_COOKIE)
}
