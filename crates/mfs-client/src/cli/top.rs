//! `mfs top`: a live view of throughput by priority, transfers and queues.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::Print;
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{cursor, execute, queue};

use super::report;
use super::status::{self, Reading};
use crate::daemon::{Complain, Complaint};
use crate::remote::{Calls, Traffic};
use crate::volume::status::Status;

const PERIOD: Duration = Duration::from_secs(1);
const BAR_CELLS: f64 = 24.0;

/// On anything but a terminal, each frame is printed after the last.
pub fn run(path: Option<&Path>, count: Option<usize>) -> Result<(), Complaint> {
    let mut meter = Meter::default();
    let first = meter.frame(&status::read(path)?);
    let screen = (count.is_none() && io::stdout().is_terminal()).then(Screen::enter).transpose();
    let screen = screen.or_complain("cannot use the terminal")?;
    let mut lines = first;
    for _ in 0..count.unwrap_or(usize::MAX) {
        let goes_on = match &screen {
            Some(screen) => screen.show(&lines).or_complain("cannot use the terminal")?,
            None => {
                sleep(PERIOD);
                true
            }
        };
        lines = meter.frame(&status::read(path)?);
        if !goes_on || screen.is_none() && writeln!(io::stdout(), "{}\n", lines.join("\n")).is_err()
        {
            break;
        }
    }
    Ok(())
}

/// Turns the daemons' sums into rates.
#[derive(Default)]
struct Meter(HashMap<PathBuf, (Instant, Traffic)>);

impl Meter {
    fn frame(&mut self, readings: &[Reading]) -> Vec<String> {
        let mut lines = vec![report::headline(readings)];
        for (mount, status) in readings {
            lines.extend([String::new(), report::place(&mount.mountpoint)]);
            match status {
                Ok(status) => {
                    let now = (Instant::now(), status.traffic);
                    let (then, before) =
                        self.0.insert(mount.mountpoint.clone(), now).unwrap_or(now);
                    lines.extend(volume(status, &before, now.0 - then));
                }
                Err(complaint) => lines.push(complaint.message().into()),
            }
        }
        lines
    }
}

fn volume(status: &Status, before: &Traffic, time: Duration) -> Vec<String> {
    let mut lines = report::vitals(status);
    lines.extend([
        String::new(),
        format!(
            "{:14}{:>13}{:>9}{:>11}{:>12}",
            "priority", "rate", "calls/s", "queued", "in transit"
        ),
    ]);
    let seconds = time.as_secs_f64().max(f64::EPSILON);
    let link = status.link.send_bytes_per_second.max(status.link.receive_bytes_per_second);
    for ((name, now), (_, before)) in
        by_priority(&status.traffic).into_iter().zip(by_priority(before))
    {
        let calls = now.calls.saturating_sub(before.calls) as f64;
        let rate = now.bytes.saturating_sub(before.bytes) as f64 / seconds;
        let mean =
            |sum: f64| if calls > 0.0 { format!("{:.0} ms", sum / calls) } else { "-".into() };
        let share = link.map_or(0.0, |link| (rate / link.max(1) as f64).min(1.0));
        let line = format!(
            "{name:14}{:>11}/s{:>9.0}{:>11}{:>12}  {}",
            ByteSize(rate as u64).to_string(),
            calls / seconds,
            mean(now.queued_ms - before.queued_ms),
            mean(now.in_transit_ms - before.in_transit_ms),
            "#".repeat((share * BAR_CELLS).round() as usize),
        );
        lines.push(line.trim_end().into());
    }
    lines.push(String::new());
    for (verb, transfers) in [("fetching", &status.downloads), ("sending", &status.uploads)] {
        let size = |bytes| ByteSize(bytes).to_string();
        lines.extend(
            transfers.iter().map(|it| format!("{verb:10}{:>10}  {}", size(it.bytes), it.path)),
        );
    }
    lines.extend(report::troubles(status));
    lines
}

fn by_priority(traffic: &Traffic) -> [(&'static str, Calls); 6] {
    [
        ("validate", traffic.validate),
        ("fetch", traffic.fetch),
        ("announce", traffic.store_attr),
        ("store shared", traffic.store_fast),
        ("store private", traffic.store_data),
        ("prefetch", traffic.prefetch),
    ]
}

/// Breaks a line into rows, at spaces where it can.
fn wrap(line: &str, columns: usize) -> Vec<String> {
    let options = textwrap::Options::new(columns).subsequent_indent("          ");
    textwrap::wrap(line, options).into_iter().map(Into::into).collect()
}

/// The terminal, which is put back as it was when this is dropped.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap, cursor::Hide)?;
        Ok(screen)
    }

    /// Shows a frame for one period. Returns whether to go on.
    fn show(&self, lines: &[String]) -> io::Result<bool> {
        let end = Instant::now() + PERIOD;
        loop {
            let (mut out, (columns, rows)) = (io::stdout().lock(), terminal::size()?);
            let lines = Vec::from_iter(lines.iter().flat_map(|line| wrap(line, columns.into())));
            let last_row = rows.saturating_sub(1);
            for (row, line) in (0..last_row).zip(&lines) {
                queue!(out, cursor::MoveTo(0, row), Clear(ClearType::UntilNewLine), Print(line))?;
            }
            let below = lines.len().min(last_row.into()) as u16;
            queue!(out, cursor::MoveTo(0, below), Clear(ClearType::FromCursorDown))?;
            execute!(out, cursor::MoveTo(0, last_row), Print("q quits"))?;
            if let hidden @ 1.. = (lines.len() - usize::from(below)) as u64 {
                execute!(out, Print(format!("; {} below", report::count(hidden, "more line"))))?;
            }
            if !event::poll(end.saturating_duration_since(Instant::now()))? {
                return Ok(true);
            }
            if let Event::Key(KeyEvent { code, modifiers, .. }) = event::read()?
                && (matches!(code, KeyCode::Char('q') | KeyCode::Esc)
                    || (code, modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
            {
                return Ok(false);
            }
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = execute!(io::stdout(), cursor::Show, EnableLineWrap, LeaveAlternateScreen);
        _ = terminal::disable_raw_mode();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_long_line_goes_on_under_its_value_and_fits_even_in_wide_characters() {
        assert_eq!(
            super::wrap("link      up and down", 17),
            ["link      up and", "          down"]
        );
        assert_eq!(super::wrap("unsent    日本語", 14), ["unsent    日本", "          語"]);
    }
}
