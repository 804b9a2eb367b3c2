//! `mfs sync`.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::mounts::{reach, volumes};
use super::{progress, report, status, warn};
use crate::daemon::Complaint;
use crate::daemon::control::Command;
use crate::volume::status::{Status, Unsent};

const POLL_PERIOD: Duration = Duration::from_millis(200);

pub fn run(path: Option<&Path>, timeout: Option<Duration>) -> Result<(), Complaint> {
    let (answer, answers) = mpsc::sync_channel(0);
    for volume in volumes(path)? {
        // The time limit is to be what ends the wait, even on a silent link.
        let command = Command::Sync { patience: timeout.map(|time| time + 2 * POLL_PERIOD) };
        let answer = answer.clone();
        thread::spawn(move || {
            _ = answer.send(reach(&volume).and_then(|it| it.ask::<Status>(&command)));
        });
    }
    drop(answer);
    let unsent = || -> Result<Unsent, Complaint> {
        Ok(status::read(path)?.into_iter().flat_map(|(_, it)| it).map(|it| it.unsent).sum())
    };
    let (bar, began, mut outcomes) = (progress::bar("Sending"), Instant::now(), Vec::new());
    loop {
        match answers.recv_timeout(POLL_PERIOD) {
            Ok(outcome) => outcomes.push(outcome),
            Err(RecvTimeoutError::Disconnected) => break,
            Err(_) if timeout.is_some_and(|time| began.elapsed() >= time) => {
                let left = report::unsent(unsent()?).unwrap_or_else(|| "its last word".into());
                let complaint = Complaint::new(format_args!("time is up; still to go: {left}"));
                return Err(
                    complaint.hint("your work is safe on this machine, and goes on being sent")
                );
            }
            Err(_) if bar.is_hidden() => {}
            Err(_) => progress::show_left(&bar, unsent()?.bytes),
        }
    }
    bar.finish_and_clear();
    conclude(&outcomes.into_iter().collect::<Result<Vec<_>, _>>()?)
}

fn conclude(statuses: &[Status]) -> Result<(), Complaint> {
    for conflict in statuses.iter().flat_map(|status| &status.conflicts) {
        warn(format_args!("conflict: {}", report::conflict(conflict)));
    }
    let errors = statuses.iter().flat_map(|status| &status.errors);
    let problems: String = errors.map(|it| format!("\n  {}", report::problem(it))).collect();
    if problems.is_empty() {
        return Ok(());
    }
    let complaint = Complaint::new(format_args!("the server does not have everything:{problems}"));
    Err(complaint
        .hint("unsent files stay on this machine; remove the cause and run `mfs sync` again"))
}

/// Seconds, or a time with its unit.
pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);
    let seconds = text.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    let time = seconds.or_else(|| text.parse::<jiff::SignedDuration>().ok()?.try_into().ok());
    time.map(|time| time.min(LONGEST)).ok_or_else(|| "write it like 30, 90s, 10m or 1h".into())
}
