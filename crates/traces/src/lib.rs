//! File-system traces, and their replay on any directory. Nothing here knows of MFS.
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
mod path;
mod prepare;
mod report;

pub use collaboration::{Collaboration, CollaborationReport};
pub use error::Error;
pub use report::{Latency, Report};
