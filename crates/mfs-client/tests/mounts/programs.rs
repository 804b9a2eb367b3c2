//! Real programs doing real work.

use crate::rig::{Rig, assert_same_tree, sh};

#[test]
fn rsync_git_a_compiler_and_sqlite_work_and_all_of_it_reaches_a_colleague() {
    let rig = Rig::new();
    let (laptop, colleague) = (rig.mount("laptop"), rig.mount("colleague"));
    assert_eq!(colleague.sh("ls"), "");
    sh(
        rig.root.path(),
        r#"for i in $(seq 300); do
            mkdir -p source/part$((i % 12))/deep
            seq -f "int value_${i}_%g;" $((i * 3)) > source/part$((i % 12))/deep/file$i.h
        done
        cd source
        printf '#include <stdio.h>\n#include "part1/deep/file1.h"\nint main(void) { puts("built"); }' > main.c
        ln -s part1/deep/file1.h link.h
        chmod 640 main.c; chmod 750 part3; chmod 444 part2/deep/*
        touch -d '2001-02-03 04:05:06.789012345' main.c part4"#,
    );

    // Unless told otherwise, rsync leaves a time alone that is right to the second.
    laptop.sh("rsync -a --modify-window=-1 ../source/ project/");
    assert_eq!(laptop.sh("rsync -ai ../source/ project/"), "");
    assert_same_tree(&rig.path("source"), &laptop.path("project"));

    let git = "cd project; git init -q; git add .
        git -c user.name=test -c user.email=test@example.org commit -qm first
        git gc -q; git fsck --strict; git status --short; git ls-files | wc -l";
    assert_eq!(laptop.sh(git), "302\n");
    assert_eq!(laptop.sh("cd project; cc -o main main.c; ./main"), "built\n");

    let fill = r#"{ echo 'PRAGMA journal_mode=WAL; CREATE TABLE t (n, filler);'
        for i in $(seq 60); do echo "INSERT INTO t VALUES ($i, randomblob(5000));"; done
        } | sqlite3 data.db"#;
    assert_eq!(laptop.sh(fill), "wal\n");

    laptop.assert_delivered();
    colleague.assert_catches_up();
    assert_same_tree(&laptop.mount, &colleague.mount);
    assert_eq!(laptop.sh("rsync -ai ../source/main.c ../source/part* project/"), "");
    let check = "project/main; git -C project fsck --strict
        sqlite3 data.db 'PRAGMA integrity_check; SELECT sum(n) FROM t'";
    assert_eq!(colleague.sh(check), "built\nok\n1830\n");
    assert_eq!(laptop.status()["conflicts"], serde_json::json!([]));
}
