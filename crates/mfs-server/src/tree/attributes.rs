//! Applies a client's changes to attributes. They never conflict: the last to arrive stands.

use bytes::Bytes;
use mfs_proto::{ClientId, ExtendedName, Failure, Kind, Mode, Seen, Timestamp};

use super::{Tree, conflict, layout};
use crate::error::{Result, invalid};

/// Who made a change, and when by its own clock.
type Author = (ClientId, Timestamp);

pub(super) fn set(
    tree: &mut Tree,
    (client, time): Author,
    seen: Seen,
    mode: Option<Mode>,
    [accessed, modified]: [Option<Timestamp>; 2],
) -> Result<()> {
    let seen = conflict::meant(tree, client, seen)?;
    let Some(file) = tree.shown(seen.id)? else { return Ok(()) };
    // An old time on a newer version would hide that edit from `make` and `rsync`.
    let modified = modified.filter(|_| file.content.version == seen.version);
    let mode = mode.filter(|_| !matches!(file.kind, Kind::Symlink(_)));
    tree.edit(file.id, |file| {
        file.mode = mode.map_or(file.mode, |mode| Mode::carried(mode.0.into(), &file.kind));
        file.accessed = accessed.unwrap_or(file.accessed);
        file.content.modified = modified.unwrap_or(file.content.modified);
        file.changed = time;
    })?;
    let dress = tree.plan.dress(file.id);
    dress.mode |= mode.is_some();
    dress.times |= accessed.or(modified).is_some() && !file.is_pending();
    dress.author = Some(client);
    Ok(())
}

pub(super) fn set_extended(
    tree: &mut Tree,
    (client, time): Author,
    seen: Seen,
    name: &ExtendedName,
    value: &Option<Bytes>,
) -> Result<Result<(), Failure>> {
    let id = conflict::meant(tree, client, seen)?.id;
    let file = tree.shown(id)?.filter(|file| !matches!(file.kind, Kind::Symlink(_)));
    match file.map(|file| file.extended.with(name, value.as_ref())) {
        None => Ok(Ok(())),
        Some(Err(error)) => Ok(Err(invalid(&error.to_string()))),
        Some(Ok(extended)) => {
            tree.edit(id, |file| (file.extended, file.changed) = (extended, time))?;
            layout::label(tree, id, name.clone(), value.clone()).map(Ok)
        }
    }
}
