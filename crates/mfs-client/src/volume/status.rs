//! How a volume stands. These types are the output of `mfs status --json`: fields are only added.

use mfs_proto::{FileId, Name, Notice, Rule};
use serde::{Deserialize, Serialize};

use super::{Volume, offline};
use crate::error::Result;
use crate::remote::{Link, Reach, Traffic, milliseconds};
use crate::state::conflicts::{self, Unsettled};
use crate::state::pins::{self, Stock};
use crate::state::{State, Step, prefetch, sharing};

/// More refused files than this are counted as unsent but not named.
const MAX_NAMED_FAILURES: usize = 100;
const MAX_NAMED_TRANSFERS: usize = 10;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// `HOST:PORT`.
    pub server: String,
    /// The name that this client was invited under.
    pub client: String,
    pub read_only: bool,
    pub link: LinkStatus,
    pub unsent: Unsent,
    /// For the unsent bytes, at the link's present rate.
    pub seconds_left: Option<u64>,
    /// The oldest unsent files, with what is left of each.
    pub uploads: Vec<Transfer>,
    /// Files that are being fetched, with what has been asked for.
    pub downloads: Vec<Transfer>,
    pub cache: CacheUse,
    pub conflicts: Vec<Conflict>,
    pub errors: Vec<Problem>,
    pub traffic: Traffic,
    pub stores: Stores,
    pub sharing: SharingCounts,
    pub prefetch: prefetch::Totals,
    /// Why pinned files are not being kept current.
    pub pin_failure: Option<String>,
    /// The file or directory that was asked about.
    pub path: Option<PathStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Transfer {
    pub path: String,
    pub bytes: u64,
}

/// The versions that have been delivered, and the sum of their times from save to receipt.
#[derive(Debug, Serialize, Deserialize)]
pub struct Stores {
    pub versions: u64,
    pub total_ms: f64,
    /// What deltas have spared sending.
    pub reused_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SharingCounts {
    pub invalidations: u64,
    pub invalidation_ms: f64,
    pub pulls: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PathStatus {
    pub path: String,
    pub shared: bool,
    /// A person has said so.
    pub sharing_is_set: bool,
    pub pinned: bool,
    pub ready_offline: bool,
    #[serde(flatten)]
    pub stock: Stock,
}

impl PathStatus {
    pub async fn of(volume: &Volume, id: FileId) -> Result<Self> {
        let stock = offline::glance(volume, id).await?;
        let describe = |state: &mut State| {
            let sharing = sharing::status(state, id)?;
            Ok(Self {
                path: show_path(&state.tree.path(id)?),
                shared: sharing.is_shared(),
                sharing_is_set: sharing.rule() != Rule::Inferred,
                pinned: pins::holder(state, id)?.is_some(),
                ready_offline: stock.is_complete(),
                stock,
            })
        };
        volume.cache.run(describe).await
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub state: LinkState,
    pub cause: Option<String>,
    pub round_trip_ms: Option<f64>,
    pub send_bytes_per_second: Option<u64>,
    pub receive_bytes_per_second: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkState {
    Connected,
    Connecting,
    Silent,
    Refused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsent {
    /// Entries of the log.
    pub updates: usize,
    /// Versions whose bytes the server lacks, and how many bytes those are.
    pub files: usize,
    pub bytes: u64,
    /// Files with writes that will be sent when they are closed.
    pub open_files: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CacheUse {
    pub bytes: u64,
    pub limit_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Conflict {
    pub path: String,
    /// Where this client's side is, if it needed a name of its own.
    pub copy: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Problem {
    /// `None` for a problem of the whole mount.
    pub path: Option<String>,
    pub cause: String,
}

impl Unsent {
    pub fn of(state: &State) -> Self {
        Self {
            updates: state.log.len(),
            files: state.uploads.len(),
            bytes: state.uploads.bytes_left(),
            open_files: state.drafts.len(),
        }
    }
}

impl std::iter::Sum for Unsent {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            updates: sum.updates + part.updates,
            files: sum.files + part.files,
            bytes: sum.bytes + part.bytes,
            open_files: sum.open_files + part.open_files,
        })
    }
}

impl Status {
    pub async fn of(volume: &Volume) -> Result<Self> {
        let fetching = volume.fetcher.in_flight(MAX_NAMED_TRANSFERS);
        volume.cache.run(|state| Self::gather(state, volume, &fetching)).await
    }

    fn gather(state: &State, volume: &Volume, fetching: &[(FileId, u64)]) -> Step<Self> {
        let link = &volume.link;
        let transfer = |(id, bytes)| Ok(Transfer { path: show_path(&state.tree.path(id)?), bytes });
        let rate = link.estimate().filter(|_| matches!(link.reach(), Reach::Connected));
        let rate = rate.map(|it| it.send_bytes_per_second.max(1) as f64 * link.gains().sending);
        let mut errors = Vec::new();
        let mut error = |path: Option<&[Name]>, cause: &dyn ToString| {
            errors.push(Problem { path: path.map(show_path), cause: cause.to_string() });
        };
        state.disk_failure.iter().for_each(|failure| error(None, failure));
        for (id, failure) in state.uploads.failures().take(MAX_NAMED_FAILURES) {
            error(Some(&state.tree.path(id)?), failure);
        }
        let profile = state.profile();
        for notice in &profile.notices {
            if let Notice::Refused { path, failure } = notice {
                error(Some(path), failure);
            }
        }
        let shown = |it: Unsettled| Conflict {
            path: show_path(&it.path),
            copy: it.copy.as_deref().map(show_path),
        };
        Ok(Self {
            server: profile.address.escape_debug().to_string(),
            client: profile.name.escape_debug().to_string(),
            read_only: profile.read_only,
            link: LinkStatus::of(link),
            unsent: Unsent::of(state),
            seconds_left: rate.map(|rate| (state.uploads.bytes_left() as f64 / rate).ceil() as u64),
            uploads: state
                .uploads
                .oldest()
                .take(MAX_NAMED_TRANSFERS)
                .map(transfer)
                .collect::<Step<_>>()?,
            downloads: fetching.iter().copied().map(transfer).collect::<Step<_>>()?,
            cache: CacheUse {
                bytes: state.tree.cache_bytes(),
                limit_bytes: volume.options.cache_limit_bytes,
            },
            conflicts: conflicts::list(state)?.into_iter().map(shown).collect(),
            errors,
            traffic: link.traffic(),
            stores: Stores {
                versions: state.uploads.delivered.0,
                total_ms: milliseconds(state.uploads.delivered.1),
                reused_bytes: state.uploads.reused_bytes,
            },
            sharing: SharingCounts {
                invalidations: state.haste.invalidations,
                invalidation_ms: milliseconds(state.haste.invalidation_time),
                pulls: state.haste.pulls,
            },
            prefetch: state.prefetch.totals(),
            pin_failure: state.pins.failure().map(|it| it.to_string()),
            path: None,
        })
    }
}

impl LinkStatus {
    fn of(link: &Link) -> Self {
        let (state, cause) = match link.reach() {
            Reach::Connected => (LinkState::Connected, link.trouble()),
            Reach::Connecting => (LinkState::Connecting, link.trouble()),
            Reach::Silent => (LinkState::Silent, link.trouble()),
            Reach::Refused(refusal) => (LinkState::Refused, Some(refusal.to_string())),
        };
        let estimate = link.estimate().filter(|_| state == LinkState::Connected);
        Self {
            state,
            cause,
            round_trip_ms: estimate.map(|link| milliseconds(link.rtt)),
            send_bytes_per_second: estimate.map(|link| link.send_bytes_per_second),
            receive_bytes_per_second: estimate.map(|link| link.receive_bytes_per_second),
        }
    }
}

pub fn show_path(path: &[Name]) -> String {
    match path {
        [] => ".".into(),
        _ => path.iter().map(Name::to_string).collect::<Vec<_>>().join("/"),
    }
}
