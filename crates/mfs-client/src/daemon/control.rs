//! The socket on which commands reach a daemon: one line of JSON each way.

use std::io::{self, BufRead, Write};
use std::os::unix::net::UnixStream as BlockingStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use mfs_proto::{FileId, GroupEdit, GroupId, Name, Notice, Rule, priority};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attachments::Attachments;
use super::{Complain, Complaint, Source};
use crate::disk::{StateDirectory, blocking};
use crate::fuse::mount_table;
use crate::remote::groups;
use crate::state::{State, Step, conflicts, pins, sharing};
use crate::volume::status::{PathStatus, Status, Unsent, show_path};
use crate::volume::{self, Volume, offline};

/// `mfs sync` gives up when the server has been silent this long.
const SYNC_PATIENCE: Duration = Duration::from_secs(15);

/// A daemon that is working on a command sends an empty line this often, so that the command can
/// tell it from one that is stuck, and it can tell when the command has gone.
const HEARTBEAT: Duration = Duration::from_secs(1);
const DAEMON_SILENCE: Duration = Duration::from_secs(10);

const MAX_COMMAND_BYTES: u64 = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    /// Answered with a [`Status`].
    Status,
    /// Answered with a [`Status`], whose refused updates then count as seen.
    Sync {
        /// How long the server may be silent.
        patience: Option<Duration>,
    },
    /// Answered with an [`Unsent`], as the daemon ends.
    Unmount,
    /// Answered with a list of [`conflicts::Unsettled`].
    Conflicts,
    /// Answered with the bytes, if any, that both sides of this conflict copy started from.
    Base(Vec<Name>),
    /// The conflicts at this path have been dealt with.
    Dismiss(Vec<Name>),
    /// Answered with a [`PathStatus`].
    Describe(FileId),
    SetSharing(FileId, Rule),
    /// Answered with a [`Stock`](pins::Stock).
    Pin(FileId),
    /// Likewise, and what is missing is fetched in a hurry.
    AwaitPin(FileId),
    /// Answered with the path of a pin above it, if there is one.
    Unpin(FileId),
    /// Answered with a list of [`Group`](mfs_proto::Group).
    Groups,
    /// Answered with a list of paths.
    Members(GroupId),
    EditGroup(GroupId, GroupEdit),
    Attach(Name, Source),
    Detach(Name),
}

type Ending = Option<Result<Unsent, Complaint>>;

/// What the handlers of all a mount's volumes share.
pub struct Mounted {
    pub mountpoint: PathBuf,
    pub attachments: Attachments,
    pub ending: watch::Sender<Ending>,
}

/// The daemon's side, for one volume. It listens until it is dropped.
pub struct Controller {
    _listener: JoinSet<()>,
}

#[derive(Clone)]
struct Handler {
    volume: Arc<Volume>,
    mounted: Arc<Mounted>,
}

impl Controller {
    pub fn listen(
        state: &StateDirectory,
        volume: Arc<Volume>,
        mounted: Arc<Mounted>,
    ) -> io::Result<Self> {
        _ = std::fs::remove_file(state.control_socket());
        let (socket, handler) =
            (UnixListener::bind(state.control_socket())?, Handler { volume, mounted });
        let mut listener = JoinSet::new();
        listener.spawn(async move {
            loop {
                match socket.accept().await {
                    Ok((stream, _)) => _ = tokio::spawn(handler.clone().converse(stream)),
                    Err(_) => sleep(HEARTBEAT).await,
                }
            }
        });
        Ok(Self { _listener: listener })
    }
}

impl Mounted {
    /// Answers those who asked for the unmount.
    pub async fn finish(&self, outcome: Result<Unsent, Complaint>) {
        self.ending.send_replace(Some(outcome));
        _ = timeout(HEARTBEAT, self.ending.closed()).await;
    }
}

impl Handler {
    async fn converse(self, mut stream: UnixStream) -> io::Result<()> {
        let mut line = String::new();
        BufReader::new(&mut stream).take(MAX_COMMAND_BYTES).read_line(&mut line).await?;
        let (volume, attachments) = (&*self.volume, &self.mounted.attachments);
        match serde_json::from_str(&line)? {
            Command::Status => answer(&mut stream, self.status()).await,
            Command::Sync { patience } => answer(&mut stream, self.sync(patience)).await,
            Command::Attach(name, source) => {
                answer(&mut stream, attachments.attach(name, source, &self.mounted)).await
            }
            Command::Detach(name) => answer(&mut stream, attachments.detach(&name)).await,
            Command::Conflicts => answer(&mut stream, self.run(|it| conflicts::list(it))).await,
            Command::Base(copy) => {
                answer(&mut stream, self.run(|state| conflicts::base_of(state, &copy))).await
            }
            Command::Dismiss(path) => {
                answer(&mut stream, self.run(|state| conflicts::dismiss(state, &path))).await
            }
            Command::Describe(id) => {
                answer(&mut stream, PathStatus::of(volume, id).err_into()).await
            }
            Command::Pin(id) => answer(&mut stream, offline::pin(volume, id).err_into()).await,
            Command::AwaitPin(id) => {
                answer(&mut stream, offline::hurry(volume, id).err_into()).await
            }
            Command::Unpin(id) => answer(&mut stream, self.run(|state| unpin(state, id))).await,
            Command::Groups => answer(&mut stream, groups::list(&volume.link).err_into()).await,
            Command::Members(group) => {
                let members = groups::members(&volume.link, group, priority::FETCH);
                answer(&mut stream, members.err_into()).await
            }
            Command::EditGroup(group, edit) => {
                answer(&mut stream, self.edit_group(group, edit)).await
            }
            Command::SetSharing(id, rule) => {
                answer(&mut stream, self.run(|state| sharing::set_rule(state, id, rule))).await
            }
            Command::Unmount => {
                let mut ending = self.mounted.ending.subscribe();
                answer(&mut stream, self.unmount(&mut ending)).await
            }
        }
    }

    async fn run<T>(&self, operation: impl FnMut(&mut State) -> Step<T>) -> Result<T, Complaint> {
        Ok(self.volume.cache.run(operation).await?)
    }

    async fn status(&self) -> Result<Status, Complaint> {
        Ok(Status::of(&self.volume).await?)
    }

    async fn sync(&self, patience: Option<Duration>) -> Result<Status, Complaint> {
        let Volume { cache, link, .. } = &*self.volume;
        volume::sync(cache, link, patience.unwrap_or(SYNC_PATIENCE)).await?;
        let mut seen = cache.with(|state| state.profile().notices.clone());
        seen.retain(|notice| matches!(notice, Notice::Refused { .. }));
        let status = self.status().await?;
        if !seen.is_empty() {
            cache.with(|state| state.profile_mut().notices.retain(|it| !seen.contains(it)));
        }
        Ok(status)
    }

    async fn edit_group(&self, group: GroupId, edit: GroupEdit) -> Result<(), Complaint> {
        let Volume { cache, link, .. } = &*self.volume;
        // The server must have heard of the files.
        volume::delivered(cache, link, false, SYNC_PATIENCE).await?;
        Ok(groups::edit(link, group, edit).await?)
    }

    async fn unmount(&self, ending: &mut watch::Receiver<Ending>) -> Result<Unsent, Complaint> {
        let mountpoint = self.mounted.mountpoint.clone();
        let unmounted = blocking(move || Ok(mount_table::unmount(&mountpoint, false))).await?;
        unmounted.or_complain(format_args!("cannot unmount {:?}", self.mounted.mountpoint)).map_err(|it| {
            it.hint("leave the directory and close its files; `fuser -vm MOUNTPOINT` lists who has not")
        })?;
        let ended = ending.wait_for(Option::is_some).await.ok().and_then(|ended| ended.clone());
        ended.unwrap_or_else(|| Err(Complaint::new("the daemon ended without a word")))
    }
}

fn unpin(state: &mut State, id: FileId) -> Step<Option<String>> {
    let holder = pins::unpin(state, id)?;
    holder.map(|holder| Ok(show_path(&state.tree.path(holder)?))).transpose()
}

async fn answer<T: Serialize>(
    stream: &mut UnixStream,
    work: impl Future<Output = Result<T, Complaint>>,
) -> io::Result<()> {
    let mut work = std::pin::pin!(work);
    loop {
        match timeout(HEARTBEAT, &mut work).await {
            Ok(outcome) => {
                let line = serde_json::to_string(&outcome)? + "\n";
                return stream.write_all(line.as_bytes()).await;
            }
            Err(_) => stream.write_all(b"\n").await?,
        }
    }
}

/// A command's side.
pub struct Client(BlockingStream);

/// Fails if no daemon has that state directory.
pub fn connect(state_directory: &Path) -> io::Result<Client> {
    let stream = BlockingStream::connect(StateDirectory::visit(state_directory)?.control_socket())?;
    stream.set_read_timeout(Some(DAEMON_SILENCE))?;
    Ok(Client(stream))
}

impl Client {
    pub fn ask<T: DeserializeOwned>(mut self, command: &Command) -> Result<T, Complaint> {
        let mut exchange = || -> io::Result<Result<T, Complaint>> {
            self.0.write_all((serde_json::to_string(command)? + "\n").as_bytes())?;
            let mut lines = io::BufReader::new(&self.0).lines();
            let line = lines.find(|line| !line.as_ref().is_ok_and(String::is_empty));
            Ok(serde_json::from_str(&line.ok_or(io::ErrorKind::UnexpectedEof)??)?)
        };
        exchange()
            .or_complain("the mount's daemon did not answer")
            .map_err(|it| it.hint("see mfs.log in its state directory, which `findmnt` shows"))?
    }
}
