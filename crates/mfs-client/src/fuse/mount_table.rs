//! The kernel's list of mounts. An MFS mount's source names its state directory, which is how a
//! command finds the daemon from a path alone.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

pub const SUBTYPE: &str = "mfs";

/// The source travels in a list of mount options, so all but the plainest bytes are escaped.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    pub mountpoint: PathBuf,
    pub state_directory: PathBuf,
}

/// A path as one plain word.
pub fn escape(path: &Path) -> String {
    percent_encode(path.as_os_str().as_bytes(), ESCAPED).to_string()
}

/// The MFS mount that `path`, as [`resolve`] gives it, is in.
pub fn containing(path: &Path) -> io::Result<Option<Mount>> {
    let around = all()?.into_iter().filter(|mount| path.starts_with(&mount.mountpoint));
    Ok(around.max_by_key(|mount| mount.mountpoint.as_os_str().len()))
}

/// The MFS mounts whose state this user can get at.
pub fn own() -> io::Result<Vec<Mount>> {
    let is_own = |mount: &Mount| mount.state_directory.read_dir().is_ok();
    Ok(all()?.into_iter().filter(is_own).collect())
}

fn all() -> io::Result<Vec<Mount>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    Ok(table.split(|byte| *byte == b'\n').filter_map(parse).collect())
}

/// Like `canonicalize`, but also for a mount point whose daemon has died.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (path.canonicalize(), path.parent().zip(path.file_name())) {
        (Err(error), Some((parent, name))) if is_dead_mount(&error) => {
            Ok(resolve(parent)?.join(name))
        }
        (resolved, _) => resolved,
    }
}

fn is_dead_mount(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::NOTCONN | Errno::CONNABORTED))
}

/// Unmounts. If `lazily`, it does so even though programs are still using the mount.
pub fn unmount(mountpoint: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(mountpoint, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        outcome => return Ok(outcome?),
    }
    let flags = if lazily { "-uz" } else { "-u" };
    let output = Command::new("fusermount3").args([flags, "--"]).arg(mountpoint).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false if complaint.contains("busy") => Err(Errno::BUSY.into()),
        false => Err(io::Error::other(complaint.trim().escape_debug().to_string())),
    }
}

fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|byte| *byte == b' ');
    let mountpoint = fields.nth(4)?;
    let mut fields = fields.skip_while(|field| *field != b"-").skip(1);
    let (kind, source) = (fields.next()?, fields.next()?);
    (kind.strip_prefix(b"fuse.")? == SUBTYPE.as_bytes()).then(|| Mount {
        mountpoint: unescape_octal(mountpoint).into(),
        state_directory: OsStr::from_bytes(&percent_decode(source).collect::<Vec<u8>>()).into(),
    })
}

/// The kernel writes a space, tab, newline or backslash as `\040` and so on.
fn unescape_octal(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
        field = rest;
    }
}
