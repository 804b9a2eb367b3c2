//! `fcntl` and `flock` locks, among the programs of all clients.

use std::time::Duration;

use mfs_proto::{Claim, FileId, LEASE, Lock, Locks, Request, Version};
use rustix::io::Errno;

use super::Volume;
use super::options::Consistency;
use crate::error::{Error, Result};
use crate::remote::{SILENCE_LIMIT, tokens, wait_for_server};
use crate::state::locks::{FileLocks, Hindrance, Owner};
use crate::state::{State, Step, Stop, saves};

/// A token is relied on only well within its lease, which the server times from an earlier packet.
const TRUSTED_TIME: Duration = LEASE.saturating_sub(Duration::from_secs(5));

/// What came of asking the server.
enum Answer<T> {
    Granted(T),
    Busy(Lock),
    /// It is silent, and no other client is known to care.
    Unopposed,
}

/// Takes a lock, and brings the file up to date. With `patience` it waits, until that completes.
pub async fn lock(
    volume: &Volume,
    id: FileId,
    owner: Owner,
    lock: Lock,
    patience: Option<impl Future<Output = ()>>,
) -> Result<()> {
    let before = match patience {
        None => take(volume, id, owner, &lock, false).await?,
        Some(interruption) => tokio::select! {
            biased;
            taken = take(volume, id, owner, &lock, true) => taken?,
            () = interruption => return Err(Errno::INTR.into()),
        },
    };
    // It may have turned a write lock into a read lock.
    let mut weaker = before.clone();
    weaker.set(&lock);
    if before.iter().any(|held| !weaker.covers(&held)) {
        unlock(volume, id, |_| {})?;
    }
    let is_lost = || !before.covers(&lock) && volume.cache.with(|state| state.locks.is_lost(id));
    let fresh = freshen(volume, id).await;
    if let Some(error) = fresh.err().or_else(|| is_lost().then_some(Error::NoLock)) {
        unlock(volume, id, |file| file.restore(owner, before))?;
        return Err(error);
    }
    volume.cache.invalidations().flushed().await;
    volume.cache.note_progress();
    Ok(())
}

/// What would keep the owner from having a lock, and whose it is if that is known.
pub async fn test(
    volume: &Volume,
    id: FileId,
    owner: u64,
    lock: Lock,
) -> Result<Option<(Lock, u32)>> {
    distrust_old_token(volume, id);
    match volume.cache.with(|state| state.locks.file(id).hindrance(owner, &lock)) {
        Some(Hindrance::Program(held, pid)) => return Ok(Some((held, pid))),
        Some(Hindrance::NoToken | Hindrance::TooMany) => {}
        None => return Ok(None),
    }
    if let Answer::Busy(held) = ask(volume, id, &lock, Claim::Try, |_| ()).await? {
        return Ok(Some((held, 0)));
    }
    // SQLite takes a journal that nobody has locked for one that a crash has left.
    await_last_holder(volume, id).await?;
    volume.cache.invalidations().flushed().await;
    Ok(None)
}

/// Lets go of some locks. What was written under them becomes a version, which the server has
/// before another client gets the token. This never waits for the network.
pub fn unlock(volume: &Volume, id: FileId, let_go: impl FnOnce(&mut FileLocks)) -> Result<()> {
    let outcome = volume.cache.with(|state| {
        let file = state.locks.find(id)?;
        let was_lost = file.is_lost();
        let_go(file);
        let (has_written, gives_way) = (file.take_written(), file.give_way());
        Some((if has_written || was_lost { saves::publish(state, id) } else { Ok(()) }, gives_way))
    });
    let Some((published, gives_way)) = outcome else { return Ok(()) };
    if gives_way {
        volume.link.mention(&Request::Unlocked(id));
    }
    volume.cache.note_progress();
    published.map_err(Stop::into_error)
}

/// Gets the right to write to a locked file, and whatever others have written to other ranges.
pub(super) async fn take_pen(volume: &Volume, id: FileId) -> Result<()> {
    let is_lost = volume.cache.with(|state| state.locks.is_lost(id));
    if is_lost && volume.options.consistency == Consistency::Strict {
        return Err(Error::LockLost);
    }
    if !is_lost {
        match ask(volume, id, &Lock::PEN, Claim::Wait, |_| ()).await {
            Ok(Answer::Granted(())) => return freshen(volume, id).await,
            Err(Error::NoLock) if volume.options.consistency == Consistency::Available => {}
            outcome => _ = outcome?,
        }
    }
    // A save does not wait for a dead link. If it meets another, both are kept.
    volume.cache.with(|state| state.locks.file(id).forgo_pen());
    Ok(())
}

/// Returns what the owner held before.
async fn take(
    volume: &Volume,
    id: FileId,
    owner: Owner,
    lock: &Lock,
    waits: bool,
) -> Result<Locks> {
    let attempt = |state: &mut State, needs_token: bool| {
        let file = state.locks.file(id);
        match file.hindrance(owner.id, lock) {
            Some(Hindrance::NoToken) if !needs_token => Ok(file.take(owner, lock)),
            Some(hindrance) => Err(hindrance),
            None => Ok(file.take(owner, lock)),
        }
    };
    let (mut progress, mut claim) = (volume.cache.watch_progress(), Claim::Try);
    loop {
        distrust_old_token(volume, id);
        let taken = match volume.cache.with(|state| attempt(state, true)) {
            Err(Hindrance::NoToken) => {
                match ask(volume, id, lock, claim, |state| attempt(state, true)).await? {
                    Answer::Granted(taken) => taken,
                    Answer::Unopposed => volume.cache.with(|state| attempt(state, false)),
                    Answer::Busy(_) if waits => {
                        claim = Claim::Wait;
                        continue;
                    }
                    Answer::Busy(_) => return Err(Errno::AGAIN.into()),
                }
            }
            taken => taken,
        };
        match taken {
            Ok(before) => return Ok(before),
            Err(Hindrance::NoToken) => {}
            Err(Hindrance::TooMany) => return Err(Errno::NOLCK.into()),
            Err(Hindrance::Program(..)) if waits => _ = progress.changed().await,
            Err(Hindrance::Program(..)) => return Err(Errno::AGAIN.into()),
        }
    }
}

async fn ask<T>(
    volume: &Volume,
    id: FileId,
    lock: &Lock,
    claim: Claim,
    then: impl FnOnce(&mut State) -> T,
) -> Result<Answer<T>> {
    let Volume { cache, link, options, .. } = volume;
    let answer = tokio::select! {
        biased;
        answer = tokens::ask(cache, link, (id, lock.clone(), claim), then) => answer,
        () = link.silent_for(SILENCE_LIMIT) => Err(Error::Silent),
    };
    match answer {
        Ok(answer) => Ok(answer.map_or_else(Answer::Busy, Answer::Granted)),
        Err(Error::Silent | Error::Refused(_) | Error::WrongKey) => {
            let is_contended = cache.with(|state| state.locks.file(id).is_contended);
            let may_assume = !is_contended && options.consistency == Consistency::Available;
            if may_assume { Ok(Answer::Unopposed) } else { Err(Error::NoLock) }
        }
        Err(error) => Err(error),
    }
}

fn distrust_old_token(volume: &Volume, id: FileId) {
    volume.link.note_interest();
    if !volume.link.has_heard_within(TRUSTED_TIME) {
        volume.cache.with(|state| state.locks.file(id).forget_token());
    }
}

async fn await_last_holder(Volume { cache, link, .. }: &Volume, id: FileId) -> Result<()> {
    let due = cache.with(|state| state.locks.file(id).due);
    wait_for_server(cache, link, |state| state.feed.has_reached(due)).await.or(Err(Error::NoLock))
}

/// Shows the newest version, unless a program is in the middle of changing an older one.
async fn freshen(volume: &Volume, id: FileId) -> Result<()> {
    await_last_holder(volume, id).await?;
    let show_newest = |state: &mut State| -> Step<()> {
        let node = state.tree.node(id)?;
        // Others cannot open a new lock file until it has a version.
        let is_new = node.attributes.content.version == Version::NONE;
        if is_new || node.body.draft.is_none() { saves::publish(state, id) } else { Ok(()) }
    };
    volume.cache.run(show_newest).await
}
