//! `mfs-bench`: measures MFS and its peers over shaped links. See `docs/benchmarks.md`.

mod lab;
mod link;
mod machine;
mod metric;
mod options;
mod plan;
mod process;
mod report;
mod results;
mod runner;
mod sandbox;
mod scenario;
mod system;
mod targets;
mod units;
mod usage;

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::options::Options;
use crate::report::Document;
use crate::results::Results;
use crate::scenario::Page;

/// Brings the whole of the paper's evaluation under ten minutes on two cores.
const QUICK_SHRINK: u32 = 8;

/// Measures MFS and its peers over shaped links, in network namespaces of its own.
#[derive(Parser)]
#[command(name = "mfs-bench", version)]
enum Command {
    /// List the scenarios and links
    List,
    /// Run scenarios and print their figures (needs root)
    Run(Options),
    /// Rerun the paper's evaluation, and write the figures beside its claims (needs root)
    ///
    /// Without --results, results are kept in paper.jsonl beside this program, so that the same
    /// command resumes after an interruption.
    Paper {
        /// Scale the workloads down, to finish in under ten minutes
        #[arg(long, conflicts_with = "shrink")]
        quick: bool,
        /// The document to write the figures into
        #[arg(long, value_name = "MARKDOWN", default_value = "docs/paper.md")]
        into: PathBuf,
        #[command(flatten)]
        options: Options,
    },
    /// Print the figures in results files, or write them into a document
    Report {
        /// Results files; where two have the same cell, the later wins
        #[arg(required = true, value_name = "RESULTS")]
        files: Vec<PathBuf>,
        /// Put the figures in this document, which keeps those that were not measured again
        #[arg(long, value_name = "MARKDOWN")]
        into: Option<PathBuf>,
    },
    #[command(hide = true)]
    Warden { job: String },
    #[command(hide = true)]
    Cell { job: String },
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::List => print(&report::catalogue()),
        Command::Run(options) => run(&options, None),
        Command::Paper { quick, into, options } => paper(options, quick, &into),
        Command::Report { files, into } => report(&files, into),
        Command::Warden { job } => sandbox::warden(&job),
        Command::Cell { job } => sandbox::cell(&job),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mfs-bench: {}", report::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn paper(mut options: Options, is_quick: bool, document: &Path) -> Result<()> {
    let document =
        Document::open(document).context("run this in MFS's source directory, or give --into")?;
    options.page = Page::Paper;
    options.results.get_or_insert(std::env::current_exe()?.with_file_name("paper.jsonl"));
    if is_quick {
        options.shrink = QUICK_SHRINK;
    }
    run(&options, Some(&document))
}

fn run(options: &Options, document: Option<&Document>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let results = runtime.block_on(runner::run(options))?;
    document.map(|document| document.publish(&results)).transpose()?;
    print(&report::tables(&results))?;
    let failures = results.records().filter(|record| record.result.is_err()).count();
    ensure!(failures == 0, "{failures} of the cells failed; --logs DIR keeps their logs");
    Ok(())
}

fn report(files: &[PathBuf], document: Option<PathBuf>) -> Result<()> {
    let mut results = Results::default();
    for file in files {
        ensure!(file.exists(), "{file:?} does not exist; `mfs-bench run --results FILE` makes one");
        results.load(file)?;
    }
    results.keep_largest();
    ensure!(results.records().next().is_some(), "there are no results to report");
    match document {
        Some(document) => Document::open(&document)?.publish(&results),
        None => print(&report::tables(&results)),
    }
}

/// A reader that has seen enough, such as `head`, is no error.
fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
