//! Work whose outcome is known although several clients take part: editions of a large file with a
//! marker behind each, and a counter under a lock.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::pending;
use mfs_proto::{FileId, Lock, LockMode};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::time::timeout;

use super::client::{Client, WHOLE_FILE};
use super::history::Way;
use crate::error::{Error, Result};
use crate::state::files::{Access, Position};
use crate::state::locks::Owner;
use crate::volume::locks::{lock, unlock};

pub const AREA: &str = "team";
pub const COUNTER: &str = "counter";

/// Large enough to travel as ranges and deltas.
const EDITION_BYTES: usize = 200_000;
const RANGE_BYTES: usize = 5_000;

/// Long enough for a pull or a recall over a slow link.
pub const PATIENCE: Duration = Duration::from_millis(800);

const OWNER: Owner = Owner { id: 1, pid: 1, handle: 1 };

#[derive(Debug, Default)]
pub struct Team {
    /// Each writer's editions, by the number of the step that made them.
    editions: Mutex<BTreeMap<(usize, usize), Vec<u8>>>,
    pub count: Mutex<u64>,
    /// How often a reader has had a marker and its edition.
    pub editions_read: Mutex<u64>,
}

impl Team {
    /// Saves a small change to the large file, and then a marker that names it.
    pub async fn publish(
        &self,
        client: &Client,
        writer: usize,
        way: Way,
        number: usize,
    ) -> Result<()> {
        let look = async {
            let data = client.see(client.find(AREA, &format!("data{writer}")).await?).await?;
            Ok::<_, Error>((
                data,
                client.see(client.find(AREA, &format!("marker{writer}")).await?).await?,
            ))
        };
        let Ok(sights) = timeout(PATIENCE, look).await else { return Ok(()) };
        let ((data, marker), mark) = (sights?, format!("<{number}>").into_bytes());
        let mut edition = data.bytes.clone().unwrap_or_else(|| noise(writer));
        let at = number * 7919 % (edition.len() - mark.len());
        match (way, &data.file) {
            (Way::InPlace, Some(file)) => {
                let _open = client.open(file.id, Access::Write).await?;
                // Evicted since the look, it could be had again only from the server.
                let write = client.volume.write(file.id, Position::At(at as u64), &mark);
                let Ok(written) = timeout(PATIENCE, write).await else { return Ok(()) };
                written?;
                client.ledger.replace(&edition);
                edition[at..][..mark.len()].copy_from_slice(&mark);
                client.ledger.save(&edition);
                client.volume.flush(file.id).await?;
            }
            (Way::Append, Some(_)) => {
                client.save(&data, way, mark.clone()).await?;
                edition.extend(&mark);
            }
            _ => {
                edition.splice(at..at, mark.clone());
                client.save(&data, way, edition.clone()).await?;
            }
        }
        self.editions.lock().insert((writer, number), edition);
        client.save(&marker, Way::ByRename, format!("{number:<9}{writer}").into_bytes()).await
    }

    /// Reads a marker and then the large file, which must be at least as new. Only after a fault
    /// may an older one stand in.
    pub async fn follow(&self, client: &Client, writer: usize, has_been_fault: bool) -> Result<()> {
        let read = async {
            let marker = client.see(client.find(AREA, &format!("marker{writer}")).await?).await?;
            let marker = String::from_utf8(marker.bytes.ok_or(Errno::NOENT)?).unwrap();
            let number: usize = marker[..9].trim().parse().unwrap();
            let Some(file) =
                client.volume.lookup(&client.find(AREA, &format!("data{writer}")).await?).await?
            else {
                // Between the two halves of a save that moves it aside.
                assert!(
                    self.editions.lock().range((writer, number + 1)..(writer + 1, 0)).count() > 0
                );
                return Ok(());
            };
            let _open = client.open(file.id, Access::Read).await?;
            for start in [EDITION_BYTES - RANGE_BYTES, number * 4999 % (EDITION_BYTES / 2)] {
                let range = client.volume.read(file.id, start as u64, RANGE_BYTES as u32).await?;
                let has_it = |edition: &Vec<u8>| edition[start..][..RANGE_BYTES] == range;
                assert!(self.editions.lock().values().any(has_it), "no edition has these bytes");
            }
            let bytes = client.volume.read(file.id, 0, WHOLE_FILE).await?;
            let editions = self.editions.lock();
            let ((_, read), _) = editions.iter().find(|it| *it.1 == bytes).expect("a mix was read");
            let stands_in = client.volume.cache.with(|it| it.tree.node(file.id).unwrap().stand_in);
            assert!(
                *read >= number || has_been_fault && stands_in.is_some(),
                "marker {number} came before its edition; read {read}"
            );
            *self.editions_read.lock() += 1;
            Ok(())
        };
        timeout(PATIENCE, read).await.unwrap_or(Ok(()))
    }

    /// Adds one to the counter, which under its lock must show every earlier addition.
    pub async fn add_one(&self, client: &Client) -> Result<()> {
        let open = async {
            let file = client.volume.lookup(&client.find(AREA, COUNTER).await?).await?.unwrap();
            client.open(file.id, Access::Write).await
        };
        let Ok(open) = timeout(PATIENCE, open).await else { return Ok(()) };
        let open = open?;
        let added = match timeout(PATIENCE, lock_and_read(client, open.1)).await {
            Ok(Ok(Some(old))) => self.write_next(client, open.1, &old).await,
            Ok(Ok(None)) | Err(_) => Ok(()),
            Ok(Err(error)) => Err(error),
        };
        unlock(&client.volume, open.1, |locks| locks.drop_holders(|_| true)).and(added)
    }

    async fn write_next(&self, client: &Client, id: FileId, old: &[u8]) -> Result<()> {
        let count = *self.count.lock();
        assert_eq!(str::from_utf8(old), Ok(&*counter(count)), "the counter under its lock");
        client.volume.write(id, Position::At(0), counter(count + 1).as_bytes()).await.unwrap();
        client.ledger.replace(old);
        client.ledger.save(counter(count + 1).as_bytes());
        *self.count.lock() += 1;
        client.volume.flush(id).await
    }
}

/// `None` if the server is silent and the lock has only been assumed.
async fn lock_and_read(client: &Client, id: FileId) -> Result<Option<Vec<u8>>> {
    let all = Lock { mode: LockMode::Write, ..Lock::ALL };
    lock(&client.volume, id, OWNER, all, Some(pending())).await?;
    match client.volume.cache.with(|state| state.locks.unbacked().is_empty()) {
        true => client.volume.read(id, 0, WHOLE_FILE).await.map(Some),
        false => Ok(None),
    }
}

pub fn counter(count: u64) -> String {
    format!("count {count:6}")
}

/// Text in which no stretch repeats.
pub fn noise(seed: usize) -> Vec<u8> {
    let mut bytes = vec![0; EDITION_BYTES];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into_iter().map(|byte| b'@' + byte % 64).collect()
}
