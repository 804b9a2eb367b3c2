//! Puts a client's batches of announcements back in order, and applies together those that have
//! arrived together.

use std::sync::Arc;

use mfs_proto::limits::MAX_BATCH_ITEMS;
use mfs_proto::{Announcement, ClientId, Failure, Sequence};
use tokio::sync::{mpsc, oneshot, watch};

use super::{Shared, session_ended};
use crate::engine::{Run, Status};
use crate::error::invalid;

/// Batches on their way to the task. Others wait in their requests, which ATP bounds.
const MAX_QUEUED: usize = 64;

/// Announcements in one job: enough to share its syncs, too few to hold up other clients.
const MAX_GROUP: usize = 2 * MAX_BATCH_ITEMS;

/// SQLite's integers are signed.
const MAX_SEQUENCE: Sequence = Sequence(1 << 62);

type Answer = oneshot::Sender<Result<(), Failure>>;

pub(super) struct Announcer(mpsc::Sender<Batch>);

struct Batch {
    after: Sequence,
    announcements: Vec<Announcement>,
    done: Answer,
}

impl Announcer {
    /// Also gives the task that does the work.
    pub(super) fn new(
        shared: &Arc<Shared>,
        client: ClientId,
        read_only: bool,
        status: &watch::Receiver<Status>,
    ) -> (Self, impl Future<Output = ()> + use<>) {
        let (sender, mut queue) = mpsc::channel::<Batch>(MAX_QUEUED);
        let (shared, mut status) = (Arc::clone(shared), status.clone());
        let task = async move {
            let mut waiting: Vec<Batch> = Vec::new();
            loop {
                waiting.retain(|batch| !batch.done.is_closed());
                waiting.sort_by_key(|batch| batch.after);
                let applied = status.borrow_and_update().moment.applied;
                let (group, answers) = take_ready(&mut waiting, applied);
                if answers.is_empty() {
                    tokio::select! {
                        1.. = queue.recv_many(&mut waiting, MAX_QUEUED) => continue,
                        // A job of the session before may have been applying the gap.
                        Ok(()) = status.changed() => continue,
                        else => return,
                    }
                }
                let run = Run { client, read_only, announcements: group };
                let outcome = shared.engine.run_in(&shared.announcements, client, run).await;
                answers.into_iter().for_each(|done| drop(done.send(outcome.clone())));
            }
        };
        (Self(sender), task)
    }

    /// Completes when the announcements are durable.
    pub(super) async fn announce(
        &self,
        after: Sequence,
        announcements: Vec<Announcement>,
    ) -> Result<(), Failure> {
        if announcements.len() > MAX_BATCH_ITEMS {
            return Err(invalid("there are too many announcements in one request"));
        }
        let sequences = announcements.iter().map(|announcement| announcement.sequence);
        if ![after].into_iter().chain(sequences).chain([MAX_SEQUENCE]).is_sorted_by(|a, b| a < b) {
            return Err(invalid("the announcements are out of order"));
        }
        let (done, outcome) = oneshot::channel();
        self.0.send(Batch { after, announcements, done }).await.map_err(|_| session_ended())?;
        outcome.await.map_err(|_| session_ended())?
    }
}

/// Takes the first of some sorted batches, as far as they follow on from `applied` without a gap.
fn take_ready(waiting: &mut Vec<Batch>, mut applied: Sequence) -> (Vec<Announcement>, Vec<Answer>) {
    let (mut group, mut answers) = (Vec::new(), Vec::new());
    while group.len() < MAX_GROUP && waiting.first().is_some_and(|batch| batch.after <= applied) {
        let Batch { announcements, done, .. } = waiting.remove(0);
        applied = announcements.last().map_or(applied, |last| last.sequence.max(applied));
        group.extend(announcements);
        answers.push(done);
    }
    (group, answers)
}
