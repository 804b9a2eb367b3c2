//! The files that are open. No row names its handle, so a process's latest open of a file is used.

use super::tree::NodeId;
use super::windows_path::WindowsPath;
use crate::event::{Handle, ProcessId};

/// A capture without closes must still replay within Linux's usual 1,024 descriptors.
const MAX_OPEN: usize = 512;

/// How long a file stays open after its last use, if its open was not recorded.
const ASSUMED_OPEN_US: u64 = 1_000_000;

/// In rising order of what it allows.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Access {
    /// Windows opens a file even to ask its size. Linux needs no descriptor for that.
    Attributes,
    Read,
    Write,
}

pub(super) struct Opened {
    pub process: ProcessId,
    pub node: NodeId,
    pub access: Access,
    /// The trace's handle, unless it is only for attributes.
    pub handle: Option<Handle>,
    /// The path in its row. An open that had to be assumed has none.
    pub recorded_as: Option<WindowsPath>,
    pub used_us: u64,
    pub listed: bool,
    pub delete_on_close: bool,
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Handles(Vec<Opened>);

impl Handles {
    pub(super) fn push(&mut self, opened: Opened) {
        self.0.push(opened);
    }

    pub(super) fn latest(
        &mut self,
        process: ProcessId,
        node: NodeId,
        access: Access,
    ) -> Option<&mut Opened> {
        let fits =
            |it: &&mut Opened| it.node == node && it.process == process && it.access >= access;
        self.0.iter_mut().rfind(fits)
    }

    pub(super) fn opened_as(&self, process: ProcessId, path: &WindowsPath) -> Option<NodeId> {
        let fits = |it: &&Opened| it.process == process && it.recorded_as.as_ref() == Some(path);
        self.0.iter().rfind(fits).map(|opened| opened.node)
    }

    pub(super) fn has_recorded(&self, node: NodeId) -> bool {
        self.0.iter().any(|it| it.node == node && it.recorded_as.is_some())
    }

    pub(super) fn take_latest(&mut self, test: impl Fn(&Opened) -> bool) -> Option<Opened> {
        self.0.iter().rposition(test).map(|index| self.0.remove(index))
    }

    /// One that should be closed though no row says so.
    pub(super) fn take_expired(&mut self, now_us: u64) -> Option<Opened> {
        let is_idle =
            |it: &Opened| it.recorded_as.is_none() && it.used_us + ASSUMED_OPEN_US < now_us;
        self.take_latest(is_idle).or_else(|| {
            let worth = |&index: &usize| (self.0[index].delete_on_close, self.0[index].used_us);
            let index =
                (self.0.len() > MAX_OPEN).then(|| (0..self.0.len()).min_by_key(worth))??;
            Some(self.0.remove(index))
        })
    }
}
