//! What happens in the lab. A scenario is a function of a [`Stage`], and a row in [`ALL`].

mod adaptation;
mod bulk;
mod busy;
mod check;
mod content;
mod contention;
mod recovery;
mod stage;
mod tree;

use anyhow::{Context, Result};

pub(crate) use self::adaptation::{CAPACITY_SERIES, CLASS_SERIES};
pub(crate) use self::busy::LATENCY_SERIES;
use self::stage::Stage;
use crate::link::Direction::{Down, Up};
use crate::machine::ProcessorTime;
use crate::metric::Outcome;
use crate::sandbox::Job;

pub(crate) struct Scenario {
    pub(crate) name: &'static str,
    pub(crate) about: &'static str,
    /// Where it runs unless other links are named.
    pub(crate) links: &'static [&'static str],
    pub(crate) subject: Subject,
    play: fn(&mut Stage) -> Result<Outcome>,
}

/// What a scenario measures.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Subject {
    /// The lab's own link.
    Link,
    /// ATP, with no files.
    Atp,
    /// A file system, waiting on the link.
    Mount,
    /// A file system, where MFS waits on processor and disk although the peers wait on the link.
    MountAndProcessor,
}

impl Subject {
    /// What stands in a cell in place of a file system's name.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Atp { "atp" } else { "lab" }
    }
}

pub(crate) const CHECK: &str = "check";

pub(crate) const ALL: &[Scenario] = &[
    Scenario {
        name: "busy-open",
        about: "Open an uncached 8 KB file every 150 ms while a big save uploads",
        links: &[
            "cafe",
            "weak",
            "walk",
            "wifi-cafe",
            "wifi-office",
            "lte",
            "cafe,buffer=16KB",
            "cafe,jitter=10ms",
        ],
        subject: Subject::Mount,
        play: busy::open,
    },
    Scenario {
        name: "bystander",
        about: "Ping the server while a big save uploads",
        links: &["cafe"],
        subject: Subject::Mount,
        play: busy::bystander,
    },
    Scenario {
        name: "read-write",
        about: "Read eight uncached 1 MB files while sixteen others upload",
        links: &["cafe-shared", "cafe"],
        subject: Subject::Mount,
        play: busy::read_write,
    },
    Scenario {
        name: "bulk-down",
        about: "Read one large uncached file",
        links: &["home", "lossy"],
        subject: Subject::Mount,
        play: bulk::down,
    },
    Scenario {
        name: "bulk-up",
        about: "Save one large file, until the server has it",
        links: &["home", "lossy"],
        subject: Subject::Mount,
        play: bulk::up,
    },
    Scenario {
        name: "untar",
        about: "Unpack 259 kernel headers",
        links: &["cafe"],
        subject: Subject::MountAndProcessor,
        play: tree::untar,
    },
    Scenario {
        name: "outage",
        about: "Read an uncached file after the link was cut for 5 s during an upload",
        links: &["cafe"],
        subject: Subject::Mount,
        play: recovery::outage,
    },
    Scenario {
        name: "roam",
        about: "The same, and the laptop comes back with a new address",
        links: &["cafe"],
        subject: Subject::Mount,
        play: recovery::roam,
    },
    Scenario {
        name: "modal",
        about: "Send those of four classes of message that fit in the last second's rate",
        links: &["hills"],
        subject: Subject::Atp,
        play: adaptation::modal,
    },
    Scenario {
        name: "modeless",
        about: "Send all four classes, and let ATP's priorities decide",
        links: &["hills"],
        subject: Subject::Atp,
        play: adaptation::modeless,
    },
    Scenario {
        name: "beside-tcp-down",
        about: "Read a large file while a Cubic download fills the link",
        links: &["cafe"],
        subject: Subject::Mount,
        play: |stage| contention::beside_tcp(stage, Down),
    },
    Scenario {
        name: "beside-tcp-up",
        about: "Save a large file while a Cubic upload fills the link",
        links: &["cafe"],
        subject: Subject::Mount,
        play: |stage| contention::beside_tcp(stage, Up),
    },
    Scenario {
        name: "two-clients-down",
        about: "Two laptops on one link read a large file each",
        links: &["cafe"],
        subject: Subject::Mount,
        play: |stage| contention::two_clients(stage, Down),
    },
    Scenario {
        name: "two-clients-up",
        about: "Two laptops on one link save a large file each",
        links: &["cafe"],
        subject: Subject::Mount,
        play: |stage| contention::two_clients(stage, Up),
    },
    Scenario {
        name: CHECK,
        about: "Ping and flood a link, to see that it is what it should be",
        links: &["weak", "cafe", "cafe-shared", "lossy", "walk", "home", "lan"],
        subject: Subject::Link,
        play: check::link,
    },
];

impl Scenario {
    /// `bulk` names `bulk-up` too.
    pub(crate) fn answers_to(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    }
}

pub(crate) fn find(name: &str) -> Option<&'static Scenario> {
    ALL.iter().find(|scenario| scenario.name == name)
}

pub(crate) fn play(job: &Job) -> Result<Outcome> {
    let scenario = find(&job.cell.scenario).context("there is no such scenario")?;
    let mut stage = Stage::new(job)?;
    let start = ProcessorTime::now()?;
    let outcome = (scenario.play)(&mut stage)?;
    let busy_share = ProcessorTime::now()?.busy_share_since(&start);
    Ok(Outcome { late_share: stage.lab.late_share(), busy_share, ..outcome })
}
