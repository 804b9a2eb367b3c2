//! Hears of direct edits: from inotify while it has watches to give, and otherwise by polling.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
use mfs_proto::{FileId, Name, Place};
use rustix::fs::OFlags;

use super::{Disk, Loan, by_descriptor, reopen};

/// Reads of the kernel's queue at one go, so that a busy writer cannot keep the engine here.
const MAX_READS: usize = 64;

/// A reason to look at the disk.
#[derive(Debug)]
pub(crate) enum Event {
    /// A name changed, or the attributes of its file.
    Touched(Place),
    /// A file's bytes were written.
    Written(Place),
    /// A directory's own attributes changed.
    Directory(FileId),
    /// Events were lost.
    Overflow,
}

#[derive(Debug)]
pub(crate) struct Watcher {
    inotify: Option<Inotify>,
    max_watches: usize,
    watches: HashMap<FileId, WatchDescriptor>,
    directories: HashMap<WatchDescriptor, FileId>,
    polled: BTreeSet<FileId>,
}

impl Watcher {
    pub(crate) fn new(max_watches: usize) -> Self {
        let inotify = Inotify::init()
            .inspect_err(|error| tracing::warn!(%error, "no inotify, so directories are polled"));
        Self {
            inotify: inotify.ok(),
            max_watches,
            watches: HashMap::new(),
            directories: HashMap::new(),
            polled: BTreeSet::new(),
        }
    }

    /// Whether every edit in the directory gives an event.
    pub(crate) fn is_watching(&self, directory: FileId) -> bool {
        self.watches.contains_key(&directory)
    }

    pub(crate) fn watched(&self) -> impl Iterator<Item = FileId> {
        self.watches.keys().copied()
    }

    /// The directories that have no watch, and must be read from time to time.
    pub(crate) fn polled(&self) -> &BTreeSet<FileId> {
        &self.polled
    }

    pub(crate) fn add(&mut self, disk: &Disk, directory: FileId, path: &[Name]) {
        match self.watch(disk, path) {
            Ok(watch) => {
                // The inode may have been watched under the id of a directory since removed.
                if let Some(former) = self.directories.insert(watch.clone(), directory) {
                    self.watches.remove(&former);
                }
                self.watches.insert(directory, watch);
                self.polled.remove(&directory);
            }
            Err(error) => {
                if self.polled.is_empty() && error.kind() == ErrorKind::StorageFull {
                    tracing::warn!("out of watches, so polling; raise fs.inotify.max_user_watches");
                }
                self.polled.insert(directory);
            }
        }
    }

    fn watch(&self, disk: &Disk, path: &[Name]) -> io::Result<WatchDescriptor> {
        let inotify = self.inotify.as_ref().filter(|_| self.watches.len() < self.max_watches);
        let inotify = inotify.ok_or(ErrorKind::StorageFull)?;
        let mask = WatchMask::ATTRIB
            | WatchMask::CLOSE_WRITE
            | WatchMask::CREATE
            | WatchMask::DELETE
            | WatchMask::EXCL_UNLINK
            | WatchMask::MODIFY
            | WatchMask::MOVE
            | WatchMask::MOVE_SELF;
        Loan::if_denied(|loan| {
            let pinned = disk.pin(path, loan)?;
            let directory = reopen(pinned.as_fd(), OFlags::DIRECTORY, loan)?;
            inotify.watches().add(by_descriptor(&directory), mask)
        })
    }

    /// Gives up a watch that can no longer be trusted. The next poll tries for a new one.
    pub(crate) fn poll(&mut self, directory: FileId) {
        self.remove(directory);
        self.polled.insert(directory);
    }

    pub(crate) fn remove(&mut self, directory: FileId) {
        self.polled.remove(&directory);
        if let (Some(watch), Some(inotify)) = (self.watches.remove(&directory), &self.inotify) {
            self.directories.remove(&watch);
            // The kernel has already dropped the watch of a deleted directory.
            let _ = inotify.watches().remove(watch);
        }
    }

    /// The events since the last call. It never waits.
    pub(crate) fn events(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        let Some(inotify) = &mut self.inotify else { return events };
        let mut buffer = [0; 32 << 10];
        for _ in 0..MAX_READS {
            let Ok(batch) = inotify.read_events(&mut buffer) else { break };
            for event in batch {
                if event.mask.contains(EventMask::Q_OVERFLOW) {
                    events.push(Event::Overflow);
                }
                let Some(&directory) = self.directories.get(&event.wd) else { continue };
                if event.mask.contains(EventMask::IGNORED) {
                    self.directories.remove(&event.wd);
                    self.watches.remove(&directory);
                }
                events.push(match event.name.and_then(|name| Name::new(name.as_bytes()).ok()) {
                    Some(name) if event.mask.contains(EventMask::MODIFY) => {
                        Event::Written(Place { directory, name })
                    }
                    Some(name) => Event::Touched(Place { directory, name }),
                    None => Event::Directory(directory),
                });
            }
        }
        events
    }
}
