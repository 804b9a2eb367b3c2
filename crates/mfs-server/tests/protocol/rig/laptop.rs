//! A client at the level of the protocol. Its edits are queued, and go when a test says so.

use std::collections::BTreeMap;
use std::sync::Arc;

use atp::{Config, Connection, Endpoint, Identity};
use bytes::Bytes;
use mfs_proto::compression::decompress;
use mfs_proto::limits::{MAX_BATCH_ITEMS, MAX_RANGE_BYTES};
use mfs_proto::*;
use tokio::sync::watch;
use tokio::time::timeout;

use super::view::View;
use super::{DEADLINE, Entry, Rig, undated};

/// All that the server has said.
#[derive(Default)]
pub(crate) struct Heard {
    pub(crate) view: View,
    pub(crate) through: Option<JournalNumber>,
    pub(crate) applied: Sequence,
    pub(crate) changes: Vec<Change>,
    pub(crate) notices: Vec<Notice>,
    pub(crate) pulls: Vec<Version>,
}

impl Heard {
    fn take_in(&mut self, Changes { moment, through, changes, notices }: Changes) {
        self.changes.extend(changes.iter().cloned());
        changes.into_iter().for_each(|change| self.view.hear(change, moment.journal));
        self.notices.extend(notices);
        (self.through, self.applied) = (Some(through), moment.applied);
    }
}

pub(crate) struct Laptop {
    pub(crate) ticket: Ticket,
    pub(crate) id: ClientId,
    pub(crate) heard: Arc<watch::Sender<Heard>>,
    /// What it had heard at its last refresh, and has done since.
    pub(crate) view: View,
    /// Announcements not known to be applied.
    pub(crate) log: Vec<Announcement>,
    /// Versions not known to be settled, oldest first.
    pub(crate) unsent: Vec<(Seen, String)>,
    pub(crate) announced: Sequence,
    identity: Identity,
    link: Option<(Endpoint, Connection, tokio::task::JoinHandle<()>)>,
    counter: u64,
}

/// A whole version in one part.
pub(crate) fn part(version: Version, bytes: &[u8]) -> Part {
    let data = Data::Bytes(Bytes::copy_from_slice(bytes));
    Part { version, offset: 0, data, hash: Some(ContentHash::of(bytes)) }
}

impl Laptop {
    pub(crate) fn new(ticket: Ticket) -> Self {
        Self {
            ticket,
            id: ClientId::default(),
            heard: Arc::default(),
            view: View::default(),
            log: Vec::new(),
            unsent: Vec::new(),
            announced: Sequence(0),
            identity: Identity::generate().unwrap(),
            link: None,
            counter: 0,
        }
    }

    pub(crate) async fn dial(&self, rig: &Rig) -> Result<(Endpoint, Connection), atp::Error> {
        let endpoint = Endpoint::client(&self.identity, Config::new(PROTOCOL_NAME))?;
        let connection = endpoint.connect(rig.address.parse().unwrap(), self.ticket.server_key);
        Ok((endpoint.clone(), connection.await?))
    }

    pub(crate) async fn connect(&mut self, rig: &Rig) -> Result<(), Refusal> {
        self.disconnect();
        let (endpoint, connection) = self.dial(rig).await.unwrap();
        let (since, secret) = (self.heard.borrow().through, Some(self.ticket.secret.clone()));
        let hello = Hello { secret, since, applied: self.announced, ..Hello::default() };
        let hello = encode(&Request::Hello { protocol: PROTOCOL_VERSION, hello });
        let reply = connection.call(priority::VALIDATE, hello).await.unwrap();
        let Welcome { client, root, changes, .. } = match decode(&reply.body).unwrap() {
            Response::Welcome(welcome) => *welcome,
            Response::Refused(refusal) => return Err(refusal),
            other => panic!("{other:?}"),
        };
        self.id = client;
        self.heard.send_modify(|heard| {
            heard.view.hear(Change::File(root), changes.moment.journal);
            heard.take_in(changes);
        });
        let (heard, callbacks) = (Arc::clone(&self.heard), connection.clone());
        let listener = tokio::spawn(async move {
            while let Ok(call) = callbacks.accept().await {
                heard.send_modify(|heard| {
                    match decode(&decompress(call.body().clone()).unwrap()).unwrap() {
                        Callback::Changes(changes) => heard.take_in(changes),
                        Callback::Pull(version) => heard.pulls.push(version),
                        Callback::PullLog | Callback::Recall { .. } => {}
                    }
                });
                call.reply(Bytes::new());
            }
        });
        self.link = Some((endpoint, connection, listener));
        Ok(())
    }

    pub(crate) fn disconnect(&mut self) {
        if let Some((_, connection, listener)) = self.link.take() {
            listener.abort();
            connection.close(0, "");
        }
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.link.as_ref().unwrap().1
    }

    /// The request leaves at once.
    pub(crate) fn call(&self, request: &Request) -> impl Future<Output = Response> + use<> {
        let call = timeout(DEADLINE, self.connection().call(priority::FETCH, encode(request)));
        async { decode(&decompress(call.await.unwrap().unwrap().body).unwrap()).unwrap() }
    }

    /// Waits for callbacks, asking for nothing.
    pub(crate) async fn hear(&self, condition: impl FnMut(&Heard) -> bool) {
        timeout(DEADLINE, self.heard.subscribe().wait_for(condition)).await.unwrap().unwrap();
    }

    async fn page(&self, directory: FileId, after: Option<Name>) -> Listing {
        match self.call(&Request::List { directory, after }).await {
            Response::Listing(listing) => listing,
            other => panic!("{other:?}"),
        }
    }

    /// Waits for the callbacks that are due. An empty page of the root says which those are.
    pub(crate) async fn catch_up(&self) {
        let due = self.page(FileId::ROOT, Name::new([255]).ok()).await.moment.due;
        self.hear(|heard| heard.through >= Some(due)).await;
    }

    pub(crate) async fn list(&self, directory: FileId) {
        let mut after = None;
        loop {
            let Listing { moment, entries, more } = self.page(directory, after).await;
            after = entries.last().map(|(name, _)| name.clone());
            self.heard.send_modify(|heard| {
                heard.view.listed.insert(directory);
                for (name, file) in entries {
                    let change = Change::Entry(Place { directory, name }, Some(file));
                    heard.view.hear(change, moment.journal);
                }
            });
            if !more {
                return;
            }
        }
    }

    /// Takes on the server's view. No directory is ever listed twice.
    pub(crate) async fn refresh(&mut self) {
        loop {
            self.catch_up().await;
            self.view = self.heard.borrow().view.clone();
            let directories =
                self.view.paths().into_values().filter(|it| it.kind == Kind::Directory);
            let unlisted =
                Vec::from_iter(directories.filter(|it| !self.view.listed.contains(&it.id)));
            if unlisted.is_empty() {
                return;
            }
            for directory in unlisted {
                self.list(directory.id).await;
            }
        }
    }

    pub(crate) fn get(&self, path: &str) -> Attributes {
        self.view.get(path).unwrap_or_else(|| panic!("there is no {path}")).clone()
    }

    pub(crate) fn fetch(&self, file: Seen) -> impl Future<Output = Response> + use<> {
        self.call(&Request::Fetch { file, offset: 0, length: MAX_RANGE_BYTES })
    }

    pub(crate) async fn read(&self, file: Seen) -> String {
        match self.fetch(file).await {
            Response::Fetched(Fetched::Bytes(bytes)) => String::from_utf8(bytes.into()).unwrap(),
            other => panic!("{other:?}"),
        }
    }

    pub(crate) async fn read_all(&self) -> BTreeMap<String, Entry> {
        let mut all = BTreeMap::new();
        for (path, file) in self.view.paths() {
            assert!(!file.pending, "{path} is pending");
            let text = match &file.kind {
                Kind::File => self.read(file.seen()).await,
                Kind::Directory => "/".into(),
                Kind::Symlink(target) => format!("->{target}"),
            };
            let (mode, links, modified) = (file.mode.0, file.links, file.content.modified);
            all.insert(path, Entry { text, mode, links, modified });
        }
        all
    }

    /// The notices so far, one word each.
    pub(crate) fn notices(&self) -> String {
        let path = |names: &[Name]| Vec::from_iter(names.iter().map(Name::to_string)).join("/");
        let heard = self.heard.borrow();
        let words = heard.notices.iter().map(|notice| match notice {
            Notice::Conflict { path: at, copy: Some(copy) } => {
                format!("{}>{}", path(at), path(copy))
            }
            Notice::Conflict { path: at, copy: None } => format!("{}!", path(at)),
            Notice::Refused { path: at, failure } => format!("{}:{failure:?}", path(at)),
        });
        undated(&Vec::from_iter(words).join(" "))
    }

    /// Its clock is years off, and ticks once for each announcement.
    fn time(&self) -> Timestamp {
        Timestamp::new(1_000_000_000 + self.counter as i64, 123_456_789)
    }

    /// Queues an update without predicting its effect.
    pub(crate) fn queue(&mut self, update: Update) -> Announcement {
        let (sequence, time) = (Sequence(self.counter + 1), self.time());
        self.counter += 1;
        self.log.push(Announcement { sequence, time, update: update.clone() });
        Announcement { sequence, time, update }
    }

    pub(crate) fn update(&mut self, update: Update) {
        let announcement = self.queue(update);
        self.view.predict(&announcement);
    }

    pub(crate) fn create(&mut self, path: &str, kind: Kind) {
        let id = FileId::new(self.id, self.counter + 1);
        let mode = Mode::carried(if kind == Kind::File { 0o644 } else { 0o755 }, &kind);
        self.update(Update::Create { at: self.view.place(path), id, kind, mode, exclusive: false });
    }

    pub(crate) fn mkdir(&mut self, path: &str) {
        self.create(path, Kind::Directory);
    }

    pub(crate) fn symlink(&mut self, path: &str, target: &str) {
        self.create(path, Kind::Symlink(LinkTarget::new(target).unwrap()));
    }

    /// Announces a version whose bytes are the test's to send.
    pub(crate) fn promise(&mut self, path: &str, size: u64) -> Version {
        if self.view.get(path).is_none() {
            self.create(path, Kind::File);
        }
        let (file, at) = (self.get(path), self.view.place(path));
        let content = Content { version: Version::fresh(), size, modified: self.time() };
        self.update(Update::Write { base: file.seen(), content, at, mode: file.mode });
        content.version
    }

    pub(crate) fn write(&mut self, path: &str, text: &str) -> Version {
        let version = self.promise(path, text.len() as u64);
        self.unsent.push((self.get(path).seen(), text.into()));
        version
    }

    pub(crate) fn link(&mut self, from: &str, to: &str) {
        self.update(Update::Link { at: self.view.place(to), file: self.get(from).seen() });
    }

    pub(crate) fn rename(&mut self, from: &str, to: &str) {
        let replaced = self.view.get(to).is_some().then(|| self.unlinked(to));
        let moved = self.get(from).seen();
        let (from, to) = (self.view.place(from), self.view.place(to));
        self.update(Update::Rename { from, to, moved, replaced });
    }

    pub(crate) fn remove(&mut self, path: &str) {
        let removed = self.unlinked(path);
        self.update(Update::Remove { at: self.view.place(path), removed });
    }

    pub(crate) fn unlinked(&mut self, path: &str) -> Unlinked {
        let file = self.get(path);
        self.unsent.retain(|(unsent, _)| unsent.id != file.id || file.links > 1);
        Unlinked { file: file.seen(), last_name: file.links == 1, still_open: false }
    }

    pub(crate) fn chmod(&mut self, path: &str, mode: u16) {
        let (file, mode) = (self.get(path).seen(), Some(Mode(mode)));
        self.update(Update::SetAttributes { file, mode, accessed: None, modified: None });
    }

    pub(crate) fn backdate(&mut self, path: &str, seconds: i64) {
        let (file, time) = (self.get(path).seen(), Some(Timestamp::new(seconds, 987_654_321)));
        self.update(Update::SetAttributes { file, mode: None, accessed: time, modified: time });
    }

    /// The requests that carry the log.
    pub(crate) fn batches(&self, size: usize) -> Vec<Request> {
        let batch = |batch: &[Announcement]| Request::Announce {
            after: Sequence(batch[0].sequence.0 - 1),
            announcements: batch.to_vec(),
        };
        self.log.chunks(size).map(batch).collect()
    }

    pub(crate) async fn announce(&mut self) {
        for call in Vec::from_iter(self.batches(MAX_BATCH_ITEMS).iter().map(|it| self.call(it))) {
            assert_eq!(call.await, Response::Done);
        }
        self.announced = self.log.drain(..).next_back().map_or(self.announced, |it| it.sequence);
    }

    pub(crate) async fn store(&self, parts: Vec<Part>) -> Vec<Receipt> {
        match self.call(&Request::Store { after: self.announced, parts }).await {
            Response::Stored(receipts) => receipts,
            other => panic!("{other:?}"),
        }
    }

    /// Sends one version that has been announced.
    pub(crate) async fn deliver(&mut self, version: Version) {
        let index = self.unsent.iter().position(|(file, _)| file.version == version).unwrap();
        let (_, text) = self.unsent.remove(index);
        assert_eq!(self.store(vec![part(version, text.as_bytes())]).await, [Receipt::Settled]);
    }

    pub(crate) fn parts(&self) -> Vec<Part> {
        self.unsent.iter().map(|(file, text)| part(file.version, text.as_bytes())).collect()
    }

    /// Sends everything, and takes on the server's view.
    pub(crate) async fn sync(&mut self) {
        self.announce().await;
        for parts in self.parts().chunks(MAX_BATCH_ITEMS) {
            assert_eq!(self.store(parts.to_vec()).await, vec![Receipt::Settled; parts.len()]);
        }
        self.unsent.clear();
        self.refresh().await;
    }

    /// Checks that the server has done just what the model predicted.
    pub(crate) async fn assert_as_predicted(&mut self) {
        let predicted = self.view.paths();
        self.refresh().await;
        let found = self.view.paths();
        for path in predicted.keys().chain(found.keys()) {
            let steady = |file: &Attributes| Attributes {
                pending: false,
                sharing: Sharing::default(),
                ..file.clone()
            };
            let (predicted, found) = (predicted.get(path).map(steady), found.get(path).map(steady));
            assert_eq!(predicted, found, "{path:?}: the prediction, then what the server says");
        }
    }
}
