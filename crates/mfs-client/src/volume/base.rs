//! Getting what a change to a part of a file builds on: a snapshot of the rest, or the rest itself.

use std::ops::Range;
use std::time::Duration;

use mfs_proto::Seen;
use tokio::time::Instant;

use super::Volume;
use crate::error::{Error, Result};

/// Each costs the server a copy, so a file that is replaced this often is fetched instead.
const MAX_SNAPSHOTS: usize = 3;

/// The change fails when more versions than this have come, and this much time has passed.
const MAX_VERSIONS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(5);

/// One call's attempts.
#[derive(Debug, Default)]
pub(super) struct Quest {
    began: Option<Instant>,
    latest: Option<Seen>,
    versions: usize,
    snapshots_tried: Vec<Seen>,
}

impl Quest {
    /// Takes one step, after which the change is tried again.
    pub(super) async fn advance(
        &mut self,
        volume: &Volume,
        file: Seen,
        missing: Range<u64>,
    ) -> Result<()> {
        let began = *self.began.get_or_insert_with(Instant::now);
        if self.latest.replace(file) != Some(file) {
            self.versions += 1;
            if self.versions > MAX_VERSIONS && began.elapsed() > PATIENCE {
                return Err(Error::KeepsChanging);
            }
        }
        let tried = &mut self.snapshots_tried;
        if tried.len() < MAX_SNAPSHOTS
            && !tried.contains(&file)
            && volume.snapshotter.pays(file, &missing)
        {
            tried.push(file);
            return volume.snapshotter.take(file).await;
        }
        volume.fetch(file, missing).await
    }
}
