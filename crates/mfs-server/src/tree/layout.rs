//! Keeps the disk's layout in step with what clients see: plans the steps, and minds the ghosts.

use std::mem::take;

use bytes::Bytes;
use mfs_proto::{ExtendedName, FileId, Kind, Name, Place, Sequence};

use super::{Planned, Tree, conflict};
use crate::disk::{Stamp, Step};
use crate::error::{Fault, Result};
use crate::records::{Body, File, Hold, Slot};

/// The owner's right to change a directory. Without it the server lends itself that for a moment.
const OWNER_WRITE_SEARCH: u16 = 0o300;

/// Puts a directory on the disk, with its ancestors, unless it is there.
pub(crate) fn ensure_stored(tree: &mut Tree, id: FileId) -> Result<()> {
    let directory = tree.file(id)?;
    match directory.names.first() {
        Some(place) if directory.body.is_none() => make(tree, place, id),
        _ => Ok(()),
    }
}

/// Puts a new directory or symlink on the disk.
pub(crate) fn make(tree: &mut Tree, place: &Place, id: FileId) -> Result<()> {
    ensure_stored(tree, place.directory)?;
    let file = tree.file(id)?;
    let dress = tree.plan.dress(id);
    (dress.mode, dress.times) = (file.is_directory(), true);
    if let Some(ghost) = tree.slot(place)?.stored
        && file.is_directory()
        && tree.file(ghost)?.is_directory()
    {
        return move_in(tree, place, id, ghost);
    }
    vacate(tree, place)?;
    let stamp = Stamp { mode: file.mode.0, ..Stamp::default() };
    tree.edit(id, |file| file.body = Some(Body { stamp, content: file.content, places: vec![] }))?;
    tree.store(place, Some(id))?;
    let path = tree.disk_path(place)?;
    let step = match file.kind {
        Kind::Symlink(target) => Step::MakeSymlink(path, target),
        Kind::Directory | Kind::File => Step::MakeDirectory(path),
    };
    add_step(tree, step, id, &[place])
}

/// A directory made where one was removed takes over its inode, so its ghosts keep their paths.
fn move_in(tree: &mut Tree, place: &Place, id: FileId, ghost: FileId) -> Result<()> {
    tree.store(place, None)?;
    let mut body = None;
    tree.edit(ghost, |ghost| body = ghost.body.take())?;
    tree.edit(id, |file| file.body = body)?;
    tree.store(place, Some(id))?;
    for (old, slot) in tree.catalog.slots(ghost)? {
        let new = Place { directory: id, name: old.name.clone() };
        tree.store(&old, None)?;
        tree.store(&new, slot.stored)?;
        let is_shown = tree.slot(&new)?.shown == slot.stored;
        set_hold(tree, &new, slot.hold.filter(|_| !is_shown))?;
    }
    Ok(())
}

/// Gives a body one more name on the disk.
pub(crate) fn link(tree: &mut Tree, id: FileId, to: &Place) -> Result<()> {
    if tree.file(id)?.body.is_none() || tree.slot(to)?.stored == Some(id) {
        return Ok(());
    }
    vacate(tree, to)?;
    let file = tree.file(id)?;
    let from = tree.body_path(&file)?.ok_or(Fault::Inconsistent(id))?;
    let step = Step::Link { from, to: tree.disk_path(to)?, file: stamp(&file)? };
    tree.store(to, Some(id))?;
    add_step(tree, step, id, &[to])
}

/// Moves what the disk holds at `from`, over whatever backs `to`.
pub(crate) fn carry(tree: &mut Tree, from: &Place, to: &Place) -> Result<()> {
    let Some(id) = tree.slot(from)?.stored else { return Ok(()) };
    ensure_stored(tree, to.directory)?;
    let target = tree.slot(to)?;
    if target.stored == Some(id) {
        set_hold(tree, to, None)?;
        return unlink(tree, from);
    }
    let replaced = target.backing().map(|old| stamp(&tree.file(old)?)).transpose()?;
    vacate(tree, to)?;
    let file = stamp(&tree.file(id)?)?;
    let step = Step::Move { from: tree.disk_path(from)?, to: tree.disk_path(to)?, file, replaced };
    release(tree, to)?;
    tree.store(from, None)?;
    tree.store(to, Some(id))?;
    add_step(tree, step, id, &[from, to])
}

/// Sets or removes an extended attribute of a file's body, if it has one.
pub(super) fn label(
    tree: &mut Tree,
    id: FileId,
    name: ExtendedName,
    value: Option<Bytes>,
) -> Result<()> {
    let file = tree.file(id)?;
    let Some(path) = tree.body_path(&file)? else { return Ok(()) };
    // What is dressed is synced.
    tree.plan.dress(id);
    add_step(tree, Step::Label { path, file: stamp(&file)?, name, value }, id, &[])
}

/// Moves a ghost out of the way of something that needs its name on the disk.
pub(crate) fn vacate(tree: &mut Tree, place: &Place) -> Result<()> {
    let Slot { hold: Some(hold), .. } = tree.slot(place)? else { return Ok(()) };
    let aside = conflict::free_place(tree, place, "removed")?;
    carry(tree, place, &aside)?;
    set_hold(tree, &aside, Some(hold))
}

/// Removes a hidden name from the disk, or leaves it as a ghost while that is too early.
pub(crate) fn bury(tree: &mut Tree, place: &Place, hold: Hold) -> Result<()> {
    if tree.slot(place)?.backing().is_none() {
        return Ok(());
    }
    set_hold(tree, place, Some(hold))?;
    lay_to_rest(tree, place.clone())
}

/// Removes a ghost if its time has come, and then the ghosts of directories that this empties.
fn lay_to_rest(tree: &mut Tree, mut place: Place) -> Result<()> {
    while let Slot { stored: Some(id), hold: Some(hold), .. } = tree.slot(&place)? {
        let held = tree.catalog.oldest_debt(hold.client)?.is_some_and(|owed| owed < hold.sequence);
        if held || tree.file(id)?.is_directory() && tree.catalog.has_slots(id)? {
            break;
        }
        unlink(tree, &place)?;
        let Some(above) = tree.file(place.directory)?.stored_at().first().cloned() else { break };
        place = above;
    }
    Ok(())
}

pub(crate) fn unlink(tree: &mut Tree, place: &Place) -> Result<()> {
    let Some(id) = tree.slot(place)?.stored else { return Ok(()) };
    let step = Step::Remove { path: tree.disk_path(place)?, file: stamp(&tree.file(id)?)? };
    add_step(tree, step, id, &[place])?;
    release(tree, place)
}

/// Records that the server itself takes a name from the body that has it.
pub(crate) fn release(tree: &mut Tree, place: &Place) -> Result<()> {
    let Some(id) = tree.slot(place)?.stored else { return Ok(()) };
    tree.store(place, None)?;
    expect_own_change(tree, id)?;
    tree.forget_lost_body(id)
}

/// Hands a file's body to a nameless record of its own, to live on as a ghost or a stand-in.
pub(crate) fn disown_body(tree: &mut Tree, id: FileId) -> Result<()> {
    let file = tree.file(id)?;
    let Some(body) = file.body else { return Ok(()) };
    tree.edit(id, |file| (file.body, file.unseen_links) = (None, 0))?;
    let mut heir = File::new(tree.fresh_id()?, file.kind, body.stamp.mode.into(), file.changed);
    for place in &body.places {
        let slot = tree.slot(place)?;
        tree.catalog.put_slot(place, Slot { stored: Some(heir.id), ..slot });
    }
    (heir.content, heir.body) = (body.content, Some(body));
    tree.catalog.put_file(heir);
    Ok(())
}

/// Adds the steps that close a group: removing the ghosts that may go, and setting attributes.
pub(crate) fn finish(tree: &mut Tree) -> Result<()> {
    // What was kept for the sake of an abandoned version is kept for the one that replaced it.
    for (client, (oldest, sequence)) in take(&mut tree.plan.abandoned) {
        for (place, _) in tree.catalog.ghosts(client, oldest, Some(sequence))? {
            set_hold(tree, &place, Some(Hold { client, sequence }))?;
        }
    }
    for client in take(&mut tree.plan.relieved) {
        tree.plan.author = Some(client);
        let still_held = tree.catalog.oldest_debt(client)?.map(|oldest| Sequence(oldest.0 + 1));
        for (place, _) in tree.catalog.ghosts(client, Sequence(0), still_held)? {
            lay_to_rest(tree, place)?;
        }
    }
    tree.plan.author = None;
    for (id, dress) in take(&mut tree.plan.undressed) {
        let Some(file) = tree.catalog.find(id)? else { continue };
        let Some(path) = tree.body_path(&file)? else { continue };
        let before = stamp(&file)?;
        let may_be_lent = file.is_directory() && !before.mode & OWNER_WRITE_SEARCH != 0;
        let mode = if dress.mode { Some(file.mode.0) } else { may_be_lent.then_some(before.mode) };
        let times = dress.times.then_some([file.accessed, file.content.modified]);
        edit_stamp(tree, id, |stamp| stamp.mode = mode.unwrap_or(before.mode))?;
        expect_own_change(tree, id)?;
        let (step, author) = (Step::Dress { path, file: before, mode, times }, dress.author);
        tree.plan.intent.steps.push(Planned { step, file: id, places: vec![], author });
    }
    Ok(())
}

pub(crate) fn stamp(file: &File) -> Result<Stamp> {
    file.body.as_ref().map(|body| body.stamp).ok_or(Fault::Inconsistent(file.id))
}

pub(crate) fn edit_stamp(tree: &mut Tree, id: FileId, edit: impl FnOnce(&mut Stamp)) -> Result<()> {
    tree.edit(id, |file| {
        if let Some(body) = &mut file.body {
            edit(&mut body.stamp);
        }
    })
}

/// A name that no editor or person would choose.
pub(crate) fn scratch_name(number: u64) -> Name {
    Name::new(format!(".mfs-{number:016x}")).expect("the name is short and plain")
}

fn add_step(tree: &mut Tree, step: Step, file: FileId, places: &[&Place]) -> Result<()> {
    for place in places {
        tree.plan.dress(place.directory).times = true;
    }
    let places = places.iter().copied().cloned().collect();
    tree.plan.intent.steps.push(Planned { step, file, places, author: tree.plan.author });
    expect_own_change(tree, file)
}

fn expect_own_change(tree: &mut Tree, id: FileId) -> Result<()> {
    edit_stamp(tree, id, |stamp| stamp.changed = None)
}

fn set_hold(tree: &mut Tree, place: &Place, hold: Option<Hold>) -> Result<()> {
    let slot = tree.slot(place)?;
    tree.catalog.put_slot(place, Slot { hold, ..slot });
    Ok(())
}
