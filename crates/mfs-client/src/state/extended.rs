//! Changes to extended attributes. They are cached with a file's other attributes.

use bytes::Bytes;
use mfs_proto::{ExtendedName, FileId, Kind, Timestamp, Update};
use rustix::fs::XattrFlags;
use rustix::io::Errno;

use super::{State, Step};

/// Sets one, or with `None` removes it.
pub fn set(
    state: &mut State,
    id: FileId,
    name: &ExtendedName,
    value: Option<&Bytes>,
    flags: XattrFlags,
) -> Step<()> {
    state.check_writable()?;
    let old = &state.tree.node(id)?.attributes;
    match old.extended.get(name) {
        _ if matches!(old.kind, Kind::Symlink(_)) => return Err(Errno::PERM.into()),
        Some(_) if flags.contains(XattrFlags::CREATE) => return Err(Errno::EXIST.into()),
        None if flags.contains(XattrFlags::REPLACE) || value.is_none() => {
            return Err(Errno::NODATA.into());
        }
        _ => {}
    }
    let (extended, now) = (old.extended.with(name, value)?, Timestamp::now());
    let node = state.tree.node_mut(id)?;
    (node.attributes.extended, node.attributes.changed) = (extended, now);
    if node.is_named() {
        let update =
            Update::SetExtended { file: node.seen(), name: name.clone(), value: value.cloned() };
        state.log.append(now, update);
    }
    Ok(())
}
