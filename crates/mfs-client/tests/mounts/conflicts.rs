//! A conflict keeps both sides, and says so.

use std::process::Command;

use crate::rig::{Laptop, MFS, Rig, assert_complains, run, stdout_of};

const TREE: &str = "mkdir a b; echo base > doc.txt; echo base > a/file";

const SAVES: [&str; 3] = [
    "echo $who > doc.txt",
    "echo $who > tmp-$who; mv tmp-$who doc.txt",
    "mv doc.txt doc.txt~; echo $who > doc.txt; rm doc.txt~",
];

/// My script, theirs, the lines that the files end up with, and how many conflicts are listed.
type Case = (&'static str, &'static str, &'static str, usize);

/// Runs my script on a cut link while theirs runs on the server: once through a colleague's mount,
/// and once directly.
fn clash(cases: &[Case]) {
    let directories = || (0..2 * cases.len()).zip(cases.iter().cycle());
    let each = |script: &dyn Fn(usize, &Case) -> String| {
        directories()
            .map(|(at, case)| format!("(cd {at}; {})\n", script(at, case)))
            .collect::<String>()
    };
    let rig = Rig::serving(&format!(
        "mkdir $(seq 0 {}); {}",
        2 * cases.len() - 1,
        each(&|_, _| TREE.into())
    ));
    let (laptop, colleague) = (rig.mount("laptop"), rig.mount("colleague"));
    laptop.assert_catches_up();
    laptop.link.cut();
    laptop.sh(&each(&|_, case| format!("who=mine; {}; echo on > later", case.0)));
    let theirs = |is_direct: bool| {
        each(&|at, case| match (at >= cases.len()) == is_direct {
            true => format!("who=theirs; {}", case.1),
            false => ":".into(),
        })
    };
    colleague.sh(&theirs(false));
    colleague.sync();
    rig.sh(&theirs(true));
    laptop.link.restore();
    laptop.sync();
    laptop.assert_catches_up();
    colleague.assert_catches_up();

    let listed = stdout_of(laptop.mfs(&["conflicts"]));
    for (at, (mine, theirs, expected, conflicts)) in directories() {
        let found = rig.sh(&format!(
            "cd {at}; rm later; grep -r . | sed -E 's/-laptop-[-0-9]+//' | sort | paste -s -d ' '"
        ));
        let count = listed.lines().filter(|line| line.starts_with(&format!("{at}/"))).count();
        assert_eq!(
            (found.trim(), count),
            (*expected, *conflicts),
            "{at}: `{mine}` and `{theirs}`\n{listed}"
        );
    }
}

#[test]
fn two_edits_are_both_kept_however_each_was_saved() {
    let both = "a/file:base doc.conflict.txt:mine doc.txt:theirs";
    let cases = SAVES.iter().flat_map(|mine| SAVES.map(|theirs| (*mine, theirs, both, 1)));
    clash(&cases.collect::<Vec<_>>());
}

#[test]
fn work_that_meets_other_work_is_kept() {
    clash(&[
        (SAVES[0], "rm doc.txt", "a/file:base doc.txt:mine", 0),
        ("rm doc.txt", SAVES[0], "a/file:base doc.txt:theirs", 1),
        (
            "echo mine > b/n",
            "echo theirs > b/n",
            "a/file:base b/n.conflict:mine b/n:theirs doc.txt:base",
            1,
        ),
        ("echo same > doc.txt", "echo same > doc.txt", "a/file:base doc.txt:same", 0),
        (
            "mkdir n; echo 1 > n/1",
            "mkdir n; echo 2 > n/2",
            "a/file:base doc.txt:base n/1:1 n/2:2",
            0,
        ),
        ("mv doc.txt mine", "mv doc.txt theirs", "a/file:base theirs:base", 1),
        ("mv a b/", "mv b a/", "a/file:base doc.txt:base", 1),
        ("echo mine > a/new", "rm -r a", "a/new:mine doc.txt:base", 0),
        ("rm -r a", "echo theirs > a/new", "a/new:theirs doc.txt:base", 1),
        (
            "echo 1 > doc.txt; echo 2 >> doc.txt; mv doc.txt b/moved",
            SAVES[0],
            "a/file:base b/moved:1 b/moved:2 doc.txt:theirs",
            0,
        ),
    ]);
}

fn resolve(laptop: &Laptop, name: &str, choice: &str) -> std::process::Output {
    run(Command::new(MFS).args(["resolve", name, choice]).current_dir(&laptop.mount))
}

#[test]
fn resolve_keeps_one_side_or_merges_them() {
    let rig = Rig::serving(
        "for name in mine theirs in-place renamed aside overlap; do seq 9 > $name; done",
    );
    let mut laptop = rig.mount_with("laptop", &["--cache-size", "1MiB"]);
    laptop.sh("cat *");
    laptop.link.cut();
    laptop.sh(
        "edit() { sed s/2/two/ $1; }
        for name in mine theirs in-place overlap; do text=$(edit $name); echo \"$text\" > $name; done
        echo 10 >> in-place; sed -i s/2/two/ renamed; sed -i s/1/one/ renamed
        mv aside aside~; edit aside~ > aside; rm aside~",
    );
    rig.sh("sed -i s/6/six/ mine theirs renamed; sed -i s/2/deux/ overlap
        for name in in-place aside; do text=$(sed s/6/six/ $name); echo \"$text\" > $name; done");
    laptop.link.restore();
    let said = String::from_utf8(laptop.mfs(&["sync"]).stderr).unwrap();
    assert!(
        said.contains("mine was changed on both sides; yours is mine.conflict-laptop-"),
        "{said}"
    );

    // What a merge needs outlasts eviction and a restart.
    laptop.sh("head -c 2M /dev/zero > pressure; $MFS sync . 2> /dev/null; rm pressure");
    laptop.unmount();
    laptop.mount(&["--cache-size", "0"]);
    assert_eq!(stdout_of(laptop.mfs(&["conflicts"])).lines().count(), 6);
    stdout_of(resolve(&laptop, "mine", "--mine"));
    // As `mfs conflicts` prints it, wherever that was run.
    stdout_of(run(Command::new(MFS).args(["resolve", "theirs", "--theirs"]).current_dir("/")));
    for name in ["in-place", "renamed", "aside"] {
        stdout_of(resolve(&laptop, name, "--merge"));
    }
    assert_complains(resolve(&laptop, "overlap", "--merge"), "same lines");
    assert_eq!(laptop.sh("grep -c '^two\\|^deux\\|^<<<' overlap.conflict*"), "3\n");
    assert_complains(resolve(&laptop, "overlap", "--merge"), "earlier merge");
    stdout_of(resolve(&laptop, "overlap", "--theirs"));
    assert_complains(resolve(&laptop, "overlap", "--mine"), "no conflict");

    assert_eq!(stdout_of(laptop.mfs(&["conflicts"])), "");
    laptop.assert_delivered();
    assert_eq!(
        rig.sh("for name in *; do echo $name: $(cat $name); done"),
        "aside: 1 two 3 4 5 six 7 8 9\nin-place: 1 two 3 4 5 six 7 8 9 10\nmine: 1 two 3 4 5 6 7 8 9\n\
         overlap: 1 deux 3 4 5 6 7 8 9\nrenamed: one two 3 4 5 six 7 8 9\ntheirs: 1 2 3 4 5 six 7 8 9\n"
    );
}

#[test]
fn a_descriptor_that_stays_open_never_writes_into_someone_elses_version() {
    let rig = Rig::serving("echo base > log; echo base > doc");
    let laptop = rig.mount("laptop");
    laptop.sh("exec 3>> log; echo theirs, and longer >> ../served/log; echo 1 > ../served/told
        until test -e told; do sleep 0.02; done; echo mine >&3

        exec 4> doc; echo first >&4; echo theirs, and longer > ../served/doc; $MFS sync .
        echo second >&4; $MFS sync .; echo third >&4");
    laptop.sync();
    laptop.assert_catches_up();
    assert_eq!(rig.sh("cat log"), "base\ntheirs, and longer\nmine\n");
    assert_eq!(rig.sh("cat doc doc.conflict*"), "theirs, and longer\nfirst\nsecond\nthird\n");
}
