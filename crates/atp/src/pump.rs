//! The task that feeds QUIC from the lanes of all connections that share a link.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use crate::lane::{Lane, Step, Traffic};
use crate::outgoing::{Outgoing, Sent};
use crate::scheduler::MessageId;
use crate::{Error, Priority};

/// Slices written before the lock and the thread are offered to others.
const SLICES_PER_TURN: usize = 32;

pub(crate) struct Pump {
    state: Arc<Mutex<State>>,
    task: AbortHandle,
}

#[derive(Default)]
struct State {
    lanes: BTreeMap<u64, Lane>,
    lanes_opened: u64,
    traffic: Traffic,
    waker: Option<Waker>,
}

impl Pump {
    pub(crate) fn start() -> Arc<Self> {
        let state = Arc::<Mutex<State>>::default();
        let task = tokio::spawn(run(Arc::clone(&state))).abort_handle();
        Arc::new(Self { state, task })
    }

    pub(crate) fn add(self: &Arc<Self>, lane: Lane) -> Outbox {
        let mut state = self.state.lock();
        state.lanes_opened += 1;
        let key = state.lanes_opened;
        state.lanes.insert(key, lane);
        Outbox { pump: Arc::clone(self), key }
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn run(state: Arc<Mutex<State>>) {
    let mut timer = pin!(sleep_until(Instant::now()));
    poll_fn(|cx| {
        if let Some(until) = state.lock().turn(cx) {
            timer.as_mut().reset(until);
            if timer.as_mut().poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        Poll::Pending
    })
    .await
}

impl State {
    /// Writes what may go now, most urgent lane first, and tells when more may.
    fn turn(&mut self, cx: &mut Context<'_>) -> Option<Instant> {
        self.waker = Some(cx.waker().clone());
        let mut lanes: Vec<_> = self.lanes.values_mut().collect();
        lanes.sort_by_key(|lane| Reverse(lane.scheduler.most_urgent()));
        let next_turns = lanes.into_iter().filter_map(|lane| {
            for _ in 0..SLICES_PER_TURN {
                if let Step::Wait(until) = lane.step(cx, Instant::now(), &mut self.traffic) {
                    return until;
                }
            }
            cx.waker().wake_by_ref();
            None
        });
        next_turns.min()
    }
}

/// A connection's way to its lane.
#[derive(Clone)]
pub(crate) struct Outbox {
    pump: Arc<Pump>,
    key: u64,
}

impl Outbox {
    /// `None` once the lane is closed.
    fn change<T>(&self, change: impl FnOnce(&mut Lane) -> T) -> Option<T> {
        let mut state = self.pump.state.lock();
        let outcome = state.lanes.get_mut(&self.key).map(change);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        outcome
    }

    pub(crate) fn push(&self, priority: Priority, message: Outgoing) -> Result<Ticket, Error> {
        let (done, sent) = oneshot::channel();
        let id = self.change(|lane| lane.push(priority, message, done)).transpose()?;
        Ok(Ticket { outbox: self.clone(), id, sent })
    }

    pub(crate) fn set_peer_limit(&self, max_message_bytes: u64) {
        self.change(|lane| lane.scheduler.set_peer_limit(max_message_bytes));
    }

    /// Tells all lanes that bulk of this priority is arriving.
    pub(crate) fn note_download(&self, now: Instant, priority: Priority) {
        self.pump.state.lock().traffic.note(now, priority.class());
    }

    pub(crate) fn close(&self) {
        self.pump.state.lock().lanes.remove(&self.key);
    }
}

/// A message's place in its lane, and then its share of the receiver's room. Dropping it gives
/// up both.
pub(crate) struct Ticket {
    outbox: Outbox,
    /// `None` if the lane was closed already.
    id: Option<MessageId>,
    sent: oneshot::Receiver<Sent>,
}

impl Ticket {
    /// Waits until QUIC has the whole message, following changes of priority meanwhile. `None`
    /// if the connection closes first.
    pub(crate) async fn sent(&mut self, priority: &mut watch::Receiver<Priority>) -> Option<Sent> {
        let id = self.id?;
        loop {
            tokio::select! {
                biased;
                sent = &mut self.sent => return sent.ok(),
                Ok(()) = priority.changed() => {
                    let priority = *priority.borrow_and_update();
                    self.outbox.change(|lane| lane.scheduler.set_priority(id, priority));
                }
            }
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.id.and_then(|id| self.outbox.change(|lane| lane.remove(id)));
    }
}
