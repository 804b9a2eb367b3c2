//! The one thread that reads and changes the name space. Requests reach it as jobs, each of which
//! starts with direct edits taken in and ends with everything durable.

mod admit;
mod announce;
mod handle;
pub(crate) mod install;
pub(crate) mod kin;
mod observe;
pub(crate) mod read;
mod survey;
mod volume;

use std::collections::HashMap;
use std::ops::Bound;
use std::time::{Duration, Instant};

use mfs_proto::{ClientId, Failure, FileId, JournalNumber, Moment};
use tokio::sync::watch;

pub(crate) use admit::{Admitted, admit};
pub(crate) use announce::{Run, announce};
pub(crate) use handle::{Batch, Handle};
pub(crate) use observe::found_file;
pub(crate) use volume::Volume;

use crate::db::Client;
use crate::error::{Fault, Result};
use crate::tree::{feed, revoke, sharing};
use read::KeptOpen;

/// How often to look for revoked clients, and at directories that have no watch.
const CHORE_PERIOD: Duration = Duration::from_millis(250);

/// Directories polled at one go, so that requests get their turn.
const MAX_POLLED: usize = 256;

/// What a session needs to know without asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub(crate) moment: Moment,
    pub(crate) revoked: bool,
}

pub(crate) struct Engine {
    pub(crate) volume: Volume,
    kept_open: KeptOpen,
    /// The clients that have been let in since the start, and not revoked.
    sessions: HashMap<ClientId, watch::Sender<Status>>,
    journal: watch::Sender<JournalNumber>,
    last_chores: Instant,
    last_polled: FileId,
}

impl Engine {
    fn new(volume: Volume) -> Self {
        Self {
            volume,
            kept_open: KeptOpen::default(),
            sessions: HashMap::new(),
            journal: watch::Sender::default(),
            last_chores: Instant::now(),
            last_polled: FileId::default(),
        }
    }

    fn run<T>(&mut self, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T, Failure> {
        let attempt = || {
            self.volume.catch_up()?;
            let value = job(self)?;
            self.volume.flush()?;
            self.publish()?;
            Ok(value)
        };
        attempt().map_err(|fault: Fault| {
            tracing::error!(%fault, "rolling back");
            self.volume.roll_back();
            fault.into()
        })
    }

    fn publish(&mut self) -> Result<()> {
        let journal = self.volume.tree.catalog.counters()?.journal;
        if journal == *self.journal.borrow() {
            return Ok(());
        }
        for (&client, status) in &self.sessions {
            let moment = feed::moment(&mut self.volume.tree, client)?;
            status.send_if_modified(|status| {
                let old = std::mem::replace(&mut status.moment, moment);
                (old.applied, old.due) != (moment.applied, moment.due)
            });
        }
        self.journal.send_replace(journal);
        Ok(())
    }

    /// What needs doing from time to time, beside taking in direct edits, which every job does.
    pub(crate) fn chores(&mut self) -> Result<()> {
        if self.last_chores.elapsed() < CHORE_PERIOD {
            return Ok(());
        }
        self.revoke()?;
        self.kept_open.expire();
        sharing::review(&mut self.volume.tree)?;
        let later = (Bound::Excluded(self.last_polled), Bound::Unbounded);
        let polled = self.volume.watcher.polled();
        let turn = polled.range(later).chain(polled.range(..=self.last_polled)).take(MAX_POLLED);
        let turn = Vec::from_iter(turn.copied());
        self.last_polled = turn.last().copied().unwrap_or_default();
        self.volume.freshen(turn)?;
        self.last_chores = Instant::now();
        Ok(())
    }

    /// Acts on what the `revoke` command has written.
    fn revoke(&mut self) -> Result<()> {
        while let Some(Client { id, name, .. }) = self.volume.tree.catalog.db().next_to_revoke()? {
            tracing::info!(client = name, "revoked");
            if let Some(status) = self.sessions.remove(&id) {
                status.send_modify(|status| status.revoked = true);
            }
            let undone = revoke::clear_marks(&mut self.volume.tree, id)?;
            self.volume.tree.catalog.db().finish_revoking(id, &undone)?;
            self.volume.flush()?;
        }
        Ok(())
    }
}
