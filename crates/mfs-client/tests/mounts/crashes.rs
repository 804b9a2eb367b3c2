//! A save survives `kill -9`.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use crate::rig::{Rig, is_mounted, noise};

#[test]
fn saves_right_before_a_kill_are_all_delivered_by_the_next_mount() {
    let rig = Rig::new();
    let mut laptop = rig.mount("laptop");
    let content = |round: u64, index: u64| noise(round * 100 + index, index as usize * 700);
    for round in 0..4 {
        if round == 3 {
            laptop.link.cut();
        }
        fs::create_dir(laptop.path(format!("{round}"))).unwrap();
        for index in 0..40 {
            fs::write(laptop.path(format!("{round}/{index}")), content(round, index)).unwrap();
            fs::write(laptop.path("doc.tmp"), format!("{round} {index}")).unwrap();
            fs::rename(laptop.path("doc.tmp"), laptop.path("doc")).unwrap();
        }
        fs::write(laptop.path("last"), format!("{round}")).unwrap();
        laptop.signal(Signal::KILL);

        assert!(is_mounted(&laptop.mount));
        laptop.link.restore();
        laptop.mount(&[]);
        laptop.assert_delivered();
        assert_eq!(rig.sh("cat doc last"), format!("{round} 39{round}"));
        for index in 0..40 {
            let path = rig.served.join(format!("{round}/{index}"));
            assert!(fs::read(path).unwrap() == content(round, index));
        }
    }
    assert_eq!(rig.sh("ls -A"), "0\n1\n2\n3\ndoc\nlast\n");
}

#[test]
fn a_kill_keeps_what_was_closed_and_undoes_what_was_half_written() {
    let rig = Rig::serving("echo whole > doc; echo whole > redirected");
    let mut laptop = rig.mount("laptop");
    // No process may start while these are open: its exec would close them.
    let files =
        ["doc", "new", "closed", "redirected"].map(|name| File::create(laptop.path(name)).unwrap());
    // As a shell does with `> redirected`.
    drop(files[3].try_clone().unwrap());
    files.iter().for_each(|mut file| file.write_all(b"half").unwrap());
    drop(files[2].try_clone().unwrap());
    laptop.signal(Signal::KILL);
    drop(files);

    laptop.mount(&[]);
    laptop.assert_delivered();
    assert_eq!(
        rig.sh("grep -r . | sort; ls | wc -l"),
        "closed:half\ndoc:whole\nredirected:whole\n3\n"
    );
}

#[test]
fn killing_the_server_in_the_middle_of_a_batch_loses_and_repeats_nothing() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    for round in 0..3 {
        laptop.sh(&format!(
            "mkdir d{round}; for i in $(seq 40); do
                echo $i > d{round}/tmp; mv d{round}/tmp d{round}/$i; echo $i >> log
            done; mv d{round} done{round}"
        ));
        rig.kill_server();
        rig.start_server("server-state");
    }
    laptop.assert_delivered();
    assert_eq!(rig.sh("find . -type f | wc -l; wc -l < log"), "121\n120\n");
}
