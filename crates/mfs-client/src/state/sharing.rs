//! How urgently updates travel: a shared file's go first, and its announcement goes ahead of
//! everything as a *forward invalidation* if its data must queue.

use std::collections::VecDeque;
use std::time::Duration;

use mfs_proto::{
    FileId, JournalNumber, PULLED_LOG_TIME, Rule, Ruling, Sequence, Sharing, Timestamp, Update,
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::uploads::Lane;
use super::{State, Step};

/// When a shared file's announcement goes ahead of its data. All but the first are for comparison.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Invalidations {
    /// If the data must queue
    #[default]
    Async,
    /// Always, and the writer waits for it
    Sync,
    /// Never: announcements are held until their data goes
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum StorePriorities {
    /// Shared files go before private ones
    #[default]
    Differentiated,
    /// Files go in the order saved
    Uniform,
}

/// The writer configurations that the MFS paper compares.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, clap::Args)]
pub struct Policy {
    #[arg(long, value_enum, default_value_t, hide = true)]
    pub invalidations: Invalidations,
    #[arg(long, value_enum, default_value_t, hide = true)]
    pub store_priorities: StorePriorities,
}

/// Which announcements are in a hurry.
#[derive(Debug, Default)]
pub struct Haste {
    pub policy: Policy,
    through: Sequence,
    /// Until then all of them are, since the log has been pulled.
    until: Option<Instant>,
    unanswered: VecDeque<(Sequence, Instant)>,
    pub invalidations: u64,
    pub invalidation_time: Duration,
    pub pulls: u64,
}

impl Haste {
    pub fn covers(&self, sequence: Sequence, now: Instant) -> bool {
        sequence <= self.through || self.until.is_some_and(|until| now < until)
    }

    /// Someone is waiting for this announcement, and so for all before it.
    pub fn extend_through(&mut self, sequence: Sequence) {
        self.through = self.through.max(sequence);
    }

    pub fn through(&self) -> Sequence {
        self.through
    }

    pub fn note_answer(&mut self, applied: Sequence, now: Instant) {
        while let Some((_, made)) = self.unanswered.pop_front_if(|(it, _)| *it <= applied) {
            self.invalidation_time += now - made;
        }
    }

    fn invalidate(&mut self, sequence: Sequence) {
        self.extend_through(sequence);
        self.invalidations += 1;
        self.unanswered.push_back((sequence, Instant::now()));
    }
}

/// Directories that are not in memory have no say, so that a save never waits for the database.
/// Opening a file for writing brings them in.
pub fn status(state: &State, id: FileId) -> Step<Sharing> {
    let own = state.tree.node(id)?.attributes.sharing;
    let above = state.tree.ancestry(id).unwrap_or_default().into_iter();
    let above = above.filter_map(|place| state.tree.node(place.directory).ok());
    Ok(above.fold(own, |sharing, directory| sharing.beneath(directory.attributes.sharing)))
}

pub fn set_rule(state: &mut State, id: FileId, rule: Rule) -> Step<()> {
    state.check_writable()?;
    let node = state.tree.node_mut(id)?;
    let file = node.seen();
    // Later than all that the server has numbered, until it numbers this one.
    let order = JournalNumber((1 << 63) + state.log.next().0);
    node.attributes.sharing.ruling = Some(Ruling { order, rule });
    state.log.append(Timestamp::now(), Update::SetSharing { file, rule });
    state.uploads.files().into_iter().try_for_each(|id| choose_lane(state, id).map(drop))
}

/// The last entry of the log has saved this file, or given it a name.
pub(super) fn note_update(state: &mut State, id: FileId) -> Step<()> {
    if !choose_lane(state, id)? {
        return Ok(());
    }
    let Some(newest) = state.tree.node(id)?.body.unsent.last() else { return Ok(()) };
    let is_ahead_of_data = match state.haste.policy.invalidations {
        Invalidations::Async => state.uploads.must_queue(newest.content.version),
        Invalidations::Sync => true,
        Invalidations::None => false,
    };
    if is_ahead_of_data {
        state.haste.invalidate(state.log.last());
    }
    Ok(())
}

/// Moves a shared file's uploads up. Returns whether it is shared.
pub(super) fn choose_lane(state: &mut State, id: FileId) -> Step<bool> {
    let is_shared = status(state, id)?.is_shared();
    if is_shared && state.haste.policy.store_priorities == StorePriorities::Differentiated {
        for unsent in &state.tree.node(id)?.body.unsent {
            state.uploads.raise(unsent.content.version, Lane::Shared);
        }
    }
    Ok(is_shared)
}

/// A file takes over the name of another, and with it that one's status.
pub(super) fn inherit(state: &mut State, id: FileId, former: FileId) -> Step<()> {
    let Ok(former) = state.tree.node(former).map(|node| node.attributes.sharing) else {
        return Ok(());
    };
    let sharing = &mut state.tree.node_mut(id)?.attributes.sharing;
    *sharing = sharing.succeeding(former);
    Ok(())
}

/// Someone is waiting for all of a file's unsent versions. Returns the last entry of the log.
pub fn expedite(state: &mut State, id: FileId) -> Sequence {
    for unsent in state.tree.node(id).iter().flat_map(|node| &node.body.unsent) {
        state.uploads.raise(unsent.content.version, Lane::Pulled);
    }
    state.haste.extend_through(state.log.last());
    state.log.last()
}

/// Returns the entry that the server is to wait for.
pub fn pull_log(state: &mut State, now: Instant) -> Sequence {
    if state.haste.policy.invalidations == Invalidations::None {
        return Sequence::default();
    }
    state.haste.pulls += 1;
    state.haste.until = Some(now + PULLED_LOG_TIME);
    state.haste.extend_through(state.log.last());
    state.log.last()
}
