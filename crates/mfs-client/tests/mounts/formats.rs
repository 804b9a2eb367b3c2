//! What users have stored must open in every later release, and is never touched by an earlier one.

use std::process::Command;

use crate::rig::{Rig, assert_complains, run, server_program};

/// `scripts/make-fixture` made it. Once its format is released, it never changes.
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.tar.gz");

#[test]
fn stored_state_with_unsent_work_opens_and_is_delivered() {
    let rig = Rig::new();
    rig.kill_server();
    // A server's state remembers its directory, as the path's length and then its bytes.
    rig.sh(&format!(
        "served=$(pwd -P); cd ..; rm -r server-state; tar xzf {FIXTURE:?} --no-same-owner
        sqlite3 server-state/*.db \"REPLACE INTO settings
            VALUES ('directory', CAST(char(${{#served}}) || '$served' AS BLOB))\""
    ));
    rig.start_server("server-state");
    // The ticket only tells the stored client where the server is now.
    let mut laptop = rig.laptop("mount", &[]);
    laptop.state = rig.path("laptop-state");
    laptop.mount(&[]);
    laptop.assert_delivered();
    assert_eq!(
        rig.sh("cat notes/link; stat -c '%n %a %h %s %Y' notes/todo notes/twin sparse; cat last"),
        "one\ntwo\nnotes/todo 600 2 8 1000000000\nnotes/twin 600 2 8 1000000000\n\
         sparse 644 1 1048576 1000000000\nsaved last\n"
    );
}

#[test]
fn state_of_a_newer_format_is_refused_untouched() {
    let rig = Rig::new();
    let mut laptop = rig.mount("laptop");
    laptop.unmount();
    rig.kill_server();
    rig.sh("for database in ../*-state/*.db; do
        sqlite3 $database \"INSERT INTO _sqlx_migrations
            (version, description, success, checksum, execution_time) VALUES (999, 'new', 1, x'00', 0)\"
        done");
    let fingerprint =
        "find ../*-state -type f -size +0 ! -name '*-shm' ! -name '*.log' | sort | xargs cksum";
    let before = rig.sh(fingerprint);

    assert_complains(run(&mut laptop.mount_command()), "newer version");
    let mut serve = Command::new("timeout");
    serve.arg("20").arg(server_program()).arg("serve").arg(&rig.served);
    serve.args(["--listen", "127.0.0.1:0", "--state"]).arg(rig.path("server-state"));
    assert_complains(run(&mut serve), "newer");
    assert_eq!(rig.sh(fingerprint), before);
}
