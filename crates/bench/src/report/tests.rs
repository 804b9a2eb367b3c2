use std::fs;
use std::path::Path;

use super::document::{BEGIN, BEGIN_PAPER, END};
use super::*;
use crate::metric::{Metric, Outcome};
use crate::results::Record;
use crate::scenario::configuration::WRITERS;

fn write_into(document: &Path, results: &Results) -> anyhow::Result<()> {
    Document::open(document)?.publish(results)
}

/// busy-open over `lte`, from each run's system and p95. A run without a p95 failed.
fn results(runs: &[(&str, Option<f64>)]) -> Results {
    let mut results = Results::default();
    for (run, (system, p95)) in (1..).zip(runs) {
        let outcome = p95.map(|p95| Outcome::default().with(Metric::P95Ms, p95));
        let result = outcome.ok_or_else(|| "it broke".to_owned());
        results.insert(Record::sample(["busy-open", "lte", system], run, result));
    }
    results
}

/// The table's row for the p95, from the first system's column on.
fn row(runs: &[(&str, Option<f64>)]) -> String {
    let text = tables(&results(runs));
    let cells = text.lines().nth(2).unwrap().split('|').map(str::trim).skip(4);
    cells.collect::<Vec<_>>().join("|")
}

#[test]
fn the_median_run_is_judged_against_the_best_peer() {
    let mfs = [("mfs", Some(900.0)), ("mfs", Some(100.0)), ("mfs", Some(120.0))];
    let beside = |sshfs| row(&[&mfs[..], &[("rclone", Some(800.0)), ("sshfs", sshfs)]].concat());
    assert_eq!(beside(Some(240.0)), "120 ms|240 ms|800 ms|≤ 0.5 × best peer|met|");
    assert_eq!(beside(Some(239.0)), "120 ms|239 ms|800 ms|≤ 0.5 × best peer|**missed**|");
    assert_eq!(row(&mfs), "120 ms|≤ 0.5 × best peer|not judged|");
}

#[test]
fn a_failed_run_is_a_miss() {
    let runs = [("mfs", Some(100.0)), ("mfs", None), ("sshfs", Some(900.0))];
    assert_eq!(row(&runs), "100 ms, a run failed|900 ms|≤ 0.5 × best peer|**missed**|");
    assert_eq!(row(&[("mfs", None)]), "failed|≤ 0.5 × best peer|**missed**|");
}

#[test]
fn a_report_replaces_only_its_own_part_and_names_stay_text() {
    let directory = tempfile::tempdir().unwrap();
    let document = directory.path().join("page.md");
    fs::write(&document, format!("Above\n{BEGIN}\nstale\n{END}\nBelow\n")).unwrap();
    let results = results(&[("mfs", Some(100.0)), (&format!("mfs,a=|\x1b<b>{END}"), Some(200.0))]);
    write_into(&document, &results).unwrap();
    let once = fs::read_to_string(&document).unwrap();
    write_into(&document, &results).unwrap();

    assert_eq!(fs::read_to_string(&document).unwrap(), once);
    assert!(once.starts_with("Above\n") && once.ends_with("\nBelow\n") && !once.contains("stale"));
    assert!(once.contains(r"mfs,a=\| \<b>"), "{once}");
    let plot = fs::read_to_string(directory.path().join("plots/busy-open.svg")).unwrap();
    assert!(plot.contains("&lt;b&gt;") && !plot.contains('\x1b'));
}

#[test]
fn a_report_keeps_what_was_not_measured_again() {
    let directory = tempfile::tempdir().unwrap();
    let document = directory.path().join("page.md");
    fs::write(&document, format!("{BEGIN}{END}")).unwrap();
    let publish = |results: &Results| {
        write_into(&document, results).unwrap();
        fs::read_to_string(&document).unwrap()
    };
    let mut first = results(&[("sshfs", Some(900.0)), ("mfs", Some(500.0)), ("mfs", Some(500.0))]);
    let seek = Outcome::default().with(Metric::Seconds, 1.23);
    first.insert(Record::sample(["seek", "cafe", "mfs"], 1, Ok(seek)));
    assert!(publish(&first).contains("| 500 ms | 900 ms |"));

    let page = publish(&results(&[("mfs", Some(100.0))]));
    assert!(page.contains("| 100 ms | 900 ms |") && page.contains("1.23 s"), "{page}");
}

#[test]
fn scenarios_are_compared_only_at_one_size() {
    let verdict = |per_file, shrink| {
        let mut results = Results::default();
        for (name, per_file, shrink) in [("tree-100k", 10.0, 1), ("tree-1m", per_file, shrink)] {
            let outcome = Outcome::default().with(Metric::PerFile, per_file);
            let mut record = Record::sample([name, "lan", "mfs"], 1, Ok(outcome));
            record.cell.shrink = shrink;
            results.insert(record);
        }
        figures::cases(&results)[1].is_met(Metric::PerFile)
    };
    assert_eq!(
        [verdict(15.0, 1), verdict(16.0, 1), verdict(15.0, 4)],
        [Some(true), Some(false), None]
    );
}

#[test]
fn a_target_that_holds_with_and_without_prefetch_is_missed_by_either() {
    let beside =
        |off| row(&[("mfs", Some(1.0)), ("sshfs", Some(900.0)), ("mfs,prefetch=off", off)]);
    assert!(beside(Some(100.0)).ends_with("|met|"));
    assert!(beside(Some(500.0)).ends_with("|**missed**|"));
}

#[test]
fn a_claim_needs_all_its_cells_and_goes_by_the_worst_rate() {
    let directory = tempfile::tempdir().unwrap();
    let document = directory.path().join("page.md");
    fs::write(&document, format!("{BEGIN_PAPER}{END}")).unwrap();
    let claim_after = |links: &[&str], own_rate: f64| {
        let mut results = Results::default();
        for (link, writer) in links.iter().flat_map(|link| WRITERS.map(|writer| (link, writer))) {
            let rate = if writer == "mfs" { own_rate } else { 2.0 };
            let outcome = Outcome::default().with(Metric::WritesPerSecond, rate);
            results.insert(Record::sample(["collaboration", link, writer], 1, Ok(outcome)));
        }
        write_into(&document, &results).unwrap();
        let page = fs::read_to_string(&document).unwrap();
        let row = page.lines().find(|line| line.contains("Writes a second over")).unwrap();
        row.split('|').map(str::trim).skip(4).collect::<Vec<_>>().join("|")
    };
    assert_eq!(claim_after(&RATES[1..], 3.0), "not measured|≥ 1.20×|not judged|");
    assert_eq!(claim_after(&RATES[..1], 4.0), "1.50×|≥ 1.20×|met|");
    assert_eq!(claim_after(&RATES[2..3], 2.2), "1.10×|≥ 1.20×|**missed**|");
    let plots = fs::read_dir(directory.path().join("plots")).unwrap();
    assert_eq!(Vec::from_iter(plots.map(|plot| plot.unwrap().file_name())), ["paper-8.svg"]);
}
