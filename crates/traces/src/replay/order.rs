//! Which calls of other processes a call must follow, for a replay to have just one outcome.

use std::collections::HashMap;

use crate::event::{Call, ProcessId};
use crate::model::FileId;

/// A use of a name or a file follows its last change, and a change follows all uses since.
#[derive(Default)]
pub(super) struct Order {
    names: HashMap<String, History>,
    files: HashMap<FileId, History>,
}

#[derive(Default)]
struct History {
    change: Option<(ProcessId, u64)>,
    /// Each process's last use is enough, as its own calls are in order.
    uses: HashMap<ProcessId, u64>,
}

impl Order {
    /// Takes the trace's next call, and gives the numbers of those that it must follow.
    pub(super) fn admit(&mut self, number: u64, call: &Call, file: Option<FileId>) -> Vec<u64> {
        let mut after = Vec::new();
        let mut visit = |history: &mut History, changes: bool| {
            let foreign = |(process, number)| (process != call.process).then_some(number);
            after.extend(history.change.and_then(foreign));
            if changes {
                after.extend(history.uses.drain().filter_map(foreign));
                history.change = Some((call.process, number));
            } else {
                history.uses.insert(call.process, number);
            }
        };
        for path in call.op.paths() {
            for directory in path.ancestors() {
                visit(self.names.entry(directory.to_owned()).or_default(), false);
            }
            visit(self.names.entry(path.as_str().to_owned()).or_default(), call.op.changes());
        }
        if let Some(file) = file {
            visit(self.files.entry(file).or_default(), call.op.changes());
        }
        after
    }
}
