//! Whether a file is shared or private. That decides how urgently its updates travel, and never
//! whether they do.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::JournalNumber;

/// For this long after [`Callback::PullLog`](crate::Callback::PullLog), a client announces every
/// update as urgently as one to a shared file. So one pull covers a whole scan.
pub const PULLED_LOG_TIME: Duration = Duration::from_secs(10);

/// What is known of one file, or of one directory and all beneath it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    /// The server has lately seen more than one client use it.
    pub is_inferred: bool,
    /// What a person last said of it.
    pub ruling: Option<Ruling>,
}

/// Of those on a file and on the directories above it, the greatest holds, which is the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ruling {
    /// When the server heard of it.
    pub order: JournalNumber,
    /// What was said.
    pub rule: Rule,
}

/// What a person can say of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Rule {
    /// Leave it to the server.
    Inferred,
    /// It is private, whoever uses it.
    Private,
    /// It is shared, even if nobody else does.
    Shared,
}

impl Sharing {
    /// This, with the ruling on a directory above taken into account.
    pub fn beneath(self, directory: Self) -> Self {
        Self { ruling: self.ruling.max(directory.ruling), ..self }
    }

    /// This, for a file that takes the name of another, as a save by rename does.
    pub fn succeeding(self, former: Self) -> Self {
        Self { is_inferred: self.is_inferred || former.is_inferred, ..self.beneath(former) }
    }

    /// The rule in force, once all directories above have been taken into account.
    pub fn rule(self) -> Rule {
        self.ruling.map_or(Rule::Inferred, |ruling| ruling.rule)
    }

    /// The outcome of that rule.
    pub fn is_shared(self) -> bool {
        match self.rule() {
            Rule::Inferred => self.is_inferred,
            Rule::Private => false,
            Rule::Shared => true,
        }
    }
}
