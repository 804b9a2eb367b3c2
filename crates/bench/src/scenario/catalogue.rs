//! Every scenario, in the order that tables show them.

use anyhow::Result;
use mfs_traces::Synthetic::{HeavyLoad, MostlyReads, MostlyWrites};

use super::paper::configuration::{ASYNC_UNIFORM, POLICIES, SYNC, SYNC_UNIFORM, WRITERS};
use super::paper::priorities::Background::{Compile, Write};
use super::paper::priorities::Foreground::{Grep, Read};
use super::paper::{RATES, adaptation, collaboration, prefetch, priorities};
use super::stage::Stage;
use super::{
    Page, Scenario, Subject, bulk, busy, check, cold, contention, crowd, footprint, partial,
    recovery, replay, sharing, tree, warm,
};
use crate::link::Direction::{Down, Up};
use crate::metric::Outcome;
use crate::system::{FILE_SYSTEMS, MFS, PEERS, PREFETCH_OFF};

pub(crate) const CHECK: &str = "check";
pub(crate) const REPLAY: &str = "replay";

/// The scenarios of Figure 6, with the paper's names for them.
pub(crate) const PREFETCH_WORKLOADS: [(&str, &str); 9] = [
    ("prefetch-read-write", "Read-Write"),
    ("prefetch-compile", "Compile"),
    ("prefetch-multigrep", "Multigrep"),
    ("prefetch-pause", "Pause"),
    ("prefetch-demand-fetch", "Simultaneous Demand-Fetch"),
    ("prefetch-writeback", "Simultaneous Writeback"),
    ("prefetch-good-order", "Good Order"),
    ("prefetch-bad-order", "Bad Order"),
    ("prefetch-bad-groups", "Bad Groups"),
];

const ALL_AND_PREFETCH_OFF: &[&str] = &[MFS, PREFETCH_OFF, PEERS[0], PEERS[1]];

pub(crate) const ALL: &[Scenario] = &[
    scenario("busy-open", busy::open)
        .about("Open an uncached 8 KB file every 150 ms while a big save uploads")
        .with(ALL_AND_PREFETCH_OFF)
        .on(&[
            "cafe",
            "weak",
            "walk",
            "wifi-cafe",
            "wifi-office",
            "lte",
            "cafe,buffer=16KB",
            "cafe,jitter=10ms",
        ]),
    scenario("bystander", busy::bystander).about("Ping the server while a big save uploads"),
    scenario("read-write", busy::read_write)
        .about("Read eight uncached 1 MB files while sixteen others upload")
        .on(&["cafe-shared", "cafe"]),
    scenario("bulk-down", |stage| bulk::large(stage, Down))
        .about("Read one large uncached file")
        .on(&["home", "lossy", "lan"]),
    scenario("bulk-up", |stage| bulk::large(stage, Up))
        .about("Save one large file, until the server has it")
        .on(&["home", "lossy", "lan"]),
    scenario("untar", tree::untar).about("Unpack 259 kernel headers").alone(&[MFS]),
    scenario("small-edit", partial::small_edit)
        .about("Insert 100 bytes into an 8 MB file that two laptops have cached"),
    scenario("append", partial::append).about("Append 100 bytes to an uncached 32 MB file"),
    scenario("seek", partial::seek).about("Read 64 KB at three places in an uncached 256 MB file"),
    scenario("warm", warm::commands)
        .about("Run git status and grep -r in a cached repository")
        .alone(&[MFS, "rclone"])
        .shrinks(),
    scenario("cold-tree", cold::grep)
        .about("Run grep -r over 259 uncached kernel headers")
        .alone(&[MFS]),
    scenario("cold-list", cold::list)
        .about("Run ls -lR over 10,000 uncached files in 1,000 directories")
        .alone(&[MFS])
        .shrinks(),
    scenario("cold-git", cold::git_status)
        .about("Run git status in an uncached repository")
        .with(ALL_AND_PREFETCH_OFF)
        .alone(&[MFS])
        .shrinks(),
    scenario("cold-build", cold::build)
        .about("Run make in an uncached C project")
        .with(ALL_AND_PREFETCH_OFF)
        .alone(&[MFS])
        .shrinks(),
    scenario("cold-random", cold::random)
        .about("Open 20 files at random among 10,000")
        .of(Subject::Mfs)
        .with(&[MFS, PREFETCH_OFF]),
    scenario(REPLAY, replay::recorded).about("Replay each trace that --replay names").shrinks(),
    scenario("outage", recovery::outage)
        .about("Read an uncached file after the link was cut for 5 s during an upload"),
    scenario("roam", recovery::roam)
        .about("The same, and the laptop comes back with a new address"),
    scenario("revalidate", recovery::revalidate)
        .about("Mount again with 10,000 files cached, one of which has changed")
        .of(Subject::Mfs)
        .shrinks(),
    scenario("handoff", sharing::handoff)
        .about("Behind a big upload, save a file that another laptop opens 0.3 s later")
        .shrinks(),
    scenario("shared-scan", sharing::scan)
        .about("Read 1,000 files that nobody, a laptop that is awake, or one asleep has cached")
        .of(Subject::Mfs)
        .shrinks(),
    scenario("shared-save", sharing::save)
        .about("Save a file that another laptop reads, while that one is awake and asleep")
        .of(Subject::Mfs),
    scenario("modal", adaptation::modal)
        .about("Send those of four classes of message that fit in the last second's rate")
        .on(&["hills"])
        .of(Subject::Atp)
        .shown(Page::Both),
    scenario("modeless", adaptation::modeless)
        .about("Send all four classes, and let ATP's priorities decide")
        .on(&["hills"])
        .of(Subject::Atp)
        .shown(Page::Both),
    scenario("beside-tcp-down", |stage| contention::beside_tcp(stage, Down))
        .about("Read a large file while a Cubic download fills the link"),
    scenario("beside-tcp-up", |stage| contention::beside_tcp(stage, Up))
        .about("Save a large file while a Cubic upload fills the link"),
    scenario("two-clients-down", |stage| contention::two_clients(stage, Down))
        .about("Two laptops on one link read a large file each"),
    scenario("two-clients-up", |stage| contention::two_clients(stage, Up))
        .about("Two laptops on one link save a large file each"),
    at_scale("huge-down", |stage| bulk::huge(stage, Down)).about("Read a 4 GB file"),
    at_scale("huge-up", |stage| bulk::huge(stage, Up)).about("Save a 4 GB file"),
    at_scale("tree-100k", |stage| footprint::walk(stage, 100_000, 100))
        .about("Walk a tree of 100,000 files"),
    at_scale("tree-1m", |stage| footprint::walk(stage, 1_000_000, 100))
        .about("Walk a tree of 1,000,000 files"),
    at_scale("directory-10k", |stage| footprint::walk(stage, 10_000, 10_000))
        .about("List a directory of 10,000 files"),
    at_scale("directory-100k", |stage| footprint::walk(stage, 100_000, 100_000))
        .about("List a directory of 100,000 files"),
    at_scale("crowd", crowd::save_and_fetch)
        .about("200 laptops save or fetch a small file once a second")
        .on(&["cafe"]),
    scenario("idle", footprint::idle).about("Leave a mount alone for a minute").shrinks(),
    pair("pair-gc", |stage| priorities::pair(stage, Grep, Compile)).about("Grep beside Compile"),
    pair("pair-gw", |stage| priorities::pair(stage, Grep, Write))
        .about("Grep beside Write")
        .with(&[SYNC_UNIFORM, SYNC, POLICIES[2], POLICIES[3], ASYNC_UNIFORM, MFS, "sshfs"]),
    pair("pair-rc", |stage| priorities::pair(stage, Read, Compile)).about("Read beside Compile"),
    pair("pair-rw", |stage| priorities::pair(stage, Read, Write)).about("Read beside Write"),
    synthetic("synthetic-reads", |stage| replay::synthetic(stage, MostlyReads))
        .about("Replay a synthetic trace of mostly reads"),
    synthetic("synthetic-writes", |stage| replay::synthetic(stage, MostlyWrites))
        .about("Replay a synthetic trace of mostly writes"),
    synthetic("synthetic-heavy", |stage| replay::synthetic(stage, HeavyLoad))
        .about("Replay a synthetic trace of heavy load"),
    grouped("prefetch-read-write", prefetch::read_write).about("Read, in a group, beside Write"),
    grouped("prefetch-compile", prefetch::compile).about("Compile, with six groups"),
    grouped("prefetch-multigrep", prefetch::multigrep).about("Read 2 MB in a group of 75 files"),
    grouped("prefetch-pause", prefetch::pause)
        .about("Read 4 MB of a group, wait 4 s, and read 4 MB more"),
    grouped("prefetch-demand-fetch", prefetch::demand_fetch)
        .about("Read a group of 64 files while 64 others are read"),
    grouped("prefetch-writeback", prefetch::writeback)
        .about("Read a group of 64 files while 64 others are saved"),
    grouped("prefetch-good-order", prefetch::good_order).about("Read a group in its order"),
    grouped("prefetch-bad-order", prefetch::bad_order).about("Read a group backwards"),
    grouped("prefetch-bad-groups", prefetch::bad_groups)
        .about("Read two files in each of 16 groups of 8 MB"),
    scenario("falling", prefetch::falling)
        .about("Read a group while others are saved and the rate falls")
        .on(&["falling"])
        .of(Subject::Mfs)
        .with(&[PREFETCH_OFF, MFS])
        .shown(Page::Paper),
    experiment("collaboration", collaboration::write_and_read)
        .about("A writer and a reader share a repository of 40 modules")
        .of(Subject::Mfs)
        .with(&WRITERS),
    scenario(CHECK, check::link)
        .about("Ping and flood a link, to see that it is what it should be")
        .on(&["weak", "cafe", "cafe-shared", "lossy", "walk", "home", "lan"])
        .of(Subject::Link),
];

type Play = fn(&mut Stage) -> Result<Outcome>;

/// On `cafe`, for MFS and its peers, side by side.
const fn scenario(name: &'static str, play: Play) -> Scenario {
    Scenario {
        name,
        about: "",
        links: &["cafe"],
        systems: &FILE_SYSTEMS,
        subject: Subject::Mount,
        page: Page::Benchmarks,
        alone: &[],
        shrinks: false,
        play,
    }
}

/// These need the whole machine for minutes, so the peers run them only when named.
const fn at_scale(name: &'static str, play: Play) -> Scenario {
    scenario(name, play).on(&["lan"]).with(&[MFS]).alone(&FILE_SYSTEMS).shrinks()
}

/// One of the paper's, at each of its rates.
const fn experiment(name: &'static str, play: Play) -> Scenario {
    scenario(name, play).on(&RATES).shown(Page::Paper).shrinks()
}

const fn pair(name: &'static str, play: Play) -> Scenario {
    experiment(name, play).with(&POLICIES)
}

const fn synthetic(name: &'static str, play: Play) -> Scenario {
    experiment(name, play).on(&[RATES[0], RATES[3]]).with(&[SYNC_UNIFORM, SYNC, ASYNC_UNIFORM, MFS])
}

const fn grouped(name: &'static str, play: Play) -> Scenario {
    experiment(name, play).of(Subject::Mfs).with(&[PREFETCH_OFF, MFS])
}

impl Scenario {
    const fn shown(self, page: Page) -> Self {
        Self { page, ..self }
    }

    const fn about(self, about: &'static str) -> Self {
        Self { about, ..self }
    }

    const fn on(self, links: &'static [&'static str]) -> Self {
        Self { links, ..self }
    }

    const fn of(self, subject: Subject) -> Self {
        Self { subject, systems: &[MFS], ..self }
    }

    const fn with(self, systems: &'static [&'static str]) -> Self {
        Self { systems, ..self }
    }

    const fn alone(self, alone: &'static [&'static str]) -> Self {
        Self { alone, ..self }
    }

    const fn shrinks(self) -> Self {
        Self { shrinks: true, ..self }
    }
}
