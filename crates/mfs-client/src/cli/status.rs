//! `mfs status`.

use std::path::Path;

use serde::Serialize;

use super::mounts::{ask_about, reach, volumes};
use super::{report, say};
use crate::daemon::control::Command;
use crate::daemon::{Complain, Complaint};
use crate::fuse::mount_table::Mount;
use crate::volume::status::Status;

/// A volume, and what its daemon says.
pub type Reading = (Mount, Result<Status, Complaint>);

#[derive(Serialize)]
struct Json<'a> {
    mountpoint: String,
    #[serde(flatten)]
    status: Option<&'a Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    attached: Vec<Json<'a>>,
}

pub fn read(path: Option<&Path>) -> Result<Vec<Reading>, Complaint> {
    let read = |mount: Mount| {
        let status = reach(&mount).and_then(|daemon| daemon.ask(&Command::Status));
        (mount, status)
    };
    Ok(volumes(path)?.into_iter().map(read).collect())
}

pub fn run(path: Option<&Path>, json: bool) -> Result<(), Complaint> {
    let mut readings = read(path)?;
    if let Some((path, (_, status))) = path.zip(readings.first_mut()) {
        let status = status.as_mut().map_err(|complaint| complaint.clone())?;
        status.path = Some(ask_about(path, Command::Describe)?);
    }
    if json {
        let mounts = nest(&readings);
        let text = match path {
            Some(_) => serde_json::to_string_pretty(&mounts.first()),
            None => serde_json::to_string_pretty(&mounts),
        };
        say(text.or_complain("cannot write JSON")?);
    } else {
        say(report::status(&readings));
    }
    readings.into_iter().try_for_each(|(_, status)| status.map(drop))
}

/// Puts attached volumes under the mounts that they follow.
fn nest(readings: &[Reading]) -> Vec<Json<'_>> {
    let (mut mounts, mut root): (Vec<Json>, Option<&Mount>) = (Vec::new(), None);
    for (mount, status) in readings {
        let json = Json {
            mountpoint: mount.mountpoint.to_string_lossy().into(),
            status: status.as_ref().ok(),
            error: status.as_ref().err().map(Complaint::message),
            attached: Vec::new(),
        };
        let is_attached =
            root.is_some_and(|it| mount.state_directory.starts_with(&it.state_directory));
        match mounts.last_mut().filter(|_| is_attached) {
            Some(last) => last.attached.push(json),
            None => {
                root = Some(mount);
                mounts.push(json);
            }
        }
    }
    mounts
}
