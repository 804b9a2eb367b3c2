//! A trace, and what can be done with one.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::event::{Call, Entry, Op, ProcessId};
use crate::import::{dbench, procmon};
use crate::model::{Model, SharedFile};
use crate::replay::{self, Pace};
use crate::report::Report;
use crate::spool::Spool;
use crate::stats::{self, Stats};
use crate::text::Text;
use crate::{format, prepare};

/// The tree that existed beforehand, and the calls that were then made.
///
/// The calls are kept in a temporary file, so memory grows only with the number of names.
#[derive(Debug)]
pub struct Trace {
    pub(crate) about: About,
    pub(crate) programs: BTreeMap<ProcessId, String>,
    pub(crate) tree: Vec<Entry>,
    pub(crate) calls: Spool,
}

/// Where a trace came from, and how it differs from its source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct About {
    /// For people. That of a generated trace begins with "synthetic".
    pub description: String,
    /// Whether it was generated rather than recorded.
    pub synthetic: bool,
    /// How many of the source's rows were left out, by reason.
    pub left_out: BTreeMap<String, u64>,
    /// How often something had to be assumed that the source does not show, by what it was.
    pub assumed: BTreeMap<String, u64>,
}

impl About {
    pub(crate) fn synthetic(name: &str) -> Self {
        Self { description: format!("synthetic {name}"), synthetic: true, ..Self::default() }
    }
}

impl Trace {
    /// Opens a trace file, a Process Monitor CSV or a dbench load file, gzipped or not.
    pub fn open(path: &Path) -> Result<Self> {
        Self::read(File::open(path).map_err(Error::io("open", path))?)
    }

    /// As [`open`](Self::open). The contents say which kind it is.
    pub fn read(input: impl Read) -> Result<Self> {
        let text = Text::decode(input).map_err(Error::Read)?;
        if format::recognises(text.head()) {
            format::read(text)
        } else if dbench::recognises(text.head()) {
            dbench::import(text)
        } else {
            procmon::import(text)
        }
    }

    /// Writes a trace file, which is gzipped if its name ends in `.gz`.
    pub fn save(&self, path: &Path) -> Result<()> {
        let file = File::create(path).map_err(Error::io("create", path))?;
        if path.extension().is_some_and(|extension| extension == "gz") {
            let mut gzip = flate2::write::GzEncoder::new(file, flate2::Compression::default());
            format::write(self, &mut gzip).and_then(|()| gzip.finish()?.flush())
        } else {
            format::write(self, file)
        }
        .map_err(Error::io("write", path))
    }

    /// Where it came from.
    pub fn about(&self) -> &About {
        &self.about
    }

    /// The number of its calls.
    pub fn calls(&self) -> u64 {
        self.calls.len()
    }

    /// The size of the files that [`prepare`](Self::prepare) writes.
    pub fn prepared_bytes(&self) -> u64 {
        self.tree.iter().map(Entry::size).fold(0, u64::saturating_add)
    }

    /// The columns of the paper's Table 3.
    pub fn stats(&self) -> Result<Stats> {
        stats::measure(self)
    }

    /// Ends the trace after this many calls.
    pub fn first_calls(mut self, count: u64) -> Self {
        self.leave_out("calls beyond the limit", self.calls().saturating_sub(count));
        self.calls.truncate(count);
        self
    }

    /// Drops every file that is at any time larger than `bytes`, and all calls on it.
    pub fn without_files_over(mut self, bytes: u64) -> Result<Self> {
        let mut model = Model::new(&self.tree)?;
        let mut large = HashSet::new();
        for call in self.calls.iter() {
            if let Some(file) = model.apply(&call?)?.as_deref().map(|file| file.borrow())
                && file.size.max(file.initial_size) > bytes
            {
                large.insert(file.id);
            }
        }
        let is_large = |file: Option<SharedFile>| {
            file.map(|file| file.borrow().initial_size > bytes || large.contains(&file.borrow().id))
        };

        let mut model = Model::new(&self.tree)?;
        self.tree.retain(|entry| match entry {
            Entry::Directory { .. } => true,
            Entry::File { path, .. } => is_large(model.file_at(path)) == Some(false),
        });
        let kept = self.calls.rewrite(|call| {
            // A small file that a large one replaces must still go.
            let removal = match &call.op {
                Op::Rename { to, .. } if is_large(model.file_at(to)) == Some(false) => {
                    Some(Call { op: Op::Remove { path: to.clone() }, ..call })
                }
                _ => None,
            };
            Ok(if is_large(model.apply(&call)?) == Some(true) { removal } else { Some(call) })
        })?;
        self.leave_out("calls on files over the size limit", self.calls() - kept.len());
        Ok(Self { calls: kept, ..self })
    }

    /// Creates what the trace expects to find in `directory`, overwriting nothing.
    /// Each replay needs a fresh one.
    pub fn prepare(&self, directory: &Path) -> Result<()> {
        self.prepare_with_progress(directory, |_| ())
    }

    /// As [`prepare`](Self::prepare), telling `progress` the size of each file that is done.
    pub fn prepare_with_progress(&self, directory: &Path, progress: impl Fn(u64)) -> Result<()> {
        prepare::prepare(&self.tree, directory, progress)
    }

    /// Makes the calls in a prepared `directory`, or in a mount of one, and checks their answers.
    ///
    /// Processes run side by side, each in its own order. Calls of two processes also keep their
    /// order where one changes a file or a name that the other uses, so the result is always the
    /// same. Nothing outside `directory` is touched.
    pub fn replay(&self, directory: &Path, pace: Pace) -> Result<Report> {
        self.replay_with_progress(directory, pace, || ())
    }

    /// As [`replay`](Self::replay), calling `progress` after each call.
    pub fn replay_with_progress(
        &self,
        directory: &Path,
        pace: Pace,
        progress: impl Fn() + Sync,
    ) -> Result<Report> {
        replay::replay(self, directory, pace, &progress)
    }

    fn leave_out(&mut self, reason: &str, count: u64) {
        if count > 0 {
            let total = self.about.left_out.entry(reason.to_owned()).or_default();
            *total = total.saturating_add(count);
        }
    }
}
