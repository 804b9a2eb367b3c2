//! A tree of small source files: the machine's own kernel headers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::content::ARRIVAL_LIMIT;
use super::stage::Stage;
use crate::link::Direction::Up;
use crate::metric::{Metric, Outcome};
use crate::process::{run, wait_until};

const HEADERS: &str = "/usr/include/linux";
const FILES: usize = 259;

pub(super) fn untar(stage: &mut Stage) -> Result<Outcome> {
    let names = header_names()?;
    let archive = stage.job.scratch.join("headers.tar.zst");
    run(Command::new("tar").args(["--zstd", "-C", HEADERS, "-cf"]).arg(&archive).args(&names))
        .context("cannot pack the headers, which takes tar and zstd")?;
    let floor = stage.link().floor(Up, fs::metadata(&archive)?.len());
    let mut awaited = names
        .iter()
        .map(|name| Ok((stage.served.join(name), fs::read(Path::new(HEADERS).join(name))?)))
        .collect::<Result<Vec<_>>>()?;
    let mount = stage.mount()?;

    stage.access_point.clock();
    let start = Instant::now();
    run(Command::new("tar")
        .args(["--no-same-owner", "-xf"])
        .arg(&archive)
        .arg("-C")
        .arg(&mount.root))?;
    let prompt = start.elapsed();
    wait_until("the server had the tree", ARRIVAL_LIMIT, || {
        awaited.retain(|(path, bytes)| !fs::read(path).is_ok_and(|served| served == *bytes));
        Ok(awaited.is_empty())
    })?;
    let on_server = start.elapsed();
    Ok(Outcome::default()
        .with(Metric::PromptSeconds, prompt.as_secs_f64())
        .with(Metric::OnServerSeconds, on_server.as_secs_f64())
        .with(Metric::OverFloor, on_server.div_duration_f64(floor)))
}

/// The headers in subdirectories, made up to the number with those at the top.
fn header_names() -> Result<Vec<PathBuf>> {
    let listing = run(Command::new("find").args([HEADERS, "-type", "f", "-printf", "%P\n"]))
        .context("cannot list the kernel's headers; install linux-libc-dev")?;
    let mut names: Vec<_> = listing.lines().collect();
    ensure!(names.len() >= FILES, "{HEADERS} has under {FILES} files; install linux-libc-dev");
    names.sort_by_key(|name| (!name.contains('/'), *name));
    Ok(names.into_iter().take(FILES).map(PathBuf::from).collect())
}
