//! The paper's collaboration experiment: a writer and a reader, on two views of one directory.

mod workload;

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use cap_std::fs::Dir;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::workload::{Document, READER, Repository, Step, WRITER};
use crate::data::{self, Stamp};
use crate::error::Result;
use crate::event::{Call, Mode, Op};
use crate::path::TracePath;
use crate::prepare::{confine, prepare};
use crate::report::{Moved, Recorder, Report};
use crate::spool::SpoolWriter;
use crate::trace::{About, Trace};

/// The synthetic workload of the paper's section 5.2 and Table 5.
///
/// The repository is `module-00` to `module-39`, each a `descriptor` and its members. The writer
/// also creates files that nobody reads, in `external`.
#[derive(Clone, Debug)]
pub struct Collaboration {
    repository: Repository,
    duration: Duration,
}

/// What the two users saw. Each has the operations `read` and `write`, which are of a whole file,
/// from the start of `open` to the end of `close`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollaborationReport {
    /// The writer's calls. Reading anything but its own last save is an error.
    pub writer: Report,
    /// The reader's calls. Reading anything but one whole version is an error.
    pub reader: Report,
    /// The writer's completed writes, over its total time.
    pub writes_per_s: f64,
    /// Reads that began after a write's `close` had returned, and yet gave an older version.
    pub stale_reads: u64,
    /// Reads that could have been stale, because their file had been saved before they began.
    pub reads_of_saved_files: u64,
}

impl Collaboration {
    /// The writer's pauses add up to `duration`, which is two minutes in the paper.
    pub fn new(seed: u64, duration: Duration) -> Self {
        Self { repository: Repository::new(seed), duration }
    }

    /// Creates the repository in `directory`. Each run needs a fresh one.
    pub fn prepare(&self, directory: &Path) -> Result<()> {
        prepare(&self.repository.tree(), directory, |_| ())
    }

    /// The repository's files, relative to its directory, with which to warm a cache.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.repository.documents().map(|document| document.path.as_ref())
    }

    /// Runs the writer in one directory and the reader in the other, until the writer ends.
    pub fn run(&self, writer: &Path, reader: &Path) -> Result<CollaborationReport> {
        let (ledger, start) = (Ledger::default(), Instant::now());
        let mut writer = User::new(confine(writer)?, &ledger, start);
        let mut reader = User::new(confine(reader)?, &ledger, start);
        let (writing, writer_ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(|| {
                for step in self.writer_steps() {
                    thread::sleep(step.pause);
                    writer.take(&step);
                }
                drop(writing);
            });
            for step in self.repository.steps(&READER) {
                if writer_ended.recv_timeout(step.pause) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                reader.take(&step);
            }
        });
        let writer = writer.recorder.finish();
        Ok(CollaborationReport {
            writes_per_s: writer.writes as f64 / writer.total_s.max(f64::MIN_POSITIVE),
            writer,
            reader: reader.recorder.finish(),
            stale_reads: reader.stale_reads,
            reads_of_saved_files: reader.reads_of_saved_files,
        })
    }

    /// Both users as one trace, for one directory. Its reader ends at the nominal time.
    pub fn trace(&self) -> Result<Trace> {
        let mut steps = Vec::new();
        for (process, role) in [(1, &WRITER), (2, &READER)] {
            let timed = self.repository.steps(role).scan(Duration::ZERO, |at, step| {
                *at += step.pause;
                (*at <= self.duration).then_some((*at, process, step))
            });
            steps.extend(timed);
        }
        steps.sort_by_key(|&(at, ..)| at);

        let mut calls = SpoolWriter::new()?;
        for (at, process, Step { writes, document: Document { path, size }, .. }) in steps {
            let (handle, offset, length) = (1, 0, size);
            let (mode, transfer) = match writes {
                true => (Mode::Replace, Op::Write { handle, offset, length }),
                false => (Mode::Read, Op::Read { handle, offset, length }),
            };
            for op in [Op::Open { handle, path, mode }, transfer, Op::Close { handle }] {
                calls.push(&Call { at_us: at.as_micros() as u64, took_us: 0, process, op });
            }
        }
        Ok(Trace {
            about: About::synthetic("collaboration"),
            programs: [(1, "writer".to_owned()), (2, "reader".to_owned())].into(),
            tree: self.repository.tree(),
            calls: calls.finish()?,
        })
    }

    fn writer_steps(&self) -> impl Iterator<Item = Step> {
        self.repository.steps(&WRITER).scan(self.duration, |left, step| {
            *left = left.checked_sub(step.pause)?;
            Some(step)
        })
    }
}

/// How far the writer has come with each file.
#[derive(Default)]
struct Ledger(Mutex<HashMap<TracePath, Versions>>);

#[derive(Clone, Copy, Default)]
struct Versions {
    begun: u64,
    closed: u64,
}

impl Ledger {
    fn with<T>(&self, path: &TracePath, change: impl FnOnce(&mut Versions) -> T) -> T {
        change(self.0.lock().entry(path.clone()).or_default())
    }
}

struct User<'a> {
    root: Dir,
    ledger: &'a Ledger,
    recorder: Recorder,
    has_written: bool,
    stale_reads: u64,
    reads_of_saved_files: u64,
}

impl<'a> User<'a> {
    fn new(root: Dir, ledger: &'a Ledger, start: Instant) -> Self {
        let recorder = Recorder::new(start);
        Self { root, ledger, recorder, has_written: false, stale_reads: 0, reads_of_saved_files: 0 }
    }

    fn take(&mut self, Step { writes, document, .. }: &Step) {
        let (name, (took, outcome)) =
            if *writes { ("write", self.save(document)) } else { ("read", self.load(document)) };
        let outcome =
            outcome.map_err(|error| format!("{name} {}: {error}", document.path.as_str()));
        self.recorder.record(name, took, outcome);
    }

    fn save(&mut self, Document { path, size }: &Document) -> (Duration, io::Result<Moved>) {
        self.has_written = true;
        let version = self.ledger.with(path, |versions| {
            versions.begun += 1;
            versions.begun
        });
        let (stamp, start) = (Stamp::of(path, version), Instant::now());
        let file = self.root.create(path);
        let saved = file.and_then(|file| data::write_whole(file.into_std(), stamp, *size));
        if saved.is_ok() {
            self.ledger.with(path, |versions| versions.closed = version);
        }
        (start.elapsed(), saved.map(|()| Moved::Written(*size)))
    }

    fn load(&mut self, Document { path, size }: &Document) -> (Duration, io::Result<Moved>) {
        let closed = self.ledger.with(path, |versions| versions.closed);
        let (mut bytes, start) = (Vec::with_capacity(*size as usize + 1), Instant::now());
        let read =
            self.root.open(path).and_then(|file| file.take(size + 1).read_to_end(&mut bytes));
        let took = start.elapsed();

        let begun = self.ledger.with(path, |versions| versions.begun);
        let outcome = read.and_then(|length| {
            let is_read = |&version: &u64| Stamp::of(path, version).bytes(0..*size) == bytes;
            let version = (0..=begun).rev().find(is_read).ok_or_else(|| {
                io::Error::other(format!("{length} bytes of {size} that are no one version"))
            })?;
            if version < closed && self.has_written {
                return Err(io::Error::other(format!("version {version} after saving {closed}")));
            }
            self.reads_of_saved_files += u64::from(closed > 0);
            self.stale_reads += u64::from(version < closed);
            Ok(Moved::Read(*size))
        });
        (took, outcome)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_workload_is_the_papers() {
        let work = Collaboration::new(1, Duration::from_secs(12_000));
        assert_eq!(work.files().count(), 40 + 334);
        let bytes: u64 = work.repository.documents().map(|document| document.size).sum();
        assert_eq!((bytes as f64 / f64::from(1 << 20)).round(), 21.0);

        let steps: Vec<_> = work.writer_steps().collect();
        let percent = |test: fn(&Step) -> bool| {
            (steps.iter().filter(|step| test(step)).count() as f64 * 100.0) / steps.len() as f64
        };
        assert!((percent(|step| !step.writes) - 20.0).abs() < 1.0);
        let external = percent(|step| step.document.path.as_str().starts_with("external"));
        assert!((external - 40.0).abs() < 1.0);
    }

    #[test]
    fn reads_are_fresh_or_stale_or_mixed() {
        let [written, seen] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let document = Document { path: TracePath::generated("plan".into()), size: 2000 };
        let step = |writes| Step { pause: Duration::ZERO, writes, document: document.clone() };
        let ledger = Ledger::default();
        let [mut writer, mut reader] = [&written, &seen].map(|directory| {
            User::new(confine(directory.path()).unwrap(), &ledger, Instant::now())
        });
        let [first, second] = [(); 2].map(|()| {
            writer.take(&step(true));
            fs::read(written.path().join("plan")).unwrap()
        });

        let mixed = [&second[..1000], &first[1000..]].concat();
        for bytes in [&second[..], &first, &mixed, &second[..1000]] {
            fs::write(seen.path().join("plan"), bytes).unwrap();
            reader.take(&step(false));
        }
        assert_eq!((reader.reads_of_saved_files, reader.stale_reads), (2, 1));
        assert_eq!(reader.recorder.finish().errors, 2);

        fs::write(written.path().join("plan"), first).unwrap();
        writer.take(&step(false));
        assert_eq!(writer.recorder.finish().first_errors, ["read plan: version 1 after saving 2"]);
    }

    #[test]
    fn the_reader_stops_when_the_writer_does() {
        let [written, seen] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let work = Collaboration::new(1, Duration::from_millis(500));
        work.prepare(written.path()).unwrap();
        work.prepare(seen.path()).unwrap();
        let report = work.run(written.path(), seen.path()).unwrap();
        assert_eq!(report.writer.errors + report.reader.errors, 0);
        assert_eq!(report.writer.reads + report.writer.writes, work.writer_steps().count() as u64);
        assert_eq!(report.stale_reads, report.reads_of_saved_files, "nothing joins the two");
    }
}
