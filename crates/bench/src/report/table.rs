//! Tables that read as well in a terminal as in Markdown.

use super::figures::{Case, systems};
use super::printable;
use crate::metric::{Metric, Unit};
use crate::targets::Bound;

/// One row for each metric of each case, and one column for each system.
pub(super) fn by_metric(cases: &[&Case]) -> String {
    let systems = systems(cases);
    let heading = [&["scenario", "link", "figure"], &systems[..], &["target", "result"]].concat();
    let mut rows = Vec::new();
    for case in cases {
        for (index, metric) in case.metrics().into_iter().enumerate() {
            let names =
                if index == 0 { [case.title(), case.link.into()] } else { Default::default() };
            let mut row = Vec::from(names);
            row.push(metric.label().to_owned());
            row.extend(systems.iter().map(|system| figure(case, system, metric)));
            row.extend(judgement(case.target(metric), metric.unit(), case.is_met(metric)));
            rows.push(row);
        }
    }
    layout(&heading, &rows)
}

/// One row for each case, and one column for each metric, for scenarios of a single system.
pub(super) fn by_case(cases: &[&Case]) -> String {
    let mut metrics: Vec<_> = cases.iter().flat_map(|case| case.metrics()).collect();
    metrics.sort();
    metrics.dedup();
    let labels = metrics.iter().map(|metric| metric.label());
    let heading: Vec<_> = ["scenario", "link"].into_iter().chain(labels).collect();
    let row = |case: &&Case| {
        let system = case.scenario.subject.name();
        let names = [case.scenario.name, case.link].map(String::from);
        names
            .into_iter()
            .chain(metrics.iter().map(|metric| figure(case, system, *metric)))
            .collect()
    };
    layout(&heading, &cases.iter().map(row).collect::<Vec<_>>())
}

/// The columns "target" and "result".
pub(super) fn judgement(target: Option<Bound>, unit: Unit, is_met: Option<bool>) -> [String; 2] {
    let verdict = match is_met {
        Some(true) => "met",
        Some(false) => "**missed**",
        None if target.is_some() => "not judged",
        None => "",
    };
    [target.map(|bound| bound.describe(unit)).unwrap_or_default(), verdict.to_owned()]
}

pub(super) fn figure(case: &Case, system: &str, metric: Metric) -> String {
    match (case.figure(system, metric), case.has_failed(system)) {
        (Some(value), false) => metric.format(value),
        (Some(value), true) => format!("{}, a run failed", metric.format(value)),
        (None, true) => "failed".to_owned(),
        (None, false) => String::new(),
    }
}

pub(super) fn layout(heading: &[&str], rows: &[Vec<String>]) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let heading = heading.iter().map(|text| escape(text)).collect();
    let mut lines: Vec<Vec<_>> = vec![heading];
    lines.extend(rows.iter().map(|row| row.iter().map(|text| escape(text)).collect()));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
    lines.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());

    let mut table = String::new();
    for line in lines {
        for (text, width) in line.iter().zip(&widths) {
            table += &format!("| {text}{} ", " ".repeat(width - text.chars().count()));
        }
        table += "|\n";
    }
    table + "\n"
}

/// Keeps a name from ending its table cell, or from becoming HTML or a hyperlink.
pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in printable(text).chars() {
        if "\\|<[`".contains(character) {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}
