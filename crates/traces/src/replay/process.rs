//! One process of a replay: its clock, its open files and its system calls.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant, SystemTime};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::statvfs::fstatvfs;

use crate::data::{self, Stamp};
use crate::event::{Call, Handle, Mode, Op};
use crate::model;
use crate::path::TracePath;
use crate::report::Moved;

/// What the model says of a call's file.
pub(super) struct Expected {
    /// None for a directory.
    size: Option<u64>,
    /// What the range of a read or a write holds.
    extents: Vec<(Range<u64>, Stamp)>,
}

impl Expected {
    pub(super) fn of(op: &Op, file: Option<&model::File>) -> Self {
        let extents = match (op, file) {
            (Op::Read { offset, length, .. } | Op::Write { offset, length, .. }, Some(file)) => {
                let extents = file.extents.overlapping(*offset..offset + length);
                extents.map(|(range, stamp)| (range.clone(), *stamp)).collect()
            }
            _ => Vec::new(),
        };
        Self { size: file.map(|file| file.size), extents }
    }

    fn bytes(&self, range: &Range<u64>) -> Vec<u8> {
        let end = range.end.min(self.size.unwrap_or(0)).max(range.start);
        let mut bytes = vec![0; (end - range.start) as usize];
        for (extent, stamp) in &self.extents {
            let (from, to) = (extent.start.max(range.start), extent.end.min(end));
            if from < to {
                let part = (from - range.start) as usize..(to - range.start) as usize;
                stamp.fill(from, &mut bytes[part]);
            }
        }
        bytes
    }

    fn check(&self, is_directory: bool, size: u64) -> io::Result<()> {
        let found = (!is_directory).then_some(size);
        if found == self.size {
            return Ok(());
        }
        let [found, expected] = [found, self.size]
            .map(|size| size.map_or("a directory".into(), |size| format!("{size} bytes")));
        Err(io::Error::other(format!("found {found}, not {expected}")))
    }
}

pub(super) struct Process {
    /// When the last call would have returned if sleeps were exact and checks free. Counting from
    /// here keeps those from adding up.
    ready: Instant,
    /// When it returned in the recording.
    recorded_us: u64,
    /// The file is missing if its open failed.
    handles: HashMap<Handle, (TracePath, Option<File>)>,
}

impl Process {
    pub(super) fn new(start: Instant) -> Self {
        Self { ready: start, recorded_us: 0, handles: HashMap::new() }
    }

    pub(super) fn think(&mut self, next: &Call) {
        self.ready += Duration::from_micros(next.at_us.saturating_sub(self.recorded_us));
        self.recorded_us = self.recorded_us.max(next.at_us.saturating_add(next.took_us));
        std::thread::sleep(self.ready.saturating_duration_since(Instant::now()));
    }

    pub(super) fn was_held_up(&mut self) {
        self.ready = Instant::now();
    }

    /// Makes a call and checks its answer. Only time in the system counts as the call's.
    pub(super) fn call(
        &mut self,
        root: &Dir,
        op: &Op,
        expected: &Expected,
    ) -> (Duration, Result<Moved, String>) {
        let mut watch = Stopwatch::default();
        let outcome = match *op {
            Op::Read { handle, offset, length } => self
                .file(handle)
                .and_then(|file| read(file, offset..offset + length, expected, &mut watch)),
            Op::Write { handle, offset, length } => self
                .file(handle)
                .and_then(|file| write(file, offset..offset + length, expected, &mut watch)),
            _ => watch.time(|| self.call_without_data(root, op, expected)).map(|()| Moved::Nothing),
        };
        let outcome = outcome.map_err(|error| format!("{}: {error}", self.describe(op)));
        if let Op::Close { handle } = op {
            self.handles.remove(handle);
        }
        self.ready += watch.0;
        (watch.0, outcome)
    }

    fn call_without_data(&mut self, root: &Dir, op: &Op, expected: &Expected) -> io::Result<()> {
        match op {
            Op::Open { handle, path, mode } => {
                let slot = self.handles.entry(*handle).or_insert((path.clone(), None));
                open(root, path, *mode).map(|file| slot.1 = Some(file))
            }
            Op::Close { handle } => {
                let file = self.handles.get_mut(handle).and_then(|(_, file)| file.take());
                data::close(file.ok_or_else(not_open)?)
            }
            Op::Truncate { handle, size } => self.file(*handle)?.set_len(*size),
            Op::Sync { handle } => self.file(*handle)?.sync_all(),
            Op::Touch { handle } => self.file(*handle)?.set_modified(SystemTime::now()),
            Op::Lock { handle, offset, length, exclusive } => {
                let kind = if *exclusive { libc::F_WRLCK } else { libc::F_RDLCK };
                lock(self.file(*handle)?, kind, *offset, *length)
            }
            Op::Unlock { handle, offset, length } => {
                lock(self.file(*handle)?, libc::F_UNLCK, *offset, *length)
            }
            Op::Fstat { handle } => {
                let found = self.file(*handle)?.metadata()?;
                expected.check(found.is_dir(), found.len())
            }
            Op::Stat { path } => {
                let found = root.metadata(path)?;
                expected.check(found.is_dir(), found.len())
            }
            Op::Missing { path } => match root.metadata(path) {
                Ok(_) => Err(io::Error::other("it exists")),
                Err(error) => match error.kind() {
                    ErrorKind::NotFound | ErrorKind::NotADirectory => Ok(()),
                    _ => Err(error),
                },
            },
            Op::List { path } => root.read_dir(path)?.try_for_each(|entry| entry.map(drop)),
            Op::Mkdir { path } => root.create_dir(path),
            Op::Rmdir { path } => root.remove_dir(path),
            Op::Remove { path } => root.remove_file(path),
            Op::Rename { from, to } => root.rename(from, root, to),
            Op::Statfs {} => Ok(fstatvfs(root).map(drop)?),
            Op::Read { .. } | Op::Write { .. } => Err(ErrorKind::InvalidInput.into()),
        }
    }

    fn file(&self, handle: Handle) -> io::Result<&File> {
        self.handles.get(&handle).and_then(|(_, file)| file.as_ref()).ok_or_else(not_open)
    }

    fn describe(&self, op: &Op) -> String {
        let opened = op.handle().and_then(|handle| self.handles.get(&handle));
        match op.paths().next().or(opened.map(|(path, _)| path)) {
            Some(path) => format!("{} {path}", op.name()),
            None => op.name().to_owned(),
        }
    }
}

#[derive(Default)]
struct Stopwatch(Duration);

impl Stopwatch {
    fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let outcome = call();
        self.0 += start.elapsed();
        outcome
    }
}

fn not_open() -> io::Error {
    io::Error::other("its open failed")
}

fn open(root: &Dir, path: &TracePath, mode: Mode) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(mode != Mode::Read).create_new(mode == Mode::Create);
    options.create(mode == Mode::Replace).truncate(mode == Mode::Replace);
    // It changes nothing for a file, and a pipe in the file's place cannot hang the replay.
    options.custom_flags(libc::O_NONBLOCK);
    Ok(root.open_with(path, &options)?.into_std())
}

fn read(
    file: &File,
    range: Range<u64>,
    expected: &Expected,
    watch: &mut Stopwatch,
) -> io::Result<Moved> {
    let mut total = 0;
    for chunk in data::chunks(range) {
        let wanted = expected.bytes(&chunk);
        let (mut found, mut length) = (vec![0; (chunk.end - chunk.start) as usize], 0);
        loop {
            let offset = chunk.start + length as u64;
            let more = watch.time(|| file.read_at(&mut found[length..], offset))?;
            length += more;
            if more == 0 || length >= wanted.len() {
                break;
            }
        }
        if length != wanted.len() {
            let cause = format!("{length} bytes at {}, not {}", chunk.start, wanted.len());
            return Err(io::Error::other(cause));
        }
        if found[..length] != wanted {
            let right = found.iter().zip(&wanted).take_while(|(a, b)| a == b).count() as u64;
            return Err(io::Error::other(format!("wrong bytes at {}", chunk.start + right)));
        }
        total += length as u64;
        if length < found.len() {
            break;
        }
    }
    Ok(Moved::Read(total))
}

fn write(
    file: &File,
    range: Range<u64>,
    expected: &Expected,
    watch: &mut Stopwatch,
) -> io::Result<Moved> {
    for chunk in data::chunks(range.clone()) {
        let bytes = expected.bytes(&chunk);
        watch.time(|| file.write_all_at(&bytes, chunk.start))?;
    }
    Ok(Moved::Written(range.end - range.start))
}

/// All of a replay is one owner, so locks cost what they should and never refuse each other.
fn lock(file: &File, kind: i32, offset: u64, length: u64) -> io::Result<()> {
    let range = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: offset as _,
        l_len: length as _,
        l_pid: 0,
    };
    Ok(fcntl(file, FcntlArg::F_SETLK(&range)).map(drop)?)
}
