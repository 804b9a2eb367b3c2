//! Sends the bytes of announced versions, keeping just enough in flight to fill the link.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use atp::{Connection, Priority};
use futures::StreamExt;
use futures::future::{AbortHandle, abortable};
use futures::stream::FuturesUnordered;
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{
    ContentHash, ContentHasher, Data, FileId, Part, Receipt, Request, Response, Sequence, Version,
    encode, priority,
};
use tokio::time::{Instant, sleep_until};

use super::{Link, Urgency};
use crate::cache::Cache;
use crate::disk::{BlobDirectory, blocking};
use crate::error::{Error, Result};
use crate::state::{Assignment, Lane, Layout, Share, Source, State, saves};

/// A request holds this much of the link's time, so whatever jumps the line waits little.
const REQUEST_TIME: Duration = Duration::from_millis(50);
const MIN_REQUEST_BYTES: u64 = 16 << 10;

/// How long a large file has the link before the others get a turn.
const TURN_TIME: Duration = Duration::from_secs(2);

/// What is in flight must cover the round trips and this much of the server's disk.
const SERVER_TIME: Duration = Duration::from_millis(200);
const MIN_WINDOW_BYTES: u64 = 128 << 10;
const MAX_WINDOW_BYTES: u64 = 16 << 20;
const MAX_REQUESTS_IN_FLIGHT: usize = 32;

pub async fn run(cache: &Cache, link: &Link, connection: &Connection) -> Result<()> {
    let mut progress = cache.watch_progress();
    let mut requests = FuturesUnordered::new();
    let mut flights: Vec<Flight> = Vec::new();
    loop {
        progress.mark_unchanged();
        cache.with(|state| flights.retain_mut(|flight| flight.review(state)));

        let (share, window_bytes) = measure(connection.link());
        let mut is_line_empty = false;
        while has_room(&flights, cache.with(|state| state.uploads.next_lane()), window_bytes) {
            let Some(job) = cache.with(|state| Job::next(state, share)) else {
                is_line_empty = true;
                break;
            };
            let (versions, bytes, lane) = (job.versions(), job.bytes(), job.lane);
            let urgency = Urgency::from(priority_of(lane));
            let request = job.send(cache.blobs().clone(), link, connection, urgency.clone());
            let (request, handle) = abortable(request);
            flights.push(Flight { versions: versions.clone(), bytes, lane, urgency, handle });
            requests.push(async move { (versions, request.await) });
        }

        let wake = cache.with(|state| state.uploads.next_wake()).filter(|_| is_line_empty);
        tokio::select! {
            _ = progress.changed() => {}
            () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {}
            Some((versions, outcome)) = requests.next() => {
                flights.retain(|flight| !Arc::ptr_eq(&flight.versions, &versions));
                if let Ok(receipts) = outcome {
                    note_receipts(cache, receipts?).await?;
                }
            }
        }
    }
}

/// What is in flight in a slower lane holds nothing up, since ATP lets the new request overtake it.
fn has_room(flights: &[Flight], next: Option<Lane>, window_bytes: u64) -> bool {
    let ahead = || flights.iter().filter(|flight| next.is_none_or(|next| flight.lane <= next));
    ahead().count() < MAX_REQUESTS_IN_FLIGHT
        && ahead().map(|flight| flight.bytes).sum::<u64>() < window_bytes
}

fn priority_of(lane: Lane) -> Priority {
    match lane {
        Lane::Pulled | Lane::Shared => priority::STORE_FAST,
        Lane::Private => priority::STORE_DATA,
    }
}

fn measure(link: atp::Link) -> (Share, u64) {
    let bytes_in = |time: Duration| (link.send_bytes_per_second as f64 * time.as_secs_f64()) as u64;
    let window = bytes_in(2 * link.rtt + SERVER_TIME).clamp(MIN_WINDOW_BYTES, MAX_WINDOW_BYTES);
    let request_bytes = bytes_in(REQUEST_TIME).clamp(MIN_REQUEST_BYTES, MAX_RANGE_BYTES.into());
    (Share { request_bytes, turn_bytes: bytes_in(TURN_TIME).max(window) }, window)
}

async fn note_receipts(cache: &Cache, receipts: Vec<(Version, Result<Receipt>)>) -> Result<()> {
    let now = Instant::now();
    for (version, receipt) in receipts {
        let staged = match receipt {
            Ok(Receipt::Settled) => {
                cache.run(|state| saves::settle(state, version)).await?;
                continue;
            }
            Ok(Receipt::Staged(bytes)) => Ok(bytes),
            Ok(Receipt::Failed(failure)) => Err(Error::Server(failure)),
            Err(error) => Err(error),
        };
        cache.with(|state| state.uploads.answered(version, staged, now));
    }
    cache.note_progress();
    Ok(())
}

/// A request that has not been answered.
struct Flight {
    versions: Arc<[Version]>,
    bytes: u64,
    lane: Lane,
    urgency: Urgency,
    handle: AbortHandle,
}

impl Flight {
    /// Raises it along with its versions, or aborts it if they have gone. Returns whether it goes on.
    fn review(&mut self, state: &State) -> bool {
        let Some(lane) = self.versions.iter().filter_map(|it| state.uploads.lane(*it)).min() else {
            self.handle.abort();
            return false;
        };
        self.lane = lane;
        self.urgency.raise(priority_of(lane));
        true
    }
}

/// One request, with all that it takes to read its parts without the state's lock.
struct Job {
    after: Sequence,
    lane: Lane,
    parts: Vec<(Assignment, Arc<Layout>)>,
}

impl Job {
    fn next(state: &mut State, share: Share) -> Option<Self> {
        let State { uploads, tree, .. } = state;
        let layout_of = |file: FileId, version: Version| {
            let unsent = &tree.node(file).ok()?.body.unsent;
            unsent.iter().find(|it| it.content.version == version).map(|it| &it.layout)
        };
        let parts = uploads
            .assign(share, Instant::now(), |file, version| Some(&**layout_of(file, version)?));
        let after = uploads.last_announcement(&parts);
        let with_layout = |part: Assignment| {
            let layout = layout_of(part.file, part.version).cloned().unwrap_or_default();
            (part, layout)
        };
        let parts: Vec<_> = parts.into_iter().map(with_layout).collect();
        Some(Self { after, lane: parts.first()?.0.lane, parts })
    }

    fn versions(&self) -> Arc<[Version]> {
        self.parts.iter().map(|(part, _)| part.version).collect()
    }

    fn bytes(&self) -> u64 {
        let data = self.parts.iter().filter(|(part, _)| !part.is_hole);
        data.map(|(part, _)| part.range.end - part.range.start).sum()
    }

    /// Fails only if the session should end. What concerns one version is in its receipt.
    async fn send(
        self,
        blobs: BlobDirectory,
        link: &Link,
        connection: &Connection,
        urgency: Urgency,
    ) -> Result<Vec<(Version, Result<Receipt>)>> {
        let (request, sent, mut receipts) = blocking(move || {
            let (mut parts, mut unreadable) = (Vec::new(), Vec::new());
            for (part, layout) in &self.parts {
                match read_part(part, layout, &blobs) {
                    Ok(part) => parts.push(part),
                    Err(error) => unreadable.push((part.version, Err(error.into()))),
                }
            }
            let sent: Vec<Version> = parts.iter().map(|part| part.version).collect();
            Ok((encode(&Request::Store { after: self.after, parts }), sent, unreadable))
        })
        .await?;
        match link.call_on(connection, urgency, request).await {
            Ok(Response::Stored(answers)) if answers.len() == sent.len() => {
                receipts.extend(sent.into_iter().zip(answers.into_iter().map(Ok)));
            }
            Ok(_) => return Err(Error::unexpected_reply()),
            Err(error @ Error::Server(_)) => {
                receipts.extend(sent.into_iter().map(|version| (version, Err(error.clone()))));
            }
            Err(error) => return Err(error),
        }
        Ok(receipts)
    }
}

fn read_part(part: &Assignment, layout: &Layout, blobs: &BlobDirectory) -> io::Result<Part> {
    let range = part.range.clone();
    let data = match part.is_hole {
        true => Data::Zeros(range.end - range.start),
        false => Data::Bytes(layout.read(range.clone(), |b, at, to| blobs.read(b, at, to))?.into()),
    };
    let hash = match (&data, part.hash_of_size) {
        (_, None) => None,
        (Data::Bytes(all), Some(size)) if all.len() as u64 == size => Some(ContentHash::of(all)),
        (_, Some(size)) => Some(hash(layout, size, blobs)?),
    };
    Ok(Part { version: part.version, offset: range.start, data, hash })
}

fn hash(layout: &Layout, size: u64, blobs: &BlobDirectory) -> io::Result<ContentHash> {
    let mut hasher = ContentHasher::default();
    let mut buffer = vec![0; MAX_RANGE_BYTES as usize];
    for (piece, source) in layout.pieces(0..size) {
        let Source::Blob(blob) = source else {
            hasher.update_with_zeros(piece.end - piece.start);
            continue;
        };
        for offset in piece.clone().step_by(buffer.len()) {
            let bytes = &mut buffer[..(piece.end - offset).min(MAX_RANGE_BYTES.into()) as usize];
            blobs.read(blob, offset, bytes)?;
            hasher.update(bytes);
        }
    }
    Ok(hasher.finish())
}
