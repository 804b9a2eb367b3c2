//! The `mfs-trace` command.

mod show;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand, ValueEnum};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mfs_traces::{About, Collaboration, Pace, Synthetic, Trace};
use serde::Serialize;

/// The nominal length of the paper's collaboration experiment.
const COLLABORATION: Duration = Duration::from_secs(120);

/// Import, generate, describe and replay file-system traces, on any directory.
#[derive(Parser)]
#[command(name = "mfs-trace", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Describe a trace, and say what was left out of it
    Stats {
        #[command(flatten)]
        input: Input,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Create the files that a trace expects to find
    Prepare {
        #[command(flatten)]
        input: Input,
        /// Where. It is created if need be, and nothing in it is overwritten
        dir: PathBuf,
    },
    /// Make a trace's calls, check their answers and time them
    Replay {
        #[command(flatten)]
        input: Input,
        /// A freshly prepared directory, or a mount of one
        dir: PathBuf,
        /// Leave out the think time between calls
        #[arg(long)]
        flat_out: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Turn a capture into a trace file, which is smaller and can be edited
    Import {
        #[command(flatten)]
        input: Input,
        /// The trace file to write, gzipped if it ends in .gz
        output: PathBuf,
    },
    /// Write a synthetic trace with the figures of one in the paper
    Generate {
        workload: Workload,
        /// The trace file to write, gzipped if it ends in .gz
        output: PathBuf,
        /// The same seed gives the same trace
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
}

#[derive(Args)]
struct Input {
    /// A trace file, a Process Monitor CSV or a dbench load file, gzipped or not
    file: PathBuf,
    /// Leave out files that are ever larger than this. The paper used 4MiB
    #[arg(long, value_name = "SIZE")]
    max_file_size: Option<ByteSize>,
    /// Stop after this many calls
    #[arg(long, value_name = "COUNT")]
    max_calls: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    MostlyReads,
    MostlyWrites,
    HeavyLoad,
    Collaboration,
}

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mfs-trace: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Stats { input, json } => {
            let trace = input.open()?;
            let stats = trace.stats()?;
            print(&if json { to_json(&trace, stats)? } else { show::stats(trace.about(), &stats) })
        }
        Command::Prepare { input, dir } => prepare(&input.open()?, &dir),
        Command::Replay { input, dir, flat_out, json } => {
            let pace = if flat_out { Pace::FlatOut } else { Pace::Recorded };
            replay(&input.open()?, &dir, pace, json)
        }
        Command::Import { input, output } => {
            if output.canonicalize().is_ok_and(|it| input.file.canonicalize().ok() == Some(it)) {
                bail!("{output:?} is the input: give the trace another name");
            }
            save(&input.open()?, &output)
        }
        Command::Generate { workload, output, seed } => save(&workload.trace(seed)?, &output),
    }
}

impl Input {
    fn open(&self) -> Result<Trace> {
        let file =
            File::open(&self.file).with_context(|| format!("cannot open {:?}", self.file))?;
        let bar = progress("reading", file.metadata()?.len())?;
        let mut trace = Trace::read(bar.wrap_read(file)).context(format!("{:?}", self.file))?;
        if let Some(size) = self.max_file_size {
            trace = trace.without_files_over(size.as_u64())?;
        }
        Ok(trace.first_calls(self.max_calls.unwrap_or(u64::MAX)))
    }
}

impl Workload {
    fn trace(self, seed: u64) -> Result<Trace, mfs_traces::Error> {
        match self {
            Self::MostlyReads => Synthetic::MostlyReads.trace(seed),
            Self::MostlyWrites => Synthetic::MostlyWrites.trace(seed),
            Self::HeavyLoad => Synthetic::HeavyLoad.trace(seed),
            Self::Collaboration => Collaboration::new(seed, COLLABORATION).trace(),
        }
    }
}

fn prepare(trace: &Trace, directory: &Path) -> Result<()> {
    let bar = progress("preparing", trace.prepared_bytes())?;
    let outcome = trace.prepare_with_progress(directory, |bytes| bar.inc(bytes));
    bar.finish_and_clear();
    if let Err(error @ mfs_traces::Error::Io { cause, .. }) = &outcome {
        match cause.kind() {
            io::ErrorKind::AlreadyExists => bail!("{error}\nPrepare in a new or empty directory."),
            io::ErrorKind::StorageFull => bail!("{error}\nLeave out some with --max-file-size."),
            _ => {}
        }
    }
    outcome?;
    print(&format!("Prepared {} in {directory:?}.\n", ByteSize(trace.prepared_bytes())))
}

fn replay(trace: &Trace, directory: &Path, pace: Pace, json: bool) -> Result<()> {
    let bar = progress("replaying", trace.calls())?;
    let report = trace.replay_with_progress(directory, pace, || bar.inc(1))?;
    bar.finish_and_clear();
    print(&if json { to_json(trace, &report)? } else { show::report(trace.about(), &report) })?;
    if report.errors > 0 {
        bail!(
            "{} calls failed or gave a wrong answer\nEach replay needs a directory fresh from \
             `mfs-trace prepare`, with the same --max-file-size.",
            report.errors
        );
    }
    Ok(())
}

fn save(trace: &Trace, output: &Path) -> Result<()> {
    trace.save(output)?;
    print(&show::stats(trace.about(), &trace.stats()?))
}

/// It shows only on a terminal.
fn progress(stage: &'static str, length: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {elapsed}")?;
    let bar = ProgressBar::new(length).with_style(style).with_message(stage);
    bar.enable_steady_tick(Duration::from_millis(250));
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

fn to_json(trace: &Trace, figures: impl Serialize) -> Result<String> {
    #[derive(Serialize)]
    struct Described<'a, T> {
        #[serde(flatten)]
        about: &'a About,
        #[serde(flatten)]
        figures: T,
    }
    Ok(serde_json::to_string_pretty(&Described { about: trace.about(), figures })? + "\n")
}

/// A reader that has had enough, such as `head`, is no failure.
fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
