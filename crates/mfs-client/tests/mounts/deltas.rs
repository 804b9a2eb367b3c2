//! Only what the other side lacks crosses the link.

use std::fs;

use crate::rig::{Rig, eventually, noise};

const SIZE: usize = 3 << 20;
const LITTLE: u64 = 64 << 10;

#[test]
fn every_way_of_making_a_small_change_sends_and_fetches_little() {
    let rig = Rig::new();
    fs::write(rig.served.join("doc"), noise(1, SIZE)).unwrap();
    let (writer, reader) = (rig.mount("writer"), rig.mount("reader"));
    writer.sh("cat doc > /dev/null");
    reader.sh("cat doc > /dev/null");
    let insert = "{ head -c 1000000 ../old; echo inserted; tail -c +1000001 ../old; }";
    for save in [
        "echo changed | dd of=doc bs=1 seek=2000000 conv=notrunc status=none".into(),
        "echo appended >> doc".into(),
        "truncate -s -5000 doc".into(),
        format!("{insert} > doc"),
        format!("{insert} > tmp; sync tmp; mv tmp doc"),
        format!("{{ echo first; {insert}; echo last; }} > tmp; mv tmp doc"),
        format!("mv doc doc~; {insert} > doc; rm doc~"),
    ] {
        let old = rig.sh("cp doc ../old; cksum doc");
        let sent = writer.traffic_of(|| _ = writer.sh(&save));
        let new = writer.sh("cksum doc");
        assert!(new != old && rig.sh("cksum doc") == new, "{save}");
        let fetched = reader.traffic_of(|| eventually(|| reader.sh("cksum doc"), new));
        assert!(sent < LITTLE && fetched < LITTLE, "{save}: {sent} up, {fetched} down");
    }
}

#[test]
fn a_copy_or_a_new_edition_of_a_file_that_only_the_server_has_sends_and_fetches_little() {
    let rig = Rig::new();
    fs::write(rig.served.join("doc"), noise(1, SIZE)).unwrap();
    let laptop = rig.mount("laptop");
    for save in ["cp ../served/doc copy", "{ echo new; cat ../served/copy; } > doc"] {
        assert!(laptop.traffic_of(|| _ = laptop.sh(save)) < LITTLE, "{save}");
    }
    laptop.assert_delivered();
}

#[test]
fn a_copy_of_one_of_many_files_of_one_size_sends_little() {
    let rig = Rig::serving("for i in {1..40}; do head -c 512K /dev/urandom > $i; done");
    let laptop = rig.mount_with("laptop", &["--prefetch=off"]);
    laptop.sh("cat 3 20 37 > /dev/null");
    for save in ["cp 3 a", "cp 20 b", "cat 37 > c"] {
        assert!(laptop.traffic_of(|| _ = laptop.sh(save)) < LITTLE, "{save}");
    }
}

#[test]
fn a_change_whose_base_the_server_has_lost_is_sent_whole() {
    let rig = Rig::new();
    fs::write(rig.served.join("doc"), noise(1, SIZE)).unwrap();
    let laptop = rig.mount("laptop");
    laptop.sh("cat doc > /dev/null");
    laptop.link.cut();
    laptop.sh("echo appended >> doc");
    rig.sh("rm doc");
    laptop.link.restore();
    laptop.sync();
    let expected = [noise(1, SIZE), b"appended\n".into()].concat();
    assert!(fs::read(rig.served.join("doc")).unwrap() == expected);
}

#[test]
fn text_is_compressed_both_ways_and_small_files_together() {
    let rig = Rig::serving("seq 300000 > numbers");
    let laptop = rig.mount("laptop");
    laptop.link.slow_to(1 << 20);
    let size = fs::metadata(rig.served.join("numbers")).unwrap().len();
    assert!(laptop.traffic_of(|| _ = laptop.sh("cmp numbers ../served/numbers")) < size / 2);

    // Each is incompressible alone.
    laptop.link.cut();
    (0..200).for_each(|n| fs::write(laptop.path(format!("twin{n}")), noise(1, 2000)).unwrap());
    assert!(laptop.traffic_of(|| laptop.link.restore()) < 200 * 2000 / 2);
    laptop.assert_delivered();
}
