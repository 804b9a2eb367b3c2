//! The volumes of one mount: one at its root, and those attached under names in that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mfs_proto::{FileId, Name, Place};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Volume;
use super::freshness::BRIEF_WAIT;
use crate::error::{Error, Result};
use crate::state::Stale;

/// How often the cache is divided afresh.
const DIVISION_PERIOD: Duration = Duration::from_millis(500);

/// Which volume. It is the top byte of an inode number, and the file's id is the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub u8);

impl Slot {
    pub const ROOT: Self = Self(0);
    const SHIFT: u32 = 56;

    pub fn split(inode: u64) -> (Self, FileId) {
        (Self((inode >> Self::SHIFT) as u8), FileId(inode & ((1 << Self::SHIFT) - 1)))
    }

    pub fn inode(self, id: FileId) -> u64 {
        u64::from(self.0) << Self::SHIFT | Self::split(id.0).1.0
    }
}

#[derive(Debug)]
pub struct Volumes {
    pub root: Arc<Volume>,
    attached: RwLock<BTreeMap<Slot, (Name, Arc<Volume>)>>,
    grown: Notify,
}

impl Volumes {
    pub fn new(root: Arc<Volume>) -> Arc<Self> {
        Arc::new(Self { root, attached: RwLock::default(), grown: Notify::new() })
    }

    pub fn get(&self, slot: Slot) -> Result<Arc<Volume>> {
        match slot {
            Slot::ROOT => Ok(self.root.clone()),
            _ => self.attached.read().get(&slot).map(|(_, it)| it.clone()).ok_or(Error::Gone),
        }
    }

    pub fn attached(&self) -> Vec<(Slot, Name, Arc<Volume>)> {
        let attached = self.attached.read();
        attached.iter().map(|(slot, (name, it))| (*slot, name.clone(), it.clone())).collect()
    }

    pub fn all(&self) -> Vec<Arc<Volume>> {
        let attached = self.attached().into_iter().map(|(_, _, volume)| volume);
        [self.root.clone()].into_iter().chain(attached).collect()
    }

    /// The volume that is attached under a name in the mount's root.
    pub fn named(&self, name: &[u8]) -> Option<Slot> {
        self.attached.read().iter().find(|(_, it)| it.0.as_bytes() == name).map(|(slot, _)| *slot)
    }

    pub async fn insert(&self, slot: Slot, name: Name, volume: Arc<Volume>) {
        self.attached.write().insert(slot, (name.clone(), volume));
        self.grown.notify_one();
        self.tell_kernel(name).await;
    }

    pub async fn remove(&self, slot: Slot) {
        let removed = self.attached.write().remove(&slot);
        if let Some((name, _)) = removed {
            self.tell_kernel(name).await;
        }
    }

    /// Keeps the volumes' caches within one limit, for as long as the mount lasts.
    pub async fn share_cache(self: Arc<Self>) {
        loop {
            let volumes = self.all();
            let used =
                Vec::from_iter(volumes.iter().map(|it| it.cache.with(|it| it.tree.cache_bytes())));
            let limit_bytes = divide(self.root.options.cache_limit_bytes, &used);
            volumes.iter().for_each(|volume| volume.cache.set_limit(limit_bytes));
            match volumes.len() {
                1 => self.grown.notified().await,
                _ => sleep(DIVISION_PERIOD).await,
            }
        }
    }

    async fn tell_kernel(&self, name: Name) {
        let (place, cache) = (Place { directory: FileId::ROOT, name }, &self.root.cache);
        cache.with(|state| state.stale.extend(Stale::of_name(&place)));
        _ = timeout(BRIEF_WAIT, cache.invalidations().flushed()).await;
    }
}

/// The most that any one may hold. When all together are over the total, the largest give way.
fn divide(total: u64, used: &[u64]) -> u64 {
    let (mut ascending, mut left, mut ceiling) = (used.to_vec(), total, total);
    ascending.sort_unstable();
    for (bytes, count) in ascending.into_iter().zip((1..=used.len() as u64).rev()) {
        ceiling = left / count;
        if bytes >= ceiling {
            break;
        }
        left -= bytes;
    }
    ceiling
}

#[cfg(test)]
mod tests {
    use super::divide;

    #[test]
    fn a_volume_may_use_what_the_others_do_not_and_gives_it_back() {
        assert_eq!(divide(90, &[10]), 90);
        assert_eq!(divide(90, &[80, 0, 0]), 90);
        assert_eq!(divide(90, &[80, 20, 5]), 65);
        assert_eq!(divide(90, &[80, 70, 10]), 40);
    }
}
