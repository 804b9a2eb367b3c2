//! Work for the disk, gathered while the rules run.

use std::collections::{BTreeMap, BTreeSet};

use mfs_proto::{ClientId, FileId, Place, Sequence};
use serde::{Deserialize, Serialize};

use crate::disk::{Landing, Step};
use crate::records::Owed;

/// What has been decided since the last commit.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    pub(crate) intent: Intent,
    /// The client whose announcement is being applied, and who hears if a step for it fails.
    pub(crate) author: Option<ClientId>,
    /// Files whose attributes the disk must get. They are set once, after all other steps.
    pub(crate) undressed: BTreeMap<FileId, Dress>,
    /// Clients whose debts have shrunk, so that some of their ghosts may go.
    pub(crate) relieved: BTreeSet<ClientId>,
    /// For each client, the oldest version that it has abandoned, and when it last abandoned one.
    pub(crate) abandoned: BTreeMap<ClientId, (Sequence, Sequence)>,
    /// Versions whose staged bytes can go.
    pub(crate) settled: Vec<Owed>,
}

/// What is committed before the disk is touched, and redone after a crash.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Intent {
    pub(crate) arrivals: Vec<Arrival>,
    pub(crate) steps: Vec<Planned>,
    /// Diverted files to compare with their rivals once the disk is in order.
    pub(crate) contested: BTreeSet<FileId>,
}

/// A version that is whole and durable, and lacks only its names.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Arrival {
    pub(crate) owed: Owed,
    pub(crate) landing: Landing,
    /// One for each of the landing's targets.
    pub(crate) places: Vec<Place>,
}

/// A step, and what to look at after it.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Planned {
    pub(crate) step: Step,
    pub(crate) file: FileId,
    pub(crate) places: Vec<Place>,
    pub(crate) author: Option<ClientId>,
}

/// Which of a file's attributes to set on the disk.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dress {
    pub(crate) mode: bool,
    pub(crate) times: bool,
    pub(crate) author: Option<ClientId>,
}

impl Plan {
    pub(crate) fn dress(&mut self, id: FileId) -> &mut Dress {
        self.undressed.entry(id).or_default()
    }
}
