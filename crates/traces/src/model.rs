//! The file system as a trace says it should be: which calls can succeed, and what reads give.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use rangemap::RangeMap;

use crate::data::Stamp;
use crate::error::{Error, Result};
use crate::event::{Call, Entry, Handle, MAX_OFFSET, Mode, Op, ProcessId};
use crate::path::TracePath;

/// Tells files apart, through renames and the reuse of names.
pub(crate) type FileId = u64;

pub(crate) type SharedFile = Rc<RefCell<File>>;

pub(crate) struct File {
    pub id: FileId,
    /// Its size before the trace, or 0 if the trace creates it.
    pub initial_size: u64,
    pub size: u64,
    /// What is not here reads as zeros.
    pub extents: RangeMap<u64, Stamp>,
    /// Where the last write ended, and its stamp.
    last_write: Option<(u64, Stamp)>,
}

impl File {
    /// The part of a read that lies within the file.
    pub(crate) fn clamp(&self, offset: u64, length: u64) -> Range<u64> {
        offset..(offset + length).min(self.size).max(offset)
    }

    /// A write that goes on from the last one keeps its stamp, so a long copy is one extent.
    fn write(&mut self, range: Range<u64>, fresh: Stamp) {
        if range.is_empty() {
            return;
        }
        let continued = self.last_write.filter(|&(end, _)| end == range.start);
        let stamp = continued.map_or(fresh, |(_, stamp)| stamp);
        self.last_write = Some((range.end, stamp));
        self.size = self.size.max(range.end);
        self.extents.insert(range, stamp);
    }

    fn truncate(&mut self, size: u64) {
        self.extents.remove(size..u64::MAX);
        self.size = size;
    }
}

#[derive(Clone)]
enum Node {
    Directory,
    File(SharedFile),
}

impl Node {
    fn file(&self) -> Option<SharedFile> {
        match self {
            Self::Directory => None,
            Self::File(file) => Some(file.clone()),
        }
    }
}

#[derive(Default)]
pub(crate) struct Model {
    names: BTreeMap<String, Node>,
    handles: HashMap<(ProcessId, Handle), (Node, Mode)>,
    files_made: u64,
    calls_made: u64,
}

impl Model {
    pub(crate) fn new(tree: &[Entry]) -> Result<Self> {
        let mut model = Self::default();
        tree.iter().try_for_each(|entry| model.add(entry)).map_err(Error::Input)?;
        Ok(model)
    }

    pub(crate) fn add(&mut self, entry: &Entry) -> Result<(), String> {
        match entry {
            Entry::Directory { path } => self.insert(path, Node::Directory),
            Entry::File { path, size } => self.create(path, range(0, *size)?.end).map(drop),
        }
    }

    pub(crate) fn file_at(&self, path: &TracePath) -> Option<SharedFile> {
        self.names.get(path.as_str())?.file()
    }

    /// As `try_apply`, for a trace that is known to be sound.
    pub(crate) fn apply(&mut self, call: &Call) -> Result<Option<SharedFile>> {
        let outcome = self.try_apply(call);
        outcome.map_err(|cause| Error::Input(format!("call {}: {cause}", self.calls_made)))
    }

    /// Makes a call, and gives the file that it is about, as it is afterwards.
    pub(crate) fn try_apply(&mut self, call: &Call) -> Result<Option<SharedFile>, String> {
        self.calls_made += 1;
        let key = |handle: &Handle| (call.process, *handle);
        let file = match &call.op {
            Op::Open { handle, path, mode } => {
                let node = self.open(path, *mode)?;
                if self.handles.insert(key(handle), (node.clone(), *mode)).is_some() {
                    return Err(format!("handle {handle} is already open"));
                }
                node.file()
            }
            Op::Close { handle } => {
                let file = self.handle(key(handle))?.0.file();
                self.handles.remove(&key(handle));
                file
            }
            Op::Sync { handle } | Op::Fstat { handle } | Op::Touch { handle } => {
                self.handle(key(handle))?.0.file()
            }
            Op::Read { handle, offset, length } | Op::Unlock { handle, offset, length } => {
                range(*offset, *length)?;
                Some(self.open_file(key(handle), false)?)
            }
            Op::Lock { handle, offset, length, exclusive } => {
                range(*offset, *length)?;
                Some(self.open_file(key(handle), *exclusive)?)
            }
            Op::Write { handle, offset, length } => {
                let file = self.open_file(key(handle), true)?;
                file.borrow_mut().write(range(*offset, *length)?, Stamp::of_call(self.calls_made));
                Some(file)
            }
            Op::Truncate { handle, size } => {
                let file = self.open_file(key(handle), true)?;
                file.borrow_mut().truncate(range(0, *size)?.end);
                Some(file)
            }
            Op::Stat { path } => self.node(path)?.file(),
            Op::Missing { path } => self.check_absent(path).map(|()| None)?,
            Op::List { path } => self.check_directory(path.as_str()).map(|()| None)?,
            Op::Mkdir { path } => self.insert(path, Node::Directory).map(|()| None)?,
            Op::Rmdir { path } => self.remove(path, true)?,
            Op::Remove { path } => self.remove(path, false)?,
            Op::Rename { from, to } => self.rename(from, to)?,
            Op::Statfs {} => None,
        };
        Ok(file)
    }

    fn node(&self, path: &TracePath) -> Result<Node, String> {
        self.names.get(path.as_str()).cloned().ok_or_else(|| format!("{path} does not exist"))
    }

    fn handle(&self, key: (ProcessId, Handle)) -> Result<&(Node, Mode), String> {
        let (process, handle) = key;
        self.handles.get(&key).ok_or_else(|| format!("process {process} has no handle {handle}"))
    }

    fn open_file(&self, key: (ProcessId, Handle), writes: bool) -> Result<SharedFile, String> {
        match self.handle(key)? {
            (_, Mode::Read) if writes => Err(format!("handle {} is only for reading", key.1)),
            (node, _) => node.file().ok_or_else(|| format!("handle {} is of a directory", key.1)),
        }
    }

    fn check_absent(&self, path: &TracePath) -> Result<(), String> {
        match self.names.contains_key(path.as_str()) {
            true => Err(format!("{path} exists")),
            false => Ok(()),
        }
    }

    fn check_directory(&self, path: &str) -> Result<(), String> {
        match self.names.get(path) {
            Some(Node::Directory) => Ok(()),
            _ => Err(format!("there is no directory {path:?}")),
        }
    }

    fn insert(&mut self, path: &TracePath, node: Node) -> Result<(), String> {
        self.check_absent(path)?;
        if let Some(parent) = path.ancestors().next_back() {
            self.check_directory(parent)?;
        }
        self.names.insert(path.as_str().to_owned(), node);
        Ok(())
    }

    fn create(&mut self, path: &TracePath, size: u64) -> Result<Node, String> {
        self.files_made += 1;
        let mut extents = RangeMap::new();
        if size > 0 {
            extents.insert(0..size, Stamp::of(path, 0));
        }
        let file =
            File { id: self.files_made, initial_size: size, size, extents, last_write: None };
        let node = Node::File(Rc::new(RefCell::new(file)));
        self.insert(path, node.clone()).map(|()| node)
    }

    fn open(&mut self, path: &TracePath, mode: Mode) -> Result<Node, String> {
        match (self.node(path), mode) {
            (_, Mode::Create) | (Err(_), Mode::Replace) => self.create(path, 0),
            (Ok(Node::Directory), Mode::Write | Mode::Replace) => {
                Err(format!("{path} is a directory"))
            }
            (Ok(Node::File(file)), Mode::Replace) => {
                file.borrow_mut().truncate(0);
                Ok(Node::File(file))
            }
            (node, _) => node,
        }
    }

    fn remove(&mut self, path: &TracePath, directory: bool) -> Result<Option<SharedFile>, String> {
        let file = self.node(path)?.file();
        if file.is_none() != directory {
            return Err(format!("{path} is {}a directory", if directory { "not " } else { "" }));
        }
        if self.names.range(beneath(path)).next().is_some() {
            return Err(format!("{path} is not empty"));
        }
        self.names.remove(path.as_str());
        Ok(file)
    }

    fn rename(&mut self, from: &TracePath, to: &TracePath) -> Result<Option<SharedFile>, String> {
        let node = self.node(from)?;
        let file = node.file();
        if from == to || to.ancestors().any(|above| above == from.as_str()) {
            return Err(format!("{from} cannot be moved into itself"));
        }
        if self.names.contains_key(to.as_str()) {
            self.remove(to, file.is_none())?;
        }
        self.insert(to, node)?;
        self.names.remove(from.as_str());
        let contents: Vec<_> = self.names.extract_if(beneath(from), |_, _| true).collect();
        for (old, node) in contents {
            self.names.insert(format!("{}{}", to.as_str(), &old[from.as_str().len()..]), node);
        }
        Ok(file)
    }
}

/// All paths inside a directory: `0` is the character after `/`.
fn beneath(path: &TracePath) -> Range<String> {
    format!("{}/", path.as_str())..format!("{}0", path.as_str())
}

fn range(offset: u64, length: u64) -> Result<Range<u64>, String> {
    match offset.max(length) {
        ..=MAX_OFFSET => Ok(offset..offset + length),
        number => Err(format!("{number} is too large for an offset or a size")),
    }
}
