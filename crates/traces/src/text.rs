//! Turns a file as someone saved it into plain lines: unzipped, not UTF-16, ended by `\n`.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::error::{Error, Result};

/// How far in to look for what kind of file this is.
const HEAD_BYTES: u64 = 64 << 10;

/// Far beyond any real row. It bounds what a stray quote or a binary file can cost.
pub(crate) const MAX_ROW_BYTES: u64 = 4 << 20;

/// A stream whose beginning can be looked at first.
pub(crate) struct Text<'a>(io::Chain<Cursor<Vec<u8>>, Box<dyn Read + 'a>>);

impl<'a> Text<'a> {
    pub(crate) fn decode(input: impl Read + 'a) -> io::Result<Self> {
        let mut input = Self::peek(input)?;
        if input.head().starts_with(b"\x1f\x8b") {
            input = Self::peek(MultiGzDecoder::new(input))?;
        }
        let unmarked = match input.head() {
            [1..0x80, 0, ..] => Some(UTF_16LE),
            [0, 1..0x80, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true);
        Self::peek(Newlines { input: decoder.build(input), after_return: false })
    }

    fn peek(mut input: impl Read + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(Self(Cursor::new(head).chain(Box::new(input))))
    }

    pub(crate) fn head(&self) -> &[u8] {
        self.0.get_ref().0.get_ref()
    }

    /// Starts at this offset of the head instead.
    pub(crate) fn skip(&mut self, offset: usize) {
        self.0.get_mut().0.set_position(offset as u64);
    }

    /// The lines that are not blank, with their numbers.
    pub(crate) fn lines(self) -> impl Iterator<Item = Result<(u64, String)>> {
        let (mut input, mut bytes, mut line) = (BufReader::new(self), Vec::new(), 0);
        std::iter::from_fn(move || {
            loop {
                line += 1;
                bytes.clear();
                return match input.by_ref().take(MAX_ROW_BYTES).read_until(b'\n', &mut bytes) {
                    Ok(0) => None,
                    Ok(length) if length as u64 == MAX_ROW_BYTES => {
                        Some(Err(Error::at(line)("it is too long".into())))
                    }
                    Ok(_) if bytes.trim_ascii().is_empty() => continue,
                    Ok(_) => Some(Ok((line, string(bytes.trim_ascii()).into_owned()))),
                    Err(error) => Some(Err(Error::Read(error))),
                };
            }
        })
    }
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

/// What is not UTF-8 is in a Windows code page. Any of one byte a letter keeps different names different.
pub(crate) fn string(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(bytes).0,
    }
}

/// Reads `\r\n` and `\r` as `\n`.
struct Newlines<R> {
    input: R,
    after_return: bool,
}

impl<R: Read> Read for Newlines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (length, mut kept) = (self.input.read(buffer)?, 0);
            for index in 0..length {
                let byte = buffer[index];
                if !(byte == b'\n' && self.after_return) {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
                self.after_return = byte == b'\r';
            }
            if kept > 0 || length == 0 {
                return Ok(kept);
            }
        }
    }
}
