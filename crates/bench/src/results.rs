//! The results file: one line of JSON for each cell, appended as the cell ends. A later line
//! replaces an earlier one of the same cell, so files are merged by joining them.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::metric::Outcome;
use crate::units::MB;

/// Far more than the longest series needs.
const LONGEST_LINE: u64 = 16 * MB;

/// One run of one scenario, over one link, on one system.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cell {
    pub(crate) scenario: String,
    /// The name of the file that `replay` replays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<String>,
    pub(crate) link: String,
    pub(crate) system: String,
    pub(crate) run: u32,
    /// What the scenario's counts and sizes are divided by.
    #[serde(default = "full_size")]
    pub(crate) shrink: u32,
}

impl Cell {
    fn work(&self) -> (&str, Option<&str>) {
        (&self.scenario, self.trace.as_deref())
    }
}

fn full_size() -> u32 {
    1
}

impl fmt::Display for Cell {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scenario, trace, link, system, run, .. } = self;
        let of =
            trace.as_ref().map(|name| format!(" of {}", name.escape_debug())).unwrap_or_default();
        write!(
            formatter,
            "{scenario}{of} on {}, {}, run {run}",
            link.escape_debug(),
            system.escape_debug()
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    #[serde(flatten)]
    pub(crate) cell: Cell,
    pub(crate) origin: Provenance,
    pub(crate) result: Result<Outcome, String>,
}

/// How a record was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Provenance {
    pub(crate) command: String,
    pub(crate) machine: String,
    /// Of the file system, if the cell used one.
    pub(crate) version: Option<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Results(BTreeMap<Cell, Record>);

impl Results {
    /// A file that does not exist holds no results.
    pub(crate) fn load(&mut self, path: &Path) -> Result<()> {
        let mut file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            file => BufReader::new(file.with_context(|| format!("cannot open {path:?}"))?),
        };
        for number in 1.. {
            let mut line = Vec::new();
            let read = file.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line);
            if read.with_context(|| format!("cannot read {path:?}"))? == 0 {
                break;
            }
            if !line.trim_ascii().is_empty() {
                self.insert(serde_json::from_slice(&line).with_context(|| {
                    format!("line {number} of {path:?} is no result; remove it or use another file")
                })?);
            }
        }
        Ok(())
    }

    pub(crate) fn insert(&mut self, record: Record) {
        self.0.insert(record.cell.clone(), record);
    }

    /// Puts `newer` in place of all runs of the same scenario, link and system. Since figures of
    /// two sizes do not compare, it also replaces all of a scenario that had another size.
    pub(crate) fn update(&mut self, newer: &Self) {
        let replaces = |new: &Cell, old: &Cell| {
            new.work() == old.work()
                && (new.shrink != old.shrink || (new.link == old.link && new.system == old.system))
        };
        self.0.retain(|old, _| !newer.0.keys().any(|new| replaces(new, old)));
        self.0.extend(newer.0.clone());
    }

    /// Leaves each scenario only its runs at the largest size that it has.
    pub(crate) fn keep_largest(&mut self) {
        let cells = Vec::from_iter(self.0.keys().cloned());
        self.0.retain(|cell, _| {
            !cells.iter().any(|other| other.work() == cell.work() && other.shrink < cell.shrink)
        });
    }

    /// Replaces the file in one step.
    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("new");
        let file = File::create(&draft).with_context(|| format!("cannot create {draft:?}"))?;
        self.records().try_for_each(|record| record.append_to(&file))?;
        fs::rename(draft, path).with_context(|| format!("cannot replace {path:?}"))
    }

    pub(crate) fn get(&self, cell: &Cell) -> Option<&Record> {
        self.0.get(cell)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &Record> {
        self.0.values()
    }
}

impl Record {
    /// One write, so that runs which share a file cannot mix their lines.
    pub(crate) fn append_to(&self, mut file: &File) -> Result<()> {
        let line = serde_json::to_string(self)? + "\n";
        file.write_all(line.as_bytes()).context("cannot write to the results file")
    }
}

#[cfg(test)]
impl Record {
    pub(crate) fn sample(names: [&str; 3], run: u32, result: Result<Outcome, String>) -> Self {
        let [scenario, link, system] = names.map(String::from);
        let cell = Cell { scenario, trace: None, link, system, run, shrink: 1 };
        Self { cell, origin: Provenance::default(), result }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::Metric;

    #[test]
    fn a_later_line_replaces_its_cell_only() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let names = ["untar", "cafe", "mfs"];
        let outcome = Outcome::default().with(Metric::Seconds, 1.5).with(Metric::P95Ms, f64::NAN);
        let records = [
            Record::sample(names, 1, Err("it broke".into())),
            Record::sample(names, 1, Ok(outcome.clone())),
            Record::sample(names, 2, Ok(outcome)),
        ];
        records.iter().for_each(|record| record.append_to(file.as_file()).unwrap());
        let mut results = Results::default();
        results.load(file.path()).unwrap();
        assert!(results.records().eq(&records[1..]));

        file.as_file().write_all(b"\n{\"scenario\":").unwrap();
        let error = results.load(file.path()).unwrap_err().to_string();
        assert!(error.contains("line 5"), "{error}");
    }
}
