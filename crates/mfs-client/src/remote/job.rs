//! One request of the uploader's: read from the blobs, sent, and answered.

use std::cmp::Reverse;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use atp::Connection;
use bytes::Bytes;
use mfs_proto::delta::{self, Ends, Grain, Holding, MAX_REUSED_RANGES, Offer, Recipe};
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{
    ContentHash, Data, FileId, Part, Receipt, Request, Response, Sequence, Version, encode,
};
use rangemap::RangeSet;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::{Link, Urgency};
use crate::disk::{BlobDirectory, blocking};
use crate::error::{Error, Result};
use crate::state::{Assignment, Lane, Share, State, Task, Unsent};

/// The server reads all of a base to search it. For one larger than this, that is not done for the
/// sake of a small part.
const CHEAP_SEARCH_BYTES: u64 = 64 << 20;

/// It has all that it takes to read its parts without the state's lock.
pub struct Job {
    after: Sequence,
    pub lane: Lane,
    share: Share,
    parts: Vec<(Assignment, Unsent)>,
}

pub enum Outcome {
    /// The answer to an offer.
    Held(Vec<Range<u64>>),
    Receipt(Receipt),
    Failed(Error),
}

pub struct Channel<'a> {
    pub link: &'a Link,
    pub connection: &'a Connection,
    pub urgency: Urgency,
    pub reading: &'a Reading,
}

impl Channel<'_> {
    async fn call(&self, request: Bytes) -> Result<Response> {
        self.link.call_on(self.connection, self.urgency.clone(), request).await
    }
}

/// Bounds the bytes that are being read into requests. Otherwise a window that opens all at once
/// starts a thread for each request, and every thread's heap keeps the megabytes that it used.
pub struct Reading(Semaphore);

impl Reading {
    const MOST_BYTES: u32 = 2 * MAX_RANGE_BYTES;

    pub fn new() -> Self {
        Self(Semaphore::new(Self::MOST_BYTES as usize))
    }

    async fn admit(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        self.0.acquire_many(bytes.min(Self::MOST_BYTES.into()) as u32).await.ok()
    }
}

impl Job {
    pub fn next(state: &mut State, share: Share) -> Option<Self> {
        let State { uploads, tree, .. } = state;
        let unsent = |file: FileId, version: Version| {
            tree.node(file).ok()?.body.unsent.iter().find(|it| it.content.version == version)
        };
        let parts = uploads
            .assign(share, Instant::now(), |file, version| Some(&*unsent(file, version)?.layout));
        let (after, lane) = (uploads.last_announcement(&parts), parts.first()?.lane);
        let with_version =
            |part: Assignment| unsent(part.file, part.version).map(|it| (part, it.clone()));
        Some(Self {
            after,
            lane,
            share,
            parts: parts.into_iter().filter_map(with_version).collect(),
        })
    }

    pub fn versions(&self) -> Arc<[Version]> {
        self.parts.iter().map(|(part, _)| part.version).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|(part, _)| part.cost_bytes).sum()
    }

    /// Fails only if the session should end. What concerns one version is in its outcome.
    pub async fn send(
        self,
        channel: Channel<'_>,
        blobs: &BlobDirectory,
    ) -> Result<Vec<(Version, Outcome)>> {
        let versions = self.versions();
        let outcomes = match &self.parts[..] {
            [(part @ Assignment { task: Task::Offer, .. }, unsent)] => {
                let held = self.offer(&channel, blobs, unsent, part.is_suspect).await;
                held.map(|held| vec![(part.version, Outcome::Held(held))])
            }
            _ => self.store(&channel, blobs.clone()).await,
        };
        match outcomes {
            Err(error @ (Error::Server(_) | Error::Disk(_))) => Ok(versions
                .iter()
                .map(|version| (*version, Outcome::Failed(error.clone())))
                .collect()),
            outcomes => outcomes,
        }
    }

    async fn store(
        self,
        channel: &Channel<'_>,
        blobs: BlobDirectory,
    ) -> Result<Vec<(Version, Outcome)>> {
        let turn = channel.reading.admit(self.bytes()).await;
        let (request, sent, mut outcomes) = blocking(move || {
            let (mut parts, mut unreadable) = (Vec::new(), Vec::new());
            for (part, unsent) in &self.parts {
                match read_part(part, unsent, &blobs) {
                    Ok(part) => parts.push(part),
                    Err(error) => unreadable.push((part.version, Outcome::Failed(error.into()))),
                }
            }
            let sent = Vec::from_iter(parts.iter().map(|part| part.version));
            Ok((encode(&Request::Store { after: self.after, parts }), sent, unreadable))
        })
        .await?;
        drop(turn);
        match channel.call(request).await? {
            Response::Stored(receipts) if receipts.len() == sent.len() => {
                outcomes.extend(sent.into_iter().zip(receipts.into_iter().map(Outcome::Receipt)));
                Ok(outcomes)
            }
            _ => Err(Error::unexpected_reply()),
        }
    }

    /// Says what is as it was, and then describes the rest if the server has somewhere to look.
    async fn offer(
        &self,
        channel: &Channel<'_>,
        blobs: &BlobDirectory,
        unsent: &Unsent,
        is_suspect: bool,
    ) -> Result<Vec<Range<u64>>> {
        let ask = async |described: Vec<Range<u64>>| {
            let (after, unsent, blobs) = (self.after, unsent.clone(), blobs.clone());
            let offer = blocking(move || {
                let offer = make_offer(after, &unsent, is_suspect, described, &blobs)?;
                Ok(encode(&match unsent.layout.patch() {
                    Some(patch) => Request::OfferPatch(offer, patch),
                    None => Request::Offer(offer),
                }))
            });
            match channel.call(offer.await?).await? {
                Response::Holding(holding) => Ok(holding),
                _ => Err(Error::unexpected_reply()),
            }
        };
        let Holding { ranges, wants_recipe } = ask(Vec::new()).await?;
        let mut lacking: RangeSet<u64> =
            unsent.layout.blob_pieces().map(|(piece, _)| piece).collect();
        ranges
            .iter()
            .filter(|range| !range.is_empty())
            .for_each(|range| lacking.remove(range.clone()));
        let lacking = largest(lacking, MAX_REUSED_RANGES);
        let (bytes, size) =
            (lacking.iter().map(|it| it.end - it.start).sum::<u64>(), unsent.content.size);
        let pays = bytes > self.share.offer_bytes
            && (size <= CHEAP_SEARCH_BYTES || bytes > size / 2)
            && size <= delta::MAX_DESCRIBED_BYTES;
        Ok(if wants_recipe && pays { ask(lacking).await?.ranges } else { ranges })
    }
}

fn make_offer(
    after: Sequence,
    Unsent { content, layout, base, inherited, source, .. }: &Unsent,
    is_suspect: bool,
    described: Vec<Range<u64>>,
    blobs: &BlobDirectory,
) -> io::Result<Offer> {
    let most_kept = MAX_REUSED_RANGES + layout.patch().map_or(0, |patch| patch.unchanged.len());
    let layout = layout.changes();
    let read = |range| layout.read_from(blobs, range);
    let kept = layout.blob_pieces().filter(|(_, blob)| blob <= inherited).map(|(piece, _)| piece);
    let grain = Grain::for_file(content.size);
    let runs = described.into_iter().map(|range| Ok((range.start, grain.chunks(range, read)?)));
    let runs = runs.collect::<io::Result<Vec<_>>>()?;
    Ok(Offer {
        after,
        version: content.version,
        base: *base,
        source: *source,
        kept: largest(kept.collect(), most_kept),
        ends: (!is_suspect).then(|| Ends::of(content.size, read)).transpose()?,
        recipe: (!runs.is_empty()).then_some(Recipe { grain, runs }),
    })
}

/// As many of the ranges as an offer may hold, in order.
fn largest(ranges: RangeSet<u64>, most: usize) -> Vec<Range<u64>> {
    let mut ranges = Vec::from_iter(ranges);
    ranges.sort_by_key(|range| Reverse(range.end - range.start));
    ranges.truncate(most);
    ranges.sort_by_key(|range| range.start);
    ranges
}

fn read_part(part: &Assignment, unsent: &Unsent, blobs: &BlobDirectory) -> io::Result<Part> {
    let (layout, size) = (&unsent.layout, unsent.content.size);
    let (offset, data, hash) = match part.task.clone() {
        Task::Whole => {
            let bytes = layout.read_from(blobs, 0..size)?;
            let hash = ContentHash::of(&bytes);
            (0, Data::Bytes(bytes.into()), Some(hash))
        }
        Task::Hash | Task::Offer => {
            let hash = layout.changes().hash(blobs, size, !part.is_suspect)?;
            (0, Data::Zeros(0), Some(layout.patch().map_or(hash, |patch| patch.hash(hash))))
        }
        Task::Bytes(range) => {
            (range.start, Data::Bytes(layout.read_from(blobs, range)?.into()), None)
        }
        Task::Hole(range) => (range.start, Data::Zeros(range.end - range.start), None),
    };
    Ok(Part { version: part.version, offset, data, hash })
}
