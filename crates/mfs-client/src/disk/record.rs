//! Changes to what is stored. The rows' values are opaque here.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mfs_proto::{FileId, Name, Place, Sequence};
use serde::{Deserialize, Serialize};

use super::BlobId;

/// One change. `None` deletes a row.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Node(FileId, Option<NodeRow>),
    Entry(Place, Option<EntryRow>),
    /// Deletes all of a directory's entries.
    Unlisted(FileId),
    Log(Sequence, Option<Bytes>),
    Counters(Bytes),
    Profile(Bytes),
    /// After a reboot, the checksum tells whether the disk got these bytes.
    Wrote {
        blob: BlobId,
        offset: u64,
        length: u32,
        checksum: u32,
    },
    /// Nothing refers to the blob any more.
    Dead(BlobId),
}

impl Record {
    pub fn wrote(blob: BlobId, offset: u64, bytes: &[u8]) -> Self {
        Self::Wrote { blob, offset, length: bytes.len() as u32, checksum: crc32fast::hash(bytes) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRow {
    pub value: Bytes,
    /// The next mount has something to finish.
    pub unfinished: bool,
    /// Its place in the order of eviction, if it has anything to evict.
    pub last_used: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryRow {
    pub file: FileId,
    pub is_directory: bool,
}

/// The net effect of many records: one checkpoint's work.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Batch {
    pub nodes: BTreeMap<FileId, Option<NodeRow>>,
    /// Emptied before `entries` are written.
    pub unlisted: BTreeSet<FileId>,
    pub entries: BTreeMap<FileId, BTreeMap<Name, Option<EntryRow>>>,
    pub log: BTreeMap<Sequence, Option<Bytes>>,
    pub counters: Option<Bytes>,
    pub profile: Option<Bytes>,
    pub written: BTreeSet<BlobId>,
    pub dead: Vec<BlobId>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Extend<Record> for Batch {
    fn extend<I: IntoIterator<Item = Record>>(&mut self, records: I) {
        for record in records {
            match record {
                Record::Node(id, row) => _ = self.nodes.insert(id, row),
                Record::Entry(Place { directory, name }, file) => {
                    self.entries.entry(directory).or_default().insert(name, file);
                }
                Record::Unlisted(directory) => {
                    self.entries.remove(&directory);
                    self.unlisted.insert(directory);
                }
                Record::Log(sequence, value) => _ = self.log.insert(sequence, value),
                Record::Counters(value) => self.counters = Some(value),
                Record::Profile(value) => self.profile = Some(value),
                Record::Wrote { blob, .. } => _ = self.written.insert(blob),
                Record::Dead(blob) => {
                    self.written.remove(&blob);
                    self.dead.push(blob);
                }
            }
        }
    }
}
