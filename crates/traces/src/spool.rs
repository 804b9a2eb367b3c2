//! A trace's calls, kept in a nameless temporary file so that their number costs no memory.

use std::env::temp_dir;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;

use crate::error::{Error, Result};
use crate::event::Call;
use crate::path::MAX_PATH_BYTES;

pub(crate) struct SpoolWriter {
    file: BufWriter<File>,
    count: u64,
    encoded: Vec<u8>,
    failure: Option<Error>,
}

impl SpoolWriter {
    pub(crate) fn new() -> Result<Self> {
        let file = BufWriter::new(tempfile::tempfile().map_err(failed)?);
        Ok(Self { file, count: 0, encoded: Vec::new(), failure: None })
    }

    /// A failure is kept for `finish`, which spares the importers an error path in every rule.
    pub(crate) fn push(&mut self, call: &Call) {
        if self.failure.is_none() {
            self.failure = self.append(call).err();
        }
    }

    fn append(&mut self, call: &Call) -> Result<()> {
        // Moving a directory can make the paths in it longer than any that was recorded.
        if let Some(path) = call.op.paths().find(|path| path.as_str().len() > MAX_PATH_BYTES) {
            return Err(Error::Input(format!("{path} is too long for Linux")));
        }
        self.encoded.clear();
        let encoded = postcard::to_io(call, &mut self.encoded).map_err(io::Error::other);
        self.count += 1;
        encoded.and_then(|bytes| self.file.write_all(bytes)).map_err(failed)
    }

    pub(crate) fn finish(self) -> Result<Spool> {
        if let Some(failure) = self.failure {
            return Err(failure);
        }
        let file = self.file.into_inner().map_err(|error| failed(error.into_error()))?;
        Ok(Spool { file, count: self.count })
    }
}

#[derive(Debug)]
pub(crate) struct Spool {
    file: File,
    count: u64,
}

impl Spool {
    pub(crate) fn len(&self) -> u64 {
        self.count
    }

    pub(crate) fn truncate(&mut self, count: u64) {
        self.count = self.count.min(count);
    }

    /// Any number of these can run at once.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Result<Call>> {
        let mut reader = BufReader::new(Cursor { file: &self.file, offset: 0 });
        let mut paths = vec![0; 2 * MAX_PATH_BYTES];
        (0..self.count).map(move |_| match postcard::from_io((&mut reader, &mut paths[..])) {
            Ok((call, _)) => Ok(call),
            Err(error) => Err(failed(io::Error::other(error))),
        })
    }

    /// A copy, with each call kept, changed or dropped.
    pub(crate) fn rewrite(
        &self,
        mut change: impl FnMut(Call) -> Result<Option<Call>>,
    ) -> Result<Self> {
        let mut copy = SpoolWriter::new()?;
        for call in self.iter() {
            if let Some(call) = change(call?)? {
                copy.push(&call);
            }
        }
        copy.finish()
    }
}

struct Cursor<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&length| self.offset += length as u64)
    }
}

fn failed(cause: io::Error) -> Error {
    Error::io("keep a temporary file in", temp_dir())(cause)
}
