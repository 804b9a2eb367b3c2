//! Traces replayed on a mount, beside the same replay on a local directory.

use mfs_traces::{Pace, Synthetic, Trace};

use crate::rig::{Rig, sh};

const SAVE_BY_RENAME: &[u8] = include_bytes!("../../../traces/tests/fixtures/save.csv");
const EVERY_OPERATION: &[u8] = include_bytes!("../../../traces/tests/fixtures/version-1.trace");

#[test]
fn a_replay_reads_the_right_bytes_and_leaves_the_server_with_the_local_result() {
    let rig = Rig::new();
    let traces = [
        ("save", Trace::read(SAVE_BY_RENAME).unwrap()),
        ("operations", Trace::read(EVERY_OPERATION).unwrap()),
        ("synthetic", Synthetic::MostlyWrites.trace(1).unwrap().first_calls(600)),
    ];
    for (name, trace) in &traces {
        trace.prepare(&rig.path("local").join(name)).unwrap();
        trace.prepare(&rig.served.join(name)).unwrap();
    }

    let laptop = rig.mount("laptop");
    for (name, trace) in &traces {
        for directory in [rig.path("local").join(name), laptop.path(name)] {
            let report = trace.replay(&directory, Pace::FlatOut).unwrap();
            assert_eq!(report.errors, 0, "in {directory:?}: {:#?}", report.first_errors);
            assert!(report.reads > 0 && report.writes > 0, "in {directory:?}");
        }
    }

    laptop.sync();
    // The times differ between the two replays, so only names and bytes are compared.
    assert_eq!(sh(rig.root.path(), "diff -rq local served 2>&1 || true"), "");
    assert_eq!(laptop.status()["conflicts"], serde_json::json!([]));
}
