//! What one process does in the paper's microbenchmarks.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::scenario::content::Content;
use crate::scenario::stage::Stage;
use crate::units::{KB, MB};

/// With their directories, the 259 names and 1,223 KB of the paper's source tree.
const SOURCE_FILES: usize = 253;
const SOURCE_DIRECTORIES: usize = 6;
const SOURCE_BYTES: u64 = 1223 * KB / SOURCE_FILES as u64;
/// A unit is one source and the two headers that it is the first to include.
const FILES_PER_UNIT: usize = 3;
const COMPILING: Duration = Duration::from_millis(100);
const OBJECT_BYTES: u64 = 24 * KB;
/// The linked program is this much smaller than its objects.
const LINKED_SHARE: u64 = 2;

enum Step {
    Read(Content),
    Save(Content),
    Think(Duration),
}

#[derive(Default)]
pub(super) struct Workload {
    steps: Vec<Step>,
    /// The files that it expects to find, in the order in which it reads them.
    pub(super) inputs: Vec<Content>,
}

impl Workload {
    pub(super) fn grep(stage: &Stage) -> Self {
        Self::reading(Content::numbered("grep/file", stage.shrunk(256), 8 * KB))
    }

    pub(super) fn read(stage: &Stage) -> Self {
        Self::reading(Content::numbered("read/file", stage.shrunk(16), MB))
    }

    pub(super) fn write(stage: &Stage) -> Self {
        Self::saving(Content::numbered("write/file", stage.shrunk(16), MB))
    }

    /// A compiler's reads, pauses and saves. It does not use the processor, which cells share.
    pub(super) fn compile(stage: &Stage) -> Self {
        let count = stage.shrunk(SOURCE_FILES);
        let name = |number| format!("source-{}/{number}", number * SOURCE_DIRECTORIES / count);
        let inputs: Vec<_> =
            (0..count).map(|number| Content::new(name(number), SOURCE_BYTES)).collect();
        let (mut steps, mut objects) = (Vec::new(), Vec::new());
        for unit in inputs.chunks(FILES_PER_UNIT) {
            let object = Content::new(format!("{}.o", unit[0].name()), OBJECT_BYTES);
            steps.extend(unit.iter().cloned().map(Step::Read));
            steps.extend([Step::Think(COMPILING), Step::Save(object.clone())]);
            objects.push(object);
        }
        let program = Content::new("program", objects.len() as u64 * OBJECT_BYTES / LINKED_SHARE);
        steps.extend(objects.into_iter().map(Step::Read).chain([Step::Save(program)]));
        Self { steps, inputs }
    }

    pub(super) fn reading(inputs: Vec<Content>) -> Self {
        Self { steps: inputs.iter().cloned().map(Step::Read).collect(), inputs }
    }

    pub(super) fn saving(files: Vec<Content>) -> Self {
        Self { steps: files.into_iter().map(Step::Save).collect(), inputs: Vec::new() }
    }

    /// Pauses between each file and the next.
    pub(super) fn thinking(self, time: Duration) -> Self {
        let steps = self.steps.into_iter().flat_map(|step| [Step::Think(time), step]).skip(1);
        Self { steps: steps.collect(), ..self }
    }

    pub(super) fn pausing_halfway(mut self, time: Duration) -> Self {
        self.steps.insert(self.steps.len() / 2, Step::Think(time));
        self
    }

    /// Serves its inputs, and makes the directories that it saves into.
    pub(super) fn prepare(&self, stage: &Stage) -> Result<()> {
        for file in self.outputs() {
            fs::create_dir_all(stage.served.join(file.directory()))?;
        }
        stage.serve(&self.inputs)
    }

    pub(super) fn run_in(&self, root: &Path) -> Result<()> {
        for step in &self.steps {
            match step {
                Step::Read(file) => file.read_in(root)?,
                Step::Save(file) => file.save_in(root)?,
                Step::Think(time) => thread::sleep(*time),
            }
        }
        Ok(())
    }

    /// Returns once the server has every byte that it saved.
    pub(super) fn await_in(&self, served: &Path) -> Result<()> {
        self.outputs().try_for_each(|file| file.await_in(served).map(drop))
    }

    fn outputs(&self) -> impl Iterator<Item = &Content> {
        self.steps.iter().filter_map(|step| match step {
            Step::Save(file) => Some(file),
            _ => None,
        })
    }
}
