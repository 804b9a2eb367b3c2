//! Results for people: tables, plots, and the figures in the manual.

mod document;
mod figures;
mod paper;
mod plots;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use self::document::Document;
use self::figures::Case;
use self::paper::Evaluation;
use crate::link;
use crate::results::Results;
use crate::scenario::{self, Page, RATES, Subject};

pub(crate) fn catalogue() -> String {
    let scenarios = scenario::ALL.iter().map(|scenario| {
        let links = match scenario.links == RATES {
            true => "cafe-shared, from rate=64KB to 1MB".to_owned(),
            false => scenario.links.join(" "),
        };
        vec![scenario.name.to_owned(), scenario.about.to_owned(), links]
    });
    let links = link::NAMED.iter().map(|&(name, settings)| vec![name.into(), settings.into()]);
    table::layout(&["scenario", "what happens", "links"], &Vec::from_iter(scenarios))
        + &table::layout(&["link", "settings, where they differ from cafe"], &Vec::from_iter(links))
}

/// The links' checks, then ATP alone, the file systems, and the paper's experiments.
pub(crate) fn tables(results: &Results) -> String {
    let cases = figures::cases(results);
    let evaluation = Evaluation::of(&cases);
    [
        checks(&cases),
        measurements(&cases),
        evaluation.tables(),
        paper::claims_table(&evaluation, false),
        tally([verdicts(&cases), paper::verdicts(&evaluation)].concat()),
    ]
    .concat()
}

fn checks(cases: &[Case]) -> String {
    table::by_case(&about(cases, &[Subject::Link]))
}

fn measurements(cases: &[Case]) -> String {
    table::by_case(&about(cases, &[Subject::Atp]))
        + &table::by_metric(&about(cases, &[Subject::Mount, Subject::Mfs]))
}

/// Leaves out those that have their tables on the paper's page.
fn about<'a>(cases: &'a [Case<'a>], subjects: &[Subject]) -> Vec<&'a Case<'a>> {
    let is_about = |case: &&Case| {
        subjects.contains(&case.scenario.subject) && case.scenario.page != Page::Paper
    };
    cases.iter().filter(is_about).collect()
}

fn verdicts(cases: &[Case]) -> Vec<bool> {
    let of = |case: &Case| {
        Vec::from_iter(case.metrics().into_iter().flat_map(|metric| case.is_met(metric)))
    };
    cases.iter().flat_map(of).collect()
}

fn tally(verdicts: Vec<bool>) -> String {
    let met = verdicts.iter().filter(|is_met| **is_met).count();
    match verdicts.len() {
        0 => String::new(),
        all => format!("Targets: {met} met, {} missed.\n\n", all - met),
    }
}

/// Control characters in a name or a log must not reach a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
