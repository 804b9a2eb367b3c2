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
pub(super) const FILES: usize = 259;

pub(super) fn untar(stage: &mut Stage) -> Result<Outcome> {
    let names = &header_names()?[..FILES];
    let archive = pack_headers(&stage.job.scratch, names)?;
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

/// A command that reads a whole tree.
#[derive(Clone, Copy, Debug)]
pub(super) enum Tool {
    GitStatus,
    Grep,
    List,
    Make,
}

impl Tool {
    pub(super) fn run_in(self, directory: &Path) -> Result<Vec<String>> {
        Ok(self.facts(&self.output_in(directory)?))
    }

    pub(super) fn output_in(self, directory: &Path) -> Result<String> {
        let (program, arguments): (_, &[_]) = match self {
            Self::GitStatus => return git(directory, &["status", "--porcelain"]),
            Self::Grep => ("grep", &["-rc", "--exclude-dir=.git", "define"]),
            Self::List => ("ls", &["-lR"]),
            Self::Make => ("make", &["--silent"]),
        };
        run(Command::new(program).args(arguments).current_dir(directory))
    }

    /// What its output must say on any file system, in an order of our own.
    pub(super) fn facts(self, output: &str) -> Vec<String> {
        let size_and_name = |line: &str| {
            let mut words = line.strip_prefix('-')?.split_whitespace();
            Some(format!("{} {}", words.nth(4)?, words.last()?))
        };
        let mut facts: Vec<_> = match self {
            Self::List => output.lines().filter_map(size_and_name).collect(),
            _ => output.lines().map(String::from).collect(),
        };
        facts.sort();
        facts
    }
}

/// Makes one zstd archive in `directory`.
pub(super) fn pack_headers(directory: &Path, names: &[PathBuf]) -> Result<PathBuf> {
    let archive = directory.join("headers.tar.zst");
    run(Command::new("tar").args(["--zstd", "-C", HEADERS, "-cf"]).arg(&archive).args(names))
        .context("cannot pack the headers, which takes tar and zstd")?;
    Ok(archive)
}

/// With no configuration but the repository's own.
fn git(directory: &Path, arguments: &[&str]) -> Result<String> {
    run(Command::new("git")
        .envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")])
        .args(["-c", "user.name=laptop", "-c", "user.email=laptop@example.org"])
        .args(arguments)
        .current_dir(directory))
}

/// Commits and packs the headers, and then changes one of them.
pub(super) fn make_repository(directory: &Path, names: &[PathBuf]) -> Result<()> {
    copy_headers(directory, names)?;
    for step in [&["init"][..], &["add", "."], &["commit", "-m", "Add headers"], &["gc"]] {
        git(directory, step)?;
    }
    Ok(fs::write(directory.join(&names[0]), "#define CHANGED\n")?)
}

/// With their times: git reads any file again that is as new as its index.
pub(super) fn copy_headers(directory: &Path, names: &[PathBuf]) -> Result<()> {
    fs::create_dir_all(directory)?;
    let mut copy = Command::new("cp");
    copy.args(["--parents", "--preserve=timestamps"]).args(names).arg(directory);
    run(copy.current_dir(HEADERS)).map(drop)
}

/// The paths of all files beneath `root`, from there.
pub(super) fn files_in(root: &Path) -> Result<Vec<PathBuf>> {
    let listing = run(Command::new("find").arg(root).args(["-type", "f", "-printf", "%P\n"]))?;
    Ok(listing.lines().map(PathBuf::from).collect())
}

/// At least [`FILES`] headers, those in subdirectories first.
pub(super) fn header_names() -> Result<Vec<PathBuf>> {
    let mut names = files_in(Path::new(HEADERS))
        .context("cannot list the kernel's headers; install linux-libc-dev")?;
    ensure!(names.len() >= FILES, "{HEADERS} has under {FILES} files; install linux-libc-dev");
    names.sort_by_key(|name| (name.iter().count() == 1, name.as_os_str().to_owned()));
    Ok(names)
}
