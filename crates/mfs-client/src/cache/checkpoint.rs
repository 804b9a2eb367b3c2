//! Moves records from the tail into the database, in the order that a power cut allows.

use std::path::PathBuf;

use crate::disk::{Batch, BlobDirectory, BlobId, Database, Record, StateDirectory, Tail, blocking};
use crate::error::Result;

#[derive(Debug)]
pub struct Checkpointer {
    database: Database,
    blobs: BlobDirectory,
    tail_directory: PathBuf,
    /// Kept until it is committed, so a checkpoint that fails or is cancelled loses nothing.
    batch: Batch,
}

impl Checkpointer {
    /// Brings the database up to date with the tail that the last mount left.
    pub async fn recover(directory: &StateDirectory) -> Result<(Self, Tail, BlobDirectory)> {
        let mut database = Database::open(&directory.database()).await?;
        let (checkpointed, dead) = database.last_checkpoint().await?;
        let blobs = BlobDirectory::create(directory.blobs())?;
        let (mut tail, records) = Tail::open(directory.tail(), checkpointed, &blobs)?;
        let mut this = Self {
            database,
            blobs: blobs.clone(),
            tail_directory: directory.tail(),
            batch: Batch { dead, ..Batch::default() },
        };
        this.batch.extend(records);
        // Even with nothing to replay: new segments must not follow one that was rejected.
        this.write_batch(tail.rotate()).await?;
        Ok((this, tail, blobs))
    }

    /// Commits `records`, which end the tail's `segment`.
    pub async fn commit(&mut self, records: Vec<Record>, segment: u64) -> Result<()> {
        self.batch.extend(records);
        if self.batch.is_empty() { Ok(()) } else { self.write_batch(segment).await }
    }

    async fn write_batch(&mut self, segment: u64) -> Result<()> {
        let written: Vec<BlobId> = self.batch.written.iter().copied().collect();
        if !written.is_empty() {
            let blobs = self.blobs.clone();
            blocking(move || blobs.sync(&written)).await?;
        }
        self.database.commit(&self.batch, segment).await?;

        let dead = std::mem::take(&mut self.batch).dead;
        let (blobs, tail) = (self.blobs.clone(), self.tail_directory.clone());
        blocking(move || blobs.delete(&dead).and_then(|()| Tail::delete_through(&tail, segment)))
            .await
    }
}
