//! Finds the header of a CSV export, however it was saved, and gives the rows by column.

use std::borrow::Cow;
use std::io::{self, Read};

use csv::{ByteRecord, ReaderBuilder};

use crate::error::{Error, Result};
use crate::text::{self, MAX_ROW_BYTES, Text};

const DELIMITERS: &[u8] = b",;\t|";

/// Follows the input. It is a row of its own, unless a quote was left open.
const END: &[u8] = b"\n\0end";

#[derive(Clone, Copy)]
pub(super) enum Column {
    Operation,
    Path,
    Result,
    Detail,
    ProcessName,
    Pid,
    RelativeTime,
    TimeOfDay,
    DateAndTime,
    Duration,
}

/// In the order of [`Column`]. The first four must be there.
const TITLES: [&str; 10] = [
    "Operation",
    "Path",
    "Result",
    "Detail",
    "Process Name",
    "PID",
    "Relative Time",
    "Time of Day",
    "Date & Time",
    "Duration",
];
const REQUIRED: usize = 4;

pub(super) struct Table<'a> {
    reader: csv::Reader<io::Take<io::Chain<Text<'a>, &'static [u8]>>>,
    header: Header,
    record: ByteRecord,
    line: u64,
}

struct Header {
    line: u64,
    delimiter: u8,
    width: usize,
    positions: [Option<usize>; TITLES.len()],
}

impl<'a> Table<'a> {
    pub(super) fn new(mut text: Text<'a>) -> Result<Self> {
        let (header, end) = find_header(text.head())?;
        text.skip(end);
        let reader = dialect(header.delimiter).from_reader(text.chain(END).take(0));
        Ok(Self { reader, line: header.line, header, record: ByteRecord::new() })
    }

    /// Moves to the next row that is not blank, if there is one.
    pub(super) fn advance(&mut self) -> Result<bool> {
        loop {
            self.reader.get_mut().set_limit(MAX_ROW_BYTES);
            let read = self.reader.read_byte_record(&mut self.record);
            let bytes = self.record.as_slice();
            if !read.map_err(|error| Error::Read(error.into()))? || bytes == &END[1..] {
                return Ok(false);
            }
            let unfinished = bytes.ends_with(END) || self.reader.get_ref().limit() == 0;
            let newlines = bytes.iter().filter(|&&byte| byte == b'\n').count() as u64;
            let below_header = self.reader.position().line() - newlines - u64::from(!unfinished);
            self.line = self.header.line + below_header;
            if unfinished {
                return Err(self.fault("the row never ends: a quote is open, or the file is cut"));
            }
            let is_filled = |cell: &[u8]| !cell.trim_ascii().is_empty();
            if self.record.iter().skip(self.header.width).any(is_filled) {
                let (cells, titles) = (self.record.len(), self.header.width);
                return Err(self.fault(format!("{cells} cells under {titles} titles")));
            }
            if self.record.iter().any(is_filled) {
                return Ok(true);
            }
        }
    }

    pub(super) fn has(&self, column: Column) -> bool {
        self.header.positions[column as usize].is_some()
    }

    pub(super) fn reaches(&self, column: Column) -> bool {
        self.header.positions[column as usize].is_some_and(|at| at < self.record.len())
    }

    /// A cell of the present row. It is empty if the column or the row's end is missing.
    pub(super) fn cell(&self, column: Column) -> Cow<'_, str> {
        let bytes = self.header.positions[column as usize].and_then(|at| self.record.get(at));
        match text::string(bytes.unwrap_or_default()) {
            Cow::Borrowed(text) => text.trim().into(),
            Cow::Owned(text) => text.trim().to_owned().into(),
        }
    }

    pub(super) fn fault(&self, cause: impl Into<String>) -> Error {
        Error::Line { line: self.line, cause: cause.into() }
    }
}

fn dialect(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    builder
}

/// The header, and the offset at which it ends.
fn find_header(head: &[u8]) -> Result<(Header, usize)> {
    let mut end = 0;
    for (line, text) in (1..).zip(head.split_inclusive(|&byte| byte == b'\n')) {
        end += text.len();
        let headers =
            DELIMITERS.iter().filter_map(|&delimiter| Header::parse(line, text, delimiter));
        // Two titles could be chance, in a note above the table.
        let Some(header) = headers.into_iter().find(|it| it.positions.iter().flatten().count() > 2)
        else {
            continue;
        };
        return match header.positions[..REQUIRED].iter().position(Option::is_none) {
            None => Ok((header, end)),
            Some(missing) => Err(Error::at(line)(format!(
                "there is no {:?} column: in Process Monitor, add it with Options > Select Columns \
                 and save again",
                TITLES[missing]
            ))),
        };
    }
    let cause = match head {
        [] => "the file is empty",
        [b'P', b'M', b'L', b'_', ..] | [b'<', b'?', b'x', b'm', b'l', ..] => {
            "this is a PML or XML log: open it in Process Monitor and save it as CSV"
        }
        [b'P', b'K', 3, 4, ..] => {
            "this is a zip archive or a workbook: unpack it, or save it as CSV"
        }
        _ => {
            "line 1: this begins no trace, dbench load file or Process Monitor CSV, which needs a \
             header with Operation, Path, Result and Detail"
        }
    };
    Err(Error::Input(cause.into()))
}

impl Header {
    fn parse(line: u64, text: &[u8], delimiter: u8) -> Option<Self> {
        let plain = |title: &str| -> String {
            title.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
        };
        let record = dialect(delimiter).from_reader(text).into_byte_records().next()?.ok()?;
        let titles: Vec<_> = record.iter().map(|cell| plain(&text::string(cell))).collect();
        let positions = TITLES.map(|title| titles.iter().position(|it| *it == plain(title)));
        Some(Self { line, delimiter, width: titles.len(), positions })
    }
}
