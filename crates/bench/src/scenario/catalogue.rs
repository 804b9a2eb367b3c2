//! Every scenario, in the order that tables show them.

use anyhow::Result;

use super::stage::Stage;
use super::{
    Scenario, Subject, adaptation, bulk, busy, check, contention, crowd, footprint, partial,
    recovery, sharing, tree, warm,
};
use crate::link::Direction::{Down, Up};
use crate::metric::Outcome;
use crate::system::{FILE_SYSTEMS, MFS};

pub(crate) const CHECK: &str = "check";

pub(crate) const ALL: &[Scenario] = &[
    scenario("busy-open", busy::open)
        .about("Open an uncached 8 KB file every 150 ms while a big save uploads")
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
    scenario("seek", partial::seek).about("Read 64 KB at three places in an uncached 256 MB file"),
    scenario("warm", warm::commands)
        .about("Run git status and grep -r in a cached repository")
        .alone(&[MFS, "rclone"])
        .shrinks(),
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
        .of(Subject::Atp),
    scenario("modeless", adaptation::modeless)
        .about("Send all four classes, and let ATP's priorities decide")
        .on(&["hills"])
        .of(Subject::Atp),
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
        alone: &[],
        shrinks: false,
        play,
    }
}

/// These need the whole machine for minutes, so the peers run them only when named.
const fn at_scale(name: &'static str, play: Play) -> Scenario {
    scenario(name, play).on(&["lan"]).with(&[MFS]).alone(&FILE_SYSTEMS).shrinks()
}

impl Scenario {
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
