//! Work done through a volume, as a careful program would do it: it reads what it replaces.
//!
//! The volume's runtime has one thread, so no callback comes between two calls that do not wait.

use std::pin::Pin;
use std::sync::Arc;

use mfs_proto::{Attributes, FileId, Kind, Name, Place};
use rustix::io::Errno;

use super::history::{Way, Work};
use super::world::{Item, Ledger, Tree};
use crate::error::{Error, Result};
use crate::state::files::{Access, Position};
use crate::state::names::NewAttributes;
use crate::volume::Volume;

/// More than any file holds, so that one read gives all of one version.
pub const WHOLE_FILE: u32 = 8 << 20;

pub struct Client {
    pub volume: Arc<Volume>,
    pub ledger: Arc<Ledger>,
}

/// What a path held when it was looked at.
pub struct Sight {
    at: Place,
    pub file: Option<Attributes>,
    pub bytes: Option<Vec<u8>>,
    children: Vec<Sight>,
}

/// Reads keep a file open, and must let go of it even if they are given up.
pub struct Open<'a>(&'a Volume, pub FileId, Access);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        futures::FutureExt::now_or_never(self.0.release(self.1, self.2)).unwrap().unwrap();
    }
}

impl Client {
    /// Reads all that `work` touches. It changes nothing, so it can be given up on a dead link.
    pub async fn look(&self, area: &str, work: Work) -> Result<Vec<Sight>> {
        let paths = match work {
            Work::Rename(from, to) | Work::Link(from, to) => vec![from, to],
            Work::Save(at, ..) | Work::SetMode(at, _) => vec![at],
            Work::Read(at) | Work::MakeDirectory(at) | Work::Remove(at) => vec![at],
        };
        let mut sights = Vec::new();
        for path in paths {
            sights.push(self.see(self.find(area, path).await?).await?);
        }
        Ok(sights)
    }

    pub async fn find(&self, area: &str, path: &str) -> Result<Place> {
        let mut at = place(FileId::ROOT, area);
        for name in path.split('/') {
            at = place(self.volume.lookup(&at).await?.ok_or(Errno::NOENT)?.id, name);
        }
        Ok(at)
    }

    /// Does the work that was looked at. `text` is what a save writes.
    pub async fn work(&self, work: Work, sights: &[Sight], text: Vec<u8>) -> Result<()> {
        let (volume, first, last) = (&self.volume, &sights[0], &sights[sights.len() - 1]);
        let existing = || first.file.as_ref().ok_or(Errno::NOENT);
        match work {
            Work::Save(_, way, _) => self.save(first, way, text).await,
            Work::Read(_) => existing().map(drop).map_err(Error::from),
            Work::MakeDirectory(_) => {
                volume.create(&first.at, Kind::Directory, 0o755).await.map(drop)
            }
            Work::Remove(_) => self.remove(first).await,
            Work::Rename(..) => self.rename(&first.at, last).await,
            Work::Link(..) => volume.link(existing()?.id, &last.at).await.map(drop),
            Work::SetMode(_, mode) => {
                let new = NewAttributes { mode: Some(mode), ..NewAttributes::default() };
                volume.set_attributes(existing()?.id, new).await.map(drop)
            }
        }
    }

    /// All that the volume shows.
    pub async fn tree(&self) -> Result<Tree> {
        let (mut tree, mut unlisted) = (Tree::new(), Vec::new());
        unlisted
            .extend(self.children(FileId::ROOT).await?.into_iter().map(|it| (String::new(), it)));
        while let Some((directory, sight)) = unlisted.pop() {
            let path = format!("{directory}/{}", sight.at.name);
            let file = sight.file.ok_or(Error::Gone)?;
            let links = if file.kind == Kind::File { file.links.into() } else { 0 };
            tree.insert(path.clone(), Item::new(file.mode.0.into(), links, sight.bytes.as_deref()));
            unlisted.extend(sight.children.into_iter().map(|child| (path.clone(), child)));
        }
        Ok(tree)
    }

    pub fn see(&self, at: Place) -> Pin<Box<dyn Future<Output = Result<Sight>> + Send + '_>> {
        Box::pin(async move {
            let mut sight =
                Sight { file: self.volume.lookup(&at).await?, at, bytes: None, children: vec![] };
            match &sight.file {
                Some(Attributes { id, kind: Kind::Directory, .. }) => {
                    sight.children = self.children(*id).await?;
                }
                Some(Attributes { id, kind: Kind::File, .. }) => {
                    let open = self.open(*id, Access::Read).await?;
                    let bytes = self.volume.read(open.1, 0, WHOLE_FILE).await?;
                    self.ledger.assert_was_saved(&bytes);
                    (sight.file, sight.bytes) =
                        (Some(self.volume.attributes(open.1).await?), Some(bytes));
                }
                _ => {}
            }
            Ok(sight)
        })
    }

    async fn children(&self, directory: FileId) -> Result<Vec<Sight>> {
        let (mut children, mut after) = (Vec::new(), 0);
        loop {
            let entries = self.volume.read_directory(directory, after).await?.entries;
            let Some(last) = entries.last() else { return Ok(children) };
            after = last.cookie;
            for entry in entries {
                children.push(self.see(Place { directory, name: entry.name }).await?);
            }
        }
    }

    pub async fn open(&self, id: FileId, access: Access) -> Result<Open<'_>> {
        self.volume.open(id, access).await.map(|()| Open(&self.volume, id, access))
    }

    /// Fails if the name now holds something that was not read.
    async fn confirm(&self, sight: &Sight) -> Result<()> {
        let now = self.volume.lookup(&sight.at).await?;
        let [now, then] = [&now, &sight.file].map(|file| file.as_ref().map(Attributes::seen));
        if now == then { Ok(()) } else { Err(Error::Gone) }
    }

    pub async fn save(&self, old: &Sight, way: Way, text: Vec<u8>) -> Result<()> {
        let spare = Place { name: Name::new(self.ledger.spare_name()).unwrap(), ..old.at.clone() };
        match (&old.file, &old.bytes, way) {
            (Some(_), None, _) => Err(Errno::ISDIR.into()),
            (_, _, Way::ByRename) => {
                self.create(&spare, &text).await?;
                self.rename(&spare, old).await
            }
            (None, ..) => self.create(&old.at, &text).await,
            (Some(_), Some(bytes), Way::Aside) => {
                self.confirm(old).await?;
                self.volume.rename(&old.at, &spare, false).await?;
                self.create(&old.at, &text).await?;
                let (file, bytes) = (old.file.clone(), Some(bytes.clone()));
                self.remove(&Sight { at: spare, file, bytes, children: vec![] }).await
            }
            (Some(file), Some(bytes), _) => {
                let _open = self.open(file.id, Access::Write).await?;
                self.confirm(old).await?;
                let kept = if way == Way::Append { &bytes[..] } else { &[] };
                let new = NewAttributes { size: Some(kept.len() as u64), ..Default::default() };
                self.volume.set_attributes(file.id, new).await?;
                self.ledger.replace(bytes);
                self.write(file.id, kept, &text).await
            }
        }
    }

    async fn create(&self, at: &Place, text: &[u8]) -> Result<()> {
        let file = self.volume.create(at, Kind::File, 0o644).await?;
        let _open = Open(&self.volume, file.id, Access::Write);
        self.write(file.id, &[], text).await
    }

    async fn write(&self, id: FileId, kept: &[u8], text: &[u8]) -> Result<()> {
        self.volume.write(id, Position::At(kept.len() as u64), text).await.unwrap();
        self.ledger.save(&[kept, text].concat());
        self.volume.flush(id).await
    }

    async fn rename(&self, from: &Place, to: &Sight) -> Result<()> {
        self.confirm(to).await?;
        self.volume.rename(from, &to.at, true).await?;
        let is_moved = self.volume.lookup(from).await?.is_none();
        to.bytes.iter().filter(|_| is_moved).for_each(|bytes| self.ledger.replace(bytes));
        Ok(())
    }

    async fn remove(&self, sight: &Sight) -> Result<()> {
        for child in &sight.children {
            Box::pin(self.remove(child)).await?;
        }
        self.confirm(sight).await?;
        self.volume.remove(&sight.at, sight.bytes.is_none()).await?;
        sight.bytes.iter().for_each(|bytes| self.ledger.replace(bytes));
        Ok(())
    }
}

fn place(directory: FileId, name: &str) -> Place {
    Place { directory, name: Name::new(name).unwrap() }
}
