//! File-system traces, and their replay on any directory. Nothing here knows of MFS.
//!
//! A [`Trace`] is the tree that existed beforehand and the calls that programs then made. It comes
//! from a trace file, a Process Monitor capture or dbench's load file, or it is [`Synthetic`]:
//!
//! ```no_run
//! # use std::path::Path;
//! # let [served, mount] = [Path::new(""); 2];
//! use mfs_traces::{Pace, Trace};
//!
//! let trace = Trace::open(Path::new("capture.csv.gz"))?.without_files_over(4 << 20)?;
//! trace.prepare(served)?;
//! let report = trace.replay(mount, Pace::Recorded)?;
//! println!("{} s in file calls, {} errors", report.waiting_s, report.errors);
//! # Ok::<(), mfs_traces::Error>(())
//! ```
//!
//! [`Collaboration`] is the paper's experiment with a writer and a reader on two machines:
//!
//! ```no_run
//! # use std::{path::Path, time::Duration};
//! # let [served, writer_mount, reader_mount] = [Path::new(""); 3];
//! let work = mfs_traces::Collaboration::new(7, Duration::from_secs(120));
//! work.prepare(served)?;
//! let report = work.run(writer_mount, reader_mount)?;
//! println!("{} writes a second, {} stale reads", report.writes_per_s, report.stale_reads);
//! # Ok::<(), mfs_traces::Error>(())
//! ```
//!
//! All data is incompressible, the same in every run, and checked when it is read.

mod collaboration;
mod data;
mod error;
mod event;
mod format;
mod import;
mod model;
mod path;
mod prepare;
mod replay;
mod report;
mod spool;
mod stats;
mod synthetic;
mod text;
mod trace;

pub use collaboration::{Collaboration, CollaborationReport};
pub use error::Error;
pub use replay::Pace;
pub use report::{Latency, Report};
pub use stats::Stats;
pub use synthetic::Synthetic;
pub use trace::{About, Trace};
