//! Whatever happens to the server, a client deletes and overwrites nothing, and work can be got out.

use std::process::Command;

use crate::rig::{Laptop, MFS, Rig, assert_complains, eventually, run, server_program, stdout_of};

/// A laptop with `cached` in its cache and `dir/unsent` in its log, and its link cut.
fn with_unsent_work(rig: &Rig) -> Laptop<'_> {
    let laptop = rig.mount("laptop");
    laptop.sh("echo cached > cached");
    laptop.sync();
    laptop.link.cut();
    laptop.sh("mkdir dir; echo first > dir/unsent; echo last > dir/unsent");
    laptop
}

fn assert_refused_and_whole(rig: &Rig, laptop: &Laptop, cause: &str) {
    laptop.link.restore();
    eventually(|| laptop.status()["link"]["state"].clone(), "refused");
    assert_complains(laptop.mfs(&["sync"]), cause);
    assert_eq!(laptop.sh("cat cached dir/unsent"), "cached\nlast\n");
    assert_eq!(rig.sh("grep -r ."), "cached:cached\n");
}

#[test]
fn a_server_whose_state_was_wiped_changes_nothing_and_rescue_gets_the_work_out() {
    let rig = Rig::new();
    let mut laptop = with_unsent_work(&rig);
    rig.kill_server();
    rig.sh("rm -r ../server-state");
    rig.start_server("server-state");
    assert_refused_and_whole(&rig, &laptop, "key");

    laptop.sh("echo late > late; chmod 750 late; ln late gone; rm gone; truncate -s 10M late; touch -d 2001-01-01 late");
    let expected = laptop.sh("stat -c '%a %s %y' late; cksum late dir/unsent");
    let rescue = |to: &str| {
        run(Command::new(MFS).arg("rescue").arg(rig.path("laptop-state")).arg(rig.path(to)))
    };
    assert_complains(rescue("rescued"), "another mount is using it");
    laptop.kill();
    rig.kill_server();
    assert_complains(rescue("served"), "not empty");
    assert_eq!(stdout_of(rescue("rescued")).lines().count(), 2);
    assert_eq!(rig.sh("cd ../rescued; stat -c '%a %s %y' late; cksum late dir/unsent"), expected);
}

#[test]
fn a_server_restored_from_a_backup_changes_nothing() {
    let rig = Rig::new();
    let mut laptop = rig.mount("laptop");
    laptop.sh("ls");
    rig.kill_server();
    rig.sh("cp -a ../server-state ../backup");
    rig.start_server("server-state");
    laptop.sh("echo cached > cached");
    laptop.sync();
    laptop.link.cut();
    laptop.sh("mkdir dir; echo last > dir/unsent");

    rig.kill_server();
    rig.sh("rm -r ../server-state; mv ../backup ../server-state");
    rig.start_server("server-state");
    assert_refused_and_whole(&rig, &laptop, "restored from a backup");
    laptop.unmount();
    assert_complains(run(&mut laptop.mount_command()), "restored from a backup");
}

#[test]
fn a_restored_server_is_noticed_even_if_it_has_moved_on_and_the_client_only_read() {
    let rig = Rig::serving("mkdir dir; echo text > dir/doc");
    let (mut laptop, mut colleague) = (rig.mount("laptop"), rig.mount("colleague"));
    colleague.sh("ls dir");
    colleague.unmount();
    rig.sh("cd ..; cp -a server-state backup");
    laptop.sh("cat dir/doc");
    laptop.unmount();

    rig.kill_server();
    rig.sh("cd ..; rm -r server-state; mv backup server-state");
    rig.start_server("server-state");
    colleague.mount(&[]);
    colleague.sh("for i in $(seq 20); do echo $i > dir/$i; done");
    colleague.sync();
    assert_complains(run(&mut laptop.mount_command()), "restored from a backup");
}

#[test]
fn a_directory_that_is_suddenly_empty_is_not_served() {
    let rig = Rig::new();
    let laptop = with_unsent_work(&rig);
    rig.kill_server();
    rig.sh("cd ..; mv served disk; mkdir served");
    let mut serve = Command::new("timeout");
    serve.arg("20").arg(server_program()).arg("serve").arg(&rig.served);
    serve.args(["--listen", "127.0.0.1:0", "--state"]).arg(rig.path("server-state"));
    assert_complains(run(&mut serve), "empty");
    assert_eq!(laptop.sh("cat cached dir/unsent"), "cached\nlast\n");

    rig.sh("cd ..; rmdir served; mv disk served");
    rig.start_server("server-state");
    laptop.link.restore();
    laptop.assert_delivered();
    assert_eq!(rig.sh("cat cached dir/unsent"), "cached\nlast\n");
}

#[test]
fn wrong_clocks_change_no_outcome() {
    let rig = Rig::serving("echo base > doc; echo base > turns");
    let library = rig.sh("faketime -m -f +0 printenv LD_PRELOAD");
    let [past, future] = [("past", "-30y"), ("future", "+30y")].map(|(name, offset)| {
        let mut laptop = rig.laptop(name, &[]);
        let clock =
            [("LD_PRELOAD", library.trim()), ("FAKETIME", offset), ("DONT_FAKE_MONOTONIC", "1")];
        laptop.environment = clock.map(|(name, value)| (name, value.into())).into();
        laptop.mount(&[]);
        laptop
    });
    for laptop in [&future, &past, &future, &past] {
        laptop.assert_catches_up();
        laptop.sh("echo more >> turns");
        laptop.sync();
    }
    assert_eq!(rig.sh("wc -l < turns; test turns -ot doc"), "5\n");

    future.link.cut();
    future.sh("echo second > doc");
    past.sh("echo first > doc");
    past.sync();
    future.link.restore();
    future.sync();
    assert_eq!(rig.sh("cat doc doc.conflict-future-*"), "first\nsecond\n");
}
