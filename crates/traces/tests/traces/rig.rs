//! Short ways to write a trace, to look into one, and to replay it.

use mfs_traces::{Pace, Report, Trace};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const SAVE: &str = include_str!("../fixtures/save.csv");

pub(crate) fn read(input: impl AsRef<[u8]>) -> Trace {
    Trace::read(input.as_ref()).unwrap()
}

pub(crate) fn refusal(input: impl AsRef<[u8]>) -> String {
    Trace::read(input.as_ref()).unwrap_err().to_string()
}

/// A trace file with these records.
pub(crate) fn trace_file(records: impl IntoIterator<Item = Value>) -> String {
    let records: String = records.into_iter().map(|record| format!("{record}\n")).collect();
    format!("{{\"mfs_trace\":1}}\n{records}{{\"end\":{{}}}}\n")
}

pub(crate) fn saved(trace: &Trace) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    trace.save(file.path()).unwrap();
    std::fs::read_to_string(file.path()).unwrap()
}

/// The initial files as `C/a=10`, then the calls as `open C/a read` or `read 0 10`.
pub(crate) fn outline(trace: &Trace) -> String {
    let outline = |line: &str| {
        let record: Value = serde_json::from_str(line).unwrap();
        if let Some(file) = record.get("file") {
            return Some(format!("{}={}", file["path"].as_str()?, file["size"]));
        }
        let (name, fields) = record["call"]["op"].as_object()?.iter().next()?;
        let shown = ["path", "from", "to", "mode", "offset", "length", "size", "exclusive"];
        let values = shown.iter().filter_map(|key| fields.get(key));
        Some(values.fold(name.clone(), |text, value| format!("{text} {value}")).replace('"', ""))
    };
    saved(trace).lines().filter_map(outline).collect::<Vec<_>>().join("; ")
}

pub(crate) fn prepared(trace: &Trace) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    trace.prepare(directory.path()).unwrap();
    directory
}

/// Replays flat out, and checks that all went as the trace says.
pub(crate) fn replay_cleanly(trace: &Trace) -> Report {
    let report = trace.replay(prepared(trace).path(), Pace::FlatOut).unwrap();
    assert_eq!(report.first_errors, [""; 0]);
    let stats = trace.stats().unwrap();
    assert_eq!((report.bytes_read, report.bytes_written), (stats.bytes_read, stats.bytes_written));
    assert_eq!(report.operations.values().map(|it| it.count).sum::<u64>(), trace.calls());
    report
}
