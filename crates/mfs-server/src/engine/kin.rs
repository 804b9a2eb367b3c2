//! Finds the files that may have much in common with a version that is owed.

use mfs_proto::{FileId, Version};

use super::Volume;
use crate::disk::Reader;
use crate::error::Result;
use crate::records::Owed;
use crate::tree::debts;

/// Files of about the same size that are looked at, larger and smaller.
const MAX_NEIGHBOURS: u32 = 8;

/// A version that is on the disk.
pub(crate) struct Relative {
    pub(crate) version: Version,
    pub(crate) reader: Reader,
    /// The new version replaces it. Otherwise it is only of about the same size, or was being read.
    pub(crate) is_replaced: bool,
}

/// The size of a version, and its relatives with the likeliest first, unless it is not owed.
pub(crate) fn of(
    volume: &mut Volume,
    owed: Owed,
    source: Option<FileId>,
) -> Result<Option<(u64, Vec<Relative>)>> {
    let tree = &mut volume.tree;
    let Some(debt) = tree.catalog.debt(owed)?.filter(|debt| debt.refusal.is_none()) else {
        return Ok(None);
    };
    let (file, size) = (tree.file(debt.file)?, debt.content.size);
    let mut replaced = Vec::from_iter(debts::last_whole(tree, &file)?);
    // A file that was removed first, or that has won a conflict.
    for place in file.names.iter().take(1).chain(file.diversion.as_ref().map(|it| &it.from)) {
        replaced.extend(tree.slot(place)?.stored.map(|id| tree.file(id)).transpose()?);
    }
    let mut neighbours = tree.catalog.files_of_about(size, MAX_NEIGHBOURS)?;
    neighbours.sort_by_key(|file| file.content.size.abs_diff(size));
    neighbours.splice(..0, source.map(|id| tree.catalog.find(id)).transpose()?.flatten());

    let mut relatives: Vec<Relative> = Vec::new();
    let candidates = replaced.into_iter().map(|file| (file, true));
    for (file, is_replaced) in candidates.chain(neighbours.into_iter().map(|file| (file, false))) {
        if let Some(version) = file.body.as_ref().map(|body| body.content.version)
            && version != Version::NONE
            && relatives.iter().all(|known| known.version != version)
            && let Ok(Some(reader)) = volume.reader(&file)?
        {
            relatives.push(Relative { version, reader, is_replaced });
        }
    }
    Ok(Some((size, relatives)))
}
