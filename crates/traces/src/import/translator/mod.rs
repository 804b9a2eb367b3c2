//! Turns Windows's file calls into a trace's. Each method takes one call that a recording shows.

mod machine;

use std::collections::{BTreeMap, HashMap};

use self::machine::Machine;
pub(super) use self::machine::Moment;
use super::handles::{Access, Opened};
use super::notes::{Guess, Skip, Tally};
use super::tree::{Kind, NodeId};
use super::windows_path::WindowsPath;
use crate::error::{Error, Result};
use crate::event::{Call, Handle, MAX_OFFSET, Mode, Op, ProcessId};
use crate::spool::SpoolWriter;
use crate::trace::{About, Trace};

/// A call is either taken into the trace, or left out for a reason.
pub(super) type Taken<T = ()> = Result<T, Skip>;

/// What an open did to its file.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effect {
    Opened,
    Created,
    Emptied,
}

pub(super) struct Opening {
    pub effect: Effect,
    pub access: Access,
    pub kind: Kind,
    pub delete_on_close: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Transfer {
    /// None for the end of the file.
    pub offset: Option<u64>,
    /// The bytes that were moved.
    pub length: u64,
    /// Done by the memory manager, for the cache or for a mapped file.
    pub paging: bool,
}

pub(super) struct Translator {
    machine: Machine,
    left_out: Tally<Skip>,
    /// Handles for writing or paging reads of what may yet turn out to be a directory.
    doubtful: HashMap<Handle, NodeId>,
}

impl Translator {
    pub(super) fn new() -> Result<Self> {
        let machine = Machine::new(SpoolWriter::new()?);
        Ok(Self { machine, left_out: Tally::new(), doubtful: HashMap::new() })
    }

    /// Comes before each call.
    pub(super) fn advance(&mut self, now: Moment) {
        self.machine.now = Moment { took_us: 0, ..now };
        while let Some(expired) = self.machine.handles.take_expired(now.at_us) {
            self.machine.close(expired);
        }
        self.machine.now = now;
    }

    pub(super) fn leave_out(&mut self, reason: Skip) {
        self.left_out.add(reason);
    }

    pub(super) fn assume(&mut self, guess: Guess) {
        self.machine.assumed.add(guess);
    }

    pub(super) fn open(&mut self, path: &WindowsPath, opening: Opening) -> Taken {
        let Opening { effect, mut access, mut kind, delete_on_close } = opening;
        let machine = &mut self.machine;
        let known = machine.tree.find(path);
        if path.parents.is_empty()
            || (kind == Kind::Unknown
                && known.is_some_and(|it| machine.tree[it].kind == Kind::Directory))
        {
            kind = Kind::Directory;
        }
        let (node, mode) = match (effect, kind) {
            (Effect::Created, _) if !path.parents.is_empty() => self.create(path, opening.kind),
            (_, Kind::Directory) => (self.look_up(path, kind), None),
            (Effect::Created | Effect::Emptied, _) => {
                let node = machine.existing(path, Kind::File);
                (machine.tree[node].size, machine.tree[node].size_is_known) = (0, true);
                (node, Some(Mode::Replace))
            }
            (Effect::Opened, _) => match access {
                Access::Attributes => (self.look_up(path, kind), None),
                Access::Read => (machine.existing(path, kind), Some(Mode::Read)),
                Access::Write => (machine.existing(path, kind), Some(Mode::Write)),
            },
        };
        access = match mode {
            None => Access::Attributes,
            Some(Mode::Read) => Access::Read,
            Some(_) => Access::Write,
        };
        let handle = mode.map(|mode| self.machine.open(node, mode));
        if mode == Some(Mode::Write) && self.machine.tree[node].kind == Kind::Unknown {
            self.doubtful.extend(handle.map(|handle| (handle, node)));
        }
        let opened = self.machine.opened(node, access, handle);
        self.machine.handles.push(Opened {
            recorded_as: Some(path.clone()),
            delete_on_close,
            ..opened
        });
        Ok(())
    }

    fn create(&mut self, path: &WindowsPath, kind: Kind) -> (NodeId, Option<Mode>) {
        let parent = self.machine.parent(path);
        if let Some(old) = self.machine.tree.child(parent, &path.name) {
            self.machine.vanish(old);
        }
        match kind {
            Kind::Directory => (self.machine.make_directory(parent, &path.name), None),
            _ => (self.machine.tree.create(parent, &path.name, Kind::File), Some(Mode::Create)),
        }
    }

    /// A close after a rename may give either name.
    pub(super) fn close(&mut self, path: &WindowsPath) -> Taken {
        let Machine { now, tree, handles, .. } = &mut self.machine;
        let (process, node) = (now.process, tree.find(path));
        let mut take = |test: &dyn Fn(&Opened) -> bool| {
            handles.take_latest(|it| it.process == process && test(it))
        };
        let opened = take(&|it| Some(it.node) == node && it.recorded_as.is_some())
            .or_else(|| take(&|it| it.recorded_as.as_ref() == Some(path)))
            .or_else(|| take(&|it| Some(it.node) == node));
        opened.map(|opened| self.machine.close(opened)).ok_or(Skip::UnmatchedClose)
    }

    pub(super) fn exit(&mut self, process: ProcessId) {
        while let Some(opened) = self.machine.handles.take_latest(|it| it.process == process) {
            self.machine.close(opened);
        }
    }

    pub(super) fn exists(&self, path: &WindowsPath) -> bool {
        self.machine.tree.find(path).is_some()
    }

    /// Finds a path by name.
    pub(super) fn look_up(&mut self, path: &WindowsPath, kind: Kind) -> NodeId {
        let node = self.machine.existing(path, kind);
        self.machine.emit(Op::Stat { path: self.machine.tree.path(node) });
        node
    }

    /// Fails to find a path.
    pub(super) fn miss(&mut self, path: &WindowsPath, parent_exists: bool) -> Taken {
        if parent_exists {
            self.machine.parent(path);
        }
        if let Some(node) = self.machine.tree.find(path) {
            self.machine.vanish(node);
        }
        let path = self.machine.tree.rule_out(path);
        self.machine.emit(Op::Missing { path });
        Ok(())
    }

    /// Asks for attributes, through a handle if there is one, and perhaps learns the size.
    pub(super) fn query(&mut self, path: &WindowsPath, kind: Kind, size: Option<u64>) -> Taken {
        let machine = &mut self.machine;
        let node = machine.in_use(path, kind);
        if let (Kind::File, Some(size)) = (machine.tree[node].kind, size) {
            machine.size_exactly(node, size);
        }
        let opened = machine.handles.latest(machine.now.process, node, Access::Attributes);
        let op = match opened.map(|opened| opened.handle) {
            Some(Some(handle)) => Op::Fstat { handle },
            Some(None) => return Err(Skip::Repeated),
            None => Op::Stat { path: machine.tree.path(node) },
        };
        machine.emit(op);
        Ok(())
    }

    /// Lists a directory and finds these names. Windows takes several calls for it, on one handle.
    pub(super) fn list(&mut self, path: &WindowsPath, names: &[String], restart: bool) -> Taken {
        let machine = &mut self.machine;
        let node = machine.existing(path, Kind::Directory);
        for name in names {
            machine.tree.discover(node, name);
        }
        let opened = machine.handles.latest(machine.now.process, node, Access::Attributes);
        if opened.is_some_and(|opened| std::mem::replace(&mut opened.listed, true)) && !restart {
            return Err(Skip::Repeated);
        }
        machine.emit(Op::List { path: machine.tree.path(node) });
        Ok(())
    }

    /// A paging read counts unless it may be the cache at work for a program's own calls.
    pub(super) fn read(&mut self, path: &WindowsPath, transfer: Transfer) -> Taken {
        let Transfer { offset, length, paging } = transfer;
        let node = self.transferred(path, paging)?;
        let file = &mut self.machine.tree[node];
        let offset = offset.unwrap_or(file.size);
        let end = end(offset, length)?;
        let is_cached =
            file.read_through.is_some_and(|through| !file.is_mapped || offset < through);
        if paging && (is_cached || file.was_written) {
            return Err(Skip::Paging);
        }
        if !paging {
            file.read_through = file.read_through.max(Some(end));
        }
        if length > 0 && !(paging && (file.size_is_known || file.read_through.is_some())) {
            self.machine.size_at_least(node, end);
        }
        let handle = self.machine.handle(node, Access::Read);
        if self.machine.tree[node].kind == Kind::Unknown {
            self.doubtful.insert(handle, node);
        }
        self.machine.emit(Op::Read { handle, offset, length });
        Ok(())
    }

    /// A read that found the end of the file.
    pub(super) fn read_nothing(&mut self, path: &WindowsPath, transfer: Transfer) -> Taken {
        if transfer.paging {
            return Err(Skip::Paging);
        }
        let node = self.file(path, Kind::File)?;
        let size = self.machine.tree[node].size;
        let offset = transfer.offset.unwrap_or(size);
        if offset <= size {
            self.machine.size_exactly(node, offset);
        }
        let handle = self.machine.handle(node, Access::Read);
        self.machine.emit(Op::Read { handle, offset, length: transfer.length });
        Ok(())
    }

    /// Paging writes count only for what is known to be a file, and that no program has written.
    pub(super) fn write(&mut self, path: &WindowsPath, transfer: Transfer) -> Taken {
        let Transfer { offset, mut length, paging } = transfer;
        let node = self.transferred(path, paging)?;
        let file = &self.machine.tree[node];
        let offset = offset.unwrap_or(file.size);
        if paging && (file.was_written || file.kind != Kind::File) {
            return Err(Skip::Paging);
        }
        let mut end = end(offset, length)?;
        if !file.size_is_known {
            // A write far into an old file is more likely an append than a hole.
            self.machine.size_at_least(node, if paging { end } else { offset });
        } else if paging {
            // It is of whole pages, but never makes a file longer.
            end = end.min(file.size);
            length = end.saturating_sub(offset);
        }
        let handle = self.machine.handle(node, Access::Write);
        self.machine.emit(Op::Write { handle, offset, length });
        let file = &mut self.machine.tree[node];
        file.was_written |= !paging;
        if length > 0 {
            file.size = file.size.max(end);
        }
        Ok(())
    }

    /// Maps a file, which only its paging I/O will show in the trace.
    pub(super) fn map(&mut self, path: &WindowsPath) -> Taken {
        self.file(path, Kind::File).map(|node| self.machine.tree[node].is_mapped = true)?;
        Err(Skip::NoEquivalent)
    }

    pub(super) fn set_size(&mut self, path: &WindowsPath, size: u64) -> Taken {
        self.file(path, Kind::File).map(|node| self.machine.truncate(node, size))
    }

    /// Reserves space, which cuts a file that is longer.
    pub(super) fn allocate(&mut self, path: &WindowsPath, size: u64) -> Taken {
        let node = self.file(path, Kind::File)?;
        if size > 0 && size >= self.machine.tree[node].size {
            return Err(Skip::NoEquivalent);
        }
        self.set_size(path, size)
    }

    pub(super) fn flush(&mut self, path: &WindowsPath) -> Taken {
        self.through_handle(path, |handle| Op::Sync { handle })
    }

    pub(super) fn touch(&mut self, path: &WindowsPath) -> Taken {
        self.through_handle(path, |handle| Op::Touch { handle })
    }

    fn through_handle(&mut self, path: &WindowsPath, op: fn(Handle) -> Op) -> Taken {
        let node = self.machine.in_use(path, Kind::Unknown);
        let handle = self.machine.handle(node, Access::Read);
        self.machine.emit(op(handle));
        Ok(())
    }

    /// Takes a lock, or with `None` gives one up.
    pub(super) fn lock(
        &mut self,
        path: &WindowsPath,
        (offset, length): (u64, u64),
        exclusive: Option<bool>,
    ) -> Taken {
        let node = self.file(path, Kind::File)?;
        // Windows locks read-only files exclusively too, which Linux refuses.
        let writable = self.machine.handles.latest(self.machine.now.process, node, Access::Write);
        let access = writable.map_or(Access::Read, |_| Access::Write);
        let handle = self.machine.handle(node, access);
        let (offset, length) = (offset.min(MAX_OFFSET), length.min(MAX_OFFSET));
        self.machine.emit(match exclusive.map(|exclusive| exclusive && access == Access::Write) {
            Some(exclusive) => Op::Lock { handle, offset, length, exclusive },
            None => Op::Unlock { handle, offset, length },
        });
        Ok(())
    }

    pub(super) fn query_space(&mut self) -> Taken {
        self.machine.emit(Op::Statfs {});
        Ok(())
    }

    /// Marks a file to go with its last handle, or takes that back.
    pub(super) fn set_doomed(&mut self, path: &WindowsPath, doomed: bool) -> Taken {
        let node = self.machine.in_use(path, Kind::Unknown);
        self.machine.tree[node].doomed = doomed;
        self.machine.remove_if_due(node);
        Ok(())
    }

    /// Removes a file or a whole tree at once.
    pub(super) fn remove(&mut self, path: &WindowsPath) -> Taken {
        let node = self.machine.existing(path, Kind::Unknown);
        self.machine.remove(node);
        Ok(())
    }

    pub(super) fn rename(&mut self, source: &WindowsPath, target: &WindowsPath) -> Taken {
        if source.is_within(target) != target.is_within(source) || target.parents.is_empty() {
            return Err(Skip::BadPath);
        }
        let machine = &mut self.machine;
        let (node, parent) = (machine.existing(source, Kind::Unknown), machine.parent(target));
        let (from, mut name) = (machine.tree.path(node), target.name.clone());
        if let Some(old) = machine.tree.child(parent, &target.name).filter(|&old| old != node) {
            // Windows replaces only a file, and only with a file.
            if machine.tree[old].settle(Kind::File) && machine.tree[node].settle(Kind::File) {
                machine.close_all(old);
                // In any other spelling, Linux would keep both.
                name.clone_from(&machine.tree[old].name);
            } else {
                machine.vanish(old);
            }
        }
        machine.tree.detach(node);
        machine.tree.attach(node, parent, &name);
        let to = machine.tree.path(node);
        if from == to {
            return Err(Skip::NoEquivalent);
        }
        machine.emit(Op::Rename { from, to });
        Ok(())
    }

    /// The memory manager goes on using the name that a file once had.
    fn transferred(&mut self, path: &WindowsPath, paging: bool) -> Taken<NodeId> {
        match paging {
            true if self.machine.tree.is_ruled_out(path) => Err(Skip::Paging),
            true => self.file(path, Kind::Unknown),
            false => self.file(path, Kind::File),
        }
    }

    /// What a call on a file's data is about. On a directory, such a call is NTFS at its index.
    fn file(&mut self, path: &WindowsPath, kind: Kind) -> Taken<NodeId> {
        let node = self.machine.in_use(path, Kind::Unknown);
        let file = &mut self.machine.tree[node];
        (file.settle(kind) && file.kind != Kind::Directory).then_some(node).ok_or(Skip::Metadata)
    }

    pub(super) fn finish(
        mut self,
        description: &str,
        programs: BTreeMap<ProcessId, String>,
    ) -> Result<Trace> {
        self.machine.now.took_us = 0;
        while let Some(opened) = self.machine.handles.take_latest(|_| true) {
            self.machine.close(opened);
        }
        let Self { machine: Machine { tree, calls, assumed, .. }, mut left_out, mut doubtful } =
            self;
        let mut calls = calls.finish()?;
        doubtful.retain(|_, node| tree[*node].kind == Kind::Directory);
        if !doubtful.is_empty() {
            calls = calls.rewrite(|call| match call.op {
                Op::Read { handle, .. } if doubtful.contains_key(&handle) => {
                    left_out.add(Skip::Metadata);
                    Ok(None)
                }
                Op::Open { handle, path, .. } if doubtful.contains_key(&handle) => {
                    Ok(Some(Call { op: Op::Open { handle, path, mode: Mode::Read }, ..call }))
                }
                _ => Ok(Some(call)),
            })?;
        }
        let (left_out, assumed) = (left_out.in_words(), assumed.in_words());
        if calls.len() == 0 {
            let reasons =
                left_out.iter().map(|(reason, rows)| format!("; left out {rows}: {reason}"));
            let reasons: String = reasons.collect();
            return Err(Error::Input(format!("this {description} has no file calls{reasons}")));
        }
        let about = About { description: description.into(), synthetic: false, left_out, assumed };
        Ok(Trace { about, programs, tree: tree.into_initial(), calls })
    }
}

fn end(offset: u64, length: u64) -> Taken<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_OFFSET).ok_or(Skip::Failed)
}
