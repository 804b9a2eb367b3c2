//! A [`Status`] in words.

use bytesize::ByteSize;

use crate::state::pins::Stock;
use crate::state::prefetch::Totals;
use crate::volume::status::{Conflict, LinkState, LinkStatus, PathStatus, Problem, Status, Unsent};

pub fn status(status: &Status) -> String {
    let headline = match unsent(status.unsent) {
        Some(unsent) => format!("Not yet on the server: {unsent}."),
        None if status.errors.is_empty() => "All your work is on the server.".into(),
        None => "Not all your work is on the server.".into(),
    };
    let access = if status.read_only { ", read-only" } else { "" };
    let (used, limit) = (ByteSize(status.cache.bytes), ByteSize(status.cache.limit_bytes));
    let mut lines = vec![
        headline,
        format!("server    {}, as {}{access}", status.server, status.client),
        format!("link      {}", link(&status.link)),
        format!("cache     {used} of {limit}"),
        format!("prefetch  {}", prefetch(status.prefetch)),
    ];
    lines.extend(status.path.iter().map(|it| format!("path      {}", path(it))));
    lines.extend(status.conflicts.iter().map(|it| format!("conflict  {}", conflict(it))));
    lines.extend(status.errors.iter().map(|it| format!("error     {}", problem(it))));
    lines.extend(status.pin_failure.iter().map(|cause| format!("pins      not current: {cause}")));
    lines.join("\n")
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
