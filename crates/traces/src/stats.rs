//! Describes a trace as the paper's Table 3 does.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::event::Op;
use crate::model::Model;
use crate::trace::Trace;

/// A trace in figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// Seconds until the last call began, in the recording.
    pub duration_s: f64,
    /// Programs that make calls, however many processes each has.
    pub applications: u64,
    /// Files that a call touches. A renamed file counts once, and directories do not count.
    pub unique_files: u64,
    /// The size of those files before the trace.
    pub total_file_bytes: u64,
    /// What the reads give.
    pub bytes_read: u64,
    /// What the writes take.
    pub bytes_written: u64,
    /// The number of calls, by operation.
    pub calls: BTreeMap<String, u64>,
}

pub(crate) fn measure(trace: &Trace) -> Result<Stats> {
    let mut model = Model::new(&trace.tree)?;
    let mut stats = Stats::default();
    let (mut processes, mut files) = (HashSet::new(), HashSet::new());
    let add = |total: &mut u64, bytes| *total = total.saturating_add(bytes);
    for call in trace.calls.iter() {
        let call = call?;
        stats.duration_s = stats.duration_s.max(call.at_us as f64 / 1e6);
        *stats.calls.entry(call.op.name().to_owned()).or_default() += 1;
        processes.insert(call.process);
        let Some(file) = model.apply(&call)? else { continue };
        let file = file.borrow();
        if files.insert(file.id) {
            add(&mut stats.total_file_bytes, file.initial_size);
        }
        match call.op {
            Op::Read { offset, length, .. } => {
                add(&mut stats.bytes_read, file.clamp(offset, length).end - offset);
            }
            Op::Write { length, .. } => add(&mut stats.bytes_written, length),
            _ => {}
        }
    }
    // A process without a name counts as a program of its own.
    let program = |id| trace.programs.get(id).map(|name| name.to_lowercase()).ok_or(id);
    stats.applications = processes.iter().map(program).collect::<HashSet<_>>().len() as u64;
    stats.unique_files = files.len() as u64;
    Ok(stats)
}
