//! The process behind one mount: what it checks before it starts, and how it ends.

pub mod attachments;
mod complaint;
pub mod control;
pub mod log_file;
mod preflight;
mod source;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, select_all};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use self::attachments::Attachments;
pub use self::complaint::{Complain, Complaint};
use self::control::{Controller, Mounted};
pub use self::preflight::{claim, claim_existing, state_for};
pub use self::source::{Origin, Source, parse_ticket};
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
    mounted: Arc<Mounted>,
    _controller: Controller,
    unmounted: oneshot::Receiver<io::Result<()>>,
    signals: [Signal; 3],
}

impl Daemon {
    /// Returns once the mount works.
    pub async fn start(
        directory: &StateDirectory,
        mountpoint: PathBuf,
        source: Source,
        options: Options,
    ) -> Result<Self, Complaint> {
        let root = source.start(directory, options, None).await?;
        let attachments = Attachments::new(root.clone(), directory, options);
        let mounted =
            Arc::new(Mounted { mountpoint, attachments, ending: watch::Sender::new(None) });
        let Mounted { mountpoint, attachments, .. } = &*mounted;
        attachments.resume(&mounted).await.or_complain("cannot list what is attached")?;
        tokio::spawn(attachments.volumes.clone().share_cache());

        let catch = |kind| signal(kind).or_complain("cannot catch signals");
        let signals = [
            catch(SignalKind::terminate())?,
            catch(SignalKind::interrupt())?,
            catch(SignalKind::hangup())?,
        ];
        let controller = Controller::listen(directory, root, mounted.clone())
            .or_complain("cannot open the control socket")?;
        let (kernel, unmounted) =
            fuse::mount(attachments.volumes.clone(), mountpoint, directory.path(), options.flags)
                .or_complain(format_args!("cannot mount on {mountpoint:?}"))
                .map_err(|it| {
                    it.hint("check that fuse3 is installed and that the directory is yours")
                })?;
        attachments.kernel.get_or_init(|| kernel);
        _ = sd_notify::notify(false, &[NotifyState::Ready]);
        Ok(Self { mounted, _controller: controller, unmounted, signals })
    }

    pub async fn status(&self) -> Result<Status, Complaint> {
        Ok(Status::of(&self.mounted.attachments.volumes.root).await?)
    }

    /// Serves until unmounted or told to stop. Returns what is left for the next mount to send.
    pub async fn run(mut self) -> Result<Unsent, Complaint> {
        let signalled = self.signals.iter_mut().map(|signal| Box::pin(signal.recv()));
        tokio::select! {
            ended = &mut self.unmounted => {
                if let Ok(Err(error)) = ended {
                    tracing::error!(%error, "the FUSE session failed");
                }
            }
            _ = select_all(signalled) => {
                if let Err(error) = mount_table::unmount(&self.mounted.mountpoint, true) {
                    tracing::error!(%error, "cannot unmount");
                }
            }
        }
        _ = sd_notify::notify(false, &[NotifyState::Stopping]);
        let left = join_all(self.mounted.attachments.volumes.all().into_iter().map(part)).await;
        let outcome: Result<Unsent, Complaint> = left.into_iter().sum();
        self.mounted.finish(outcome.clone()).await;
        outcome
    }
}

async fn part(volume: Arc<Volume>) -> Result<Unsent, Complaint> {
    let Volume { cache, link, .. } = &*volume;
    // The kernel drops the releases that it has not yet delivered.
    cache.run(saves::cut_flushed).await?;
    if matches!(link.reach(), Reach::Connected) {
        _ = timeout(PARTING_TIME, volume::delivered(cache, link, true, PARTING_TIME)).await;
    }
    volume.stop().await?;
    Ok(cache.with(|state| Unsent::of(state)))
}
