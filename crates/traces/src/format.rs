//! The trace file: a line of JSON for the header and for each record. See `docs/traces.md`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::event::{Call, Entry, ProcessId};
use crate::model::Model;
use crate::path::TracePath;
use crate::spool::SpoolWriter;
use crate::text::Text;
use crate::trace::{About, Trace};

/// Goes up with any change that an older program would misread.
pub(crate) const VERSION: u64 = 1;

/// The one part of the header that no version may change.
#[derive(Deserialize)]
struct Version {
    mfs_trace: u64,
}

#[derive(Serialize)]
struct Header<'a> {
    mfs_trace: u64,
    #[serde(flatten)]
    about: &'a About,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Record {
    Process { id: ProcessId, program: String },
    Directory { path: TracePath },
    File { path: TracePath, size: u64 },
    Call(Call),
    // Without it, a file that was cut short would pass for a shorter trace.
    End {},
}

pub(crate) fn recognises(head: &[u8]) -> bool {
    head.trim_ascii_start().starts_with(b"{")
}

pub(crate) fn write(trace: &Trace, output: impl Write) -> io::Result<()> {
    fn put(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut *output, value)?;
        output.write_all(b"\n")
    }
    let output = &mut BufWriter::new(output);
    put(output, &Header { mfs_trace: VERSION, about: &trace.about })?;
    for (&id, program) in &trace.programs {
        put(output, &Record::Process { id, program: program.clone() })?;
    }
    for entry in trace.tree.iter().cloned() {
        match entry {
            Entry::Directory { path } => put(output, &Record::Directory { path })?,
            Entry::File { path, size } => put(output, &Record::File { path, size })?,
        }
    }
    for call in trace.calls.iter() {
        put(output, &Record::Call(call.map_err(io::Error::other)?))?;
    }
    put(output, &Record::End {})?;
    output.flush()
}

/// Refuses a trace in which some call could not succeed, so that none stops halfway.
pub(crate) fn read(text: Text) -> Result<Trace> {
    let mut lines = text.lines();
    let (line, header) = lines.next().transpose()?.unwrap_or_default();
    match parse::<Version>(&header).map_err(Error::at(line))?.mfs_trace {
        VERSION => {}
        0 => return Err(Error::at(line)("there is no format version 0".into())),
        newer => return Err(Error::NewerVersion(newer)),
    }
    let about = parse(&header).map_err(Error::at(line))?;

    let (mut programs, mut tree, mut calls) = (BTreeMap::new(), Vec::new(), SpoolWriter::new()?);
    let (mut model, mut calls_began, mut ended) = (Model::default(), false, false);
    let mut take = |text: &str| {
        let entry = match parse(text)? {
            _ if ended => return Err("this comes after the end record".to_owned()),
            Record::Directory { path } => Entry::Directory { path },
            Record::File { path, size } => Entry::File { path, size },
            Record::Process { id, program } => {
                programs.insert(id, program);
                return Ok(());
            }
            Record::Call(call) => {
                calls_began = true;
                return model.try_apply(&call).map(|_| calls.push(&call));
            }
            Record::End {} => {
                ended = true;
                return Ok(());
            }
        };
        if calls_began {
            return Err("files and directories must come before the first call".to_owned());
        }
        model.add(&entry).map(|()| tree.push(entry))
    };
    for next in lines {
        let (line, text) = next?;
        take(&text).map_err(Error::at(line))?;
    }
    if !ended {
        return Err(Error::Input(r#"the trace is cut short: no {"end":{}} closes it"#.into()));
    }
    Ok(Trace { about, programs, tree, calls: calls.finish()? })
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|error| {
        // The parser sees one line at a time, and quotes what it does not know as it is.
        let message = error.to_string().replace(" at line 1 column ", ", at column ");
        message.replace(char::is_control, "\u{fffd}")
    })
}
