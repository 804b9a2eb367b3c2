//! Extended attributes on the disk.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use mfs_proto::limits::MAX_EXTENDED_BYTES;
use mfs_proto::{Extended, ExtendedName};
use rustix::fs::{
    XattrFlags, fgetxattr, flistxattr, fsetxattr, lgetxattr, llistxattr, removexattr, setxattr,
};
use rustix::io::Errno;

use super::by_descriptor;

/// Linux's limit on the list of a file's extended attributes, and on each one's value.
const MAX_XATTR_BYTES: usize = 64 << 10;
const USUAL_LIST_BYTES: usize = 256;

/// Those that clients see: the ones that can be read, as far as they fit.
pub(super) fn read(directory: impl AsFd, name: &Path) -> Extended {
    let (path, mut found) = (by_descriptor(&directory).join(name), Extended::default());
    let mut names = vec![0; USUAL_LIST_BYTES];
    let mut listed = llistxattr(&path, &mut names[..]);
    if listed == Err(Errno::RANGE) {
        names.resize(MAX_XATTR_BYTES, 0);
        listed = llistxattr(&path, &mut names[..]);
    }
    let Ok(length @ 1..) = listed else { return found };
    let mut value = [0; MAX_EXTENDED_BYTES];
    for name in
        names[..length].split(|byte| *byte == 0).flat_map(|it| ExtendedName::try_from(it.to_vec()))
    {
        if let Ok(length) = lgetxattr(&path, name.as_bytes(), &mut value[..])
            && let Ok(more) = found.with(&name, Some(&value[..length].to_vec().into()))
        {
            found = more;
        }
    }
    found
}

pub(super) fn set(file: impl AsFd, name: &ExtendedName, value: Option<&[u8]>) -> io::Result<()> {
    let (path, name) = (by_descriptor(&file), name.as_bytes());
    match value.map_or_else(
        || removexattr(&path, name),
        |it| setxattr(&path, name, it, XattrFlags::empty()),
    ) {
        Err(Errno::NODATA) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Copies all of them, whatever their name space, as far as this user may.
pub(super) fn copy(from: &File, to: &File) {
    let mut names = vec![0; MAX_XATTR_BYTES];
    let Ok(length @ 1..) = flistxattr(from, &mut names[..]) else { return };
    let mut value = vec![0; MAX_XATTR_BYTES];
    // Like a setuid bit, a capability must not pass to bytes that a client chose.
    let is_carried = |name: &&[u8]| !name.is_empty() && *name != b"security.capability";
    for name in names[..length].split(|byte| *byte == 0).filter(is_carried) {
        let copied = fgetxattr(from, name, &mut value[..])
            .and_then(|length| fsetxattr(to, name, &value[..length], XattrFlags::empty()));
        if let Err(error) = copied {
            tracing::debug!(%error, name = %name.escape_ascii(), "cannot keep an attribute");
        }
    }
}
