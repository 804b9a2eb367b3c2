//! What a client is told: pages of directories, and pages of its journal.

use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_MESSAGE_BYTES};
use mfs_proto::{Change, Changes, ClientId, FileId, JournalNumber, Listing, Moment, Name, encode};

use super::Tree;
use crate::error::Result;
use crate::records::Topic;

/// No file has this id. A promise on it covers the root's attributes without its entries.
pub(crate) const ROOT_ATTRIBUTES: FileId = FileId(0);

/// A full page of changes takes a little over half a message. Notices stop at an eighth.
const MAX_NOTICE_BYTES: usize = MAX_MESSAGE_BYTES / 8;

pub(crate) fn moment(tree: &mut Tree, client: ClientId) -> Result<Moment> {
    let progress = tree.catalog.progress(client)?;
    let journal = tree.catalog.counters()?.journal;
    Ok(Moment { journal, applied: progress.applied, due: progress.due })
}

/// The present state of the next things in a client's journal.
pub(crate) fn changes(tree: &mut Tree, client: ClientId, after: JournalNumber) -> Result<Changes> {
    let mut page = Changes { moment: moment(tree, client)?, through: after, ..Changes::default() };
    let entries = tree.catalog.journal(client, after, MAX_BATCH_ITEMS)?;
    let is_last = entries.len() < MAX_BATCH_ITEMS;
    let mut notice_bytes = 0;
    for (number, topic) in entries {
        if notice_bytes > MAX_NOTICE_BYTES {
            return Ok(page);
        }
        page.through = number;
        match topic {
            Topic::Entry(place) => {
                let attributes = tree.occupant(&place)?.and_then(|file| file.attributes());
                page.changes.push(Change::Entry(place, attributes));
            }
            Topic::File(id) => {
                let attributes = tree.catalog.find(id)?.and_then(|file| file.attributes());
                page.changes.push(attributes.map_or(Change::Gone(id), Change::File));
            }
            Topic::Notice(_, notice) => {
                notice_bytes += encode(&notice).len();
                page.notices.push(notice);
            }
        }
    }
    if is_last {
        page.through = page.moment.journal;
    }
    Ok(page)
}

pub(crate) fn listing(
    tree: &mut Tree,
    client: ClientId,
    directory: FileId,
    after: Option<&Name>,
) -> Result<Listing> {
    let slots = tree.catalog.page(directory, after, MAX_BATCH_ITEMS + 1)?;
    let more = slots.len() > MAX_BATCH_ITEMS;
    let mut entries = Vec::new();
    for (place, _) in slots.into_iter().take(MAX_BATCH_ITEMS) {
        let attributes = tree.occupant(&place)?.and_then(|file| file.attributes());
        entries.extend(attributes.map(|attributes| (place.name, attributes)));
    }
    Ok(Listing { moment: moment(tree, client)?, entries, more })
}
