//! `mfs rescue`: copies unsent files out of a state directory, with no server and no mount.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use mfs_proto::Name;
use mfs_proto::limits::{MAX_NAME_BYTES, MAX_RANGE_BYTES};
use rangemap::RangeSet;

use super::{say, warn};
use crate::cache::Cache;
use crate::daemon::{self, Complain, Complaint, attachments};
use crate::disk::{BlobDirectory, StateDirectory};
use crate::state::saves::{self, UnsentFile};

/// Room for `.partial.ranges`, and for the tildes that make a name unique.
const SUFFIX_BYTES: usize = 24;

pub fn run(source: &Path, destination: &Path) -> Result<(), Complaint> {
    let directory = daemon::claim_existing(source)?;
    let is_taken = fs::read_dir(destination).is_ok_and(|mut entries| entries.next().is_some());
    if is_taken {
        let complaint = Complaint::new(format_args!("{destination:?} is not empty"));
        return Err(complaint.hint("give a new directory, so that nothing is overwritten"));
    }
    let mut outcome = rescue(&directory, destination);
    for (_, name, state) in
        attachments::list(&directory).or_complain("cannot list what is attached")?
    {
        say(format_args!("From the server attached as {name}:"));
        let state = daemon::claim_existing(&state);
        outcome =
            outcome.and(state.and_then(|it| rescue(&it, &destination.join(name.as_os_str()))));
    }
    outcome
}

fn rescue(directory: &StateDirectory, destination: &Path) -> Result<(), Complaint> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let (cache, files) = runtime.or_complain("cannot start threads")?.block_on(async {
        let cache = Cache::open(directory, u64::MAX).await?;
        let files = cache.run(|state| saves::unsent_files(state)).await?;
        Ok::<_, Complaint>((cache, files))
    })?;

    let mut failures = 0;
    for file in &files {
        match copy(file, cache.blobs(), destination) {
            Ok(path) => say(format_args!("{path:?}")),
            Err(error) => {
                failures += 1;
                let path: PathBuf = file.path.iter().map(Name::as_os_str).collect();
                warn(format_args!("cannot rescue all of {path:?}: {error}"));
            }
        }
    }
    let updates = cache.with(|state| state.log.len());
    match failures {
        0 if updates > 0 => warn(format_args!(
            "Only files were copied. Any renames, removes, links and empty directories among the \
             state's {updates} unsent updates were not."
        )),
        0 if files.is_empty() => say("The server has all that was done with this state."),
        0 => {}
        _ => return Err(Complaint::new("not everything was rescued").hint("keep the state")),
    }
    Ok(())
}

fn copy(file: &UnsentFile, blobs: &BlobDirectory, destination: &Path) -> io::Result<PathBuf> {
    let mut path = destination.join(file.path.iter().map(Name::as_os_str).collect::<PathBuf>());
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let all = 0..file.content.size;
    let is_partial = file.layout.gaps(&all).next().is_some();
    if is_partial {
        let name = path.file_name().unwrap_or_default().as_bytes();
        let name = [&name[..name.len().min(MAX_NAME_BYTES - SUFFIX_BYTES)], b".partial"].concat();
        path.set_file_name(OsStr::from_bytes(&name));
    }
    let (path, output) = create_unique(path, u32::from(file.mode.0) | 0o600)?;
    output.set_len(file.content.size)?;
    // Damage in one range is no reason to leave the others behind.
    let mut outcome = Ok(());
    for (piece, blob) in file.layout.blob_pieces() {
        for offset in piece.clone().step_by(MAX_RANGE_BYTES as usize) {
            let mut bytes = vec![0; (piece.end - offset).min(MAX_RANGE_BYTES.into()) as usize];
            outcome = outcome.and(blobs.read(blob, offset, &mut bytes));
            output.write_all_at(&bytes, offset)?;
        }
    }
    output.set_modified(file.content.modified.into())?;
    output.sync_all()?;
    if is_partial {
        let list = list_ranges(&path, file.layout.pieces(all).map(|(piece, _)| piece))?;
        outcome = outcome.and(Err(io::Error::other(format!(
            "this machine never had the parts that were not changed. All of the changes are in \
             {path:?}, at the offsets and lengths in {list:?}. docs/client.md says how to \
             apply them"
        ))));
    }
    outcome.map(|()| path)
}

fn list_ranges(beside: &Path, ranges: impl Iterator<Item = Range<u64>>) -> io::Result<PathBuf> {
    let mut path = beside.to_owned();
    path.as_mut_os_string().push(".ranges");
    let (path, output) = create_unique(path, 0o600)?;
    let lines = RangeSet::from_iter(ranges).into_iter();
    let text = String::from_iter(lines.map(|it| format!("{} {}\n", it.start, it.end - it.start)));
    output.write_all_at(text.as_bytes(), 0)?;
    output.sync_all().map(|()| path)
}

/// A file can have two unsent versions, when one is bound for a conflict copy.
fn create_unique(mut path: PathBuf, mode: u32) -> io::Result<(PathBuf, File)> {
    loop {
        match File::options().write(true).create_new(true).mode(mode).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                path.as_mut_os_string().push("~");
            }
            created => return Ok((path, created?)),
        }
    }
}
