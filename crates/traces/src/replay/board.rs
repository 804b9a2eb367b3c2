//! The calls that have been handed out and not yet made.
//!
//! A call waits only for earlier ones, and each call here has a thread. So the earliest can always
//! run, and neither bound below can cause a deadlock.

use std::collections::{HashMap, HashSet, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::process::{Expected, Process};
use crate::event::{Call, ProcessId};

/// How far one process can get ahead of another.
const MAX_PENDING: usize = 1 << 16;

/// A build starts thousands of short processes.
const MAX_THREADS: usize = 256;

/// How long a thread with nothing to do waits before it makes room for another.
const LINGER: Duration = Duration::from_millis(100);

pub(super) struct Task {
    pub number: u64,
    pub call: Call,
    pub after: Vec<u64>,
    pub expected: Expected,
}

#[derive(Default)]
pub(super) struct Board {
    state: Mutex<State>,
    posted: Condvar,
    finished: Condvar,
    room: Condvar,
}

#[derive(Default)]
struct State {
    pending: HashSet<u64>,
    /// The processes that have a thread.
    queues: HashMap<ProcessId, VecDeque<Task>>,
    /// Those that had one.
    resting: HashMap<ProcessId, Process>,
    closed: bool,
}

impl Board {
    /// Queues a task. If this gives its process, the caller must start a thread for it.
    pub(super) fn post(&self, task: Task, start: Instant) -> Option<Process> {
        let id = task.call.process;
        let mut state = self.state.lock();
        self.room.wait_while(&mut state, |state| {
            state.pending.len() >= MAX_PENDING
                || (state.queues.len() >= MAX_THREADS && !state.queues.contains_key(&id))
        });
        let has_thread = state.queues.contains_key(&id);
        state.pending.insert(task.number);
        let queue = state.queues.entry(id).or_default();
        if queue.is_empty() {
            self.posted.notify_all();
        }
        queue.push_back(task);
        (!has_thread).then(|| state.resting.remove(&id).unwrap_or_else(|| Process::new(start)))
    }

    /// Says that nothing more will be posted.
    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.posted.notify_all();
    }

    /// A process's next task. If there is none, this keeps the process and its thread must end.
    pub(super) fn next(&self, id: ProcessId, process: &mut Process) -> Option<Task> {
        let mut state = self.state.lock();
        let is_idle = |state: &mut State| !state.closed && state.queues[&id].is_empty();
        self.posted.wait_while_for(&mut state, is_idle, LINGER);
        let task = state.queues.get_mut(&id)?.pop_front();
        if task.is_none() {
            state.queues.remove(&id);
            state.resting.insert(id, mem::replace(process, Process::new(Instant::now())));
            self.room.notify_one();
        }
        task
    }

    /// Waits until these calls have been made, and says whether it had to.
    pub(super) fn wait_for(&self, numbers: &[u64]) -> bool {
        let mut waited = false;
        for number in numbers {
            let mut state = self.state.lock();
            while state.pending.contains(number) {
                self.finished.wait(&mut state);
                waited = true;
            }
        }
        waited
    }

    pub(super) fn finish(&self, number: u64) {
        let mut state = self.state.lock();
        state.pending.remove(&number);
        self.finished.notify_all();
        // Waking the reader for every free place would cost a thread switch a call.
        if state.pending.len() == MAX_PENDING / 2 {
            self.room.notify_one();
        }
    }
}
