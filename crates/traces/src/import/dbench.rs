//! Reads dbench's load file: one client's SMB calls in the NetBench office benchmark.

use std::collections::HashMap;

use super::handles::Access;
use super::notes::{Guess, Skip};
use super::translator::{Effect, Moment, Opening, Taken, Transfer, Translator};
use super::tree::Kind;
use super::windows_path::{WindowsPath, has_wildcard};
use crate::error::{Error, Result};
use crate::event::MAX_OFFSET;
use crate::text::{self, Text};
use crate::trace::Trace;

/// The bit of an open's options that asks for a directory.
const DIRECTORY_FILE: u64 = 1;

/// SMB numbers its handles in 16 bits, which also bounds the table of them here.
type Fid = u16;

pub(crate) fn recognises(head: &[u8]) -> bool {
    let first = head
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .find(|line| !line.is_empty() && !line.starts_with(b"#"));
    first.is_some_and(|line| text::string(line).contains(" NT_STATUS_"))
}

pub(crate) fn import(text: Text) -> Result<Trace> {
    let mut client = Client { translator: Translator::new()?, files: HashMap::new() };
    for next in text.lines() {
        let (line, text) = next?;
        if !text.starts_with('#')
            && let Err(reason) = client.take(&text).map_err(Error::at(line))?
        {
            client.translator.leave_out(reason);
        }
    }
    client.translator.finish("dbench load file", [(1, "netbench".to_owned())].into())
}

struct Client {
    translator: Translator,
    files: HashMap<Fid, WindowsPath>,
}

impl Client {
    fn take(&mut self, line: &str) -> Result<Taken, String> {
        let words = words(line);
        let (seconds, words) = match words.split_first().map(|(first, rest)| (first.parse(), rest))
        {
            Some((Ok(seconds), rest)) => (seconds, rest),
            _ => {
                self.translator.assume(Guess::Untimed);
                (0f32, &words[..])
            }
        };
        let at_us = ((f64::from(seconds) * 1e6) as u64).min(MAX_OFFSET);
        self.translator.advance(Moment { process: 1, at_us, took_us: 0 });

        let [operation, arguments @ .., status] = words else {
            return Err(format!("{line:?} is not an operation with a status"));
        };
        let Some(status) = status.strip_prefix("NT_STATUS_") else {
            return Err(format!("it ends in {status:?}, not in a status such as NT_STATUS_OK"));
        };
        match (*operation, arguments, status) {
            ("FIND_FIRST", [pattern, ..], "OK" | "NO_SUCH_FILE") => {
                Ok(self.search(pattern, status))
            }
            (_, [name, ..], "OBJECT_NAME_NOT_FOUND" | "OBJECT_PATH_NOT_FOUND") => {
                let parent_exists = status == "OBJECT_NAME_NOT_FOUND";
                Ok(path(name).and_then(|path| self.translator.miss(&path, parent_exists)))
            }
            (_, _, "OK") => self.succeed(operation, arguments),
            _ => Ok(Err(Skip::Failed)),
        }
    }

    fn succeed(&mut self, operation: &str, arguments: &[&str]) -> Result<Taken, String> {
        let translator = &mut self.translator;
        Ok(match (operation, arguments) {
            ("NTCreateX", [name, options, disposition, handle]) => {
                let (options, disposition) = (number(options)?, number(disposition)?);
                let handle = fid(handle)?;
                path(name).and_then(|path| {
                    self.open(&path, options, disposition)?;
                    self.files.insert(handle, path);
                    Ok(())
                })
            }
            ("Mkdir", [name]) => path(name).and_then(|path| {
                self.open(&path, DIRECTORY_FILE, 3)?;
                self.translator.close(&path)
            }),
            ("Deltree", [name]) => path(name).and_then(|path| match translator.exists(&path) {
                true => translator.remove(&path),
                false => translator.miss(&path, false),
            }),
            ("Unlink" | "Rmdir", [name, ..]) => {
                path(name).and_then(|path| translator.remove(&path))
            }
            ("Rename", [from, to]) => path(from).and_then(|from| {
                let to = path(to)?;
                translator.rename(&from, &to)?;
                let moved = self.files.values_mut().filter(|open| **open == from);
                moved.for_each(|open| *open = to.clone());
                Ok(())
            }),
            ("QUERY_PATH_INFORMATION", [name, _]) => path(name).map(|path| {
                translator.look_up(&path, Kind::Unknown);
            }),
            ("QUERY_FS_INFORMATION", [_]) => translator.query_space(),
            ("Close", [handle]) => match self.files.remove(&fid(handle)?) {
                Some(path) => translator.close(&path),
                None => Err(Skip::UnmatchedClose),
            },
            _ => return self.use_handle(operation, arguments),
        })
    }

    fn use_handle(&mut self, operation: &str, arguments: &[&str]) -> Result<Taken, String> {
        let unknown = || format!("{operation:?} with {} arguments is unknown", arguments.len());
        let (handle, rest) = arguments.split_first().ok_or_else(unknown)?;
        let numbers = rest.iter().map(|word| number(word)).collect::<Result<Vec<_>, _>>()?;
        let path = self.files.get(&fid(handle)?);
        let path = path.ok_or_else(|| format!("handle {handle} is not open"))?;
        let transfer = |offset, length| Transfer { offset: Some(offset), length, paging: false };
        let translator = &mut self.translator;
        Ok(match (operation, &numbers[..]) {
            ("ReadX", &[offset, asked, 0]) => {
                translator.read_nothing(path, transfer(offset, asked))
            }
            ("ReadX", &[offset, _, moved]) => translator.read(path, transfer(offset, moved)),
            ("WriteX", &[offset, _, moved]) => translator.write(path, transfer(offset, moved)),
            ("LockX", &[offset, length]) => translator.lock(path, (offset, length), Some(true)),
            ("UnlockX", &[offset, length]) => translator.lock(path, (offset, length), None),
            ("QUERY_FILE_INFORMATION", [_]) => translator.query(path, Kind::Unknown, None),
            ("SET_FILE_INFORMATION", [_]) => translator.touch(path),
            ("Flush", []) => translator.flush(path),
            _ => return Err(unknown()),
        })
    }

    /// The file does not say what an open is for, so each is for writing, as in dbench itself.
    fn open(&mut self, path: &WindowsPath, options: u64, disposition: u64) -> Taken {
        let kind = if options & DIRECTORY_FILE == 0 { Kind::Unknown } else { Kind::Directory };
        // Supersede, open, create, open or create, overwrite, and overwrite or create.
        let effect = match (disposition, self.translator.exists(path)) {
            (2, _) | (0 | 3 | 5, false) => Effect::Created,
            (0 | 4 | 5, _) => Effect::Emptied,
            _ => Effect::Opened,
        };
        let opening = Opening { effect, access: Access::Write, kind, delete_on_close: false };
        self.translator.open(path, opening)
    }

    fn search(&mut self, pattern: &str, status: &str) -> Taken {
        match pattern.rsplit_once('\\') {
            Some((directory, name)) if has_wildcard(name) => {
                self.translator.list(&path(directory)?, &[], true)
            }
            _ if status == "OK" => self.translator.query(&path(pattern)?, Kind::Unknown, None),
            _ => self.translator.miss(&path(pattern)?, true),
        }
    }
}

/// Words are apart by spaces, but for those in quotes.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in line.split('"').enumerate() {
        match index % 2 {
            0 => words.extend(part.split_whitespace()),
            _ => words.push(part),
        }
    }
    words
}

/// Paths start at the top of a share, which becomes `C`.
fn path(name: &str) -> Taken<WindowsPath> {
    WindowsPath::parse(&format!("C:\\{name}"))
}

fn number(word: &str) -> Result<u64, String> {
    let number = word.strip_prefix("0x").map_or(word.parse(), |hex| u64::from_str_radix(hex, 16));
    number.ok().filter(|&it| it <= MAX_OFFSET).ok_or_else(|| format!("{word:?} is not a number"))
}

fn fid(word: &str) -> Result<Fid, String> {
    word.parse().map_err(|_| format!("{word:?} is not a handle"))
}
