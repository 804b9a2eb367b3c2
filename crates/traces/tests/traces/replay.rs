//! The format, the replayer and the synthetic traces.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::time::Duration;

use mfs_traces::{Collaboration, Pace, Synthetic};
use serde_json::{Value, json};

use crate::rig::{outline, prepared, read, refusal, replay_cleanly, saved, trace_file};

/// Written by the first release. It must stay as it is.
const VERSION_1: &str = include_str!("../fixtures/version-1.trace");

fn file(path: &str, size: u64) -> Value {
    json!({"file": {"path": path, "size": size}})
}

fn call(process: u32, op: Value) -> Value {
    json!({"call": {"process": process, "op": op}})
}

/// Opens a file, reads or writes a range, and closes it.
fn visit(process: u32, path: &str, mode: &str, offset: u64, length: u64) -> [Value; 3] {
    let transfer = if mode == "read" { "read" } else { "write" };
    let open = json!({"open": {"handle": 1, "path": path, "mode": mode}});
    let transfer = json!({transfer: {"handle": 1, "offset": offset, "length": length}});
    [open, transfer, json!({"close": {"handle": 1}})].map(|op| call(process, op))
}

#[test]
fn the_first_format_is_read_replayed_and_written_unchanged() {
    let trace = read(VERSION_1);
    let report = replay_cleanly(&trace);
    assert_eq!((report.operations.len(), report.bytes_read, report.writes), (18, 4600, 1));
    assert_eq!(saved(&trace), VERSION_1);
}

#[test]
fn an_unsound_trace_is_refused() {
    for (old, new, message) in [
        (r#""mfs_trace":1"#, r#""mfs_trace":2"#, "this trace has format version 2, newer"),
        (r#"{"end":{}}"#, "", "the trace is cut short"),
        ("work/plan", "../plan", r#"line 4: "../plan" is not a plain path"#),
        (r#""to":"done""#, r#""to":"/tmp/done""#, r#"line 15: "/tmp/done" is not a plain path"#),
        (r#""mode":"write""#, r#""mode":"read""#, "line 6: handle 1 is only for reading"),
        (r#""size":4000"#, r#""size":18446744073709551615"#, "line 7: 18446744073709551615 is too"),
        ("done/plan", "done/other", r#"line 16: "done/other" does not exist"#),
        ("statfs", "fork", "line 22: unknown variant `fork`"),
    ] {
        let found = refusal(VERSION_1.replace(old, new));
        assert!(found.starts_with(message), "{found}");
    }
}

#[test]
fn wrong_answers_are_errors() {
    let trace = read(trace_file([file("a", 100)].into_iter().chain(visit(1, "a", "read", 0, 200))));
    let directory = prepared(&trace);
    let path = directory.path().join("a");
    let right = fs::read(&path).unwrap();
    let flipped = [&right[..60], &[!right[60]], &right[61..]].concat();
    for (bytes, message) in [
        (flipped, "wrong bytes at 60"),
        (right[..99].to_vec(), "99 bytes at 0, not 100"),
        (right.repeat(2), "200 bytes at 0, not 100"),
    ] {
        fs::write(&path, bytes).unwrap();
        let report = trace.replay(directory.path(), Pace::FlatOut).unwrap();
        assert_eq!(report.first_errors, [format!("call 2, read \"a\": {message}")]);
        assert_eq!(report.reads, 0);
    }
}

#[test]
fn data_is_incompressible_and_the_same_in_every_run() {
    let appends = visit(1, "a", "write", 50_000, 50_000);
    let trace = read(trace_file([file("a", 50_000)].into_iter().chain(appends)));
    let [first, second] = [(); 2].map(|()| {
        let directory = prepared(&trace);
        trace.replay(directory.path(), Pace::FlatOut).unwrap();
        fs::read(directory.path().join("a")).unwrap()
    });
    assert_eq!(first, second);
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&first).unwrap();
    assert!(encoder.finish().unwrap().len() >= 100_000);
}

#[test]
fn no_symlink_leads_out_and_no_file_is_overwritten_in_preparing() {
    let [inside, outside] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    fs::write(outside.path().join("a"), "mine").unwrap();
    symlink(outside.path(), inside.path().join("dir")).unwrap();
    symlink(outside.path().join("a"), inside.path().join("a")).unwrap();

    let tree = [file("a", 9), json!({"directory": {"path": "dir"}}), file("dir/a", 9)];
    let visits = [("a", "replace"), ("dir/a", "write"), ("dir/new", "create")];
    let visits = visits.into_iter().flat_map(|(path, mode)| visit(1, path, mode, 0, 9));
    let remove = call(1, json!({"remove": {"path": "dir/a"}}));
    let trace = read(trace_file(tree.into_iter().chain(visits).chain([remove])));
    assert!(trace.prepare(inside.path()).is_err());
    assert!(trace.prepare(outside.path()).is_err());
    assert_eq!(trace.replay(inside.path(), Pace::FlatOut).unwrap().errors, trace.calls());
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(outside.path().join("a")).unwrap(), "mine");
}

#[test]
fn preparing_refuses_what_cannot_fit() {
    let directory = tempfile::tempdir().unwrap();
    let error = read(trace_file([file("a", 1 << 60)])).prepare(directory.path()).unwrap_err();
    assert!(error.to_string().contains("the trace's files take 1.0 EiB"), "{error}");
}

#[test]
fn a_reader_waits_for_the_writer_that_thinks_before_it() {
    let mut records = [visit(1, "a", "create", 0, 9), visit(2, "a", "read", 0, 9)].concat();
    records[1]["call"]["at_us"] = json!(200_000);
    let trace = read(trace_file(records));
    let report = trace.replay(prepared(&trace).path(), Pace::Recorded).unwrap();
    assert_eq!((report.errors, report.bytes_read), (0, 9));
    assert!(report.last_read_s >= 0.2);
}

#[test]
fn more_processes_than_threads_take_turns() {
    let turn = |process| visit(process, "a", ["read", "write"][process as usize % 2], 0, 9);
    let turns = (0..300).chain(0..300).flat_map(turn);
    replay_cleanly(&read(trace_file([file("a", 9)].into_iter().chain(turns))));
}

#[test]
fn the_size_limit_follows_a_file_through_renames() {
    let rename = call(1, json!({"rename": {"from": "grows", "to": "small"}}));
    let records = [file("large", 11), file("small", 10), file("grows", 1), rename];
    let visits = [visit(1, "small", "write", 10, 1), visit(1, "new", "create", 0, 10)].concat();
    let trace = read(trace_file(records.into_iter().chain(visits))).without_files_over(10).unwrap();
    assert_eq!(outline(&trace), "small=10; remove small; open new create; write 0 10; close");
}

#[test]
fn the_synthetic_traces_match_table_3() {
    let table = [
        "101 25 2952 46.61 10.82 3.44",
        "106 15 276 16.51 12.74 19.92",
        "34 41 3312 125.31 27.82 9.59",
    ];
    for (seed, (synthetic, column)) in (1..).zip(Synthetic::ALL.into_iter().zip(table)) {
        let trace = synthetic.trace(seed).unwrap().without_files_over(4 << 20).unwrap();
        let it = trace.stats().unwrap();
        let [total, read, written] = [it.total_file_bytes, it.bytes_read, it.bytes_written]
            .map(|it| it as f64 / 1_048_576.0);
        let counts = format!("{} {} {}", it.duration_s, it.applications, it.unique_files);
        assert_eq!(format!("{counts} {total:.2} {read:.2} {written:.2}"), column);
        assert!(trace.about().synthetic && trace.about().description.starts_with("synthetic"));
    }
}

#[test]
fn generated_traces_depend_only_on_their_seed_and_replay_cleanly() {
    let [first, again, other] = [1, 1, 2].map(|seed| Synthetic::MostlyWrites.trace(seed).unwrap());
    assert!(saved(&first) == saved(&again) && saved(&first) != saved(&other));
    replay_cleanly(&first);
    replay_cleanly(&Collaboration::new(1, Duration::from_secs(10)).trace().unwrap());
}
