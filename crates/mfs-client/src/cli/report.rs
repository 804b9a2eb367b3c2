//! A [`Status`] in words.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use indicatif::HumanDuration;
use mfs_proto::Name;

use super::status::Reading;
use crate::state::pins::Stock;
use crate::state::prefetch::Totals;
use crate::volume::status::{
    Conflict, LinkState, LinkStatus, PathStatus, Problem, Status, Transfer, Unsent,
};

pub fn status(readings: &[Reading]) -> String {
    let mut lines = vec![headline(readings)];
    for (mount, status) in readings {
        lines.extend((readings.len() > 1).then(String::new));
        lines.push(format!("mount     {}", place(&mount.mountpoint)));
        let Ok(status) = status else {
            lines.push("error     its daemon does not answer".into());
            continue;
        };
        lines.extend(vitals(status));
        let upload = |it: &Transfer| format!("unsent    {} ({})", it.path, ByteSize(it.bytes));
        lines.extend(status.uploads.iter().map(upload));
        let more = status.unsent.files.checked_sub(status.uploads.len()).filter(|more| *more > 0);
        lines.extend(more.map(|more| format!("unsent    and {more} more")));
        lines.extend(status.path.iter().map(|it| format!("path      {}", path(it))));
        lines.extend(troubles(status));
    }
    lines.join("\n")
}

/// Answers "is my work safe?".
pub fn headline(readings: &[Reading]) -> String {
    let statuses = || readings.iter().flat_map(|(_, status)| status);
    let waiting = statuses().filter(|it| it.unsent != Unsent::default());
    let seconds: Option<u64> =
        waiting.map(|it| it.seconds_left.filter(|_| it.errors.is_empty())).sum();
    let conflicts = statuses().map(|it| it.conflicts.len() as u64).sum();
    match (unsent(statuses().map(|it| it.unsent).sum()), seconds) {
        _ if readings.is_empty() => "Nothing is mounted.".into(),
        (Some(unsent), Some(seconds @ 1..)) => {
            let time = HumanDuration(Duration::from_secs(seconds));
            format!(
                "Safe on this machine, but not yet on the server: {unsent}; about {time} to go."
            )
        }
        (Some(unsent), _) => format!("Safe on this machine, but not yet on the server: {unsent}."),
        _ if statuses().count() < readings.len() => {
            "A daemon has died, and may have left unsent work. Mount again.".into()
        }
        _ if statuses().any(|it| !it.errors.is_empty()) => {
            "Not all your work is on the server.".into()
        }
        _ if conflicts > 0 => {
            format!("All your work is on the server, with {}.", count(conflicts, "conflict"))
        }
        _ => "All your work is on the server.".into(),
    }
}

pub fn vitals(status: &Status) -> Vec<String> {
    let access = if status.read_only { ", read-only" } else { "" };
    let (used, limit) = (ByteSize(status.cache.bytes), ByteSize(status.cache.limit_bytes));
    vec![
        format!("server    {}, as {}{access}", status.server, status.client),
        format!("link      {}", link(&status.link)),
        format!("queue     {}", unsent(status.unsent).as_deref().unwrap_or("empty")),
        format!("cache     {used} of {limit}"),
        format!("prefetch  {}", prefetch(status.prefetch)),
    ]
}

pub fn troubles(status: &Status) -> impl Iterator<Item = String> {
    let conflicts = status.conflicts.iter().map(|it| format!("conflict  {}", conflict(it)));
    let errors = status.errors.iter().map(|it| format!("error     {}", problem(it)));
    conflicts
        .chain(errors)
        .chain(status.pin_failure.iter().map(|it| format!("pins      not current: {it}")))
}

/// A path of this machine, made safe to print as names in a mount are.
pub fn place(path: &Path) -> String {
    let names = path.iter().flat_map(|name| Name::new(name.as_bytes()));
    names.map(|name| format!("/{name}")).collect()
}

pub fn count(number: u64, noun: &str) -> String {
    match (number, noun.strip_suffix('y')) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{number} {stem}ies"),
        (_, None) => format!("{number} {noun}s"),
    }
}

pub fn unsent(unsent: Unsent) -> Option<String> {
    list([
        (unsent.files as u64, "file", &format!(" ({})", ByteSize(unsent.bytes))),
        (unsent.updates as u64, "update", ""),
        (unsent.open_files as u64, "file", " still being written"),
    ])
}

pub fn missing(stock: &Stock) -> String {
    let missing = list([
        (stock.missing_files, "file", &format!(" ({})", ByteSize(stock.missing_bytes))),
        (stock.unlisted_directories, "directory", " not yet listed"),
    ]);
    format!("it lacks {}", missing.as_deref().unwrap_or("nothing"))
}

/// Those of some counts that are not zero, each with its noun and what follows that.
fn list<const N: usize>(parts: [(u64, &str, &str); N]) -> Option<String> {
    let parts = parts.into_iter().filter(|(number, ..)| *number > 0);
    let parts = parts.map(|(number, noun, detail)| count(number, noun) + detail);
    parts.reduce(|list, part| format!("{list}, {part}"))
}

pub fn conflict(conflict: &Conflict) -> String {
    match &conflict.copy {
        Some(copy) => format!("{} was changed on both sides; yours is {copy}", conflict.path),
        None => format!("{} was changed on both sides", conflict.path),
    }
}

pub fn problem(problem: &Problem) -> String {
    match &problem.path {
        Some(path) => format!("{path}: {}", problem.cause),
        None => problem.cause.clone(),
    }
}

fn path(path: &PathStatus) -> String {
    let sharing = if path.shared { "shared" } else { "private" };
    let reason = if path.sharing_is_set { "as set" } else { "by its use" };
    let pin = if path.pinned { "pinned" } else { "not pinned" };
    let offline = match path.ready_offline {
        true => "ready for use offline".into(),
        false => format!("not ready for use offline: {}", missing(&path.stock)),
    };
    format!("{}: {sharing} {reason}, {pin}, {offline}", path.path)
}

fn prefetch(Totals { fetched_bytes, used_bytes, wasted_bytes }: Totals) -> String {
    let [fetched, used, wasted] = [fetched_bytes, used_bytes, wasted_bytes].map(ByteSize);
    format!("{fetched} fetched, {used} used, {wasted} wasted")
}

fn link(link: &LinkStatus) -> String {
    let mut words = String::from(match link.state {
        LinkState::Connected => "connected",
        LinkState::Connecting => "connecting",
        LinkState::Silent => "no answer, working from the cache",
        LinkState::Refused => "refused",
    });
    if let (Some(round_trip), Some(up), Some(down)) =
        (link.round_trip_ms, link.send_bytes_per_second, link.receive_bytes_per_second)
    {
        let (up, down) = (ByteSize(up), ByteSize(down));
        words += &format!(", round trip {round_trip:.1} ms, about {up}/s up and {down}/s down");
    }
    link.cause.iter().fold(words, |words, cause| format!("{words}: {cause}"))
}
