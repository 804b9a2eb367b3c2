//! The recorded machine, as the replay will have it. Each change here is a call in the trace.
//!
//! A recording can contradict itself, since filters and maps hide work. The machine is then brought
//! into line by calls of its own, so that every call in the trace can succeed.

use crate::event::{Call, Handle, Mode, Op, ProcessId};
use crate::import::handles::{Access, Handles, Opened};
use crate::import::notes::{Guess, Tally};
use crate::import::tree::{Kind, NodeId, ROOT, Tree};
use crate::import::windows_path::WindowsPath;
use crate::spool::SpoolWriter;

/// Who makes the present call, and when.
#[derive(Clone, Copy, Default)]
pub(in crate::import) struct Moment {
    pub process: ProcessId,
    pub at_us: u64,
    pub took_us: u64,
}

pub(super) struct Machine {
    pub now: Moment,
    pub tree: Tree,
    pub handles: Handles,
    pub calls: SpoolWriter,
    pub assumed: Tally<Guess>,
    last_handle: Handle,
}

impl Machine {
    pub(super) fn new(calls: SpoolWriter) -> Self {
        let (now, handles) = Default::default();
        Self { now, tree: Tree::new(), handles, calls, assumed: Tally::new(), last_handle: 0 }
    }

    pub(super) fn emit(&mut self, op: Op) {
        let Moment { process, at_us, took_us } = self.now;
        self.calls.push(&Call { at_us, took_us, process, op });
    }

    /// What a path names, given that it exists and is of this kind.
    pub(super) fn existing(&mut self, path: &WindowsPath, kind: Kind) -> NodeId {
        let parent = self.parent(path);
        let kind = if parent == ROOT { Kind::Directory } else { kind };
        self.existing_child(parent, &path.name, kind)
    }

    /// The same for a call through a handle, whose row still gives the name that was opened.
    pub(super) fn in_use(&mut self, path: &WindowsPath, kind: Kind) -> NodeId {
        let is_gone = self.tree.find(path).is_none();
        let renamed = is_gone.then(|| self.handles.opened_as(self.now.process, path)).flatten();
        renamed
            .filter(|&node| self.tree[node].settle(kind))
            .unwrap_or_else(|| self.existing(path, kind))
    }

    pub(super) fn parent(&mut self, path: &WindowsPath) -> NodeId {
        let descend = |parent, name: &String| self.existing_child(parent, name, Kind::Directory);
        path.parents.iter().fold(ROOT, descend)
    }

    fn existing_child(&mut self, parent: NodeId, name: &str, kind: Kind) -> NodeId {
        if let Some(node) = self.tree.discover(parent, name) {
            if self.tree[node].settle(kind) {
                return node;
            }
            self.vanish(node);
        }
        self.assumed.add(Guess::Created);
        if kind == Kind::Directory {
            return self.make_directory(parent, name);
        }
        let node = self.tree.create(parent, name, Kind::File);
        let handle = self.open(node, Mode::Create);
        self.emit(Op::Close { handle });
        node
    }

    pub(super) fn make_directory(&mut self, parent: NodeId, name: &str) -> NodeId {
        let node = self.tree.create(parent, name, Kind::Directory);
        self.emit(Op::Mkdir { path: self.tree.path(node) });
        node
    }

    /// Removes what a row shows to be gone.
    pub(super) fn vanish(&mut self, node: NodeId) {
        if !self.tree[node].doomed {
            self.assumed.add(Guess::Removed);
        }
        self.remove(node);
    }

    pub(super) fn remove(&mut self, top: NodeId) {
        for node in self.tree.bottom_up(top) {
            self.close_all(node);
            let path = self.tree.path(node);
            let is_file = self.tree[node].settle(Kind::File);
            self.emit(if is_file { Op::Remove { path } } else { Op::Rmdir { path } });
            self.tree.detach(node);
        }
    }

    pub(super) fn open(&mut self, node: NodeId, mode: Mode) -> Handle {
        self.last_handle += 1;
        self.emit(Op::Open { handle: self.last_handle, path: self.tree.path(node), mode });
        self.last_handle
    }

    /// An entry for the table of handles, as if its open had to be assumed.
    pub(super) fn opened(&self, node: NodeId, access: Access, handle: Option<Handle>) -> Opened {
        let Moment { process, at_us: used_us, .. } = self.now;
        let (recorded_as, listed, delete_on_close) = (None, false, false);
        Opened { process, node, access, handle, recorded_as, used_us, listed, delete_on_close }
    }

    /// The present process's handle for reading or writing a file, opened now if it has none.
    pub(super) fn handle(&mut self, node: NodeId, access: Access) -> Handle {
        if let Some(Opened { handle: Some(handle), used_us, .. }) =
            self.handles.latest(self.now.process, node, access)
        {
            *used_us = self.now.at_us;
            return *handle;
        }
        self.assumed.add(Guess::Opened);
        let handle =
            self.open(node, if access == Access::Write { Mode::Write } else { Mode::Read });
        self.handles.push(self.opened(node, access, Some(handle)));
        handle
    }

    /// Closes a handle that has been taken from the table, which may let a delete take effect.
    pub(super) fn close(&mut self, opened: Opened) {
        let now = self.now;
        self.now.process = opened.process;
        if let Some(handle) = opened.handle {
            self.emit(Op::Close { handle });
        }
        self.tree[opened.node].doomed |= opened.delete_on_close;
        self.remove_if_due(opened.node);
        self.now = now;
    }

    pub(super) fn remove_if_due(&mut self, node: NodeId) {
        if self.tree[node].doomed && !self.handles.has_recorded(node) {
            self.remove(node);
        }
    }

    pub(super) fn close_all(&mut self, node: NodeId) {
        while let Some(Opened { process, handle, .. }) =
            self.handles.take_latest(|it| it.node == node)
        {
            if let Some(handle) = handle {
                let op = Op::Close { handle };
                self.calls.push(&Call { at_us: self.now.at_us, took_us: 0, process, op });
            }
        }
    }

    pub(super) fn truncate(&mut self, node: NodeId, size: u64) {
        let handle = self.handle(node, Access::Write);
        self.emit(Op::Truncate { handle, size });
        (self.tree[node].size, self.tree[node].size_is_known) = (size, true);
    }

    /// A row shows that a file has at least this size.
    pub(super) fn size_at_least(&mut self, node: NodeId, size: u64) {
        let file = &mut self.tree[node];
        if size > file.size && file.size_is_known {
            self.size_exactly(node, size);
        } else if size > file.size {
            (file.initial_size, file.size) = (size, size);
        }
    }

    /// A row shows that a file has just this size.
    pub(super) fn size_exactly(&mut self, node: NodeId, size: u64) {
        let file = &mut self.tree[node];
        // Paging reads may overshoot the end. Only a program's own calls prove bytes to be there.
        let may_shrink = file.read_through.is_none() && !file.was_written;
        if !file.size_is_known && (size > file.size || may_shrink) {
            (file.initial_size, file.size) = (size, size);
        }
        file.size_is_known = true;
        if file.size != size {
            self.assumed.add(Guess::Resized);
            self.truncate(node, size);
        }
    }
}
