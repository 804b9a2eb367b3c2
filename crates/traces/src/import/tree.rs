//! What is known of the recorded machine's files: how they stand now, and how they stood at first.
//!
//! A name that turns up for the first time is taken to have been there all along, unless an earlier
//! call has shown otherwise. So nothing learned later can make an earlier call fail.

use std::collections::{BTreeMap, HashSet};
use std::ops::{Index, IndexMut};

use super::windows_path::{WindowsPath, fold};
use crate::event::Entry;
use crate::path::TracePath;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct NodeId(usize);

pub(super) const ROOT: NodeId = NodeId(0);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Kind {
    /// Most rows do not say. What is never shown to be a directory becomes a file.
    #[default]
    Unknown,
    File,
    Directory,
}

#[derive(Default)]
pub(super) struct Node {
    /// As it was first spelled.
    pub name: String,
    parent: NodeId,
    children: BTreeMap<String, NodeId>,
    /// Its path before the trace, if it existed then.
    origin: Option<String>,
    pub kind: Kind,
    pub initial_size: u64,
    pub size: u64,
    /// Until this is so, the sizes are only the least that explains the calls so far.
    pub size_is_known: bool,
    /// The furthest that programs' own reads have gone.
    pub read_through: Option<u64>,
    pub is_mapped: bool,
    pub was_written: bool,
    /// It goes when its last handle is closed.
    pub doomed: bool,
}

impl Node {
    /// Takes it to be of this kind, if it can be.
    pub(super) fn settle(&mut self, kind: Kind) -> bool {
        if self.kind == Kind::Unknown {
            self.kind = kind;
        }
        kind == Kind::Unknown || self.kind == kind
    }
}

pub(super) struct Tree {
    /// What existed at first has its parent before it.
    nodes: Vec<Node>,
    /// The folded paths for which it is decided whether they existed before the trace.
    decided: HashSet<String>,
}

impl Tree {
    pub(super) fn new() -> Self {
        let root = Node { origin: Some(String::new()), kind: Kind::Directory, ..Node::default() };
        Self { nodes: vec![root], decided: HashSet::new() }
    }

    pub(super) fn child(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        self[parent].children.get(&fold(name)).copied()
    }

    pub(super) fn find(&self, path: &WindowsPath) -> Option<NodeId> {
        path.names().try_fold(ROOT, |parent, name| self.child(parent, name))
    }

    /// Whether earlier calls have shown that a path is not there now.
    pub(super) fn is_ruled_out(&self, path: &WindowsPath) -> bool {
        let descend = |parent, name| self.child(parent, name).ok_or((parent, name));
        path.names().try_fold(ROOT, descend).is_err_and(|(parent, name)| {
            let origin = self[parent].origin.as_ref();
            origin.is_none_or(|origin| self.decided.contains(&fold(&join(origin, name))))
        })
    }

    /// A name that exists: known already, or there from the start if it can have been.
    pub(super) fn discover(&mut self, parent: NodeId, name: &str) -> Option<NodeId> {
        self.child(parent, name).or_else(|| {
            let origin = self.decide(parent, name)?;
            Some(self.add(parent, name, Node { origin: Some(origin), ..Node::default() }))
        })
    }

    pub(super) fn create(&mut self, parent: NodeId, name: &str, kind: Kind) -> NodeId {
        self.add(parent, name, Node { kind, size_is_known: true, ..Node::default() })
    }

    /// Notes that a path is not there, and gives it as the replay must spell it.
    pub(super) fn rule_out(&mut self, path: &WindowsPath) -> TracePath {
        let (mut known, mut names) = (ROOT, path.names().peekable());
        while let Some(child) = names.peek().and_then(|name| self.child(known, name)) {
            known = child;
            names.next();
        }
        let rest = names.collect::<Vec<_>>().join("/");
        self.decide(known, &rest);
        TracePath::generated(join(self.path(known).as_str(), &rest))
    }

    pub(super) fn attach(&mut self, node: NodeId, parent: NodeId, name: &str) {
        self.decide(parent, name);
        self[parent].children.insert(fold(name), node);
        (self[node].parent, self[node].name) = (parent, name.to_owned());
    }

    pub(super) fn detach(&mut self, node: NodeId) {
        let (parent, name) = (self[node].parent, fold(&self[node].name));
        self[parent].children.remove(&name);
    }

    pub(super) fn path(&self, mut node: NodeId) -> TracePath {
        let mut names = Vec::new();
        while node != ROOT {
            names.push(self[node].name.as_str());
            node = self[node].parent;
        }
        names.reverse();
        TracePath::generated(names.join("/"))
    }

    /// A node and all beneath it, each before its parent.
    pub(super) fn bottom_up(&self, top: NodeId) -> Vec<NodeId> {
        let (mut nodes, mut next) = (vec![top], 0);
        while let Some(&node) = nodes.get(next) {
            nodes.extend(self[node].children.values());
            next += 1;
        }
        nodes.reverse();
        nodes
    }

    pub(super) fn into_initial(self) -> Vec<Entry> {
        let entry = |node: Node| {
            let path = TracePath::generated(node.origin?);
            Some(match node.kind {
                Kind::Directory => Entry::Directory { path },
                Kind::File | Kind::Unknown => Entry::File { path, size: node.initial_size },
            })
        };
        self.nodes.into_iter().skip(1).filter_map(entry).collect()
    }

    /// Gives the path that this had before the trace, if nothing was yet decided about it.
    fn decide(&mut self, parent: NodeId, rest: &str) -> Option<String> {
        let origin = join(self[parent].origin.as_ref()?, rest);
        self.decided.insert(fold(&origin)).then_some(origin)
    }

    fn add(&mut self, parent: NodeId, name: &str, node: Node) -> NodeId {
        let id = NodeId(self.nodes.len());
        self.nodes.push(node);
        self.attach(id, parent, name);
        id
    }
}

fn join(directory: &str, rest: &str) -> String {
    if directory.is_empty() { rest.to_owned() } else { format!("{directory}/{rest}") }
}

impl Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }
}

impl IndexMut<NodeId> for Tree {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0]
    }
}
