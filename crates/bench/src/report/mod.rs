//! Results for people: tables, plots, and the figures in the manual.

mod figures;
mod plots;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use self::figures::Case;
use self::table::escape;
use crate::link;
use crate::results::{Record, Results};
use crate::scenario::{self, Subject};

const BEGIN: &str = "<!-- figures: written by mfs-bench report -->";
const END: &str = "<!-- end of figures -->";
/// The results behind the documents' figures, in a file beside them.
const PUBLISHED: &str = "results.jsonl";

pub(crate) fn catalogue() -> String {
    let scenarios = scenario::ALL.iter().map(|scenario| {
        vec![scenario.name.to_owned(), scenario.about.to_owned(), scenario.links.join(" ")]
    });
    let links = link::NAMED.iter().map(|&(name, settings)| vec![name.into(), settings.into()]);
    table::layout(&["scenario", "what happens", "links"], &Vec::from_iter(scenarios))
        + &table::layout(&["link", "settings, where they differ from cafe"], &Vec::from_iter(links))
}

/// The links' checks, then ATP alone, then the file systems.
pub(crate) fn tables(results: &Results) -> String {
    let cases = figures::cases(results);
    table::by_case(&about(&cases, &[Subject::Link])) + &measurements(&cases)
}

fn measurements(cases: &[Case]) -> String {
    let verdicts = cases
        .iter()
        .flat_map(|case| case.metrics().into_iter().flat_map(|metric| case.is_met(metric)));
    let (met, missed): (Vec<bool>, _) = verdicts.partition(|is_met| *is_met);
    let mut text = table::by_case(&about(cases, &[Subject::Atp]))
        + &table::by_metric(&about(cases, &[Subject::Mount, Subject::Mfs]));
    if met.len() + missed.len() > 0 {
        text += &format!("Targets: {} met, {} missed.\n\n", met.len(), missed.len());
    }
    text
}

fn about<'a>(cases: &'a [Case<'a>], subjects: &[Subject]) -> Vec<&'a Case<'a>> {
    cases.iter().filter(|case| subjects.contains(&case.scenario.subject)).collect()
}

/// Adds `newer` to the published results, and from those writes what stands between the
/// document's markers and the plots beside it.
pub(crate) fn write_into(document: &Path, newer: &Results) -> Result<()> {
    let text = fs::read_to_string(document).with_context(|| format!("cannot read {document:?}"))?;
    let (before, (_, after)) = text
        .split_once(BEGIN)
        .and_then(|(before, rest)| Some((before, rest.rsplit_once(END)?)))
        .with_context(|| format!("{document:?} needs the line {BEGIN} and then {END}"))?;

    let published = document.with_file_name(PUBLISHED);
    let mut results = Results::default();
    results.load(&published)?;
    results.update(newer);
    results.save(&published)?;

    let cases = figures::cases(&results);
    let mut figures = provenance(&results) + &measurements(&cases);
    let directory = document.with_file_name("plots");
    fs::create_dir_all(&directory).with_context(|| format!("cannot create {directory:?}"))?;
    for plot in plots::draw_all(&cases)? {
        let path = directory.join(plot.file);
        if let Some(svg) = plot.svg {
            fs::write(&path, svg).with_context(|| format!("cannot write {path:?}"))?;
        }
        if path.exists() {
            figures += &format!("![{}](plots/{})\n\n", plot.about, plot.file);
        }
    }
    figures += &table::by_case(&about(&cases, &[Subject::Link]));
    fs::write(document, format!("{before}{BEGIN}\n\n{figures}{END}{after}"))
        .with_context(|| format!("cannot write {document:?}"))
}

fn provenance(results: &Results) -> String {
    let distinct = |field: fn(&Record) -> Option<&String>| {
        let values: BTreeSet<_> = results.records().filter_map(field).collect();
        values.into_iter().map(|value| escape(value)).collect::<Vec<_>>().join("; ")
    };
    let outcomes = results.records().flat_map(|record| &record.result);
    let disturbed = outcomes.filter(|outcome| outcome.is_disturbed()).count();
    format!(
        "- Command: {}\n- Machine: {}\n- Versions: {}\n\
         - Cells: {}, of which a busy machine disturbed {disturbed}\n\n",
        distinct(|record| Some(&record.origin.command)),
        distinct(|record| Some(&record.origin.machine)),
        distinct(|record| record.origin.version.as_ref()),
        results.records().count(),
    )
}

/// Control characters in a name or a log must not reach a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
