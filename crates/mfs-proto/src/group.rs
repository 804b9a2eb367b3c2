//! File groups: ordered lists of files that are used together, so that one is a hint for the rest.

use serde::{Deserialize, Serialize};

use crate::{FileId, GroupId, Name};

/// A group, without its members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// What its members' attributes call it.
    pub id: GroupId,
    /// What people call it.
    pub name: Name,
    /// How many members it has.
    pub files: u32,
}

/// A change to a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupEdit {
    /// Makes it, with these members.
    Create(Name, Vec<FileId>),
    /// Appends those that are not yet members.
    Add(Vec<FileId>),
    /// Takes these out.
    Remove(Vec<FileId>),
    /// Ends it. Its files stay.
    Delete,
}

/// A page of a group's members.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// In the group's order. They are paths, since a client may not have listed their directories.
    pub paths: Vec<Vec<Name>>,
    /// How many members to skip for the next page, if there is one.
    pub next: Option<u32>,
}
