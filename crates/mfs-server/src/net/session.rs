//! One connection: the greeting, then requests in one direction and changes in the other.

use std::sync::Arc;
use std::time::Duration;

use atp::Connection;
use mfs_proto::delta::Offer;
use mfs_proto::limits::MAX_MESSAGE_BYTES;
use mfs_proto::{
    CLOSE_REVOKED, CLOSE_UNMOUNTED, Callback, ClientId, Failure, JournalNumber, PROTOCOL_VERSION,
    Refusal, Request, Response, Sequence, decode, encode, priority,
};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tracing::Instrument;

use super::announcer::Announcer;
use super::codec::Codec;
use super::peer::Peer;
use super::{Shared, fetch, locks, offer, prefetch, session_ended, snapshot, upload};
use crate::engine::{Admitted, Engine, Status, admit, read};
use crate::error::invalid;
use crate::metrics;
use crate::tree::{feed, groups};

/// How long a stranger may take to say hello, and likewise to read a refusal.
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves a connection until it ends.
pub(crate) async fn serve(shared: Arc<Shared>, connection: Connection) {
    let Some((request, Admitted { welcome, status })) = greet(&shared, &connection).await else {
        return connection.close(0, "not let in");
    };
    let span = tracing::info_span!("session", client = welcome.name);
    let (client, read_only, told) = (welcome.client, welcome.read_only, welcome.changes.through);
    let (peer, codec) = (Peer::new(connection.clone()), Codec::new(connection.clone()));
    let (announcer, announcing) = Announcer::new(&shared, client, read_only, &status);
    let session =
        Arc::new(Session { shared, connection, client, read_only, status, peer, codec, announcer });
    session.shared.peers.lock().insert(client, Arc::clone(&session.peer));
    session.shared.metrics.clients.inc();
    session.connection.set_max_message_bytes(MAX_MESSAGE_BYTES);
    request.reply(encode(&Response::Welcome(Box::new(welcome))));

    async {
        tracing::info!(from = %session.connection.remote_addr(), "connected");
        let reason = tokio::select! {
            biased;
            reason = session.ousted() => reason.into(),
            error = session.accept_requests() => error.to_string(),
            reason = session.feed(told) => reason,
            () = announcing => session_ended().to_string(),
        };
        let code = if session.status.borrow().revoked { CLOSE_REVOKED } else { 0 };
        session.connection.close(code, &reason);
        tracing::info!(reason, "disconnected");
    }
    .instrument(span)
    .await;
    session.shared.metrics.clients.dec();
    session.depart().await;
}

async fn greet(shared: &Shared, connection: &Connection) -> Option<(atp::Request, Admitted)> {
    let _place = shared.strangers.try_acquire().ok()?;
    let request = timeout(HELLO_TIMEOUT, connection.accept()).await.ok()?.ok()?;
    let key = connection.peer();
    let response = match decode(request.body()) {
        Ok(Request::Hello { protocol: PROTOCOL_VERSION, hello }) => {
            match shared.engine.run(move |engine| admit(engine, key, &hello)).await {
                Ok(Ok(admitted)) => return Some((request, admitted)),
                Ok(Err(refusal)) => Response::Refused(refusal),
                Err(failure) => Response::Failed(failure),
            }
        }
        // The hello of another version need not decode.
        Ok(Request::Hello { .. }) | Err(_) => {
            Response::Refused(Refusal::Protocol(PROTOCOL_VERSION))
        }
        Ok(_) => Response::Failed(invalid("the first request must be a hello")),
    };
    tracing::info!(from = %connection.remote_addr(), ?response, "not let in");
    request.reply(encode(&response));
    let _ = timeout(HELLO_TIMEOUT, connection.closed()).await;
    None
}

struct Session {
    shared: Arc<Shared>,
    connection: Connection,
    client: ClientId,
    read_only: bool,
    status: watch::Receiver<Status>,
    peer: Arc<Peer>,
    codec: Codec,
    announcer: Announcer,
}

impl Session {
    async fn depart(&self) {
        let ending = self.connection.closed().await;
        {
            let mut peers = self.shared.peers.lock();
            if !peers.get(&self.client).is_some_and(|peer| Arc::ptr_eq(peer, &self.peer)) {
                return;
            }
            self.shared.locks.note_departure(self.client, self.connection.silence());
            peers.remove(&self.client);
        }
        self.shared.uploads.staging.drop_assemblies(self.client);
        let is_revoked = self.status.borrow().revoked;
        if is_revoked || matches!(ending, atp::Error::Closed { code: CLOSE_UNMOUNTED, .. }) {
            locks::forfeit(&self.shared, self.client).await;
        }
    }

    async fn ousted(&self) -> &'static str {
        match self.status.clone().wait_for(|status| status.revoked).await {
            Ok(_) => "this client has been revoked",
            Err(_) => "a newer connection has taken over",
        }
    }

    /// Sends changes as they come, one message at a time, so that a slow client gets fewer.
    async fn feed(&self, mut told: JournalNumber) -> String {
        let (client, mut status) = (self.client, self.status.clone());
        while status.wait_for(|status| status.moment.due > told).await.is_ok() {
            let page = self.shared.engine.run_for(client, move |engine| {
                feed::changes(&mut engine.volume.tree, client, told)
            });
            let changes = match page.await {
                Ok(changes) => changes,
                Err(failure) => return failure.to_string(),
            };
            told = changes.through;
            let callback = self.codec.encode(Callback::Changes(changes)).await;
            if let Err(error) = self.connection.call(priority::VALIDATE, callback).await {
                return error.to_string();
            }
        }
        self.ousted().await.into()
    }

    /// ATP bounds the requests that are unanswered, and so the tasks.
    async fn accept_requests(self: &Arc<Self>) -> atp::Error {
        loop {
            match self.connection.accept().await {
                Ok(call) => drop(tokio::spawn(Arc::clone(self).answer(call).in_current_span())),
                Err(error) => return error,
            }
        }
    }

    async fn answer(self: Arc<Self>, call: atp::Request) {
        let outcome = match self.codec.decode(call.body()).await {
            Ok(Some((request, _room))) => {
                let (kind, began) = (metrics::kind_of(&request), Instant::now());
                let Some(outcome) = self.carry_out(request, &call).await else { return };
                self.shared.metrics.note_request(kind, began.elapsed(), outcome.is_err());
                outcome
            }
            // A call that is dropped is sent again.
            Ok(None) => return,
            Err(failure) => Err(failure),
        };
        let response = outcome.unwrap_or_else(|failure| {
            tracing::debug!(%failure, "request failed");
            Response::Failed(failure)
        });
        let reply = self.codec.encode(response).await;
        self.shared.metrics.received_bytes.inc_by(call.body().len() as u64);
        self.shared.metrics.sent_bytes.inc_by(reply.len() as u64);
        call.reply(reply);
    }

    /// `None` if the call is cancelled first.
    async fn carry_out(
        &self,
        request: Request,
        call: &atp::Request,
    ) -> Option<Result<Response, Failure>> {
        let (Request::Store { after, .. }
        | Request::Offer(Offer { after, .. })
        | Request::OfferPatch(Offer { after, .. }, _)) = request
        else {
            return tokio::select! {
                outcome = self.respond(request) => Some(outcome),
                () = call.cancelled() => None,
            };
        };
        let is_applied = tokio::select! {
            is_applied = self.applied(after) => is_applied,
            () = call.cancelled() => return None,
        };
        // Work on a staged version runs to its end, whether or not anyone still waits for it.
        Some(if is_applied { self.respond(request).await } else { Err(session_ended()) })
    }

    async fn respond(&self, request: Request) -> Result<Response, Failure> {
        let (shared, client) = (&*self.shared, self.client);
        Ok(match request {
            Request::Hello { .. } => return Err(invalid("the client has said hello already")),
            Request::Ping => Response::Done,
            Request::List { directory, after } => {
                let list = move |it: &mut _| read::list(it, client, directory, after.as_ref());
                Response::Listing(shared.engine.run_for(client, list).await??)
            }
            Request::Fetch { file, offset, length } => {
                Response::Fetched(fetch::fetch(shared, client, file, offset, length).await?)
            }
            Request::Announce { after, announcements } => {
                self.announcer.announce(after, announcements).await?;
                Response::Done
            }
            Request::Store { parts, .. } => {
                Response::Stored(upload::store(shared, client, &self.peer, parts).await?)
            }
            Request::Moment => Response::Moment(self.status.borrow().moment),
            Request::Validate(file) => {
                Response::Moment(fetch::validate(shared, client, file).await?)
            }
            Request::Token { file, lock, claim } => {
                Response::Verdict(locks::acquire(shared, client, file, lock, claim).await?)
            }
            Request::FetchNamed(place) => fetch::named(shared, client, place).await?,
            Request::Offer(offered) => {
                Response::Holding(offer::consider(shared, client, &self.peer, offered, None).await?)
            }
            Request::OfferPatch(offered, patch) => {
                let holding = offer::consider(shared, client, &self.peer, offered, Some(patch));
                Response::Holding(holding.await?)
            }
            Request::Describe { file, range, grain } => {
                Response::Fetched(fetch::describe(shared, client, file, range, grain).await?)
            }
            Request::Hash(file) => Response::Fetched(fetch::hash(shared, client, file).await?),
            Request::Unlocked(file) => {
                shared.locks.note_unlock(file);
                Response::Done
            }
            Request::Reclaimed => {
                shared.locks.note_reclaimed(client);
                Response::Done
            }
            Request::Prefetch(pieces) => {
                Response::Prefetched(prefetch::pieces(shared, client, pieces).await?)
            }
            Request::Used(files) => {
                prefetch::note_uses(shared, client, files).await?;
                Response::Done
            }
            Request::ListMany(directories) => {
                Response::Listings(prefetch::listings(shared, client, directories).await?)
            }
            Request::Groups => {
                let job = shared.engine.run_for(client, |it| it.volume.tree.catalog.db().groups());
                Response::Groups(job.await?)
            }
            Request::Members { group, skip } => {
                let page = move |it: &mut Engine| groups::members(&mut it.volume.tree, group, skip);
                Response::Members(shared.engine.run_for(client, page).await?)
            }
            Request::EditGroup(..) if self.read_only => return Err(Failure::ReadOnly),
            Request::EditGroup(group, edit) => {
                let edit = move |it: &mut Engine| groups::edit(&mut it.volume.tree, group, edit);
                shared.engine.run_for(client, edit).await??;
                Response::Done
            }
            Request::Snapshot(..) if self.read_only => return Err(Failure::ReadOnly),
            Request::Snapshot(file, id) => {
                Response::Fetched(snapshot::take(shared, client, file, id).await?)
            }
            Request::FetchSnapshot { snapshot: id, offset, length } => {
                Response::Fetched(snapshot::fetch(shared, client, id, offset, length).await?)
            }
            Request::Snapshots => Response::Snapshots(snapshot::list(shared, client).await?),
            Request::DiscardSnapshot(id) => {
                snapshot::discard(shared, client, id).await?;
                Response::Done
            }
            Request::Space => {
                Response::Space(shared.engine.run(|it| Ok(it.volume.disk.space()?)).await?)
            }
        })
    }

    /// Waits for an announcement to be applied, unless the session ends first.
    async fn applied(&self, sequence: Sequence) -> bool {
        self.status.clone().wait_for(|status| status.moment.applied >= sequence).await.is_ok()
    }
}
