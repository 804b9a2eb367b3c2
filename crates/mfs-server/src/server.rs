//! Starts a server, and runs it until it is told to stop.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use atp::{Config, Endpoint, Identity};
use mfs_proto::limits::MAX_HELLO_BYTES;
use mfs_proto::{ClientId, DEFAULT_PORT, FileId, JournalNumber, PROTOCOL_NAME};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::db::{Catalog, Db, Setting};
use crate::disk::{Disk, Watcher};
use crate::engine::{Engine, Handle, Volume, found_file};
use crate::error::{Error, Result};
use crate::net::{self, Shared};
use crate::records::Counters;
use crate::snapshots::Snapshots;
use crate::staging::Staging;
use crate::state::{self, unusable};
use crate::tree::{Tree, layout};

/// How often an idle server takes in direct edits. A burst of them becomes one change.
const TICK: Duration = Duration::from_millis(50);

/// How long to wait after a failure of the server's own, such as a full disk, before trying again.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// Clients send a keep-alive every 20 s, so this is three that were missed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Replies that one client has asked for and not read. Read-ahead needs a small part of this.
const MAX_QUEUED_BYTES: usize = 256 << 20;

/// What to serve, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The directory to serve.
    pub directory: PathBuf,
    /// Where the key and the database are kept. It is made if need be.
    pub state: PathBuf,
    /// The UDP address to listen on. By default, all addresses on port 7440.
    pub listen: Option<SocketAddr>,
    /// The most inotify watches to use. Further directories are polled.
    pub max_watches: usize,
    /// A file is shared when two clients use it within this time. By default, an hour.
    pub sharing_window: Duration,
    /// The TCP address on which to serve Prometheus metrics, if any.
    pub metrics: Option<SocketAddr>,
}

impl Options {
    /// The defaults for a directory and a state directory.
    pub fn new(directory: impl Into<PathBuf>, state: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            state: state.into(),
            listen: None,
            max_watches: usize::MAX,
            sharing_window: Duration::from_secs(3600),
            metrics: None,
        }
    }
}

/// A server that has its state and its socket, and is ready to [`run`](Self::run).
#[derive(Debug)]
pub struct Server {
    endpoint: Endpoint,
    engine: Handle,
    staging: Staging,
    token_holders: BTreeSet<ClientId>,
    scrapes: Option<TcpListener>,
}

impl Server {
    /// Opens the state, finishes what a crash left undone, and binds the socket.
    pub async fn open(options: Options) -> Result<Self, Error> {
        let opening = tokio::task::spawn_blocking(move || Self::open_blocking(&options));
        opening.await.map_err(|error| Error::Stopped(error.to_string()))?
    }

    fn open_blocking(
        Options { directory, state, listen, max_watches, sharing_window, metrics }: &Options,
    ) -> Result<Self, Error> {
        let unservable = |error| Error::Directory(directory.clone(), error);
        let served = directory.canonicalize().map_err(unservable)?;
        let disk = Disk::open(&served).map_err(unservable)?;
        let lock = state::claim(state, &served)?;
        let mut tree = Tree::new(Catalog::new(Db::open(state)?), *sharing_window);
        let identity = state::read_or_make_key(state)?;
        adopt(&mut tree, &disk, &served).map_err(|fault| unusable(state, fault))??;
        let endpoint = bind(*listen, &identity)?;
        let listen_for_scrapes = |address| {
            let listener = std::net::TcpListener::bind(address)
                .and_then(|it| it.set_nonblocking(true).and_then(|()| TcpListener::from_std(it)));
            listener.map_err(|error| Error::Listen(address, error))
        };
        let scrapes = metrics.map(listen_for_scrapes).transpose()?;
        let staging = Snapshots::open(state.join("snapshots"))
            .and_then(|snapshots| Staging::open(state.join("staging"), snapshots))
            .map_err(|error| unusable(state, error))?;

        let mut volume = Volume::new(tree, disk, Watcher::new(*max_watches), staging.clone());
        let token_holders = recover(&mut volume, &staging, endpoint.local_addr())
            .map_err(|fault| unusable(state, fault))?;
        let engine =
            Handle::start(volume, lock).map_err(|error| Error::Stopped(error.to_string()))?;
        Ok(Self { endpoint, engine, staging, token_holders, scrapes })
    }

    /// The address that it listens on, with the real port.
    pub fn local_addr(&self) -> SocketAddr {
        self.endpoint.local_addr()
    }

    /// Serves until `stop` completes. When this returns, the state directory is free again.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { endpoint, engine, staging, token_holders, scrapes } = self;
        let shared = Arc::new(Shared::new(engine.clone(), staging, token_holders));
        let mut sessions = JoinSet::new();
        let metrics = Arc::clone(&shared.metrics);
        scrapes.map(|listener| sessions.spawn(async move { metrics.serve(listener).await }));
        let accept = async {
            while let Some(connection) = endpoint.accept().await {
                while sessions.try_join_next().is_some() {}
                sessions.spawn(net::serve(Arc::clone(&shared), connection));
            }
        };
        let tick = async {
            loop {
                let is_well = engine.run(Engine::chores).await.is_ok();
                tokio::time::sleep(if is_well { TICK } else { RETRY_DELAY }).await;
            }
        };
        let outcome = tokio::select! {
            () = stop => Ok(()),
            () = accept => Err(Error::Stopped("its socket has closed".into())),
            () = engine.stopped() => Err(Error::Stopped("it met an internal error".into())),
            never = tick => never,
        };
        endpoint.shutdown().await;
        sessions.shutdown().await;
        engine.stop().await;
        outcome
    }
}

/// Ties a new state to the directory, or checks that an old one describes it.
fn adopt(tree: &mut Tree, disk: &Disk, served: &Path) -> Result<Result<(), Error>> {
    let stat = disk.look_at_root()?.ok_or(io::Error::from(ErrorKind::NotFound))?;
    match tree.catalog.find(FileId::ROOT)? {
        None => {
            tree.catalog.put_file(found_file(FileId::ROOT, &stat));
            tree.catalog
                .put_counters(Counters { journal: JournalNumber(1), last_id: FileId::ROOT });
        }
        Some(root) if root.inode() == Some(stat.inode) => {}
        Some(_) => {
            let former = tree.catalog.db().setting(Setting::Directory)?.unwrap_or_default();
            let former = PathBuf::from(OsString::from_vec(former));
            if former != served {
                return Ok(Err(Error::OtherDirectory(served.into(), former)));
            }
            if disk.names(&[])?.is_empty() && tree.catalog.has_slots(FileId::ROOT)? {
                return Ok(Err(Error::EmptyMountPoint(served.into())));
            }
            // It has been restored or copied back, which clients see as direct edits.
            layout::edit_stamp(tree, FileId::ROOT, |stamp| stamp.inode = Some(stat.inode))?;
        }
    }
    let path = served.as_os_str().to_owned().into_vec();
    tree.catalog.db().set(Setting::Directory, &path).map(Ok)
}

/// Gives the clients that may hold tokens.
fn recover(
    volume: &mut Volume,
    staging: &Staging,
    address: SocketAddr,
) -> Result<BTreeSet<ClientId>> {
    volume.tree.catalog.db().set(Setting::Address, &address)?;
    let catalog = &mut volume.tree.catalog;
    let journal = catalog.counters()?.journal;
    let mut token_holders = BTreeSet::new();
    for client in catalog.db().clients()? {
        token_holders.extend(catalog.progress(client.id)?.holds_tokens.then_some(client.id));
        catalog.edit_progress(client.id, |progress| _ = progress.ceiling.get_or_insert(journal))?;
    }
    volume.catch_up()?;
    volume.flush()?;
    for owed in staging.versions()? {
        if volume.tree.catalog.debt(owed)?.is_none() {
            staging.discard(owed);
        }
    }
    Ok(token_holders)
}

fn bind(listen: Option<SocketAddr>, identity: &Identity) -> Result<Endpoint, Error> {
    let config = Config::new(PROTOCOL_NAME)
        .max_message_bytes(MAX_HELLO_BYTES)
        .max_queued_bytes(MAX_QUEUED_BYTES)
        .keep_alive(IDLE_TIMEOUT)
        .idle_timeout(IDLE_TIMEOUT);
    let bind = |address| {
        Endpoint::server(address, identity, config.clone()).map_err(|error| match error {
            atp::Error::Bind(cause) => Error::Listen(address, cause),
            other => Error::Listen(address, io::Error::other(other)),
        })
    };
    match bind(listen.unwrap_or((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into())) {
        // This host has no IPv6.
        Err(Error::Listen(_, cause))
            if listen.is_none() && cause.kind() != ErrorKind::AddrInUse =>
        {
            bind((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into())
        }
        bound => bound,
    }
}
