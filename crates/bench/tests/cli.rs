//! `mfs-bench` as its users run it. No test judges a figure, since a busy machine changes those.
#![cfg(test)]

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Runs in `home`, and keeps its scratch directories in `home/tmp`.
fn bench(home: &Path, arguments: &str) -> Command {
    fs::create_dir_all(home.join("tmp")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mfs-bench"));
    command.args(arguments.split(' ')).current_dir(home).env("TMPDIR", home.join("tmp"));
    command
}

fn succeeds(output: Output) -> (String, String) {
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success(), "{out}{err}");
    (out, err)
}

/// A directory to work in, if this machine can mount the peers in a lab.
fn home_with_peers() -> Option<TempDir> {
    let has = |program| Command::new(program).arg("--version").output().is_ok();
    if rustix::process::geteuid().is_root() && has("sshfs") && has("rclone") {
        return Some(TempDir::new().unwrap());
    }
    let need = "this test needs root, and scripts/install-peers";
    assert!(std::env::var_os("CI").is_none(), "{need}");
    // The test harness would swallow what `eprintln!` prints.
    writeln!(std::io::stderr(), "SKIPPED: {need}").unwrap();
    None
}

/// The command lines that mention `home`, as those of a cell's servers and mounts do.
fn processes_in(home: &Path) -> Vec<String> {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let commands = processes.flat_map(|entry| fs::read_to_string(entry.path().join("cmdline")));
    commands.filter(|command| command.contains(home.to_str().unwrap())).collect()
}

fn eventually(what: &str, is_so: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_so() {
        assert!(Instant::now() < deadline, "never saw that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn a_run_is_recorded_resumed_and_reported() {
    let Some(home) = home_with_peers() else { return };
    let run = |arguments: &str| succeeds(bench(home.path(), arguments).output().unwrap());
    let common = "run busy-open --link cafe --seconds 1 --unchecked --results r --system sshfs";
    run(common);
    let (table, progress) = run(&format!("{common} --system rclone"));

    assert!(progress.contains("rclone, run 1") && !progress.contains("sshfs, run 1"), "{progress}");
    let row = table.lines().find(|row| row.contains("p95")).unwrap();
    assert_eq!(row.matches(" ms").count(), 2, "{table}");
    assert_eq!(run("report r").0, table);
    assert_eq!(processes_in(home.path()), [""; 0]);
    assert_eq!(fs::read_dir(home.path().join("tmp")).unwrap().count(), 0);
}

#[test]
fn no_process_outlives_a_run_that_is_stopped() {
    for signal in [Signal::INT, Signal::KILL] {
        let Some(home) = home_with_peers() else { return };
        let mut run = bench(home.path(), "run bystander --system sshfs --seconds 300 --unchecked");
        let mut run = run.stderr(Stdio::null()).spawn().unwrap();
        let scratches = || fs::read_dir(home.path().join("tmp")).unwrap().flatten();
        eventually("the save began", || {
            scratches().any(|at| at.path().join("served/big").exists())
        });
        assert!(processes_in(home.path()).iter().any(|command| command.contains("max_conns")));

        kill_process(Pid::from_child(&run), signal).unwrap();
        assert!(!run.wait().unwrap().success());
        if signal == Signal::INT {
            assert_eq!((processes_in(home.path()).len(), scratches().count()), (0, 0));
        }
        eventually("all had ended", || processes_in(home.path()).is_empty());
    }
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("notes"), "not JSON\n").unwrap();
    for (arguments, cause) in [
        ("run busy-opn", "no scenario is called \"busy-opn\""),
        ("run bulk --link pub", "no link is called \"pub\""),
        ("run bulk --system nfs", "no system is called \"nfs\""),
        ("run busy-open --link lte", "--traces"),
        ("run busy-open --traces nowhere", "nowhere"),
        ("run revalidate --system sshfs", "only MFS"),
        ("run replay", "--replay FILE"),
        ("run --replay absent", "cannot replay \"absent\""),
        ("run --replay notes", "cannot replay \"notes\""),
        ("paper --quick", "--into"),
        ("paper --into notes", "needs the line"),
        ("run --jobs 0", "--jobs"),
        ("report absent", "does not exist"),
        ("report notes", "line 1"),
    ] {
        let output = bench(home.path(), arguments).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && complaint.contains(cause), "{arguments}: {complaint}");
    }
}
