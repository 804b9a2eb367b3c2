//! Figures as text for people.

use std::collections::BTreeMap;

use mfs_traces::{About, Latency, Report, Stats};

pub(crate) fn stats(about: &About, stats: &Stats) -> String {
    let mut lines = vec![
        printable(&about.description),
        figure("duration (s)", format!("{:.1}", stats.duration_s)),
        figure("applications", stats.applications),
        figure("unique files", stats.unique_files),
        figure("total file sizes (MB)", megabytes(stats.total_file_bytes)),
        figure("read traffic (MB)", megabytes(stats.bytes_read)),
        figure("write traffic (MB)", megabytes(stats.bytes_written)),
    ];
    lines.extend(counts("Calls", &stats.calls));
    lines.extend(counts("Left out", &about.left_out));
    lines.extend(counts("Assumed", &about.assumed));
    lines.join("\n") + "\n"
}

pub(crate) fn report(about: &About, report: &Report) -> String {
    let mut lines = vec![
        printable(&about.description),
        figure("total time (s)", format!("{:.3}", report.total_s)),
        figure("to the last read (s)", format!("{:.3}", report.last_read_s)),
        figure("in file calls (s)", format!("{:.3}", report.waiting_s)),
        figure("read (MB)", megabytes(report.bytes_read)),
        figure("written (MB)", megabytes(report.bytes_written)),
        figure("errors", report.errors),
        String::new(),
        row("", ["calls", "total s", "p50 ms", "p95 ms", "p99 ms", "max ms"].map(String::from)),
    ];
    for (name, latency) in &report.operations {
        let Latency { count, total_s, p50_ms, p95_ms, p99_ms, max_ms, .. } = *latency;
        let times = [total_s, p50_ms, p95_ms, p99_ms, max_ms].map(|time| format!("{time:.3}"));
        lines.push(row(name, [count.to_string()].into_iter().chain(times)));
    }
    if !report.first_errors.is_empty() {
        lines.push("\nThe first errors".to_owned());
        lines.extend(report.first_errors.iter().map(|error| format!("  {error}")));
    }
    lines.join("\n") + "\n"
}

fn figure(name: &str, value: impl ToString) -> String {
    format!("  {name:<22}{:>10}", value.to_string())
}

fn row(name: &str, cells: impl IntoIterator<Item = String>) -> String {
    cells.into_iter().fold(format!("  {name:<10}"), |row, cell| format!("{row}{cell:>11}"))
}

/// A titled list with the largest count first, or nothing.
fn counts(title: &str, counts: &BTreeMap<String, u64>) -> Vec<String> {
    let mut sorted: Vec<_> = counts.iter().collect();
    sorted.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let title = (!sorted.is_empty()).then(|| format!("\n{title}"));
    let lines = sorted.into_iter().map(|(name, count)| format!("{count:>10}  {}", printable(name)));
    title.into_iter().chain(lines).collect()
}

fn megabytes(bytes: u64) -> String {
    format!("{:.2}", bytes as f64 / f64::from(1 << 20))
}

/// A trace file's words must not drive the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
