//! The part of a page of the manual that is written from results.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::figures::{self, Case};
use super::paper::{self, Evaluation};
use super::plots::{self, Plot};
use super::table::escape;
use super::{checks, measurements, tally, verdicts};
use crate::results::{Record, Results};
use crate::scenario::Page;

pub(super) const BEGIN: &str = "<!-- figures: written by mfs-bench report -->";
pub(super) const BEGIN_PAPER: &str = "<!-- figures: written by mfs-bench paper -->";
pub(super) const END: &str = "<!-- end of figures -->";
/// The results behind the documents' figures, in a file beside them.
const PUBLISHED: &str = "results.jsonl";

/// A Markdown file, whose first marker says which page it is.
pub(crate) struct Document {
    path: PathBuf,
    page: Page,
    /// Up to and with the first marker.
    before: String,
    /// From the second marker on.
    after: String,
}

impl Document {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let text = fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
        let split = |(begin, page): (&str, Page)| {
            let (before, rest) = text.split_at(text.find(begin)? + begin.len());
            let after = &rest[rest.rfind(END)?..];
            Some(Self { path: path.into(), page, before: before.into(), after: after.into() })
        };
        [(BEGIN, Page::Benchmarks), (BEGIN_PAPER, Page::Paper)]
            .into_iter()
            .find_map(split)
            .with_context(|| format!("{path:?} needs the line {BEGIN} and then {END}"))
    }

    /// Adds `newer` to the published results, and from those writes the figures and their plots.
    pub(crate) fn publish(&self, newer: &Results) -> Result<()> {
        // Read again, since a run is long enough for someone to have edited it.
        let Self { path, before, after, .. } = &Self::open(&self.path)?;
        let published = self.path.with_file_name(PUBLISHED);
        let mut results = Results::default();
        results.load(&published)?;
        results.update(newer);
        results.save(&published)?;

        let mut cases = figures::cases(&results);
        cases.retain(|case| [self.page, Page::Both].contains(&case.scenario.page));
        let figures = match self.page {
            Page::Paper => self.evaluation(&cases)?,
            _ => {
                measurements(&cases)
                    + &tally(verdicts(&cases))
                    + &self.show(plots::draw_all(&cases)?)?
                    + &checks(&cases)
            }
        };
        fs::write(path, format!("{before}\n\n{}{figures}{after}", provenance(&cases)))
            .with_context(|| format!("cannot write {path:?}"))
    }

    fn evaluation(&self, cases: &[Case]) -> Result<String> {
        let evaluation = Evaluation::of(cases);
        let mut plots = plots::draw_all(cases)?;
        plots.extend(evaluation.plots()?);
        Ok(paper::claims_table(&evaluation, true) + &self.show(plots)? + &evaluation.tables())
    }

    /// Saves the plots, and returns the Markdown that shows them.
    fn show(&self, plots: Vec<Plot>) -> Result<String> {
        let directory = self.path.with_file_name("plots");
        fs::create_dir_all(&directory).with_context(|| format!("cannot create {directory:?}"))?;
        let mut text = String::new();
        for plot in plots {
            let path = directory.join(plot.file);
            if let Some(svg) = plot.svg {
                fs::write(&path, svg).with_context(|| format!("cannot write {path:?}"))?;
            }
            if path.exists() {
                text += &format!("![{}](plots/{})\n\n", plot.about, plot.file);
            }
        }
        Ok(text)
    }
}

fn provenance(cases: &[Case]) -> String {
    let records = || cases.iter().flat_map(|case| case.records.iter().copied());
    let distinct = |field: fn(&Record) -> Option<&String>| {
        let values: BTreeSet<_> = records().filter_map(field).collect();
        values.into_iter().map(|value| escape(value)).collect::<Vec<_>>()
    };
    let outcomes = records().flat_map(|record| &record.result);
    let commands = distinct(|record| Some(&record.origin.command));
    let lines = commands.into_iter().map(|command| ("Command", command)).chain([
        ("Machine", distinct(|record| Some(&record.origin.machine)).join("; ")),
        ("Versions", distinct(|record| record.origin.version.as_ref()).join("; ")),
        (
            "Cells",
            match outcomes.filter(|outcome| outcome.is_disturbed()).count() {
                0 => records().count().to_string(),
                disturbed => {
                    format!("{}, of which {disturbed} are marked as disturbed", records().count())
                }
            },
        ),
    ]);
    let known = lines.filter(|(_, text)| !text.is_empty());
    known.map(|(label, text)| format!("- {label}: {text}\n")).collect::<String>() + "\n"
}
