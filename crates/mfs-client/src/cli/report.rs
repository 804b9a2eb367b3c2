//! A [`Status`] in words.

use bytesize::ByteSize;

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
    ];
    lines.extend(status.path.iter().map(|it| format!("path      {}", path(it))));
    lines.extend(status.conflicts.iter().map(|it| format!("conflict  {}", conflict(it))));
    lines.extend(status.errors.iter().map(|it| format!("error     {}", problem(it))));
    lines.join("\n")
}

pub fn unsent(unsent: Unsent) -> Option<String> {
    let count = |number: usize, noun: &str, detail: &str| {
        let plural = if number == 1 { "" } else { "s" };
        (number > 0).then(|| format!("{number} {noun}{plural}{detail}"))
    };
    let parts = [
        count(unsent.files, "file", &format!(" ({})", ByteSize(unsent.bytes))),
        count(unsent.updates, "update", ""),
        count(unsent.open_files, "file", " still being written"),
    ];
    parts.into_iter().flatten().reduce(|list, part| format!("{list}, {part}"))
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
    format!("{}: {sharing} {reason}", path.path)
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
