//! The volumes that are attached to a mount. Each has a state directory of its own beneath the
//! mount's, with its own key and control socket, so most commands need not know the difference.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use mfs_proto::{FileId, Name, Place};
use tokio::sync::Mutex;

use super::control::{Controller, Mounted};
use super::{Complain, Complaint, Source};
use crate::disk::{StateDirectory, blocking};
use crate::fuse::Kernel;
use crate::volume::status::Unsent;
use crate::volume::{Options, Slot, Volume, Volumes};

/// A state directory without this is what a failed attachment, or a detachment, has left.
const NAME: &str = "name.json";

pub struct Attachments {
    pub volumes: Arc<Volumes>,
    pub kernel: OnceLock<Kernel>,
    directory: PathBuf,
    options: Options,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    running: BTreeMap<Slot, (StateDirectory, Controller)>,
    /// The kernel may still hold inodes of these.
    retired: BTreeSet<Slot>,
}

/// What is attached to the mount that has this state, whether or not it is mounted.
pub fn list(state: &StateDirectory) -> io::Result<Vec<(Slot, Name, PathBuf)>> {
    list_in(&state.attached())
}

fn list_in(directory: &Path) -> io::Result<Vec<(Slot, Name, PathBuf)>> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory).into_iter().flatten().map(|entry| entry.map(|it| it.path()))
    {
        let path = path?;
        if let Some(slot) = path.file_name().and_then(|name| name.to_str()?.parse().ok())
            && let Some(name) = StateDirectory::visit(&path)?.note(NAME)?
        {
            found.push((Slot(slot), name, path));
        }
    }
    found.sort();
    Ok(found)
}

impl Attachments {
    pub fn new(root: Arc<Volume>, state: &StateDirectory, options: Options) -> Self {
        let (volumes, directory) = (Volumes::new(root), state.attached());
        Self { volumes, kernel: OnceLock::new(), directory, options, slots: Mutex::default() }
    }

    /// Starts those of earlier mounts. One that cannot start does not keep the others from it.
    pub async fn resume(&self, mounted: &Arc<Mounted>) -> io::Result<()> {
        let mut slots = self.slots.lock().await;
        for (slot, name, _) in list_in(&self.directory)? {
            if let Err(complaint) =
                self.start(&mut slots, slot, &name, Source::default(), mounted).await
            {
                tracing::error!("cannot attach {name}: {complaint}");
            }
        }
        Ok(())
    }

    pub async fn attach(
        &self,
        name: Name,
        source: Source,
        mounted: &Arc<Mounted>,
    ) -> Result<(), Complaint> {
        let mut slots = self.slots.lock().await;
        let known = list_in(&self.directory).or_complain("cannot list what is attached")?;
        let place = Place { directory: FileId::ROOT, name: name.clone() };
        if known.iter().any(|it| it.1 == name) || self.volumes.root.lookup(&place).await?.is_some()
        {
            let complaint =
                Complaint::new(format_args!("the mount has something named {name} already"));
            return Err(complaint.hint("give a name that is free; it need not be made first"));
        }
        let is_free =
            |slot: &Slot| !slots.retired.contains(slot) && known.iter().all(|it| it.0 != *slot);
        let slot = (1..=u8::MAX).map(Slot).find(is_free).ok_or_else(|| {
            Complaint::new("too many servers have been attached")
                .hint("detach one, and mount again")
        })?;
        _ = fs::remove_dir_all(self.path(slot));
        self.start(&mut slots, slot, &name, source, mounted).await
    }

    /// Deletes the volume's cache, and so refuses while it has anything that the server lacks.
    pub async fn detach(&self, name: &Name) -> Result<(), Complaint> {
        let mut slots = self.slots.lock().await;
        let slot = self.volumes.named(name.as_bytes()).ok_or_else(|| {
            Complaint::new(format_args!("no server is attached as {name}"))
                .hint("`mfs status` lists them")
        })?;
        let volume = self.volumes.get(slot)?;
        check_idle(&volume)?;
        self.volumes.remove(slot).await;
        // A call that was under way may have changed something.
        if let Err(complaint) = check_idle(&volume) {
            self.volumes.insert(slot, name.clone(), volume).await;
            return Err(complaint);
        }
        volume.cache.invalidations().detach();
        volume.stop().await?;
        slots.retired.insert(slot);
        let _running = slots.running.remove(&slot);
        let path = self.path(slot);
        let delete =
            move || fs::remove_file(path.join(NAME)).and_then(|()| fs::remove_dir_all(path));
        Ok(blocking(delete).await?)
    }

    async fn start(
        &self,
        slots: &mut Slots,
        slot: Slot,
        name: &Name,
        source: Source,
        mounted: &Arc<Mounted>,
    ) -> Result<(), Complaint> {
        let state = StateDirectory::claim(&self.path(slot)).or_complain("cannot make its state")?;
        let volume = source.start(&state, self.options, Some(&self.volumes.root)).await?;
        let finish = || {
            let controller = Controller::listen(&state, volume.clone(), mounted.clone())?;
            self.kernel.get().map(|kernel| kernel.follow(slot, &volume)).transpose()?;
            state.put_note(NAME, name).map(|()| controller)
        };
        let controller = finish().or_complain("cannot attach it")?;
        self.volumes.insert(slot, name.clone(), volume).await;
        slots.running.insert(slot, (state, controller));
        Ok(())
    }

    fn path(&self, slot: Slot) -> PathBuf {
        self.directory.join(slot.0.to_string())
    }
}

fn check_idle(volume: &Volume) -> Result<(), Complaint> {
    match volume.cache.with(|state| (Unsent::of(state), state.tree.has_open_files())) {
        (_, true) => Err(Complaint::new("files there are open").hint("close them first")),
        (unsent, _) if unsent == Unsent::default() => Ok(()),
        _ => Err(Complaint::new("its server does not have all your work yet")
            .hint("run `mfs sync` on it first")),
    }
}
