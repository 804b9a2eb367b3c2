//! What a scenario works with: a lab, a served directory, and mounts of it.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, unshare};

use super::content::Content;
use super::mount::Mount;
use super::parallel;
use crate::lab::{AccessPoint, Lab, Laptop, Namespace};
use crate::link::{Direction, Link};
use crate::metric::{Metric, Outcome};
use crate::process::{time, wait_until};
use crate::sandbox::Job;
use crate::system::{Server, Site, System};
use crate::units::{KB, MB};
use crate::usage::Usage;

/// More than any exchange before a transfer's data.
const FLOWING_BYTES: u64 = 32 * KB;
/// rclone holds an upload back for 5 s.
const FLOWING_LIMIT: Duration = Duration::from_secs(60);
/// From a transfer's first bytes until measuring starts, so that its slow start is over.
const SETTLING: Duration = Duration::from_secs(1);
/// What an endless file has to last beyond the window: starts, and a last slow read.
const SPARE_TIME: Duration = Duration::from_secs(12);
/// A mount mostly waits for round trips, so this many at once do not crowd the machine.
const MOUNTING_THREADS: usize = 8;

pub(super) struct Stage<'a> {
    pub(super) job: &'a Job,
    pub(super) lab: Lab,
    pub(super) access_point: AccessPoint,
    pub(super) served: PathBuf,
    /// Started by the first mount, so that it finds the scenario's files in place.
    server: Option<Box<dyn Server>>,
    system_defaults: Vec<&'static str>,
    mounts: usize,
}

/// Files being saved or read in the background, until the cell ends.
#[must_use]
pub(super) struct Transfer(JoinHandle<Result<()>>);

/// Measures how much of the link one laptop uses in one direction.
pub(super) struct Meter<'a> {
    stage: &'a Stage<'a>,
    laptop: &'a Laptop,
    direction: Direction,
    since: Duration,
    bytes_before: u64,
}

impl<'a> Stage<'a> {
    pub(super) fn new(job: &'a Job) -> Result<Self> {
        let mut lab = Lab::new()?;
        let link = Link::parse(&job.cell.link, job.cell.run, &job.traces)?;
        let access_point = lab.add_access_point(link)?;
        let served = make_directory(job.scratch.join("served"))?;
        Ok(Self {
            job,
            lab,
            access_point,
            served,
            server: None,
            system_defaults: Vec::new(),
            mounts: 0,
        })
    }

    pub(super) fn link(&self) -> &Link {
        &self.access_point.link
    }

    pub(super) fn add_laptop(&mut self) -> Result<Laptop> {
        self.lab.add_laptop(&self.access_point)
    }

    /// Puts files straight into the served directory, and makes their directories.
    pub(super) fn serve(&self, files: &[Content]) -> Result<()> {
        files.iter().try_for_each(|file| {
            fs::create_dir_all(self.served.join(file.directory()))?;
            file.save_in(&self.served)
        })
    }

    /// Mounts the served directory on a new laptop, and lists its top level.
    pub(super) fn mount(&mut self) -> Result<Mount> {
        let laptop = self.add_laptop()?;
        let mount = self.prepare_mount(laptop)?;
        self.attach(&mount).map(|()| mount)
    }

    /// The same, on a link of its own that is like the cell's.
    pub(super) fn mount_apart(&mut self) -> Result<Mount> {
        self.mount_many(1)?.pop().context("nothing was mounted")
    }

    /// The same, many times.
    pub(super) fn mount_many(&mut self, count: usize) -> Result<Vec<Mount>> {
        let mut mounts = Vec::new();
        for _ in 0..count {
            let laptop = self.add_laptop_on(&self.job.cell.link)?;
            mounts.push(self.prepare_mount(laptop)?);
        }
        parallel::map(&mounts, MOUNTING_THREADS, |mount| self.attach(mount))?;
        Ok(mounts)
    }

    /// A mount on a fast link, for preparations that need not take the cell's time.
    pub(super) fn mount_nearby(&mut self) -> Result<Mount> {
        let laptop = self.add_laptop_on("lan")?;
        let mount = self.prepare_mount(laptop)?;
        self.attach(&mount).map(|()| mount)
    }

    /// Unmounts MFS, and mounts it again with the same state on a link of its own.
    pub(super) fn carry(&mut self, mount: Mount, link: &str) -> Result<Mount> {
        mount.unmount()?;
        let mount = Mount { laptop: self.add_laptop_on(link)?, ..mount };
        self.attach(&mount).map(|()| mount)
    }

    /// Gives every mount of MFS this option, unless the cell's system has its own value for it.
    pub(super) fn prefer(&mut self, option: &'static str) {
        self.system_defaults.push(option);
    }

    fn add_laptop_on(&mut self, link: &str) -> Result<Laptop> {
        let link = Link::parse(link, self.job.cell.run, &self.job.traces)?;
        let access_point = self.lab.add_access_point(link)?;
        self.lab.add_laptop(&access_point)
    }

    fn prepare_mount(&mut self, laptop: Laptop) -> Result<Mount> {
        if self.server.is_none() {
            let site = self.site("server", &self.lab.server, &self.served)?;
            let system = System::parse(&self.job.cell.system)?;
            let system = self.system_defaults.iter().copied().fold(system, System::with_default);
            self.server = Some(system.serve(&site)?);
        }
        self.mounts += 1;
        let name = format!("laptop{}", self.mounts);
        Ok(Mount { root: make_directory(self.job.mounts().join(&name))?, name, laptop })
    }

    /// Starts a laptop's daemon, with the state that it had before if it had one.
    pub(super) fn attach(&self, mount: &Mount) -> Result<()> {
        let site = self.site(&mount.name, &mount.laptop.namespace, &mount.root)?;
        self.server.as_ref().context("no server is running")?.mount(&site)?;
        mount.list("")
    }

    /// A count or a size, as `--shrink` leaves it.
    pub(super) fn shrunk(&self, full: usize) -> usize {
        full.div_ceil(self.job.cell.shrink as usize)
    }

    /// The bytes that have crossed a laptop's link so far, both ways.
    pub(super) fn on_wire(&self, mount: &Mount) -> Result<u64> {
        let delivered = |direction| self.lab.delivered(&mount.laptop, direction);
        Ok(delivered(Direction::Up)? + delivered(Direction::Down)?)
    }

    /// Times `read`, and fails if fewer than its `bytes` came meanwhile. They would have been
    /// prefetched before the clock started, and the time would say nothing of a fetch.
    pub(super) fn time_fetch(
        &self,
        mount: &Mount,
        bytes: u64,
        read: impl FnOnce() -> Result<()>,
    ) -> Result<Duration> {
        let before = self.lab.delivered(&mount.laptop, Direction::Down)?;
        let time = time(read)?;
        let came = self.lab.delivered(&mount.laptop, Direction::Down)? - before;
        ensure!(came >= bytes, "of {bytes} bytes that should not be cached, {came} were fetched");
        Ok(time)
    }

    pub(super) fn with_peak_memory(&self, outcome: Outcome, mount: &Mount) -> Result<Outcome> {
        let peak = |host| Usage::of(host).map(|usage| usage.peak_bytes as f64);
        Ok(outcome
            .with(Metric::ClientPeakBytes, peak(&mount.laptop.namespace)?)
            .with(Metric::ServerPeakBytes, peak(&self.lab.server)?))
    }

    fn site<'s>(
        &self,
        name: &'s str,
        namespace: &'s Namespace,
        root: &'s Path,
    ) -> Result<Site<'s>> {
        let state = make_directory(self.job.scratch.join(name))?;
        Ok(Site { name, namespace, root, state, log: self.job.logs.join(format!("{name}.log")) })
    }

    /// A file that the link cannot carry before the scenario ends.
    pub(super) fn endless(&self, name: &str, direction: Direction) -> Content {
        let rate = self.link().rate(direction);
        let capacity = rate.capacity(Duration::ZERO, self.job.window + SPARE_TIME);
        Content::new(name, capacity as u64 + MB)
    }

    /// Starts to save or read `files` one after another, and returns when that is well under way.
    /// A link's schedule starts with the first transfer's first bytes.
    pub(super) fn start_transfer(
        &self,
        mount: &Mount,
        direction: Direction,
        files: Vec<Content>,
    ) -> Result<Transfer> {
        let delivered = || self.lab.delivered(&mount.laptop, direction);
        let before = delivered()?;
        let root = mount.root.clone();
        let thread = thread::spawn(move || {
            // A program that we start would inherit this thread's file, and closing it there
            // would flush it: a wait for the network that no scenario asked for.
            unshare(CloneFlags::CLONE_FILES)?;
            files.iter().try_for_each(|file| match direction {
                Direction::Up => file.save_in(&root),
                Direction::Down => file.read_in(&root),
            })
        });
        let flowing = wait_until("the transfer began", FLOWING_LIMIT, || {
            Ok(delivered()? > before + FLOWING_BYTES)
        });
        if let Err(error) = flowing {
            return Transfer(thread).check().and(Err(error));
        }
        self.access_point.clock();
        thread::sleep(SETTLING);
        Ok(Transfer(thread))
    }

    pub(super) fn meter<'s>(
        &'s self,
        laptop: &'s Laptop,
        direction: Direction,
    ) -> Result<Meter<'s>> {
        let bytes_before = self.lab.delivered(laptop, direction)?;
        Ok(Meter { stage: self, laptop, direction, since: self.access_point.clock(), bytes_before })
    }
}

impl Transfer {
    /// Fails if the transfer has.
    pub(super) fn check(self) -> Result<()> {
        match self.0.is_finished() {
            true => self.0.join().map_err(|_| anyhow!("a transfer panicked"))?,
            false => Ok(()),
        }
    }
}

impl Meter<'_> {
    /// What has crossed since the meter was made, headers included, as a share of what could have.
    pub(super) fn share(&self) -> Result<f64> {
        let Stage { lab, access_point, .. } = self.stage;
        let bytes = lab.delivered(self.laptop, self.direction)? - self.bytes_before;
        Ok(bytes as f64 / access_point.capacity(self.direction, self.since, access_point.clock()))
    }
}

fn make_directory(path: PathBuf) -> Result<PathBuf> {
    fs::create_dir_all(&path).with_context(|| format!("cannot create {path:?}"))?;
    Ok(path)
}
