//! A layout as it is stored: a list of ranges, each with what is known of it.

use std::ops::Range;

use mfs_proto::{SnapshotId, Version};
use rangemap::RangeSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Basis, Layout, Source};
use crate::disk::BlobId;

#[derive(Serialize, Deserialize)]
enum Fact {
    Blob(BlobId),
    Zeros,
    Unchanged { snapshot: SnapshotId, origin: Version },
}

impl Serialize for Layout {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut facts = Vec::from_iter(self.sources.iter().map(|(range, source)| match source {
            Source::Blob(blob) => (range, Fact::Blob(*blob)),
            Source::Zeros => (range, Fact::Zeros),
        }));
        if let Some(&Basis { snapshot, origin, ref unchanged }) = self.basis.as_deref() {
            facts.extend(unchanged.iter().map(|it| (it, Fact::Unchanged { snapshot, origin })));
        }
        facts.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Layout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut layout = Self::default();
        for (range, fact) in Vec::<(Range<u64>, Fact)>::deserialize(deserializer)? {
            match fact {
                _ if range.is_empty() => return Err(serde::de::Error::custom("an empty range")),
                Fact::Blob(blob) => layout.set(range, Source::Blob(blob)),
                Fact::Zeros => layout.set(range, Source::Zeros),
                Fact::Unchanged { snapshot, origin } => {
                    let new = || Box::new(Basis { snapshot, origin, unchanged: RangeSet::new() });
                    layout.basis.get_or_insert_with(new).unchanged.insert(range);
                }
            }
        }
        Ok(layout)
    }
}
