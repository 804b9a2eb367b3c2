//! The priority of a call, which others may raise while it is under way.

use atp::{Call, Priority, Reply};
use tokio::sync::watch;

#[derive(Clone, Debug)]
pub struct Urgency(watch::Sender<Priority>);

impl From<Priority> for Urgency {
    fn from(priority: Priority) -> Self {
        Self(watch::Sender::new(priority))
    }
}

impl Urgency {
    pub fn get(&self) -> Priority {
        *self.0.borrow()
    }

    pub fn raise(&self, to: Priority) {
        self.0.send_if_modified(|priority| std::mem::replace(priority, to.max(*priority)) < to);
    }

    /// Waits for work that others share, and keeps that at least as urgent as this.
    pub async fn lend<T>(&self, to: &Self, work: impl Future<Output = T>) -> T {
        let (mut priority, mut work) = (self.0.subscribe(), std::pin::pin!(work));
        loop {
            to.raise(*priority.borrow_and_update());
            tokio::select! {
                output = &mut work => return output,
                _ = priority.changed() => {}
            }
        }
    }

    /// Starts a call, and keeps its priority in step until it is answered.
    pub async fn steer(&self, start: impl FnOnce(Priority) -> Call) -> Result<Reply, atp::Error> {
        let mut priority = self.0.subscribe();
        let mut call = start(*priority.borrow_and_update());
        loop {
            tokio::select! {
                reply = &mut call => return reply,
                _ = priority.changed() => call.handle().set_priority(*priority.borrow()),
            }
        }
    }
}
