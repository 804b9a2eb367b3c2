//! One capture, saved in all the ways that people do.

use std::io::{Read, Write};

use flate2::write::GzEncoder;
use mfs_traces::Trace;

use crate::rig::{SAVE, outline, read, refusal, replay_cleanly, saved};

/// The fixture's cells, changed row by row and written again as a spreadsheet would.
fn resaved(delimiter: u8, change: impl Fn(&mut Vec<String>)) -> String {
    let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
    for record in
        csv::ReaderBuilder::new().has_headers(false).from_reader(SAVE.as_bytes()).records()
    {
        let mut cells = record.unwrap().iter().map(str::to_owned).collect();
        change(&mut cells);
        writer.write_record(cells).unwrap();
    }
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

fn with_thousands(separator: &str) -> String {
    resaved(b',', |cells| {
        cells[6] = cells[6].replace(", ", "\0").replace(',', separator).replace('\0', ", ");
    })
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_clean_file_is_a_save_by_rename() {
    let trace = read(SAVE);
    assert_eq!(
        outline(&trace).replace("C/Work/", "").replace("Café ", ""),
        "plan.txt=1234567; notes, old.txt=0; missing editor.ini; \
         open plan.txt read; read 0 4096; fstat; close; \
         open ~plan.tmp create; write 0 65536; write 65536 1000; sync; \
         rename ~plan.tmp plan.txt; close; \
         stat C/Work; list C/Work; open plan.txt read; read 65536 1000; close"
    );
    let stats = trace.stats().unwrap();
    assert_eq!((stats.duration_s, stats.applications, stats.unique_files), (0.19, 2, 2));
    assert_eq!(trace.about().left_out.values().collect::<Vec<_>>(), [&1; 6]);
    replay_cleanly(&trace);
}

#[test]
fn every_way_of_saving_gives_the_same_trace() {
    let marked = format!("\u{feff}{SAVE}");
    let in_german = |cells: &mut Vec<String>| {
        let time = cells[0].replace("11:59:", "23:59:").replace("12:00:", "00:00:");
        cells[0] = time.replace('.', ",").replace(" AM", "").replace(" PM", "");
    };
    let nbsp = with_thousands("\u{a0}");
    let ways: [(&str, Vec<u8>); _] = [
        ("gzip", gzip(SAVE.as_bytes())),
        ("byte-order mark", marked.clone().into()),
        ("UTF-16", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16, big end first", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 without a mark, gzipped", gzip(&utf16(SAVE, u16::to_le_bytes))),
        ("a code page", encoding_rs::WINDOWS_1252.encode(&nbsp).0.into()),
        ("CRLF", SAVE.replace('\n', "\r\n").into()),
        ("CR", SAVE.replace('\n', "\r").into()),
        ("no last newline", SAVE.trim_end().into()),
        ("blank rows", SAVE.replace('\n', "\n\n,,,,,,\n").into()),
        ("a title", format!("sep=,\n\"Monday's path, and result\n\n{SAVE}").into()),
        ("semicolons, 24 hours and decimal commas", resaved(b';', in_german).into()),
        ("tabs", resaved(b'\t', |_| ()).into()),
        ("columns reversed", resaved(b',', |cells| cells.reverse()).into()),
        ("another column", resaved(b',', |cells| cells.insert(2, "TID".into())).into()),
        ("no PID", resaved(b',', |cells| drop(cells.remove(2))).into()),
        ("dots in thousands", with_thousands(".").into()),
        ("spaces in thousands", nbsp.clone().into()),
        ("nothing in thousands", with_thousands("").into()),
    ];
    let clean = saved(&read(SAVE));
    for (way, bytes) in ways {
        assert_eq!(saved(&read(bytes)), clean, "{way}");
    }
}

#[test]
fn a_capture_without_times_or_opens_moves_the_same_bytes() {
    let untimed = resaved(b',', |cells| drop(cells.remove(0)));
    let is_kept = |row: &&str| !row.contains("CreateFile") && !row.contains("CloseFile");
    let filtered = SAVE.lines().filter(is_kept).collect::<Vec<_>>().join("\n");
    for (text, assumption) in [(untimed, "rows without a time"), (filtered, "opens of files")] {
        let trace = read(text);
        let report = replay_cleanly(&trace);
        assert_eq!((report.bytes_read, report.bytes_written), (5096, 66_536));
        assert!(trace.about().assumed.keys().any(|it| it.starts_with(assumption)));
    }
}

#[test]
fn a_fault_is_named_with_its_line() {
    let spaced = format!("A title\r\n\r\n{}", SAVE.replace('\n', "\r\n\r\n"));
    let no_detail = resaved(b',', |cells| drop(cells.pop()));
    for (text, message) in [
        (SAVE.replace("Length: 4,096", "Length: 4 KB"), "line 5: Length is \"4 KB\""),
        (spaced.replace("Length: 4,096", "Size: 4"), "line 11: its Detail has no Length"),
        (SAVE.replace("11:59:59.92", "soon"), "line 4: \"soon00000 PM\" is not a time"),
        (SAVE.replace("11:59:59.92", "11:50:00.00"), "line 4: the time goes back"),
        (SAVE[..SAVE.find("1,000").unwrap() + 1].into(), "line 12: the row never ends"),
        (SAVE.replace("\"Offset: 0, Length: 65,536\"", "a,b"), "line 10: 8 cells under 7"),
        (SAVE.replace("SUCCESS", "SUCCESS."), "line 4: \"SUCCESS.\" is not a result"),
        (SAVE.replace("SUCCESS", "SUCCÈS"), "line 4: \"SUCCÈS\" is not a result"),
        (SAVE.replace("SUCCESS", "SUCESS"), "line 4: \"SUCESS\" is not a result"),
        (format!("{SAVE}1:00:00 AM,a.exe,1,ReadFile,C:\\a"), "line 23: the row ends before"),
        (format!("{SAVE}1:00:00 AM,a.exe,1x,CloseFile,C:\\a,SUCCESS,"), "line 23: the PID"),
        (format!("{SAVE}1:00:00 AM,a.exe,1,CloseFile,C:\\??,SUCCESS,"), "line 23: letters of"),
        (no_detail, "line 1: there is no \"Detail\" column"),
        (
            SAVE.lines().take(2).collect::<Vec<_>>().join("\n"),
            "this Process Monitor capture has no",
        ),
        ("PML_\t".into(), "this is a PML"),
        (String::new(), "the file is empty"),
    ] {
        let found = refusal(text);
        assert!(found.starts_with(message), "{found}");
    }
    let zipped = gzip(SAVE.as_bytes());
    assert!(refusal(&zipped[..zipped.len() / 2]).starts_with("cannot read the input"));
}

#[test]
fn an_endless_row_is_refused() {
    for start in [format!("{SAVE}\""), "{".into()] {
        let error = Trace::read(start.as_bytes().chain(std::io::repeat(b'x'))).unwrap_err();
        assert!(matches!(error, mfs_traces::Error::Line { .. }), "{error}");
    }
}
