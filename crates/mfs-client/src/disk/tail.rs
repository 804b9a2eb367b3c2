//! The records since the last checkpoint, appended to a file and never synced.
//!
//! The tail is a directory of numbered segments, one for each checkpoint. A segment is a row of
//! frames: a length, a checksum and a value. The first value is a [`Header`], and each later one is
//! the records of one operation.
//!
//! Within one boot the kernel has every byte, and all of the tail is replayed. After a reboot the
//! disk may have any part of it and of the blobs, so it is replayed only as far as both check out.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crc32fast::hash as checksum;
use mfs_proto::{decode, encode};
use rangemap::RangeSet;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use serde::{Deserialize, Serialize};

use super::{BlobDirectory, BlobId, Record};

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    /// The boot in which the segment was written.
    boot: String,
    /// The length of the segment before, without which one that lost whole frames would look whole.
    previous_length: u64,
}

#[derive(Debug)]
pub struct Tail {
    directory: PathBuf,
    header: Header,
    segment: u64,
    /// The segment and its length, once it has been started.
    file: Option<(File, u64)>,
    /// Records that a full disk would not take. They go first when it takes any.
    backlog: Vec<Record>,
}

impl Tail {
    /// Opens the tail, and reads back what followed the `checkpointed` segment. That must be
    /// checkpointed before anything is appended.
    pub fn open(
        directory: PathBuf,
        checkpointed: u64,
        blobs: &BlobDirectory,
    ) -> io::Result<(Self, Vec<Record>)> {
        fs::create_dir_all(&directory)?;
        Self::open_in_boot(this_boot(&directory)?, directory, checkpointed, blobs)
    }

    fn open_in_boot(
        boot: String,
        directory: PathBuf,
        checkpointed: u64,
        blobs: &BlobDirectory,
    ) -> io::Result<(Self, Vec<Record>)> {
        let mut operations: Vec<Vec<Record>> = Vec::new();
        let mut rebooted = false;
        let mut previous_length = None;
        for segment in checkpointed + 1.. {
            let bytes = match fs::read(directory.join(segment.to_string())) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                bytes => bytes?,
            };
            let mut rest = &bytes[..];
            let Some(header) = take_frame::<Header>(&mut rest) else { break };
            if previous_length.is_some_and(|length| length != header.previous_length) {
                break;
            }
            rebooted |= header.boot != boot;
            operations.extend(std::iter::from_fn(|| take_frame(&mut rest)));
            previous_length = Some((bytes.len() - rest.len()) as u64);
        }
        if rebooted {
            operations.truncate(count_backed_by_blobs(&operations, blobs));
        }
        let segment = segments(&directory)?.into_iter().fold(checkpointed, u64::max) + 1;
        let header = Header { boot, previous_length: 0 };
        let tail = Self { directory, header, segment, file: None, backlog: Vec::new() };
        Ok((tail, operations.concat()))
    }

    /// Appends one operation's records, all or none.
    pub fn append(&mut self, records: &[Record]) -> io::Result<()> {
        self.backlog.extend_from_slice(records);
        if self.backlog.is_empty() {
            return Ok(());
        }
        let (file, length) = match &mut self.file {
            Some(started) => started,
            unstarted => {
                let file = File::create(self.directory.join(self.segment.to_string()))?;
                let header = frame(&self.header);
                file.write_all_at(&header, 0)?;
                unstarted.insert((file, header.len() as u64))
            }
        };
        let frame = frame(&self.backlog);
        file.write_all_at(&frame, *length)?;
        *length += frame.len() as u64;
        self.backlog.clear();
        Ok(())
    }

    /// Ends the segment, for a checkpoint of all that came before. Returns the number of the last
    /// that exists or has existed, since replay stops at a gap.
    pub fn rotate(&mut self) -> u64 {
        if let Some((_, length)) = self.file.take() {
            self.header.previous_length = length;
            self.segment += 1;
        }
        self.segment - 1
    }

    /// Deletes the segments that a checkpoint has made needless.
    pub fn delete_through(directory: &Path, last: u64) -> io::Result<()> {
        let mut needless = segments(directory)?.into_iter().filter(|&segment| segment <= last);
        needless.try_for_each(|segment| fs::remove_file(directory.join(segment.to_string())))
    }
}

/// Names the page cache that holds the directory's unsynced writes. A disk that was pulled out and
/// mounted again has lost them as surely as in a reboot.
fn this_boot(directory: &Path) -> io::Result<String> {
    // Kernels before 6.8 give a mount id that may be used again.
    const MOUNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);
    let mount = statx(CWD, directory, AtFlags::empty(), MOUNT_ID_UNIQUE)?.stx_mnt_id;
    Ok(format!("{} {mount}", fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim()))
}

fn segments(directory: &Path) -> io::Result<Vec<u64>> {
    let names = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name()));
    let names: Vec<_> = names.collect::<io::Result<_>>()?;
    Ok(names.iter().filter_map(|name| name.to_str()?.parse().ok()).collect())
}

fn frame(value: &impl Serialize) -> Vec<u8> {
    let body = encode(value);
    [&(body.len() as u64).to_le_bytes()[..], &checksum(&body).to_le_bytes(), &body[..]].concat()
}

/// Takes the next frame, unless it is torn.
fn take_frame<T: serde::de::DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (expected, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
    let value = decode(body).ok().filter(|_| checksum(body) == u32::from_le_bytes(*expected))?;
    *bytes = rest;
    Some(value)
}

/// How many operations come before the first whose bytes did not reach the disk.
fn count_backed_by_blobs(operations: &[Vec<Record>], blobs: &BlobDirectory) -> usize {
    let mut kept = operations.len();
    // A write that was later overwritten or discarded cannot be checked, and need not be. But what
    // excuses it may itself be cut, so look again until nothing more is.
    while let Some(first_bad) = first_unbacked(&operations[..kept], blobs) {
        kept = first_bad;
    }
    kept
}

fn first_unbacked(operations: &[Vec<Record>], blobs: &BlobDirectory) -> Option<usize> {
    let mut overwritten: HashMap<BlobId, RangeSet<u64>> = HashMap::new();
    let mut dead = HashSet::new();
    let mut first = None;
    for (index, records) in operations.iter().enumerate().rev() {
        for record in records.iter().rev() {
            match *record {
                Record::Dead(blob) => _ = dead.insert(blob),
                Record::Wrote { blob, offset, length: length @ 1.., checksum: expected } => {
                    let range = offset..offset + u64::from(length);
                    let later = overwritten.entry(blob).or_default();
                    if !dead.contains(&blob) && !later.overlaps(&range) {
                        let mut bytes = vec![0; length as usize];
                        let read = blobs.read(blob, offset, &mut bytes);
                        if read.is_err() || checksum(&bytes) != expected {
                            first = Some(index);
                        }
                    }
                    later.insert(range);
                }
                _ => {}
            }
        }
    }
    first
}

#[cfg(test)]
mod tests {
    use mfs_proto::FileId;
    use tempfile::TempDir;

    use super::*;
    use crate::disk::Blobs;

    /// Two saves of four bytes, each in a blob and a segment of its own.
    fn two_saves() -> TempDir {
        let root = TempDir::new().unwrap();
        let directory = BlobDirectory::create(root.path().join("blobs")).unwrap();
        fs::create_dir(root.path().join("tail")).unwrap();
        let (mut tail, _) =
            Tail::open_in_boot("first".into(), root.path().join("tail"), 0, &directory).unwrap();
        let mut blobs = Blobs::new(directory, BlobId(0));
        for file in [1, 2] {
            let blob = blobs.create().unwrap();
            blobs.write(blob, 0, b"old!").unwrap();
            blobs.write(blob, 0, b"new!").unwrap();
            let mut records = Vec::new();
            blobs.drain_records(&mut records);
            tail.append(&records).unwrap();
            tail.append(&[Record::Node(FileId(file), None)]).unwrap();
            assert_eq!(tail.rotate(), file);
        }
        root
    }

    fn saves_replayed(root: &TempDir, boot: &str, checkpointed: u64) -> Vec<u64> {
        let blobs = BlobDirectory::create(root.path().join("blobs")).unwrap();
        let directory = root.path().join("tail");
        let (_, records) =
            Tail::open_in_boot(boot.into(), directory, checkpointed, &blobs).unwrap();
        let file = |record: &Record| match record {
            Record::Node(id, _) => Some(id.0),
            _ => None,
        };
        records.iter().filter_map(file).collect()
    }

    #[test]
    fn what_follows_the_checkpoint_is_replayed_also_after_an_orderly_reboot() {
        let root = two_saves();
        assert_eq!(saves_replayed(&root, "first", 0), [1, 2]);
        assert_eq!(saves_replayed(&root, "second", 0), [1, 2]);
        assert_eq!(saves_replayed(&root, "first", 1), [2]);
    }

    #[test]
    fn a_save_whose_bytes_missed_the_disk_is_dropped_with_all_after_it() {
        let root = two_saves();
        fs::write(root.path().join("blobs/2"), [0; 4]).unwrap();
        assert_eq!(saves_replayed(&root, "second", 0), [1]);
        fs::remove_file(root.path().join("blobs/1")).unwrap();
        assert_eq!(saves_replayed(&root, "second", 0), [0; 0]);
    }

    #[test]
    fn nothing_after_a_torn_segment_is_replayed() {
        let root = two_saves();
        let path = root.path().join("tail/1");
        let whole = fs::read(&path).unwrap();
        for length in 0..whole.len() {
            fs::write(&path, &whole[..length]).unwrap();
            assert_eq!(saves_replayed(&root, "second", 0), [0; 0], "cut at {length}");
        }
    }
}
