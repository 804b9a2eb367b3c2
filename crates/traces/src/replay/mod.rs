//! Replays a trace. One thread reads it, and works out from the model what each call should answer
//! and which earlier calls it must follow. A thread for each busy process makes the calls.

mod board;
mod order;
mod process;

use std::path::Path;
use std::thread::{self, Scope};
use std::time::Instant;

use cap_std::fs::Dir;
use parking_lot::Mutex;

use self::board::{Board, Task};
use self::order::Order;
use self::process::{Expected, Process};
use crate::error::{Error, Result};
use crate::event::ProcessId;
use crate::model::Model;
use crate::prepare::confine;
use crate::report::{Recorder, Report};
use crate::trace::Trace;

/// How fast to replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pace {
    /// Each process thinks between its calls for as long as it did in the recording.
    Recorded,
    /// No process thinks.
    FlatOut,
}

pub(crate) fn replay(
    trace: &Trace,
    directory: &Path,
    pace: Pace,
    progress: &(dyn Fn() + Sync),
) -> Result<Report> {
    let (root, model) = (confine(directory)?, Model::new(&trace.tree)?);
    let start = Instant::now();
    let recorder = Mutex::new(Recorder::new(start));
    let replay = Replay { root, pace, start, progress, recorder, board: Board::default() };
    thread::scope(|scope| {
        let outcome = replay.hand_out(trace, model, scope);
        replay.board.close();
        outcome
    })?;
    Ok(replay.recorder.into_inner().finish())
}

struct Replay<'a> {
    root: Dir,
    pace: Pace,
    start: Instant,
    progress: &'a (dyn Fn() + Sync),
    recorder: Mutex<Recorder>,
    board: Board,
}

impl Replay<'_> {
    fn hand_out<'scope>(
        &'scope self,
        trace: &Trace,
        mut model: Model,
        scope: &'scope Scope<'scope, '_>,
    ) -> Result<()> {
        let mut order = Order::default();
        for (number, call) in (1..).zip(trace.calls.iter()) {
            let call = call?;
            let file = model.apply(&call)?;
            let file = file.as_ref().map(|file| file.borrow());
            let after = order.admit(number, &call, file.as_ref().map(|file| file.id));
            let (id, expected) = (call.process, Expected::of(&call.op, file.as_deref()));
            if let Some(process) =
                self.board.post(Task { number, call, after, expected }, self.start)
            {
                let thread =
                    thread::Builder::new().spawn_scoped(scope, move || self.run(id, process));
                thread.map_err(Error::io("start a thread for", format!("process {id}")))?;
            }
        }
        Ok(())
    }

    fn run(&self, id: ProcessId, mut process: Process) {
        while let Some(Task { number, call, after, expected }) = self.board.next(id, &mut process) {
            if self.pace == Pace::Recorded {
                process.think(&call);
            }
            if self.board.wait_for(&after) {
                process.was_held_up();
            }
            let (took, outcome) = process.call(&self.root, &call.op, &expected);
            let outcome = outcome.map_err(|error| format!("call {number}, {error}"));
            self.recorder.lock().record(call.op.name(), took, outcome);
            self.board.finish(number);
            (self.progress)();
        }
    }
}
