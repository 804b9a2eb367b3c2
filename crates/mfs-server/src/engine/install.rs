//! The engine's two short parts in installing versions. Filling and syncing happen between them,
//! on another thread.

use std::collections::{BTreeSet, HashMap};
use std::fs::File as Blank;

use mfs_proto::{Failure, FileId, Place};

use super::volume::Failures;
use super::{Engine, Volume};
use crate::disk::Landing;
use crate::error::{Fault, Result, failure};
use crate::records::{Debt, File, Owed};
use crate::tree::{Arrival, debts, layout};

/// Where a version stands.
#[derive(Debug)]
pub(crate) enum Standing<T> {
    Settled,
    Failed(Failure),
    /// It is still owed, and can go on with this.
    Owed(T),
}

/// The size of each version that is owed.
pub(crate) fn sizes(volume: &mut Volume, versions: Vec<Owed>) -> Result<Vec<Standing<u64>>> {
    let size = |owed| {
        Ok(match volume.tree.catalog.debt(owed)? {
            None => Standing::Settled,
            Some(Debt { refusal: Some(failure), .. }) => Standing::Failed(failure),
            Some(debt) => Standing::Owed(debt.content.size),
        })
    };
    versions.into_iter().map(size).collect()
}

/// For each version, a nameless file on the disk where it belongs.
pub(crate) fn blanks(volume: &mut Volume, versions: Vec<Owed>) -> Result<Vec<Standing<Blank>>> {
    find_unseen_links(volume, &versions)?;
    let failures = prepare_directories(volume, &versions)?;
    let blank = |owed| {
        let Some((_, file)) = debt(volume, owed)? else { return Ok(Standing::Settled) };
        let home = file.names.first().ok_or(Fault::Inconsistent(file.id))?.directory;
        let home = volume.tree.file(home)?;
        Ok(match volume.tree.body_path(&home)?.map(|path| volume.disk.blank(&path)) {
            Some(Ok(blank)) => Standing::Owed(blank),
            Some(Err(error)) => Standing::Failed(failure(&error)),
            None => Standing::Failed(no_directory(&failures)),
        })
    };
    versions.into_iter().map(blank).collect()
}

/// Puts filled blanks in place. One that is still owed has lost a race with a direct edit, and
/// now has another place to try.
pub(crate) fn land(
    engine: &mut Engine,
    requests: Vec<Vec<(Owed, Blank)>>,
) -> Result<Vec<Vec<Standing<()>>>> {
    let counts = Vec::from_iter(requests.iter().map(Vec::len));
    let mut standings =
        land_all(&mut engine.volume, requests.into_iter().flatten().collect())?.into_iter();
    Ok(counts.into_iter().map(|count| standings.by_ref().take(count).collect()).collect())
}

fn land_all(volume: &mut Volume, filled: Vec<(Owed, Blank)>) -> Result<Vec<Standing<()>>> {
    let versions = Vec::from_iter(filled.iter().map(|(owed, _)| *owed));
    let mut failures = prepare_directories(volume, &versions)?;
    // Of several versions of one file, the newest settles the rest.
    let mut newest = HashMap::<FileId, (Debt, Owed, Blank)>::new();
    for (owed, blank) in filled {
        let Some((debt, file)) = debt(volume, owed)? else { continue };
        if newest.get(&file.id).is_none_or(|(other, ..)| other.sequence < debt.sequence) {
            newest.insert(file.id, (debt, owed, blank));
        }
    }
    for (id, (debt, owed, blank)) in newest {
        match plan_arrival(volume, owed, &debt, &blank, &failures)? {
            Ok(()) => volume.add_blank(owed, blank),
            Err(failure) => drop(failures.insert(id, failure)),
        }
    }
    failures.extend(volume.flush()?);
    let standing = |owed| {
        let Some((_, file)) = debt(volume, owed)? else { return Ok(Standing::Settled) };
        Ok(failures.get(&file.id).cloned().map_or(Standing::Owed(()), Standing::Failed))
    };
    versions.into_iter().map(standing).collect()
}

fn plan_arrival(
    volume: &mut Volume,
    owed: Owed,
    debt: &Debt,
    blank: &Blank,
    failures: &Failures,
) -> Result<Result<(), Failure>> {
    let tree = &mut volume.tree;
    let file = tree.file(debt.file)?;
    let mut targets = Vec::new();
    for place in &file.names {
        if tree.file(place.directory)?.body.is_none() {
            return Ok(Err(no_directory(failures)));
        }
        let expected = tree.slot(place)?.backing().map(|id| layout::stamp(&tree.file(id)?));
        targets.push((tree.disk_path(place)?, expected.transpose()?));
    }
    let replaces = targets.iter().find_map(|(path, expected)| expected.map(|_| &path[..]));
    let times = [file.accessed, debts::whole_content(&file, debt).modified];
    let stamp = match volume.disk.finish_blank(blank, replaces, &file.extended, file.mode.0, times)
    {
        Ok(stat) => stat.stamp(),
        Err(error) => return Ok(Err(failure(&error))),
    };
    for place in &file.names {
        tree.plan.dress(place.directory).times = true;
    }
    let landing = Landing { file: stamp, targets, temporary: layout::scratch_name(owed.version.0) };
    tree.plan.intent.arrivals.push(Arrival { owed, landing, places: file.names });
    Ok(Ok(()))
}

/// Reads the directories that hold the files' other links, so that those get the new versions too.
fn find_unseen_links(volume: &mut Volume, versions: &[Owed]) -> Result<()> {
    let mut inodes = Vec::new();
    for &owed in versions {
        let file = debt(volume, owed)?.map(|(_, file)| file).filter(|file| file.unseen_links > 0);
        inodes.extend(file.and_then(|file| file.inode()));
    }
    for path in volume.disk.directories_linking(&inodes) {
        let (mut names, mut next) = (path.into_iter(), Some(FileId::ROOT));
        while let Some(directory) = next {
            volume.freshen([directory])?;
            let Some(name) = names.next() else { break };
            let child = volume.tree.occupant(&Place { directory, name })?;
            next = child.filter(File::is_directory).map(|child| child.id);
        }
    }
    Ok(())
}

/// Sees that the directories in which versions belong are watched, on the disk, and have no ghost
/// in the way.
fn prepare_directories(volume: &mut Volume, versions: &[Owed]) -> Result<Failures> {
    let directories = places(volume, versions)?.into_iter().map(|place| place.directory);
    volume.freshen(BTreeSet::from_iter(directories))?;
    for place in places(volume, versions)? {
        layout::ensure_stored(&mut volume.tree, place.directory)?;
        layout::vacate(&mut volume.tree, &place)?;
    }
    volume.flush()
}

fn places(volume: &mut Volume, versions: &[Owed]) -> Result<Vec<Place>> {
    let mut places = Vec::new();
    for &owed in versions {
        places.extend(debt(volume, owed)?.into_iter().flat_map(|(_, file)| file.names));
    }
    Ok(places)
}

fn no_directory(failures: &Failures) -> Failure {
    let cause = failures.values().next().cloned();
    cause.unwrap_or(Failure::Other("its directory cannot be made".into()))
}

fn debt(volume: &mut Volume, owed: Owed) -> Result<Option<(Debt, File)>> {
    let Some(debt) = volume.tree.catalog.debt(owed)? else { return Ok(None) };
    let file = volume.tree.file(debt.file)?;
    Ok(Some((debt, file)))
}
