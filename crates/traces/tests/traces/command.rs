//! `mfs-trace`, as someone with a capture would use it.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::rig::SAVE;

/// What it prints, on standard error if it fails.
fn run(directory: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mfs-trace"));
    let output = command.current_dir(directory).args(arguments.split(' ')).output().unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

#[test]
fn a_capture_is_described_imported_prepared_and_replayed() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("save.csv"), SAVE).unwrap();
    let run = |arguments| run(directory.path(), arguments);
    let json = |arguments| serde_json::from_str::<Value>(&run(arguments).unwrap()).unwrap();

    assert!(run("import save.csv save.trace.gz").unwrap().contains("1  named streams"));
    assert!(run("import save.csv ./save.csv").unwrap_err().contains("is the input"));
    assert_eq!(json("stats --json save.csv"), json("stats --json save.trace.gz"));
    assert_eq!(json("stats --json save.csv")["total_file_bytes"], 1_234_567);
    assert_eq!(json("stats --json save.csv --max-file-size 1MiB")["bytes_read"], 1000);
    assert_eq!(json("stats --json save.csv --max-calls 3")["bytes_read"], 4096);

    run("prepare save.csv work").unwrap();
    let report = json("replay save.trace.gz work --json");
    assert_eq!(
        (&report["errors"], &report["operations"]["write"]["count"]),
        (&0.into(), &2.into())
    );
    assert!(run("replay save.csv work --flat-out").unwrap_err().contains("fresh from"));
    assert!(run("prepare save.csv work").unwrap_err().contains("new or empty directory"));

    assert!(run("generate mostly-writes w.trace").unwrap().starts_with("synthetic mostly writes"));
    assert_eq!(json("stats --json w.trace")["synthetic"], true);
}
