//! File groups.

use crate::rig::{Rig, assert_complains, eventually};

const FILES: &str = "mkdir -p a/deep b; for f in a/{1,2,deep/3} b/{4,5} other; do
    head -c 300K /dev/urandom > $f; done; ln -s 1 a/link";

#[test]
fn groups_are_made_from_paths_directories_and_lists_and_every_client_sees_them() {
    let rig = Rig::serving(FILES);
    let (amber, blue) = (rig.mount("amber"), rig.mount("blue"));
    amber.sh("echo new > new; $MFS group create work b/5 a new; $MFS group create spare other");
    assert_eq!(blue.sh("$MFS group show work"), "b/5\na/1\na/2\na/deep/3\nnew\n");
    blue.sh(r"printf '\xef\xbb\xbfb/4\r\n\r\na/1\r\n' | $MFS group add work -");
    blue.sh("find a -type f -print0 | $MFS group remove work -");
    assert_eq!(amber.sh("$MFS group show work"), "b/5\nnew\nb/4\n");
    assert_eq!(amber.sh("$MFS group list"), "spare\t1 file\nwork\t3 files\n");

    rig.kill_server();
    rig.start_server("server-state");
    blue.sh("$MFS group delete spare");
    assert_eq!(amber.sh("$MFS group list"), "work\t3 files\n");
    assert_complains(amber.mfs(&["group", "show", "spare"]), "no group spare");
    assert_complains(amber.mfs(&["group", "create", "work"]), "already");

    let mut guest = rig.laptop("guest", &["--read-only"]);
    guest.mount(&[]);
    assert!(guest.sh("$MFS group delete work 2>&1 || true").contains("read-only"));
}

#[test]
fn a_group_survives_renames_and_every_way_of_saving() {
    let rig = Rig::serving(FILES);
    let amber = rig.mount("amber");
    amber.sh("$MFS group create work a/1 a/2 b/4 b/5 other");
    amber.sh(
        "echo > tmp; mv tmp a/1; mv a/2 a/2~; echo > a/2; rm a/2~; mv b c; mv c/4 four; rm other",
    );
    amber.sync();
    rig.sh("echo > tmp; mv tmp c/5");
    eventually(|| amber.sh("$MFS group show work"), "a/1\na/2\nfour\nc/5\n");
}

#[test]
fn one_file_brings_its_group_from_unlisted_directories_and_again_when_it_has_changed() {
    let rig = Rig::serving(FILES);
    rig.mount("amber").sh("$MFS group create work a/1 b/5 a/deep/3");
    let blue = rig.mount_with("blue", &["--prefetch=groups"]);
    let is_ready = |name| blue.status_of(name, "ready_offline") == true;
    blue.sh("cat a/1 > /dev/null");
    eventually(|| blue.count("/prefetch/fetched_bytes") >= 600 << 10, true);
    assert_eq!(["b/5", "a/deep/3", "a/2", "b/4"].map(is_ready), [true, true, false, false]);

    rig.sh("for f in a/1 b/5; do head -c 100K /dev/urandom > $f; done");
    eventually(|| [is_ready("a/1"), is_ready("b/5")], [false; 2]);
    blue.sh("cat a/1 > /dev/null");
    eventually(|| is_ready("b/5"), true);
    assert_eq!(blue.count("/prefetch/wasted_bytes"), 300 << 10);
    blue.link.cut();
    blue.sh("cmp b/5 ../served/b/5; cmp a/deep/3 ../served/a/deep/3");
    assert!(blue.count("/prefetch/used_bytes") >= 400 << 10);
}
