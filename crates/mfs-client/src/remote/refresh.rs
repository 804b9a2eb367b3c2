//! Builds what it can of a file's new version from the old one, so that only the changes are
//! fetched. It goes a segment at a time, so a glance at a large file stays cheap.
//!
//! Whatever goes wrong here only means that more is fetched.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use mfs_proto::delta::{self, Chunk, Grain, MAX_DESCRIBED_BYTES, MAX_RECIPE_BYTES};
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{Fetched, Request, Response, Seen, Version, priority};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::{Link, Urgency};
use crate::cache::Cache;
use crate::disk::{MIN_REMEMBERED_BYTES, blocking};
use crate::error::{Error, Result};
use crate::state::{Cached, fetches};

/// Refreshes that are remembered, each with an index of up to a few megabytes.
const MAX_REFRESHES: usize = 16;

/// A read this short, as when `tail` follows a log, costs less than a recipe would.
const SHORT_BYTES: u64 = 8 << 10;

/// Reads do not wait longer than this for a large old version to be indexed.
const INDEX_PATIENCE: Duration = Duration::from_millis(500);

/// After this many segments running with nothing in common, the file is taken to be all new.
const MAX_MISSES: u32 = 2;

type Task<T> = Shared<BoxFuture<'static, T>>;

/// Where each chunk of the old version is.
type Index = Arc<HashMap<Chunk, u64>>;

#[derive(Debug)]
pub struct Refresher {
    cache: Arc<Cache>,
    link: Arc<Link>,
    recent: Mutex<VecDeque<Arc<Refresh>>>,
}

#[derive(Debug)]
struct Refresh {
    file: Seen,
    size: u64,
    old: Cached,
    grain: Grain,
    index: Task<Index>,
    began: Instant,
    segments: Mutex<HashMap<u64, (Task<()>, Urgency)>>,
    misses: AtomicU32,
}

impl Refresher {
    pub fn new(cache: Arc<Cache>, link: Arc<Link>) -> Arc<Self> {
        Arc::new(Self { cache, link, recent: Mutex::default() })
    }

    /// Fills in the segment in which `range` starts, as far as the old version has it.
    pub async fn reuse(self: &Arc<Self>, file: Seen, range: &Range<u64>, urgency: &Urgency) {
        let Some(refresh) = self.refresh_of(file, range.end - range.start > SHORT_BYTES) else {
            return;
        };
        let Ok(index) = timeout_at(refresh.began + INDEX_PATIENCE, refresh.index.clone()).await
        else {
            return;
        };
        let start = range.start - range.start % MAX_RECIPE_BYTES;
        let begin = || {
            let shared = Urgency::from(urgency.get());
            let (this, refresh, urgency) = (self.clone(), refresh.clone(), shared.clone());
            let task = tokio::spawn(async move {
                if let Err(error) = this.rebuild(&refresh, &index, start, urgency).await {
                    tracing::debug!(%error, "no delta");
                }
            });
            (task.map(drop).boxed().shared(), shared)
        };
        let (segment, shared) = refresh.segments.lock().entry(start).or_insert_with(begin).clone();
        urgency.lend(&shared, segment).await;
    }

    /// Call when some of `file` has been stored. Once all of it has, it is hashed: to check it if
    /// it was pieced together, and so that a later save need not.
    pub fn conclude(self: &Arc<Self>, file: Seen) {
        let Some(whole) = self.cache.with(|state| fetches::whole(state, file).cloned()) else {
            return;
        };
        let was_rebuilt = {
            let mut recent = self.recent.lock();
            recent.iter().position(|it| it.file == file).and_then(|at| recent.remove(at)).is_some()
        };
        if was_rebuilt || whole.content.size >= MIN_REMEMBERED_BYTES {
            tokio::spawn(self.clone().check(file, whole, was_rebuilt));
        }
    }

    async fn check(self: Arc<Self>, file: Seen, whole: Cached, was_rebuilt: bool) -> Result<()> {
        let blobs = self.cache.blobs().clone();
        let hash = blocking(move || whole.layout.hash(&blobs, whole.content.size, true)).await?;
        if was_rebuilt
            && let Response::Fetched(Fetched::Hash(expected)) =
                self.link.call(priority::FETCH_AHEAD, &Request::Hash(file)).await?
            && hash != expected
        {
            tracing::error!(file = %file.id, "a version that was pieced together is wrong");
            self.cache.run(|state| fetches::disavow(state, file)).await?;
        }
        Ok(())
    }

    fn refresh_of(&self, file: Seen, may_begin: bool) -> Option<Arc<Refresh>> {
        let mut recent = self.recent.lock();
        if let Some(known) = recent.iter().find(|it| it.file == file) {
            return (known.misses.load(Ordering::Relaxed) < MAX_MISSES).then(|| known.clone());
        }
        let link = self.link.estimate().filter(|_| may_begin)?;
        let least = delta::break_even_bytes(link.receive_bytes_per_second, link.rtt);
        let (size, old) = self.cache.with(|state| {
            let (size, old) = fetches::forerunner(state, file)?;
            let pays =
                size.min(old.content.size) > least && old.content.size <= MAX_DESCRIBED_BYTES;
            pays.then(|| (size, old.clone()))
        })?;
        let grain = Grain::for_file(size.max(old.content.size));
        let key = |old: &Cached, grain| -> (Version, Grain) { (old.content.version, grain) };
        let earlier = recent.iter().find(|it| key(&it.old, it.grain) == key(&old, grain));
        let index = earlier.map_or_else(|| self.index(old.clone(), grain), |it| it.index.clone());
        let (began, segments, misses) = (Instant::now(), Mutex::default(), AtomicU32::new(0));
        let refresh = Arc::new(Refresh { file, size, old, grain, index, began, segments, misses });
        recent.retain(|it| it.file.id != file.id);
        recent.truncate(MAX_REFRESHES - 1);
        recent.push_front(refresh.clone());
        Some(refresh)
    }

    fn index(&self, Cached { content, layout }: Cached, grain: Grain) -> Task<Index> {
        let blobs = self.cache.blobs().clone();
        let task = tokio::task::spawn_blocking(move || {
            let mut index = HashMap::new();
            let note = |offset, chunk, _: &[u8]| {
                index.entry(chunk).or_insert(offset);
                io::Result::Ok(())
            };
            _ = grain.cut(0..content.size, |range| layout.read_from(&blobs, range), note);
            Arc::new(index)
        });
        task.map(Result::unwrap_or_default).boxed().shared()
    }

    async fn rebuild(
        self: &Arc<Self>,
        refresh: &Refresh,
        index: &Index,
        start: u64,
        urgency: Urgency,
    ) -> Result<()> {
        let Refresh { file, grain, .. } = *refresh;
        let range = start..refresh.size.min(start + MAX_RECIPE_BYTES);
        let request = Request::Describe { file, range: range.clone(), grain };
        // Any other answer comes again to the fetch that follows.
        let Response::Fetched(Fetched::Chunks(chunks)) = self.link.call(urgency, &request).await?
        else {
            return Err(Error::Gone);
        };
        let copies = copies(
            delta::laid_out(start, &chunks).take_while(|(it, _)| it.end <= range.end),
            index,
        );
        match copies.is_empty() {
            true => _ = refresh.misses.fetch_add(1, Ordering::Relaxed),
            false => refresh.misses.store(0, Ordering::Relaxed),
        }
        for (from, to) in copies {
            let (layout, blobs) = (refresh.old.layout.clone(), self.cache.blobs().clone());
            let bytes = blocking(move || layout.read_from(&blobs, from)).await?;
            self.cache.run(|state| fetches::fill(state, file, to, &bytes)).await?;
        }
        self.conclude(file);
        Ok(())
    }
}

/// The ranges of the old version to copy, each with where it goes.
fn copies(
    chunks: impl Iterator<Item = (Range<u64>, Chunk)>,
    index: &Index,
) -> Vec<(Range<u64>, u64)> {
    let mut copies: Vec<(Range<u64>, u64)> = Vec::new();
    for (to, chunk) in chunks {
        let Some(&from) = index.get(&chunk) else { continue };
        let end = from + u64::from(chunk.length);
        match copies.last_mut() {
            Some((run, at))
                if (run.end, *at + (run.end - run.start)) == (from, to.start)
                    && end - run.start <= MAX_RANGE_BYTES.into() =>
            {
                run.end = end;
            }
            _ => copies.push((from..end, to.start)),
        }
    }
    copies
}
