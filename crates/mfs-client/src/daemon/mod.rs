//! The process behind one mount: what it checks before it starts, and how it ends.

mod complaint;
pub mod control;
pub mod log_file;
mod preflight;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mfs_proto::Ticket;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;
use tokio::time::timeout;

pub use self::complaint::{Complain, Complaint};
use self::control::Controller;
pub use self::preflight::{claim, claim_existing};
use crate::disk::StateDirectory;
use crate::fuse::{self, mount_table};
use crate::remote::Reach;
use crate::state::saves;
use crate::volume::status::{Status, Unsent};
use crate::volume::{self, Options, Volume};

/// After an unmount, the last saves get this long to reach the server. The rest wait for the next
/// mount.
const PARTING_TIME: Duration = Duration::from_secs(2);

pub struct Daemon {
    volume: Arc<Volume>,
    mountpoint: PathBuf,
    controller: Controller,
    unmounted: oneshot::Receiver<io::Result<()>>,
    signals: [Signal; 3],
}

impl Daemon {
    /// Returns once the mount works.
    pub async fn start(
        directory: &StateDirectory,
        mountpoint: PathBuf,
        ticket: Option<Ticket>,
        options: Options,
    ) -> Result<Self, Complaint> {
        let volume = volume::start(directory, ticket, options).await?;
        let controller = Controller::listen(directory, volume.clone(), mountpoint.clone())
            .or_complain("cannot open the control socket")?;
        let catch = |kind| signal(kind).or_complain("cannot catch signals");
        let signals = [
            catch(SignalKind::terminate())?,
            catch(SignalKind::interrupt())?,
            catch(SignalKind::hangup())?,
        ];
        let unmounted = fuse::mount(volume.clone(), &mountpoint, directory.path())
            .or_complain(format_args!("cannot mount on {mountpoint:?}"))
            .map_err(|it| {
                it.hint("check that fuse3 is installed and that the directory is yours")
            })?;
        Ok(Self { volume, mountpoint, controller, unmounted, signals })
    }

    pub async fn status(&self) -> Result<Status, Complaint> {
        Ok(Status::of(&self.volume.cache, &self.volume.link).await?)
    }

    /// Serves until unmounted or told to stop. Returns what is left for the next mount to send.
    pub async fn run(mut self) -> Result<Unsent, Complaint> {
        let Volume { cache, link, .. } = &*self.volume;
        let signalled = self.signals.iter_mut().map(|signal| Box::pin(signal.recv()));
        tokio::select! {
            ended = &mut self.unmounted => {
                if let Ok(Err(error)) = ended {
                    tracing::error!(%error, "the FUSE session failed");
                }
            }
            _ = futures::future::select_all(signalled) => {
                if let Err(error) = mount_table::unmount(&self.mountpoint, true) {
                    tracing::error!(%error, "cannot unmount");
                }
            }
        }
        // The kernel drops the releases that it has not yet delivered.
        cache.run(saves::cut_flushed).await?;
        if matches!(link.reach(), Reach::Connected) {
            _ = timeout(PARTING_TIME, volume::delivered(cache, link, true, PARTING_TIME)).await;
        }
        let stopped = self.volume.stop().await.map_err(Complaint::from);
        let outcome = stopped.map(|()| cache.with(|state| Unsent::of(state)));
        self.controller.finish(outcome.clone()).await;
        outcome
    }
}
