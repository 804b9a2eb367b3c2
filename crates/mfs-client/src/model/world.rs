//! Plays one history, and checks the outcome.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use mfs_proto::{Request, Ticket, priority};
use mfs_server::{Access, Invitation, Server};
use parking_lot::Mutex;
use sqlx::Connection;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use super::client::Client;
use super::direct::{self, Direct};
use super::history::{CLIENTS, History, Step, Work};
use super::patches;
use super::team::{self, Team};
use crate::disk::StateDirectory;
use crate::error::Error;
use crate::volume::status::Status;
use crate::volume::{self, Launch, Options, Volume};

#[path = "../../tests/mounts/rig/relay.rs"]
mod relay;
use relay::Relay;

/// Work whose files cannot be read in this time is skipped, as a person would give up.
const LOOK_TIME: Duration = Duration::from_millis(300);

/// Only a hang takes this long.
const LIMIT: Duration = Duration::from_secs(40);

pub type Tree = BTreeMap<String, Item>;

/// A version goes by the numbers of the saves that it holds, and its hash.
type Label = String;

#[derive(Debug, PartialEq, Eq)]
pub struct Item {
    mode: u32,
    links: u64,
    version: Option<Label>,
}

impl Item {
    pub fn new(mode: u32, links: u64, bytes: Option<&[u8]>) -> Self {
        Self { mode, links, version: bytes.map(label) }
    }
}

fn label(bytes: &[u8]) -> Label {
    let text = str::from_utf8(bytes).unwrap();
    let saves: Vec<&str> =
        text.split('<').filter_map(|save| Some(save.split_once('>')?.0)).collect();
    format!("{}:{:.6}", saves.join("+"), &*blake3::hash(bytes).to_hex())
}

/// Every version that was saved, and those that someone replaced or removed after reading them.
#[derive(Debug, Default)]
pub struct Ledger {
    saved: Mutex<BTreeSet<Label>>,
    replaced: Mutex<BTreeSet<Label>>,
    spare_names: Mutex<u32>,
}

impl Ledger {
    pub fn save(&self, bytes: &[u8]) {
        self.saved.lock().insert(label(bytes));
    }

    pub fn replace(&self, bytes: &[u8]) {
        self.replaced.lock().insert(label(bytes));
    }

    pub fn assert_was_saved(&self, bytes: &[u8]) {
        let label = label(bytes);
        assert!(self.saved.lock().contains(&label), "read {label}, which nobody saved");
    }

    pub fn spare_name(&self) -> String {
        let mut count = self.spare_names.lock();
        *count += 1;
        format!("spare{count}")
    }
}

/// A process, as far as a crash is concerned: dropping the runtime ends all that it was doing.
fn process() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn run<T: Send + 'static>(process: &Runtime, work: impl Future<Output = T> + Send + 'static) -> T {
    let outcome = process.block_on(process.spawn(async { timeout(LIMIT, work).await }));
    let outcome = outcome.unwrap_or_else(|failure| resume_unwind(failure.into_panic()));
    outcome.expect("a call hung")
}

/// Tries until `attempt` succeeds, since other threads are bringing that about.
fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(10));
    loop {
        match attempt() {
            Ok(output) => return output,
            Err(failure) => assert!(start.elapsed() < LIMIT, "{failure}"),
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}

/// A loopback address that no other history takes while this one's server is down.
fn own_address() -> SocketAddr {
    /// Below those that the kernel hands out.
    const PORT: u16 = 17440;
    static WORLDS: AtomicU16 = AtomicU16::new(0);
    let [high, low] = WORLDS.fetch_add(1, Ordering::Relaxed).to_be_bytes();
    ([127, (std::process::id() % 250 + 1) as u8, high, low], PORT).into()
}

fn start_server(root: &Path, address: SocketAddr) -> Runtime {
    let process = process();
    let mut options = mfs_server::Options::new(root.join("served"), root.join("server"));
    options.listen = Some(address);
    let open = || run(&process, Server::open(options.clone())).map_err(|error| error.to_string());
    let server = eventually(open);
    process.spawn(server.run(std::future::pending()));
    process
}

struct Laptop {
    running: Option<(Runtime, Arc<Volume>)>,
    state: StateDirectory,
    cache_limit_bytes: u64,
    link: Relay,
}

impl Laptop {
    fn start(&mut self, ticket: Option<Ticket>) {
        let (process, cache_limit_bytes) = (process(), self.cache_limit_bytes);
        let options = Options { cache_limit_bytes, ..Options::default() };
        let volume = process
            .block_on(volume::start(&self.state, Launch { ticket, options, ..Launch::default() }));
        self.running = Some((process, volume.unwrap()));
    }

    fn crash(&mut self) {
        self.running = None;
        // SQLite has a thread of its own, which a real crash would have stopped too.
        let options = sqlx::sqlite::SqliteConnectOptions::new().filename(self.state.database());
        process().block_on(async {
            let mut database = sqlx::SqliteConnection::connect_with(&options).await.unwrap();
            sqlx::query("BEGIN IMMEDIATE; COMMIT").execute(&mut database).await.unwrap();
            database.close().await.unwrap();
        });
        self.start(None);
    }

    fn run<T: Send + 'static, F>(&self, ledger: &Arc<Ledger>, work: impl FnOnce(Client) -> F) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        let (process, volume) = self.running.as_ref().unwrap();
        run(process, work(Client { volume: volume.clone(), ledger: ledger.clone() }))
    }
}

struct World {
    laptops: Vec<Laptop>,
    server: Option<Runtime>,
    address: SocketAddr,
    ledger: Arc<Ledger>,
    team: Arc<Team>,
    patches: Arc<AtomicU64>,
    has_been_fault: bool,
    root: TempDir,
}

/// How often each of the rarer things happened, by name.
pub type Coverage = [(&'static str, u64); 5];

pub fn play(history: &History) -> Coverage {
    let mut world = World::new();
    for (number, step) in history.0.iter().enumerate() {
        tracing::info!(number, ?step);
        world.take(number, *step);
    }
    world.check();
    world.coverage()
}

impl World {
    fn new() -> Self {
        let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let own =
            (0..CLIENTS).flat_map(|index| [format!("served/{index}"), format!("model/{index}")]);
        for directory in own.chain(["served/shared/d".into(), "bin".into(), "model-bin".into()]) {
            fs::create_dir_all(root.path().join(directory)).unwrap();
        }
        let (ledger, counter) = (Arc::<Ledger>::default(), team::counter(0));
        let team = root.path().join("served").join(team::AREA);
        fs::create_dir(&team).and_then(|()| fs::write(team.join(team::COUNTER), &counter)).unwrap();
        ledger.save(counter.as_bytes());
        fs::write(root.path().join("served/shared").join(patches::LOG), patches::start()).unwrap();
        ledger.save(&patches::start());
        let address = own_address();
        let server = start_server(root.path(), address);
        let laptop = |index: usize| {
            let link = Relay::to(address);
            let mut invitation = Invitation::new(format!("client{index}"));
            invitation.address = Some(link.address().to_string());
            let ticket = Access::open(root.path().join("server")).unwrap().invite(&invitation);
            let state = StateDirectory::claim(&root.path().join(format!("client{index}")));
            // One cache is too small to keep much.
            let cache_limit_bytes = if index == 0 { 64 << 10 } else { 1 << 30 };
            let mut laptop =
                Laptop { running: None, state: state.unwrap(), cache_limit_bytes, link };
            laptop.start(Some(ticket.unwrap()));
            laptop
        };
        let laptops = (0..CLIENTS).map(laptop).collect();
        let (server, team, patches) = (Some(server), Arc::default(), Arc::default());
        Self { laptops, server, address, ledger, team, patches, has_been_fault: false, root }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn direct(&self, area: &str, bin: &str) -> Direct<'_> {
        Direct { area: self.path(area), bin: self.path(bin), ledger: &self.ledger }
    }

    fn take(&mut self, number: usize, step: Step) {
        let text = |work: Work| match work {
            Work::Save(_, _, size) => format!("<{number}>{}", ".".repeat(size)).into_bytes(),
            _ => Vec::new(),
        };
        self.has_been_fault |= step.is_fault();
        let (team, has_been_fault) = (self.team.clone(), self.has_been_fault);
        match step {
            Step::Publish(index, way) => self.attempt(index, |client| async move {
                team.publish(&client, index, way, number).await
            }),
            Step::Follow(index, writer) => self.attempt(index, |client| async move {
                team.follow(&client, writer, has_been_fault).await
            }),
            Step::Count(index) => self.attempt(index, |it| async move { team.add_one(&it).await }),
            Step::Patch(index) => {
                let patches = self.patches.clone();
                self.attempt(index, |client| async move {
                    let is_patch = patches::append(&client, number).await?;
                    patches.fetch_add(is_patch.into(), Ordering::Relaxed);
                    Ok(())
                });
            }
            Step::Own(index, work) => {
                let Some(outcome) = self.work(index, &index.to_string(), work, text(work)) else {
                    return;
                };
                let model = self.direct(&format!("model/{index}"), "model-bin");
                let expected = model.mirror(work, &text(work));
                assert_eq!(
                    outcome.is_ok(),
                    expected.is_ok(),
                    "{step:?}: {outcome:?}, {expected:?}"
                );
            }
            Step::Shared(index, work) => _ = self.work(index, "shared", work, text(work)),
            Step::Direct(work) => _ = self.direct("served/shared", "bin").work(work, &text(work)),
            Step::Crowd => direct::toggle_crowd(&self.path("served")).unwrap(),
            Step::Cut(index) => self.laptops[index].link.cut(),
            Step::LoseReplies(index) => self.laptops[index].link.lose_replies(),
            Step::Slow(index) => self.laptops[index].link.slow_to(200 << 10),
            Step::Restore(index) => self.laptops[index].link.restore(),
            Step::Roam(index) => self.laptops[index].link.roam(),
            Step::Crash(index) => self.laptops[index].crash(),
            Step::CrashServer => {
                self.server = None;
                self.server = Some(start_server(self.root.path(), self.address));
            }
            Step::Pause(milliseconds) => thread::sleep(Duration::from_millis(milliseconds)),
        }
    }

    /// `None` if it was given up for want of the server.
    fn work(
        &self,
        index: usize,
        area: &str,
        work: Work,
        text: Vec<u8>,
    ) -> Option<Result<(), Error>> {
        let area = area.to_owned();
        let outcome = self.laptops[index].run(&self.ledger, |client| async move {
            let sights = timeout(LOOK_TIME, client.look(&area, work)).await;
            client.work(work, &sights.map_err(|_| Error::Silent)??, text).await
        });
        tracing::info!(?outcome);
        match outcome {
            Err(Error::Silent) => None,
            Ok(()) | Err(Error::Posix(_) | Error::Gone | Error::NeverArrived(_)) => Some(outcome),
            Err(error) => panic!("{work:?}: {error}"),
        }
    }

    fn attempt<F>(&self, index: usize, work: impl FnOnce(Client) -> F)
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        match self.laptops[index].run(&self.ledger, work) {
            Ok(()) | Err(Error::Posix(_) | Error::Gone | Error::NeverArrived(_)) => {}
            Err(Error::Silent | Error::NoLock) => {}
            Err(error) => panic!("{error}"),
        }
    }

    fn coverage(&self) -> Coverage {
        let caches = self.laptops.iter().flat_map(|it| &it.running).map(|(_, it)| &it.cache);
        [
            ("pulls", caches.clone().map(|it| it.with(|state| state.haste.pulls)).sum()),
            (
                "bytes spared by deltas",
                caches.map(|it| it.with(|it| it.uploads.reused_bytes)).sum(),
            ),
            ("editions read behind a marker", *self.team.editions_read.lock()),
            ("patches on a snapshot", self.patches.load(Ordering::Relaxed)),
            ("additions under a lock", *self.team.count.lock()),
        ]
    }

    fn check(&self) {
        self.laptops.iter().for_each(|laptop| laptop.link.restore());
        // A call has each client look for the server now, and not at its leisure.
        let sync = |Client { volume, .. }| async move {
            while volume.link.call(priority::VALIDATE, &Request::Ping).await.is_err() {}
            volume::sync(&volume.cache, &volume.link, LIMIT).await.unwrap();
            assert_eq!(volume.cache.with(|state| state.uploads.len()), 0, "uploads are left");
        };
        thread::scope(|scope| {
            let syncs =
                self.laptops.iter().map(|it| scope.spawn(move || it.run(&self.ledger, sync)));
            for sync in Vec::from_iter(syncs) {
                sync.join().unwrap_or_else(|panic| resume_unwind(panic));
            }
        });
        (0..CLIENTS).for_each(|index| self.assert_undisputed(index));
        let bin = direct::tree(&self.path("bin")).unwrap();
        let served = eventually(|| self.converged(&bin));

        for index in 0..CLIENTS {
            let [served, model] = ["served", "model"]
                .map(|side| direct::tree(&self.path(&format!("{side}/{index}"))).unwrap());
            assert_eq!(
                versions_and_modes(served),
                versions_and_modes(model),
                "client {index}'s own"
            );
        }
        let kept: BTreeSet<&Label> =
            served.values().chain(bin.values()).flat_map(|it| &it.version).collect();
        let (saved, replaced) = (self.ledger.saved.lock(), self.ledger.replaced.lock());
        let lost: Vec<&Label> =
            saved.difference(&replaced).filter(|it| !kept.contains(it)).collect();
        assert!(lost.is_empty(), "lost {lost:?} from {served:#?}");
        assert_eq!(served.keys().find(|path| path.contains("/.mfs")), None);
        eventually(|| {
            let snapshots =
                direct::tree(&self.path("server/snapshots")).map_err(|it| it.to_string())?;
            let left = snapshots.into_iter().find(|(_, item)| item.version.is_some());
            left.map_or(Ok(()), |(path, _)| Err(format!("snapshot {path} is left")))
        });
        assert!(self.laptops.iter().all(|it| it.link.bytes_up() > 0 && it.link.bytes_down() > 0));
    }

    /// Nobody else works in a client's own directory, so a conflict or a refusal there means that an
    /// update was applied twice, or out of order. In the team's, it means that a lock failed.
    fn assert_undisputed(&self, index: usize) {
        let status = self.laptops[index].run(&self.ledger, |Client { volume, .. }| async move {
            Status::of(&volume).await.unwrap()
        });
        let areas = [&index.to_string(), team::AREA];
        let is_own = |path: &str| areas.iter().any(|area| Path::new(path).starts_with(area));
        let conflict = status.conflicts.iter().find(|it| is_own(&it.path));
        assert!(conflict.is_none(), "client {index} is at odds with itself: {conflict:?}");
        let error = status.errors.iter().find(|it| it.path.as_deref().is_none_or(is_own));
        assert!(error.is_none(), "client {index} was refused: {error:?}");
    }

    /// The served tree, if every client shows it.
    fn converged(&self, bin: &Tree) -> Result<Tree, String> {
        // The server need not count a link that lies outside the served directory.
        let comparable = |mut tree: Tree| {
            if bin.values().any(|item| item.links > 1) {
                tree.values_mut().for_each(|item| item.links = 0);
            }
            tree
        };
        let served = comparable(direct::tree(&self.path("served")).map_err(|it| it.to_string())?);
        for (index, laptop) in self.laptops.iter().enumerate() {
            let shown = laptop.run(&self.ledger, |client| async move { client.tree().await });
            let shown = comparable(shown.map_err(|error| format!("client {index}: {error}"))?);
            let paths: BTreeSet<&String> = shown.keys().chain(served.keys()).collect();
            let differences: Vec<_> =
                (paths.into_iter().map(|it| (it, shown.get(it), served.get(it))))
                    .filter(|(_, shown, served)| shown != served)
                    .collect();
            if !differences.is_empty() {
                return Err(format!("client {index} and the server differ: {differences:?}"));
            }
        }
        Ok(served)
    }
}

/// A model's bin keeps links that the client removed.
fn versions_and_modes(tree: Tree) -> BTreeMap<String, (Option<Label>, u32)> {
    tree.into_iter().map(|(path, item)| (path, (item.version, item.mode))).collect()
}
