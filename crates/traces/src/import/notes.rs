//! The ways in which a trace differs from its recording, in the words of the importer's report.

use std::collections::BTreeMap;

/// Why a row is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    NotFile,
    Failed,
    NoEquivalent,
    Repeated,
    Paging,
    Stream,
    Device,
    Metadata,
    BadPath,
    UnmatchedClose,
}

impl From<Skip> for &str {
    fn from(skip: Skip) -> Self {
        match skip {
            Skip::NotFile => "registry, network, process and other rows that are not about files",
            Skip::Failed => "calls that failed or never finished, and so did nothing",
            Skip::NoEquivalent => "calls with no counterpart, such as security, controls and maps",
            Skip::Repeated => "queries that an earlier stat or listing answers",
            Skip::Paging => "paging I/O that repeats a program's own reads and writes",
            Skip::Stream => "named streams",
            Skip::Device => "whole volumes, devices, pipes and mailslots",
            Skip::Metadata => "NTFS's own files, directory indexes and the page file",
            Skip::BadPath => "paths that are not valid, or too long for Linux",
            Skip::UnmatchedClose => "closes of files whose open is not in the recording",
        }
    }
}

/// What must have happened, though no row shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Guess {
    Opened,
    Created,
    Removed,
    Resized,
    Untimed,
}

impl From<Guess> for &str {
    fn from(guess: Guess) -> Self {
        match guess {
            Guess::Opened => "opens of files that are used without one",
            Guess::Created => "files and directories created by something unrecorded",
            Guess::Removed => "files and directories removed by something unrecorded",
            Guess::Resized => "sizes changed by something unrecorded",
            Guess::Untimed => "rows without a time, which get no think time",
        }
    }
}

/// How often each note applies.
pub(super) struct Tally<Note>(BTreeMap<Note, u64>);

impl<Note: Ord + Into<&'static str>> Tally<Note> {
    pub(super) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(super) fn add(&mut self, note: Note) {
        *self.0.entry(note).or_default() += 1;
    }

    pub(super) fn in_words(self) -> BTreeMap<String, u64> {
        self.0.into_iter().map(|(note, count)| (note.into().to_owned(), count)).collect()
    }
}
