//! Operations on names and attributes. Each changes the tree at once and logs what it did.

use mfs_proto::{
    Attributes, Content, FileId, Kind, Mode, Name, Place, Sharing, Timestamp, Unlinked, Update,
    Version,
};
use rustix::io::Errno;

use super::entries::Cookie;
use super::{Node, State, Step, conflicts, fetches, files, pins, saves, sharing};

/// About what one reply to the kernel holds.
const ENTRIES_PER_READ: usize = 256;

#[derive(Debug)]
pub struct DirectoryEntry {
    pub cookie: Cookie,
    pub name: Name,
    pub attributes: Attributes,
}

#[derive(Debug)]
pub struct DirectoryPage {
    pub directory: Attributes,
    pub parent: FileId,
    pub entries: Vec<DirectoryEntry>,
}

/// The attributes to set.
#[derive(Clone, Copy, Debug, Default)]
pub struct NewAttributes {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

pub fn read_directory(state: &State, directory: FileId, after: Cookie) -> Step<DirectoryPage> {
    let tree = &state.tree;
    let mut rest = tree.entries(directory)?.after(after).peekable();
    let mut entries = Vec::new();
    // An empty page means the end, so read past entries whose files have just gone.
    while entries.is_empty() && rest.peek().is_some() {
        let page: Vec<_> = rest.by_ref().take(ENTRIES_PER_READ).collect();
        tree.require(page.iter().map(|(_, _, id)| *id))?;
        for (cookie, name, id) in page {
            let entry = |node: &Node| DirectoryEntry {
                cookie,
                name: name.clone(),
                attributes: node.shown(),
            };
            entries.extend(tree.find(id)?.map(entry));
        }
    }
    let node = tree.node(directory)?;
    let parent = node.place.as_ref().map_or(directory, |place| place.directory);
    Ok(DirectoryPage { directory: node.shown(), parent, entries })
}

/// Makes a directory, a symlink, or a regular file that is open for writing. If it is `exclusive`
/// and the server finds the name taken, it vanishes again.
pub fn create(
    state: &mut State,
    at: &Place,
    kind: &Kind,
    mode: u32,
    exclusive: bool,
) -> Step<Attributes> {
    check_free(state, at)?;
    state.tree.ancestry(at.directory)?;
    let now = Timestamp::now();
    let id = FileId::new(state.profile().client, state.log.next().0);
    let parent = &state.tree.node(at.directory)?.attributes;
    let inherited = if *kind == Kind::Directory { parent.mode.0 & 0o2000 } else { 0 };
    let mode = Mode::carried(mode | u32::from(inherited), kind);
    let size = match kind {
        Kind::Symlink(target) => target.as_bytes().len() as u64,
        Kind::File | Kind::Directory => 0,
    };
    let attributes = Attributes {
        id,
        kind: kind.clone(),
        mode,
        links: 1,
        content: Content { version: Version::NONE, size, modified: now },
        pending: *kind == Kind::File,
        accessed: now,
        changed: now,
        sharing: Sharing::default(),
        groups: Vec::new(),
        extended: Default::default(),
    };
    state.tree.insert(Node::new(attributes, Some(at.clone())));
    set_entry(state, at, Some(id), now)?;
    state
        .log
        .append(now, Update::Create { at: at.clone(), id, kind: kind.clone(), mode, exclusive });
    match kind {
        Kind::File => {
            files::open_new(state, id)?;
            // A new file where one has just been moved aside is a save of that one.
            if let Some((_, former)) = state.moved_aside.take_if(|(vacated, _)| vacated == at) {
                conflicts::inherit_base(state, id, former)?;
                sharing::inherit(state, id, former)?;
                inherit(state, id, former)?;
            }
        }
        Kind::Directory => state.tree.start_listing(id)?,
        Kind::Symlink(_) => {}
    }
    Ok(state.tree.node(id)?.shown())
}

/// Keeps a new file that did not get its name from being saved under another.
pub fn forsake(state: &mut State, id: FileId) -> Step<()> {
    if state.tree.find(id)?.is_some() {
        state.tree.node_mut(id)?.removed_here = true;
    }
    Ok(())
}

pub fn link(state: &mut State, id: FileId, at: &Place) -> Step<Attributes> {
    check_free(state, at)?;
    match state.tree.node(id)? {
        node if node.is_directory() => return Err(Errno::PERM.into()),
        node if !node.is_named() => return Err(Errno::NOENT.into()),
        _ => saves::cut(state, id)?,
    }
    let now = Timestamp::now();
    set_entry(state, at, Some(id), now)?;
    let node = state.tree.node_mut(id)?;
    node.attributes.links = node.attributes.links.saturating_add(1);
    state.pins.note_name(node);
    (node.attributes.changed, node.other_place) = (now, node.place.replace(at.clone()));
    state.log.append(now, Update::Link { at: at.clone(), file: node.seen() });
    Ok(node.shown())
}

pub fn remove(state: &mut State, at: &Place, is_directory: bool) -> Step<()> {
    state.check_writable()?;
    let node = state.tree.lookup(at)?.ok_or(Errno::NOENT)?;
    check_removable(state, node, is_directory)?;
    let id = node.attributes.id;
    let unheard_of = state.log.retractable(id).filter(|_| node.attributes.links == 1);
    state.tree.require(unheard_of.iter().flatten().copied())?;
    if state.profile().pins.contains(&id) {
        state.moved_aside = Some((at.clone(), id));
    }

    let now = Timestamp::now();
    set_entry(state, at, None, now)?;
    let removed = unlink(state, id, at, now)?;
    let Some(directories) = unheard_of else {
        state.log.append(now, Update::Remove { at: at.clone(), removed });
        return Ok(());
    };
    state.log.retract(id);
    directories.into_iter().try_for_each(|directory| log_directory_time(state, directory))
}

pub fn rename(state: &mut State, from: &Place, to: &Place, may_replace: bool) -> Step<()> {
    state.check_writable()?;
    let source = state.tree.lookup(from)?.ok_or(Errno::NOENT)?;
    let (id, is_directory) = (source.attributes.id, source.is_directory());
    let target = match state.tree.lookup(to)? {
        Some(_) if !may_replace => return Err(Errno::EXIST.into()),
        Some(target) if target.attributes.id == id => return Ok(()),
        target => target,
    };
    if is_directory && state.tree.is_within(to.directory, id)? {
        return Err(Errno::INVAL.into());
    }
    target.map_or(Ok(()), |target| check_removable(state, target, is_directory))?;
    let target = target.map(|target| target.attributes.id);

    // A rename is how a file is published, so its writes go first, even if it is still open.
    saves::cut(state, id)?;
    conflicts::note_rename(state, id, from, target)?;
    if let Some(former) = target {
        sharing::inherit(state, id, former)?;
        inherit(state, id, former)?;
    }
    let now = Timestamp::now();
    let replaced = target.map(|target| unlink(state, target, to, now)).transpose()?;
    set_entry(state, from, None, now)?;
    set_entry(state, to, Some(id), now)?;
    let node = state.tree.node_mut(id)?;
    (node.attributes.changed, node.place) = (now, Some(to.clone()));
    let moved = node.seen();
    state.log.append(now, Update::Rename { from: from.clone(), to: to.clone(), moved, replaced });
    if replaced.is_some() {
        state.uploads.offer_again(moved.version, state.log.last());
    }
    sharing::note_update(state, id)
}

pub fn set_attributes(state: &mut State, id: FileId, new: NewAttributes) -> Step<Attributes> {
    state.check_writable()?;
    let kind = &state.tree.node(id)?.attributes.kind;
    let mode = new.mode.map(|bits| Mode::carried(bits, kind));
    if new.mode.zip(mode).is_some_and(|(bits, mode)| bits & 0o6000 & !u32::from(mode.0) != 0) {
        return Err(Errno::PERM.into());
    }
    if let Some(size) = new.size {
        files::truncate(state, id, size)?;
    }

    let now = Timestamp::now();
    let node = state.tree.node_mut(id)?;
    let has_draft = node.body.draft.is_some();
    // A draft's version will carry its time, and there will be an update for its change time.
    let mode = mode.filter(|mode| !has_draft || *mode != node.attributes.mode);
    let modified = new.modified.filter(|_| !has_draft);
    if let Some((draft, time)) = node.body.draft.as_mut().zip(new.modified) {
        draft.content.modified = time;
    }
    let is_news = mode.is_some() || new.accessed.is_some() || modified.is_some();
    if is_news || has_draft {
        node.attributes.changed = now;
    }
    node.attributes.mode = mode.unwrap_or(node.attributes.mode);
    node.attributes.accessed = new.accessed.unwrap_or(node.attributes.accessed);
    node.attributes.content.modified = modified.unwrap_or(node.attributes.content.modified);
    if is_news && node.is_named() {
        let (file, accessed) = (node.seen(), new.accessed);
        state.log.append(now, Update::SetAttributes { file, mode, accessed, modified });
    }
    if node.writers == 0 {
        node.is_being_written = false;
        state.drafts.amended.remove(&id);
        saves::cut(state, id)?;
    }
    Ok(state.tree.node(id)?.shown())
}

/// To people, a file that takes another's name is that file.
pub(super) fn inherit(state: &mut State, id: FileId, former: FileId) -> Step<()> {
    pins::inherit(state, id, former);
    if let Some(companion) = state.tree.node(former).ok().and_then(|it| it.companion.clone()) {
        state.tree.node_mut(id)?.companion = Some(companion);
    }
    Ok(())
}

fn check_free(state: &State, at: &Place) -> Step<()> {
    state.check_writable()?;
    state.tree.lookup(at)?.map_or(Ok(()), |_| Err(Errno::EXIST.into()))
}

fn check_removable(state: &State, node: &Node, as_directory: bool) -> Step<()> {
    match (node.is_directory(), as_directory) {
        (true, false) => Err(Errno::ISDIR.into()),
        (false, true) => Err(Errno::NOTDIR.into()),
        (true, true) if !state.tree.entries(node.attributes.id)?.is_empty() => {
            Err(Errno::NOTEMPTY.into())
        }
        _ => Ok(()),
    }
}

fn set_entry(state: &mut State, at: &Place, file: Option<FileId>, now: Timestamp) -> Step<()> {
    let directory = &mut state.tree.node_mut(at.directory)?.attributes;
    (directory.content.modified, directory.changed) = (now, now);
    state.tree.set_entry(at, file)
}

/// Takes one name from a file. With the last go its uploads.
fn unlink(state: &mut State, id: FileId, at: &Place, now: Timestamp) -> Step<Unlinked> {
    let still_open = state.tree.node(id)?.opens > 0 && fetches::missing(state, id)?.is_some();
    let node = state.tree.node_mut(id)?;
    node.attributes.links = node.attributes.links.saturating_sub(1);
    node.attributes.changed = now;
    node.removed_here = !node.is_named();
    node.other_place.take_if(|other| other == at);
    if node.place.as_ref() == Some(at) && node.other_place.is_some() {
        node.place = node.other_place.take();
    }
    let unlinked = Unlinked { file: node.seen(), last_name: node.removed_here, still_open };
    if unlinked.last_name {
        saves::cancel(state, unlinked.file)?;
    }
    Ok(unlinked)
}

/// All that is left of a file that the server never heard of is its directory's new time. One entry
/// carries that for any number of such files.
fn log_directory_time(state: &mut State, directory: FileId) -> Step<()> {
    if let Some(node) = state.tree.find(directory)?.filter(|node| node.is_named()) {
        let (file, modified) = (node.seen(), Some(node.attributes.content.modified));
        state.log.retract_touches(directory);
        let update = Update::SetAttributes { file, mode: None, accessed: None, modified };
        state.log.append(node.attributes.changed, update);
    }
    Ok(())
}
