//! Decides who gets in, and brings a returning client up to date.

use atp::Fingerprint;
use mfs_proto::{FileId, Hello, Refusal, Timestamp, Welcome};
use tokio::sync::watch;

use super::{Engine, Status};
use crate::db::{Client, Db};
use crate::error::{Fault, Result};
use crate::tree::{apply, feed};

pub(crate) struct Admitted {
    pub(crate) welcome: Welcome,
    pub(crate) status: watch::Receiver<Status>,
}

pub(crate) fn admit(
    engine: &mut Engine,
    key: Fingerprint,
    hello: &Hello,
) -> Result<Result<Admitted, Refusal>> {
    // With the lock taken first, no revocation can slip in before the key is judged.
    loop {
        let db = engine.volume.tree.catalog.db();
        db.begin()?;
        if db.next_to_revoke()?.is_none() {
            break;
        }
        engine.revoke()?;
    }
    let volume = &mut engine.volume;
    let catalog = &mut volume.tree.catalog;
    let client = match identify(catalog.db(), key, hello)? {
        Ok(client) => client,
        Err(refusal) => return Ok(Err(refusal)),
    };
    let progress = catalog.progress(client.id)?;
    let since = hello.since.unwrap_or(progress.pruned);
    let ceiling = progress.ceiling.unwrap_or(catalog.counters()?.journal);
    if since < progress.pruned
        || since.max(hello.latest) > ceiling
        || hello.applied > progress.applied
    {
        // The ticket stays unspent.
        catalog.roll_back();
        return Ok(Err(Refusal::StateMismatch));
    }
    catalog.edit_progress(client.id, |progress| progress.ceiling = None)?;
    catalog.db().note_visit(client.id, Timestamp::now())?;
    catalog.prune_journal(client.id, since)?;
    catalog.promise(feed::ROOT_ATTRIBUTES, client.id)?;
    for announcement in catalog.db().take_suspended(client.id)? {
        apply::apply(&mut volume.tree, client.id, client.read_only, &announcement)?;
    }
    volume.flush()?;
    let promised = volume.tree.catalog.promises(Some(client.id))?;
    volume.freshen(promised.into_iter().chain([FileId::ROOT]))?;

    let root = volume.tree.file(FileId::ROOT)?.attributes();
    let welcome = Welcome {
        client: client.id,
        name: client.name,
        read_only: client.read_only,
        root: root.ok_or(Fault::Inconsistent(FileId::ROOT))?,
        space: volume.disk.space()?,
        changes: feed::changes(&mut volume.tree, client.id, since)?,
    };
    let (sender, status) =
        watch::channel(Status { moment: welcome.changes.moment, revoked: false });
    // Dropping the sender of an earlier session ends that session.
    engine.sessions.insert(client.id, sender);
    Ok(Ok(Admitted { welcome, status }))
}

fn identify(db: &mut Db, key: Fingerprint, hello: &Hello) -> Result<Result<Client, Refusal>> {
    let known = db.client_with_key(key)?;
    let unknown = match known {
        Some(client) if !client.revoked => return Ok(Ok(client)),
        Some(_) => Refusal::Revoked,
        None => Refusal::NotInvited,
    };
    let Some(secret) = &hello.secret else { return Ok(Err(unknown)) };
    let Some(ticket) = db.invitation(secret)? else { return Ok(Err(unknown)) };
    let is_own = known.is_some_and(|client| ticket.used_by == Some(client.id));
    Ok(if ticket.revoked || is_own {
        Err(Refusal::Revoked)
    } else if ticket.used_by.is_some() {
        Err(Refusal::TicketSpent)
    } else if ticket.expires <= Timestamp::now() {
        Err(Refusal::TicketExpired)
    } else {
        db.enrol(key, secret)?;
        db.client_with_key(key)?.ok_or(unknown)
    })
}
