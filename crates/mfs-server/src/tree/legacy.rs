//! To people, a file that takes a name is the file that had it a moment ago. So it inherits that
//! one's sharing and groups, whichever way an editor saves.

use std::collections::{HashMap, VecDeque};

use mfs_proto::{FileId, Place, Sharing};

use super::{Tree, groups, sharing};
use crate::error::Result;
use crate::records::Membership;
use crate::usage::Usage;

/// An editor reuses a name within a few updates, and `git checkout` within a few hundred.
const MAX_VACANCIES: usize = 1024;

/// The names that have lately been freed. A crash may forget them.
#[derive(Default)]
pub(super) struct Vacancies {
    legacies: HashMap<Place, Legacy>,
    order: VecDeque<Place>,
}

struct Legacy {
    file: FileId,
    sharing: Sharing,
    usage: Usage,
    memberships: Vec<Membership>,
}

/// A file has lost a name.
pub(super) fn bequeath(tree: &mut Tree, place: &Place, id: FileId) -> Result<()> {
    let (file, usage) = (tree.file(id)?, tree.catalog.usage(id)?);
    let legacy = Legacy { file: id, sharing: file.sharing, usage, memberships: file.memberships };
    let Vacancies { legacies, order } = &mut tree.vacancies;
    legacies.insert(place.clone(), legacy);
    order.push_back(place.clone());
    if order.len() > MAX_VACANCIES {
        order.pop_front().and_then(|oldest| legacies.remove(&oldest));
    }
    Ok(())
}

/// A file has gained a name.
pub(super) fn inherit(tree: &mut Tree, place: &Place, id: FileId) -> Result<()> {
    let legacy = tree.vacancies.legacies.remove(place);
    let Some(legacy) = legacy.filter(|legacy| legacy.file != id) else { return Ok(()) };
    sharing::inherit(tree, id, legacy.sharing, legacy.usage)?;
    groups::inherit(tree, id, legacy.memberships)
}
