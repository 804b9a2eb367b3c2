//! Pinning, for going offline.

use crate::rig::{Rig, assert_complains, eventually};

const FILES: &str = "mkdir -p trip/a/b other; truncate -s 1G sparse
    for f in trip/{1,a/2,a/b/3} other/{1..12}; do head -c 400K /dev/urandom > $f; done";

#[test]
fn a_pinned_tree_is_fetched_kept_current_and_never_evicted() {
    let rig = Rig::serving(FILES);
    let options = ["--cache-size=3MiB", "--prefetch=off"];
    let mut laptop = rig.mount_with("laptop", &options);
    assert!(laptop.sh("$MFS status trip").contains("not pinned, not ready for use offline"));
    assert!(laptop.sh("$MFS pin trip").contains("3 files, 1.2 MiB, ready"));
    laptop.unmount();
    rig.sh("echo while away >> trip/1");
    laptop.mount(&options);

    rig.sh("mkdir -p new/deep; echo new > new/deep/4; mv new trip; echo 5 > tmp; mv tmp trip/a/2");
    laptop.sh("echo own > trip/own; cat other/* > /dev/null");
    laptop.sync();
    eventually(|| laptop.count("/cache/bytes") <= 3 << 20, true);
    eventually(|| laptop.status_of("trip", "files"), 5);
    eventually(|| laptop.status_of("trip", "ready_offline"), true);
    laptop.link.cut();
    laptop.sh("diff -r trip ../served/trip");
    laptop.link.restore();

    assert!(laptop.sh("$MFS unpin trip/a 2>&1 || true").contains("held by the pin on trip"));
    // New files, since the kernel would answer for those that have been read.
    rig.sh("cp -r other ../more; mv ../more .");
    eventually(|| laptop.path("more").exists(), true);
    laptop.sh("$MFS unpin trip; cat more/* > /dev/null");
    eventually(|| laptop.status_of("trip/a/b/3", "ready_offline"), false);
}

#[test]
fn a_pinned_file_stays_pinned_through_saves_by_rename_and_refreshes_by_delta() {
    let rig = Rig::serving("head -c 3M /dev/urandom > doc");
    let laptop = rig.mount("laptop");
    laptop.sh("$MFS pin doc; cp doc tmp; mv tmp doc");
    laptop.sync();
    let traffic = laptop.traffic_of(|| {
        rig.sh("{ echo new; cat doc; } > ../tmp; mv ../tmp doc");
        eventually(|| laptop.status_of("doc", "bytes"), (3 << 20) + 4);
        eventually(|| laptop.status_of("doc", "ready_offline"), true);
    });
    assert!(laptop.status_of("doc", "pinned") == true && traffic < 100 << 10, "{traffic}");
}

#[test]
fn a_tree_that_does_not_fit_is_refused_beforehand_and_one_that_outgrows_the_cache_is_reported() {
    let rig = Rig::serving(FILES);
    let laptop = rig.mount_with("laptop", &["--cache-size=2MiB"]);
    assert_complains(laptop.mfs(&["pin"]), "will not fit");
    assert!(laptop.count("/cache/bytes") == 0 && laptop.status_of("trip", "pinned") == false);
    laptop.sh("$MFS pin trip other/1");
    assert!(laptop.sh("$MFS pin other/2 other/3 2>&1 || true").contains("will not fit"));

    rig.sh("head -c 60M /dev/urandom > ../big; mv ../big trip");
    eventually(|| laptop.status()["pin_failure"].is_string(), true);
    assert!(laptop.count("/cache/bytes") < 8 << 20);
    rig.sh("rm trip/big");
    eventually(|| laptop.status()["pin_failure"].is_string(), false);
}

#[test]
fn a_pinned_file_that_outgrows_the_cache_is_not_fetched_round_and_round() {
    let rig = Rig::serving("mkdir trip");
    let laptop = rig.mount_with("laptop", &["--cache-size=16MiB"]);
    laptop.sh("$MFS pin trip");
    rig.sh("head -c 20M /dev/urandom > ../big; mv ../big trip");
    eventually(|| laptop.status()["pin_failure"].is_string(), true);
    assert!(laptop.link.bytes_down() < 1 << 20);
}

#[test]
fn a_pinned_file_that_fills_most_of_the_cache_is_kept_current() {
    let rig = Rig::serving("head -c 7M /dev/urandom > doc");
    let laptop = rig.mount_with("laptop", &["--cache-size=8MiB"]);
    laptop.sh("$MFS pin doc");
    laptop.link.slow_to(4 << 20);
    rig.sh("head -c 6M /dev/urandom > ../tmp; mv ../tmp doc");
    eventually(|| laptop.status_of("doc", "bytes"), 6 << 20);
    eventually(|| laptop.status_of("doc", "ready_offline"), true);
}

#[test]
fn a_pin_holds_a_file_that_has_another_name_outside_it_or_is_removed_and_made_again() {
    let rig = Rig::serving("mkdir trip other; echo 1 | tee trip/a trip/b doc; ln trip/a other/a");
    let laptop = rig.mount_with("laptop", &["--prefetch=off"]);
    laptop.sh("ls trip other; $MFS pin trip doc; ln trip/b other/b; rm doc; echo 2 > doc");
    for name in ["trip/a", "trip/b", "doc"] {
        assert_eq!(laptop.status_of(name, "pinned"), true, "{name}");
    }
}
