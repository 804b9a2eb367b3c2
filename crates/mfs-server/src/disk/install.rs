//! Puts a new version in place. It has no name until it is whole and durable.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use mfs_proto::{Extended, Name, Timestamp};
use rustix::fs::{
    AtFlags, Gid, Mode, OFlags, RenameFlags, Uid, fchown, openat, renameat_with, unlinkat,
};
use serde::{Deserialize, Serialize};

use super::step::{dress, link};
use super::{Disk, DiskPath, Loan, Outcome, Stamp, Stat, extended, is_absence};

/// A whole version on its way to its names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Landing {
    pub(crate) file: Stamp,
    /// Each name, and what it is expected to hold.
    pub(crate) targets: Vec<(DiskPath, Option<Stamp>)>,
    /// The name that it has for an instant beside a file that it replaces.
    pub(crate) temporary: Name,
}

impl Disk {
    /// A file without a name, on the same disk as `directory`.
    pub(crate) fn blank(&self, directory: &[Name]) -> io::Result<File> {
        Loan::if_denied(|loan| {
            let directory = self.pin(directory, loan)?;
            loan.borrow(directory.as_fd(), Mode::WUSR | Mode::XUSR)?;
            let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
            Ok(openat(directory, ".", flags, Mode::RUSR | Mode::WUSR)?.into())
        })
    }

    /// Gives a filled blank its mode and times, and as far as this user may, the owner and extended
    /// attributes of the file that it will replace.
    pub(crate) fn finish_blank(
        &self,
        blank: &File,
        replaces: Option<&[Name]>,
        attributes: &Extended,
        mode: u16,
        times: [Timestamp; 2],
    ) -> io::Result<Stat> {
        if let Some(Ok(Some(old))) = replaces.map(|path| self.reader(path)) {
            let (user, group) =
                (Uid::from_raw(old.found.owner.0), Gid::from_raw(old.found.owner.1));
            let _ = fchown(blank, Some(user), Some(group))
                .or_else(|_| fchown(blank, None, Some(group)));
            extended::copy(&old.file, blank);
        }
        for (name, value) in attributes.iter() {
            // A disk that cannot hold them must still take the bytes.
            _ = extended::set(blank, name, Some(value));
        }
        dress(blank, Some(mode), Some(times))?;
        self.stat_of(blank)?.ok_or(ErrorKind::NotFound.into())
    }

    /// Gives the file each of its names, with one outcome for each. After a crash there is no
    /// `blank`, and the landing is finished only if it had reached a name.
    pub(crate) fn land(&self, landing: &Landing, blank: Option<File>) -> Vec<io::Result<Outcome>> {
        let source = blank.map(OwnedFd::from).or_else(|| {
            landing.targets.iter().find_map(|(path, _)| {
                let pinned = Loan::if_denied(|loan| self.pin(path, loan)).ok()?;
                landing.file.is_same_file(&self.stat_of(&pinned).ok()??).then_some(pinned)
            })
        });
        let land_at = |(path, expected): &(DiskPath, Option<Stamp>)| match Loan::if_denied(|loan| {
            let (directory, name) = self.parent(path, loan)?;
            self.swap_in(landing, source.as_ref(), &directory, name, *expected)
        }) {
            Err(error) if is_absence(&error) || error.kind() == ErrorKind::AlreadyExists => {
                Ok(Outcome::Overtaken)
            }
            outcome => outcome,
        };
        landing.targets.iter().map(land_at).collect()
    }

    fn swap_in(
        &self,
        landing: &Landing,
        source: Option<&OwnedFd>,
        directory: &OwnedFd,
        name: &Name,
        expected: Option<Stamp>,
    ) -> io::Result<Outcome> {
        let temporary = &landing.temporary;
        let is_ours = |stat: &Stat| landing.file.is_same_file(stat);
        let is_expected = |stat: &Stat| expected.is_some_and(|stamp| stamp.is_intact(stat));
        let exchange = || {
            let (from, to) = (temporary.as_os_str(), name.as_os_str());
            renameat_with(directory, from, directory, to, RenameFlags::EXCHANGE)
        };
        let drop_temporary = || unlinkat(directory, temporary.as_os_str(), AtFlags::empty());

        if expected.is_some() && self.stat_in(directory, temporary)?.as_ref().is_some_and(is_ours) {
            drop_temporary()?;
        }
        let Some(source) = source else { return Ok(Outcome::Overtaken) };
        match self.stat_in(directory, name)? {
            None => return link(source, directory, name).map(|()| Outcome::Done),
            Some(there) if is_ours(&there) => {}
            Some(there) if is_expected(&there) => {
                link(source, directory, temporary)?;
                if let Err(error) = exchange() {
                    drop_temporary()?;
                    return Err(error.into());
                }
            }
            Some(_) => return Ok(Outcome::Overtaken),
        }
        match self.stat_in(directory, temporary)? {
            None => Ok(Outcome::Done),
            Some(displaced) if is_expected(&displaced) => {
                Ok(drop_temporary().map(|()| Outcome::Done)?)
            }
            // A direct edit slipped in just before the exchange. It keeps the name.
            Some(_) => {
                exchange()?;
                if self.stat_in(directory, temporary)?.is_some_and(|s| landing.file.is_intact(&s)) {
                    drop_temporary()?;
                }
                Ok(Outcome::Overtaken)
            }
        }
    }
}
