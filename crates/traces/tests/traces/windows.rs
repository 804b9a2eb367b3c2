//! Windows's rules, and what is inferred from the rows.

use mfs_traces::Trace;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::rig::{outline, read, refusal, replay_cleanly, saved};

const READ: &str = "Desired Access: Generic Read, Disposition: Open";
const WRITE: &str = "Desired Access: Generic Write, Disposition: Open";
const LOOK: &str = "Desired Access: Read Attributes, Disposition: Open";
const CREATE: &str = "Desired Access: Generic Write, Disposition: Create";
const REPLACE: &str = "Disposition: OverwriteIf, OpenResult: Overwritten";
const MKDIR: &str = "Disposition: Create, Options: Directory";
const TEMPORARY: &str = "Disposition: Create, Options: Non-Directory File, Delete On Close";
const PAGE: &str = "Offset: 0, Length: 4,096, I/O Flags: Non-cached, Paging I/O";

/// Each row is `PID|Operation|path under C:|Result|Detail`, and no result means success.
fn capture(rows: &str) -> String {
    let row = |(second, row): (usize, &str)| {
        let [pid, operation, path, result, detail] = row.trim().split('|').collect::<Vec<_>>()[..]
        else {
            unreachable!("{row}")
        };
        let result = if result.is_empty() { "SUCCESS" } else { result };
        format!(
            "0:00:{:02}.{}|{pid}|{operation}|C:\\{path}|{result}|{detail}\n",
            second / 5,
            second % 5
        )
    };
    let rows: String = rows.lines().enumerate().map(row).collect();
    format!("Relative Time|PID|Operation|Path|Result|Detail\n{rows}")
}

#[track_caller]
fn check(rows: &str, expected: &str) -> Trace {
    let trace = read(capture(rows));
    assert_eq!(outline(&trace).replace("C/", ""), expected);
    replay_cleanly(&trace);
    trace
}

#[test]
fn names_that_differ_in_case_are_one_until_renamed() {
    check(
        r"1|QueryOpen|Dir\Été||
          1|QueryOpen|DIR\éTÉ||
          1|SetRenameInformationFile|dir\été||FileName: C:\dir\ÉTÉ
          1|QueryOpen|dir\été||",
        "Dir/Été=0; stat Dir/Été; stat Dir/Été; rename Dir/Été Dir/ÉTÉ; stat Dir/ÉTÉ",
    );
}

#[test]
fn a_rename_replaces_a_name_in_another_case() {
    check(
        r"1|QueryOpen|plan||
          1|SetRenameInformationFile|new||ReplaceIfExists: True, FileName: C:\PLAN",
        "plan=0; new=0; stat plan; rename new plan",
    );
}

#[test]
fn the_result_of_an_open_says_what_existed() {
    check(
        &format!(
            "1|CreateFile|old||{REPLACE}
             1|CreateFile|new||Disposition: OpenIf, OpenResult: Created
             1|CreateFile|dir||{MKDIR}
             1|CreateFile|taken|NAME COLLISION|{CREATE}
             1|CreateFile|secret|ACCESS DENIED|{READ}
             1|CreateFile|no\\way|PATH NOT FOUND|{READ}"
        ),
        "old=0; taken=0; open old replace; open new create; mkdir dir; stat taken; missing no/way; \
         close; close",
    );
}

#[test]
fn a_delete_waits_for_the_last_close_and_can_be_taken_back() {
    check(
        &format!(
            "1|CreateFile|a||{READ}
             2|CreateFile|a||{LOOK}
             2|SetDispositionInformationEx|a||Flags: FILE_DISPOSITION_DELETE
             2|CloseFile|a||
             1|ReadFile|a||Offset: 0, Length: 9
             1|CloseFile|a||
             1|CreateFile|b||{LOOK}
             1|SetDispositionInformationFile|b||Delete: True
             1|SetDispositionInformationFile|b||Delete: False
             1|CloseFile|b||
             1|CreateFile|c||{TEMPORARY}
             1|Process Exit|||
             2|QueryOpen|c|NAME NOT FOUND|"
        ),
        "a=9; b=0; open a read; stat a; read 0 9; close; remove a; stat b; \
         open c create; close; remove c; missing c",
    );
}

#[test]
fn what_turns_up_in_a_moved_directory_began_at_its_old_place() {
    check(
        r"1|SetRenameInformationFile|old||ReplaceIfExists: False, FileName: \??\C:\new
          1|ReadFile|new\a||Offset: 5, Length: 5",
        "old/a=10; rename old new; open new/a read; read 5 5; close",
    );
}

#[test]
fn paging_counts_only_for_mapped_files() {
    check(
        &format!(
            "1|ReadFile|lib||{PAGE}
             1|QueryStandardInformationFile|lib||EndOfFile: 3,000, Directory: False
             1|WriteFile|lib||{PAGE}
             1|WriteFile|log||Offset: 100, Length: 1
             1|WriteFile|log||Offset: -1, Length: 2
             4|WriteFile|log||{PAGE}
             4|ReadFile|dir||{PAGE}
             1|QueryOpen|dir\\a||"
        ),
        "lib=3000; log=100; dir/a=0; open lib read; read 0 4096; fstat; open lib write; write 0 3000; \
         open log write; write 100 1; write 101 2; close; open dir read; stat dir/a; close; close; close",
    );
}

#[test]
fn a_mapped_file_is_paged_in_although_a_program_has_read_its_start() {
    check(
        &format!(
            "1|QueryStandardInformationFile|lib||EndOfFile: 9,000, Directory: False
             1|ReadFile|lib||Offset: 0, Length: 64
             1|CreateFileMapping|lib|FILE LOCKED WITH ONLY READERS|
             1|ReadFile|lib||{PAGE}
             1|ReadFile|lib||{}",
            PAGE.replace("Offset: 0", "Offset: 4,096")
        ),
        "lib=9000; stat lib; open lib read; read 0 64; read 4096 4096; close",
    );
}

#[test]
fn what_is_opened_for_writing_may_turn_out_to_be_a_directory() {
    check(
        &format!(
            "1|CreateFile|dir||{WRITE}
             1|CloseFile|dir||
             1|QueryOpen|dir\\a||"
        ),
        "dir/a=0; open dir read; close; stat dir/a",
    );
}

#[test]
fn a_name_that_has_gone_is_not_made_again_by_the_calls_that_still_give_it() {
    check(
        &format!(
            r"1|CreateFile|new||{CREATE}
              1|SetRenameInformationFile|new||FileName: C:\doc
              1|WriteFile|new||Offset: 0, Length: 7
              1|FlushBuffersFile|new||
              1|CloseFile|new||
              4|WriteFile|new||{PAGE}"
        ),
        "open new create; rename new doc; write 0 7; sync; close",
    );
}

#[test]
fn a_read_past_the_end_does_not_show_a_file_to_be_empty() {
    check(
        "1|ReadFile|a|END OF FILE|Offset: 900, Length: 9
         1|ReadFile|a||Offset: 0, Length: 7",
        "a=7; open a read; read 900 9; read 0 7; close",
    );
}

#[test]
fn unrecorded_changes_are_made_up_and_reported() {
    let trace = check(
        "1|QueryOpen|a|NAME NOT FOUND|
         1|ReadFile|a||Offset: 0, Length: 7
         1|QueryOpen|a|NAME NOT FOUND|",
        "missing a; open a create; close; open a write; truncate 7; read 0 7; close; remove a; missing a",
    );
    assert_eq!(trace.about().assumed.values().collect::<Vec<_>>(), [&1; 4]);
}

#[test]
fn advanced_output_means_the_same() {
    check(
        &format!(
            "1|IRP_MJ_CREATE|a||{WRITE}
             1|FASTIO_WRITE|a||Offset: 0, Length: 7
             1|IRP_MJ_SET_INFORMATION|a||Type: SetEndOfFileInformationFile, EndOfFile: 3
             1|IRP_MJ_CLEANUP|a||
             4|IRP_MJ_CLOSE|a||"
        ),
        "a=0; open a write; write 0 7; truncate 3; close",
    );
}

#[test]
fn a_capture_without_closes_keeps_few_files_open() {
    let rows = (0..1500).map(|number| format!("CreateFile|C:\\{number}|SUCCESS|{READ}\n"));
    let trace = read(format!("Operation|Path|Result|Detail\n{}", rows.collect::<String>()));
    let open_files = outline(&trace).split("; ").fold((0, 0), |(now, most), call| match call {
        "close" => (now - 1, most),
        _ if call.starts_with("open") => (now + 1, most.max(now + 1)),
        _ => (now, most),
    });
    assert_eq!(open_files, (0, 513));
}

#[test]
fn a_load_file_of_dbench_is_mapped_too() {
    let load = r#"Deltree "\w" NT_STATUS_OK
        Mkdir "\w" NT_STATUS_OK
        NTCreateX "\w\my plan" 0x40 0x2 7 NT_STATUS_OK
        WriteX 7 0 10 10 NT_STATUS_OK
        LockX 7 0 1 NT_STATUS_OK
        ReadX 7 4 99 6 NT_STATUS_OK
        Close 7 NT_STATUS_OK
        Rename "\w\MY PLAN" "\w\b" NT_STATUS_OK
        FIND_FIRST "\w\<.JNK" 260 1366 0 NT_STATUS_NO_SUCH_FILE
        QUERY_PATH_INFORMATION "\w\a" 1004 NT_STATUS_OBJECT_NAME_NOT_FOUND
        Deltree "\w" NT_STATUS_OK"#;
    let trace = read(load);
    assert_eq!(
        outline(&trace).replace("C/", ""),
        "missing w; mkdir w; open w/my plan create; write 0 10; lock 0 1 true; read 4 6; close; \
         rename w/my plan w/b; list w; missing w/a; remove w/b; rmdir w"
    );
    replay_cleanly(&trace);
    assert_eq!(refusal(load.replace("ReadX 7", "ReadX 8")), "line 6: handle 8 is not open");
    assert!(refusal(load.replace("LockX", "Lick")).starts_with("line 5: \"Lick\""));
}

fn any_row() -> impl Strategy<Value = String> {
    let path = || select(&["", "a", "A", "b", r"a\b", r"A\B", r"b\a", r"a\b\c", r"..\b"][..]);
    let what = (0..9000u64, 0..9000u64, path()).prop_flat_map(|(offset, length, target)| {
        let opens = [READ, WRITE, LOOK, CREATE, REPLACE, MKDIR, TEMPORARY];
        let range = format!("Offset: {offset}, Length: {length}");
        let others = [
            ("CloseFile", "", ""),
            ("CloseFile", "", ""),
            ("Process Exit", "", ""),
            ("CreateFile", "NAME NOT FOUND", ""),
            ("CreateFile", "PATH NOT FOUND", ""),
            ("CreateFile", "IS DIRECTORY", ""),
            ("ReadFile", "", &range),
            ("ReadFile", "END OF FILE", &range),
            ("ReadFile", "", PAGE),
            ("WriteFile", "", &range),
            ("WriteFile", "", PAGE),
            ("LockFile", "", &format!("Exclusive: True, {range}")),
            ("QueryDirectory", "", "0: a, 1: B"),
            ("QueryStandardInformationFile", "", &format!("EndOfFile: {offset}, Directory: False")),
            ("SetBasicInformationFile", "", "LastWriteTime: 1/2/2020"),
            ("SetEndOfFileInformationFile", "", &format!("EndOfFile: {offset}")),
            ("SetDispositionInformationFile", "", "Delete: True"),
            ("SetRenameInformationFile", "", &format!(r"FileName: C:\{target}")),
        ];
        let rows = opens.map(|detail| ("CreateFile", "", detail)).into_iter().chain(others);
        select(
            rows.map(|(name, result, detail)| (name, format!("{result}|{detail}")))
                .collect::<Vec<_>>(),
        )
    });
    (1..4, path(), what).prop_map(|(pid, path, (name, rest))| format!("{pid}|{name}|{path}|{rest}"))
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Filters can make a capture say anything. Whatever it says must replay, with a size limit too.
    #[test]
    fn any_capture_replays_cleanly(rows in prop::collection::vec(any_row(), 1..60)) {
        let trace = read(capture(&format!("1|QueryOpen|z||\n{}", rows.join("\n"))));
        replay_cleanly(&trace);
        replay_cleanly(&read(saved(&trace.without_files_over(6000).unwrap())));
    }
}
