//! Finds what a client asks to list or fetch.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mfs_proto::{ClientId, Content, Failure, Fetched, FileId, Kind, Listing, Name, Seen, encode};

use super::Engine;
use super::survey::Survey;
use crate::disk::Reader;
use crate::error::{Fault, Result, failure, invalid};
use crate::records::{File, Topic};
use crate::tree::{Tree, debts, feed, sharing};

/// Removed files that stay open for each client. Past it the one unused for longest is closed.
const MAX_KEPT_PER_CLIENT: usize = 64;

/// The same for all clients together, well under the usual limit of 1,024 descriptors.
const MAX_KEPT: usize = 256;

/// A removed file holds its disk space for this long after it was last read.
const KEEP_TIME: Duration = Duration::from_secs(3600);

/// Directories whose first reading shares a commit.
const SCANNED_TOGETHER: usize = 16;

/// Listings in bulk stop after this much, so that other requests get their turn.
const MAX_LISTED_BYTES: usize = 256 << 10;
const MAX_LISTING_TIME: Duration = Duration::from_millis(20);

pub(crate) fn list(
    engine: &mut Engine,
    client: ClientId,
    directory: FileId,
    after: Option<&Name>,
) -> Result<Result<Listing, Failure>> {
    let volume = &mut engine.volume;
    match volume.tree.shown(directory)? {
        None => return Ok(Err(Failure::NotFound)),
        Some(file) if !file.is_directory() => return Ok(Err(invalid("it is not a directory"))),
        Some(_) => {}
    }
    // Later pages of a polled directory are as fresh as its promise needs.
    if after.is_none() || !volume.watcher.polled().contains(&directory) {
        if let Some(failure) = volume.freshen([directory])?.remove(&directory) {
            return Ok(Err(failure));
        }
        if volume.tree.shown(directory)?.is_none() {
            return Ok(Err(Failure::NotFound));
        }
    }
    promise_and_list(&mut volume.tree, client, directory, after).map(Ok)
}

/// The first page of the first of some directories.
pub(crate) fn list_many(
    engine: &mut Engine,
    client: ClientId,
    directories: &[FileId],
) -> Result<Vec<Option<Listing>>> {
    let (mut listings, mut bytes, began) = (Vec::new(), 0, Instant::now());
    for some in directories.chunks(SCANNED_TOGETHER) {
        let mut known = Vec::new();
        for &id in some {
            known.extend(engine.volume.tree.shown(id)?.filter(File::is_directory).map(|_| id));
        }
        let unreadable = engine.volume.freshen(known.iter().copied())?;
        for id in some {
            let tree = &mut engine.volume.tree;
            let is_listable = known.contains(id) && !unreadable.contains_key(id);
            let listing = (is_listable && tree.shown(*id)?.is_some())
                .then(|| promise_and_list(tree, client, *id, None))
                .transpose()?;
            bytes += encode(&listing).len();
            listings.push(listing);
            if bytes > MAX_LISTED_BYTES {
                return Ok(listings);
            }
        }
        if began.elapsed() > MAX_LISTING_TIME {
            break;
        }
    }
    Ok(listings)
}

fn promise_and_list(
    tree: &mut Tree,
    client: ClientId,
    directory: FileId,
    after: Option<&Name>,
) -> Result<Listing> {
    if !tree.catalog.promised(directory)?.contains(&client) {
        tree.catalog.promise(directory, client)?;
        // A promise takes a number too, so that it is noticed if a restored state lacks it.
        tree.journal(&[], &Topic::File(directory))?;
    }
    feed::listing(tree, client, directory, after)
}

/// Notes that a program wants a file. Gives the clients whose logs may hold changes to it.
pub(crate) fn demand(engine: &mut Engine, client: ClientId, id: FileId) -> Result<Vec<ClientId>> {
    sharing::note_fetch(&mut engine.volume.tree, client, id);
    other_users(engine, client, id)
}

/// The same, without counting as a use.
pub(crate) fn other_users(
    engine: &mut Engine,
    client: ClientId,
    id: FileId,
) -> Result<Vec<ClientId>> {
    let tree = &mut engine.volume.tree;
    tree.shown(id)?.map_or(Ok(Vec::new()), |file| sharing::other_users(tree, client, &file))
}

/// Looks at a file on the disk, in case no watch has reported an edit.
pub(crate) fn inspect(engine: &mut Engine, id: FileId) -> Result<()> {
    let mut survey = Survey::default();
    engine.volume.tree.shown(id)?.iter().for_each(|file| survey.file(file));
    engine.volume.observe(survey).map(drop)
}

/// Where a version is to be had.
pub(crate) enum Source {
    Open(Arc<Reader>),
    Pending {
        writer: ClientId,
        size: u64,
        last_whole: Option<Content>,
    },
    Answer(Result<Fetched, Failure>),
    /// It is being edited, so ask again.
    Unsteady,
}

pub(crate) fn source(engine: &mut Engine, client: ClientId, seen: Seen) -> Result<Source> {
    if let Some(reader) = engine.kept_open.get(client, seen) {
        return Ok(Source::Open(reader));
    }
    let volume = &mut engine.volume;
    let Some(file) = volume.tree.shown(seen.id)? else {
        return Ok(Source::Answer(Err(Failure::NotFound)));
    };
    if file.kind != Kind::File {
        return Ok(Source::Answer(Err(invalid("it is not a regular file"))));
    }
    let has_it = file.body.as_ref().is_some_and(|body| body.content.version == seen.version);
    let whole =
        if has_it { Some(file.clone()) } else { debts::last_whole(&mut volume.tree, &file)? };
    let last_whole = whole.as_ref().and_then(|whole| Some(whole.body.as_ref()?.content));
    if let Some(whole) = whole.filter(|_| last_whole.is_some_and(|it| it.version == seen.version)) {
        return Ok(match volume.reader(&whole)? {
            Ok(Some(reader)) => Source::Open(Arc::new(reader)),
            Ok(None) => {
                let mut survey = Survey::default();
                survey.file(&whole);
                volume.observe(survey)?;
                Source::Unsteady
            }
            Err(error) => Source::Answer(Err(failure(&error))),
        });
    }
    Ok(match file.writer() {
        Some(writer) if file.seen() == seen => {
            Source::Pending { writer, size: file.content.size, last_whole }
        }
        _ => {
            let attributes = file.attributes().ok_or(Fault::Inconsistent(file.id))?;
            let moment = feed::moment(&mut volume.tree, client)?;
            Source::Answer(Ok(Fetched::Changed(attributes, moment)))
        }
    })
}

/// Files that a client has removed while a program still reads them, least recently used first.
#[derive(Default)]
pub(super) struct KeptOpen(VecDeque<Kept>);

struct Kept {
    key: (ClientId, Seen),
    reader: Arc<Reader>,
    used: Instant,
}

impl KeptOpen {
    pub(super) fn keep(&mut self, client: ClientId, seen: Seen, reader: Reader) {
        let is_own = |kept: &Kept| kept.key.0 == client;
        if self.0.iter().filter(|kept| is_own(kept)).count() >= MAX_KEPT_PER_CLIENT {
            self.0.iter().position(is_own).and_then(|oldest| self.0.remove(oldest));
        } else if self.0.len() >= MAX_KEPT {
            self.0.pop_front();
        }
        let reader = Arc::new(reader);
        self.0.push_back(Kept { key: (client, seen), reader, used: Instant::now() });
    }

    /// One that has been edited since, through another name, is of no more use.
    fn get(&mut self, client: ClientId, seen: Seen) -> Option<Arc<Reader>> {
        let kept = self.0.remove(self.0.iter().position(|kept| kept.key == (client, seen))?)?;
        kept.reader.read(0, 0).ok()??;
        let reader = Arc::clone(&kept.reader);
        self.0.push_back(Kept { used: Instant::now(), ..kept });
        Some(reader)
    }

    pub(super) fn expire(&mut self) {
        self.0.retain(|kept| kept.used.elapsed() < KEEP_TIME);
    }
}
