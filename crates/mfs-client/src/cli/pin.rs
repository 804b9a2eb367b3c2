//! `mfs pin` and `mfs unpin`.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::{ask_about, find, identify, progress, reach, report, say};
use crate::daemon::Complaint;
use crate::daemon::control::Command;
use crate::state::pins::Stock;

const MIN_POLL_PERIOD: Duration = Duration::from_millis(10);
const MAX_POLL_PERIOD: Duration = Duration::from_millis(500);

/// With nothing arriving for this long, the rest is left to the background.
const PATIENCE: Duration = Duration::from_secs(15);

pub fn pin(path: &Path) -> Result<(), Complaint> {
    let mut stock: Stock = ask_about(path, Command::Pin)?;
    let (mount, id) = (find(path)?, identify(path)?);
    let (bar, began) = (progress::bar("Fetching"), Instant::now());
    let mut progressed = began;
    while !stock.is_complete() {
        progress::show_left(&bar, stock.missing_bytes);
        let asked = Instant::now();
        let before = std::mem::replace(&mut stock, reach(&mount)?.ask(&Command::AwaitPin(id))?);
        if stock.missing_bytes != before.missing_bytes {
            progressed = asked;
        } else if progressed.elapsed() > PATIENCE {
            let missing = report::missing(&stock);
            let complaint = Complaint::new(format_args!("{path:?} is pinned, but {missing}"));
            return Err(complaint.hint(
                "the server is silent, cannot read them, or lacks a colleague's upload; \
                 they are fetched when they can be",
            ));
        }
        if !stock.is_complete() {
            // Counting a large tree takes a while, and must leave the daemon time to fetch it.
            sleep(asked.elapsed().max(began.elapsed() / 4).clamp(MIN_POLL_PERIOD, MAX_POLL_PERIOD));
        }
    }
    bar.finish_and_clear();
    let (files, size) = (report::count(stock.files, "file"), ByteSize(stock.bytes));
    say(format_args!("Pinned {path:?}: {files}, {size}, ready for use offline."));
    Ok(())
}

pub fn unpin(path: &Path) -> Result<(), Complaint> {
    let holder: Option<String> = ask_about(path, Command::Unpin)?;
    holder.map_or(Ok(()), |holder| {
        let complaint = Complaint::new(format_args!("{path:?} is held by the pin on {holder}"));
        Err(complaint.hint("unpin that, and pin the parts of it that you want to keep"))
    })
}
