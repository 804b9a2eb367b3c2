//! Reads the CSV that Sysinternals Process Monitor exports.

mod clock;
mod detail;
mod row;
mod table;

use std::collections::{BTreeMap, HashMap};

use self::clock::Clock;
use self::detail::Detail;
use self::row::{Refusal, Row};
use self::table::{Column, Table};
use super::notes::{Guess, Skip};
use super::translator::{Moment, Translator};
use crate::error::Result;
use crate::event::ProcessId;
use crate::text::Text;
use crate::trace::Trace;

/// How the operations of the other event classes begin. The last is a repeated header.
const NOT_FILES: [&str; 9] =
    ["reg", "tcp", "udp", "process", "thread", "load image", "system", "debug", "operation"];

/// Best first: relative time alone is proof against a change of the clock.
const TIMES: [Column; 3] = [Column::RelativeTime, Column::TimeOfDay, Column::DateAndTime];

pub(crate) fn import(text: Text) -> Result<Trace> {
    let mut table = Table::new(text)?;
    let mut capture = Capture {
        translator: Translator::new()?,
        time: TIMES.into_iter().find(|&column| table.has(column)),
        clock: Clock::new(table.has(Column::RelativeTime)),
        running: HashMap::new(),
        programs: BTreeMap::new(),
    };
    while table.advance()? {
        match capture.take(&table) {
            Ok(()) => {}
            Err(Refusal::LeftOut(reason)) => capture.translator.leave_out(reason),
            Err(Refusal::Malformed(cause)) => return Err(table.fault(cause)),
        }
    }
    capture.translator.finish("Process Monitor capture", capture.programs)
}

struct Capture {
    translator: Translator,
    time: Option<Column>,
    clock: Clock,
    /// By PID and name, since Windows uses a PID again and either column may be missing.
    running: HashMap<(String, String), ProcessId>,
    programs: BTreeMap<ProcessId, String>,
}

impl Capture {
    fn take(&mut self, table: &Table) -> Result<(), Refusal> {
        let operation = table.cell(Column::Operation).to_ascii_lowercase();
        let path = table.cell(Column::Path);
        let name = || table.cell(Column::ProcessName).into_owned();
        let key = || (table.cell(Column::Pid).into_owned(), name().to_lowercase());
        if operation == "process exit"
            && table.has(Column::Pid)
            && let Some(process) = self.running.remove(&key())
        {
            self.translator.exit(process);
        }
        if operation.is_empty() && path.contains('\\') {
            return Err(format!("the row for {path:?} has no Operation").into());
        }
        if operation.is_empty() || NOT_FILES.iter().any(|start| operation.starts_with(start)) {
            return Err(Skip::NotFile.into());
        }

        if !table.reaches(Column::Result) {
            return Err(String::from("the row ends before its Result").into());
        }
        if !table.cell(Column::Pid).bytes().all(|it| it.is_ascii_digit()) {
            return Err(format!("the PID {:?} is not a number", table.cell(Column::Pid)).into());
        }

        let at_us = match self.time {
            Some(column) => self.clock.read(&table.cell(column))?,
            None => {
                self.translator.assume(Guess::Untimed);
                0
            }
        };
        let took_us = clock::duration_us(&table.cell(Column::Duration))?;
        let process = *self.running.entry(key()).or_insert_with(|| {
            let process = self.programs.len() as ProcessId + 1;
            let pid = || format!("process {}", table.cell(Column::Pid));
            self.programs.insert(process, if name().is_empty() { pid() } else { name() });
            process
        });
        self.translator.advance(Moment { process, at_us, took_us });

        let (result, detail) = (table.cell(Column::Result), table.cell(Column::Detail));
        // There are too many results to list, but a mangled SUCCESS must not pass for a failure.
        let upper = result.to_ascii_uppercase();
        let is_mangled = upper.starts_with("SUC") && upper != "SUCCESS";
        if is_mangled || !result.is_ascii() || result.ends_with(['.', ',', ';']) {
            return Err(format!("{result:?} is not a result such as SUCCESS").into());
        }
        let (result, detail) = (&upper, Detail::parse(&detail));
        Row { operation: &operation, path: &path, result, detail }.translate(&mut self.translator)
    }
}
