//! Takes in the bytes of announced versions, and installs those that are whole.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_RANGE_BYTES};
use mfs_proto::{ClientId, ContentHash, Data, Failure, Part, Receipt};
use rustix::process::{Resource, getrlimit};
use tokio::sync::Semaphore;

use super::peer::Peer;
use super::turns::Turns;
use super::{Shared, blocking};
use crate::disk::sync_one_of;
use crate::engine::install::{self, Standing};
use crate::engine::{Batch, Volume};
use crate::error::{self, failure, invalid};
use crate::records::Owed;
use crate::sparse;
use crate::staging::{Staging, range_of};

/// An install that loses a race moves to a name of its own, where it will hardly lose again.
const MAX_INSTALL_ATTEMPTS: usize = 3;

/// Offers that are considered at once. Each holds some twenty descriptors, and may read whole files.
const MAX_OFFERS: usize = 8;

/// A smaller version is copied in one go, in less time than a round trip.
const MIN_ASSEMBLED_BYTES: u64 = 4 << 20;

pub(super) struct Uploads {
    pub(super) staging: Staging,
    /// One request at a time works on a version, so a repeat waits for the install under way.
    pub(super) turns: Turns<Owed>,
    pub(super) offers: Semaphore,
    /// Each install holds a descriptor.
    descriptors: Semaphore,
    max_group: usize,
    landings: Arc<Batch<Filled, Vec<Standing<()>>>>,
}

type Filled = Vec<(Owed, File)>;

/// A version of which everything has arrived.
#[derive(Clone)]
struct Whole {
    size: u64,
    hash: ContentHash,
    /// All its bytes, if they came in one part. Otherwise they are staged.
    bytes: Option<Bytes>,
}

impl Uploads {
    pub(super) fn new(staging: Staging) -> Self {
        let allowed = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let descriptors = (allowed / 4).clamp(1, 8 * MAX_BATCH_ITEMS as u64) as usize;
        Self {
            staging,
            turns: Turns::default(),
            offers: Semaphore::new(MAX_OFFERS),
            descriptors: Semaphore::new(descriptors),
            max_group: descriptors.min(MAX_BATCH_ITEMS),
            landings: Batch::new(install::land),
        }
    }
}

pub(super) async fn store(
    shared: &Shared,
    client: ClientId,
    writer: &Peer,
    parts: Vec<Part>,
) -> Result<Vec<Receipt>, Failure> {
    let bytes = parts.iter().map(|part| match &part.data {
        Data::Bytes(bytes) => bytes.len(),
        Data::Zeros(_) => 0,
    });
    if parts.len() > MAX_BATCH_ITEMS || bytes.sum::<usize>() > MAX_RANGE_BYTES as usize {
        return Err(invalid("there is too much in one request"));
    }
    let mut storing = writer.storing();
    let order = Vec::from_iter(parts.iter().map(|part| Owed { client, version: part.version }));
    let mut by_version = BTreeMap::<Owed, Vec<Part>>::new();
    for (owed, part) in order.iter().zip(parts) {
        by_version.entry(*owed).or_default().push(part);
    }
    let mut turns = Vec::new();
    for owed in by_version.keys() {
        turns.push(shared.uploads.turns.take(*owed).await);
    }

    let mut store = Store { shared, client, receipts: HashMap::new() };
    let whole = store.take_in(by_version).await?;
    for group in whole.chunks(shared.uploads.max_group) {
        store.install(group.iter().cloned().collect()).await?;
    }
    let receipts = store.receipts;
    storing.progressed = receipts.values().any(|receipt| !matches!(receipt, Receipt::Failed(_)));
    let lost = || Receipt::Failed(Failure::Other("its place keeps changing".into()));
    Ok(order.iter().map(|owed| receipts.get(owed).cloned().unwrap_or_else(lost)).collect())
}

/// One request. Each stage writes receipts for the versions that end there, and passes on the rest.
struct Store<'a> {
    shared: &'a Shared,
    client: ClientId,
    receipts: HashMap<Owed, Receipt>,
}

impl Store<'_> {
    async fn take_in(
        &mut self,
        mut parts: BTreeMap<Owed, Vec<Part>>,
    ) -> Result<Vec<(Owed, Whole)>, Failure> {
        let versions = Vec::from_iter(parts.keys().copied());
        let sizes = self.ask(versions.clone(), versions, install::sizes).await?;
        let staging = self.shared.uploads.staging.clone();
        let take_in = move |(owed, size)| {
            (owed, take_in(&staging, owed, size, &parts.remove(&owed).unwrap_or_default()))
        };
        let (mut whole, mut partial) = (Vec::new(), Vec::new());
        for (owed, taken) in blocking(|| Vec::from_iter(sizes.into_iter().map(take_in))).await? {
            match taken {
                Ok(version) => whole.push((owed, version)),
                Err(receipt) => {
                    self.receipts.insert(owed, receipt);
                    partial.push(owed);
                }
            }
        }
        for &owed in &partial {
            if let Some(&Receipt::Staged(prefix @ MIN_ASSEMBLED_BYTES..)) = self.receipts.get(&owed)
            {
                self.assemble(owed, prefix).await?;
            }
        }
        // A version may have been removed while its part was being written.
        self.ask(partial.clone(), partial.clone(), install::sizes).await?;
        self.discard_settled(&partial);
        Ok(whole)
    }

    /// Copies a large version to its blank as it arrives, so that little is left to do at the end.
    /// A failure here will come again then, and be reported.
    async fn assemble(&self, owed: Owed, prefix: u64) -> Result<(), Failure> {
        let Shared { engine, uploads, .. } = self.shared;
        if uploads.staging.wants_blank(owed) {
            let job =
                engine.run_for(self.client, move |it| install::blanks(&mut it.volume, vec![owed]));
            if let Some(Standing::Owed(blank)) = job.await?.pop() {
                uploads.staging.begin_assembly(owed, blank);
            }
        }
        let staging = uploads.staging.clone();
        blocking(move || staging.assemble(owed, prefix)).await
    }

    async fn install(&mut self, group: HashMap<Owed, Whole>) -> Result<(), Failure> {
        let uploads = &self.shared.uploads;
        let _descriptors = uploads.descriptors.acquire_many(group.len() as u32).await;
        let mut versions = Vec::from_iter(group.keys().copied());
        let group = Arc::new(group);
        for _ in 0..MAX_INSTALL_ATTEMPTS {
            let blanks = self.ask(versions.clone(), versions.clone(), install::blanks).await?;
            self.discard_settled(&versions);
            let (staging, group) = (uploads.staging.clone(), Arc::clone(&group));
            let filled = blocking(move || fill_all(&staging, &group, blanks)).await?;
            let filled = self.still_owed(filled);
            let landing = Vec::from_iter(filled.iter().map(|(owed, _)| *owed));
            let standings =
                self.shared.engine.run_in(&uploads.landings, self.client, filled).await?;
            let raced = self.still_owed(landing.into_iter().zip(standings).collect());
            versions = raced.into_iter().map(|(owed, ())| owed).collect();
            if versions.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Has the engine run a stage, which gives one standing for each of `versions`.
    async fn ask<I: Send + 'static, T: Send + 'static>(
        &mut self,
        versions: Vec<Owed>,
        input: I,
        stage: fn(&mut Volume, I) -> error::Result<Vec<Standing<T>>>,
    ) -> Result<Vec<(Owed, T)>, Failure> {
        if versions.is_empty() {
            return Ok(Vec::new());
        }
        let job = self.shared.engine.run_for(self.client, move |it| stage(&mut it.volume, input));
        let standings = job.await?;
        Ok(self.still_owed(versions.into_iter().zip(standings).collect()))
    }

    fn still_owed<T>(&mut self, standings: Vec<(Owed, Standing<T>)>) -> Vec<(Owed, T)> {
        let mut rest = Vec::new();
        for (owed, standing) in standings {
            match standing {
                Standing::Owed(next) => rest.push((owed, next)),
                Standing::Settled => drop(self.receipts.insert(owed, Receipt::Settled)),
                Standing::Failed(why) => drop(self.receipts.insert(owed, Receipt::Failed(why))),
            }
        }
        rest
    }

    fn discard_settled(&self, versions: &[Owed]) {
        for owed in versions {
            if self.receipts.get(owed) == Some(&Receipt::Settled) {
                self.shared.uploads.staging.discard(*owed);
            }
        }
    }
}

/// Gives the receipt of a version that cannot be installed yet.
fn take_in(staging: &Staging, owed: Owed, size: u64, parts: &[Part]) -> Result<Whole, Receipt> {
    if !parts.iter().all(|part| range_of(part).is_some_and(|range| range.end <= size)) {
        return Err(Receipt::Failed(invalid("a part lies outside its version")));
    }
    if let [Part { offset: 0, data: Data::Bytes(bytes), hash: Some(hash), .. }] = parts
        && bytes.len() as u64 == size
    {
        return Ok(Whole { size, hash: *hash, bytes: Some(bytes.clone()) });
    }
    let staged = staging.add(owed, parts).map_err(|error| Receipt::Failed(failure(&error)))?;
    let hash = staged.whole(size).ok_or(Receipt::Staged(staged.prefix()))?;
    Ok(Whole { size, hash, bytes: None })
}

/// Fills blanks, checks them, and makes them durable together.
fn fill_all(
    staging: &Staging,
    group: &HashMap<Owed, Whole>,
    mut blanks: Vec<(Owed, File)>,
) -> Vec<(Owed, Standing<File>)> {
    let fills = blanks.iter_mut().map(|(owed, blank)| fill(staging, *owed, &group[owed], blank));
    let fills = Vec::from_iter(fills);
    // A failed sync is reported once, but any of these files may be the one that was lost.
    let mut devices = HashSet::new();
    let synced = blanks.iter().try_for_each(|(_, it)| sync_one_of(blanks.len(), it, &mut devices));
    let synced = synced.map_err(|error| failure(&error));
    let standing = |((owed, blank), filled): (_, Result<(), Failure>)| {
        (owed, filled.and(synced.clone()).map_or_else(Standing::Failed, |()| Standing::Owed(blank)))
    };
    blanks.into_iter().zip(fills).map(standing).collect()
}

fn fill(staging: &Staging, owed: Owed, whole: &Whole, blank: &mut File) -> Result<(), Failure> {
    let hash = match &whole.bytes {
        Some(bytes) => sparse::write(blank, 0, bytes).map(|()| ContentHash::of(bytes)),
        None => staging.copy(owed, whole.size, blank),
    };
    let hash = hash.and_then(|hash| blank.set_len(whole.size).map(|()| hash));
    if hash.map_err(|error| failure(&error))? != whole.hash {
        staging.discard(owed);
        return Err(invalid("the bytes do not match their hash"));
    }
    Ok(())
}
