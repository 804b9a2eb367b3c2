//! Real recordings, which are not part of the project. Each is counted here a second time, from
//! its raw rows and with none of the importers' code.

use std::collections::{HashMap, HashSet};
use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use mfs_traces::Trace;

use crate::rig::{read, replay_cleanly};

const LOAD_FILE: &str = "/usr/share/dbench/client.txt";

/// The load file repeats itself, and this much has every operation.
const LOAD_FILE_LINES: usize = 12_000;

/// Past the test runner's capture of output.
fn say_skipped(why: String) {
    io::stderr().write_all(format!("SKIPPED: {why}\n").as_bytes()).unwrap();
}

fn check_capture(name: &str) {
    let Some(directory) = env::var_os("MFS_PROCMON_CAPTURES") else {
        return say_skipped(format!("no {name}: set MFS_PROCMON_CAPTURES (see docs/traces.md)"));
    };
    let path = Path::new(&directory).join(name);
    let file = File::open(&path).unwrap();
    let mut rows = csv::Reader::from_reader(flate2::read::GzDecoder::new(file));
    let titles = rows.headers().unwrap().clone();
    let [operation, file, result, detail] = ["Operation", "Path", "Result", "Detail"]
        .map(|title| titles.iter().position(|it| it == title).unwrap());

    let (mut bytes, mut sizes) = ([0, 0], HashMap::new());
    let (mut read_ends, mut written, mut mapped) = (HashMap::new(), HashSet::new(), HashSet::new());
    for row in rows.records().map(Result::unwrap) {
        let (writes, file) = (&row[operation] == "WriteFile", row[file].to_lowercase());
        let number = |key: &str| -> Option<u64> {
            row[detail].split(key).nth(1)?.split(' ').next()?.replace(',', "").parse().ok()
        };
        sizes.extend(number("EndOfFile: ").map(|size| (file.clone(), size)));
        mapped.extend((&row[operation] == "CreateFileMapping").then(|| file.clone()));
        let is_transfer = writes || &row[operation] == "ReadFile";
        let is_file = file != "c:" && !file.starts_with(r"c:\$");
        if !is_transfer || !is_file || &row[result] != "SUCCESS" {
            continue;
        }
        let (offset, mut length) = (number("Offset: ").unwrap_or(0), number("Length: ").unwrap());
        let is_read =
            read_ends.get(&file).is_some_and(|end| offset < *end || !mapped.contains(&file));
        if !row[detail].contains("Paging I/O") && writes {
            written.insert(file);
        } else if !row[detail].contains("Paging I/O") {
            let end = read_ends.entry(file).or_insert(0);
            *end = (offset + length).max(*end);
        } else if written.contains(&file) || (!writes && is_read) {
            length = 0;
        } else if let Some(size) = sizes.get(&file) {
            length = length.min(size - offset);
        }
        bytes[usize::from(writes)] += length;
    }

    let trace = Trace::open(&path).unwrap();
    let stats = trace.stats().unwrap();
    assert_eq!([stats.bytes_read, stats.bytes_written], bytes);
    replay_cleanly(&trace.without_files_over(4 << 20).unwrap());
}

#[test]
fn the_capture_from_windows_7() {
    check_capture("desktop-32bit.csv.gz");
}

#[test]
fn the_capture_from_windows_10() {
    check_capture("desktop-64bit.csv.gz");
}

#[test]
fn the_start_of_the_load_file_of_dbench() {
    let Ok(load) = fs::read_to_string(LOAD_FILE) else {
        return say_skipped(format!("no {LOAD_FILE}: install Debian's dbench package"));
    };
    let lines: Vec<_> = load.lines().take(LOAD_FILE_LINES).collect();
    let moved = |operation| -> u64 {
        let lines = lines.iter().filter(|line| line.starts_with(operation));
        lines.map(|line| line.split(' ').nth(4).unwrap().parse::<u64>().unwrap()).sum()
    };
    let report = replay_cleanly(&read(lines.join("\n")));
    assert_eq!((report.bytes_read, report.bytes_written), (moved("ReadX"), moved("WriteX")));
}
