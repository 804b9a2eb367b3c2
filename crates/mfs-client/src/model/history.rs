//! What can happen. There are few names, so that operations meet.

use std::fmt;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::patches::LOG;

pub const CLIENTS: usize = 3;

const PATHS: [&str; 11] = ["a", "a", "a", "b", "b", "d", "d", "d/a", "d/e", "d/e/a", "b/d"];

/// The largest takes several requests, and is still on its way when the next step comes.
const SIZES: [usize; 5] = [40, 40, 40, 5_000, 70_000];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    InPlace,
    Append,
    ByRename,
    /// Move aside, write, delete.
    Aside,
}

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Save(&'static str, Way, usize),
    Read(&'static str),
    MakeDirectory(&'static str),
    /// With all beneath it.
    Remove(&'static str),
    Rename(&'static str, &'static str),
    Link(&'static str, &'static str),
    SetMode(&'static str, u32),
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Own(usize, Work),
    Shared(usize, Work),
    Direct(Work),
    /// A new edition of this client's large file, and then its marker.
    Publish(usize, Way),
    /// The first client reads the second's marker, and then its large file.
    Follow(usize, usize),
    /// Adds to the counter under its lock.
    Count(usize),
    /// Appends to the large log, without having it.
    Patch(usize),
    /// More direct edits than one callback holds.
    Crowd,
    Cut(usize),
    LoseReplies(usize),
    Slow(usize),
    Restore(usize),
    Roam(usize),
    Crash(usize),
    CrashServer,
    /// Gives writeback and callbacks this many milliseconds.
    Pause(u64),
}

impl Step {
    pub fn is_fault(self) -> bool {
        use Step::*;
        matches!(self, Cut(_) | LoseReplies(_) | Slow(_) | Roam(_) | Crash(_) | CrashServer)
    }
}

pub struct History(pub Vec<Step>);

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|step| write!(f, "\n    {step:?}"))
    }
}

impl History {
    pub fn from_seed(seed: u64) -> Self {
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed.to_le_bytes(); 4].concat());
        let mut runner = TestRunner::new_with_rng(Config::default(), random);
        let episode = prop_oneof![
            60 => step().prop_map(|step| vec![step]),
            3 => run_of_saves(),
            1 => lost_replies(),
            2 => handoff(),
        ];
        Self(vec(episode, 1..70).new_tree(&mut runner).unwrap().current().concat())
    }

    /// Every history that lacks one stretch of this many steps.
    pub fn without_each(&self, stretch: usize) -> impl Iterator<Item = Self> + Send {
        let steps = &self.0;
        (0..steps.len()).step_by(stretch).map(move |start| {
            Self([&steps[..start], steps.get(start + stretch..).unwrap_or_default()].concat())
        })
    }
}

fn client() -> impl Strategy<Value = usize> {
    0..CLIENTS
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        14 => (client(), work()).prop_map(|(client, work)| Step::Own(client, work)),
        30 => (client(), work()).prop_map(|(client, work)| Step::Shared(client, work)),
        8 => work().prop_map(Step::Direct),
        1 => (client(), way()).prop_map(|(client, way)| Step::Publish(client, way)),
        1 => (client(), client()).prop_map(|(reader, writer)| Step::Follow(reader, writer)),
        4 => client().prop_map(Step::Count),
        4 => client().prop_map(Step::Patch),
        1 => Just(Step::Direct(Work::Save(LOG, Way::Append, 40))),
        12 => (0..40u64).prop_map(Step::Pause),
        2 => client().prop_map(Step::Cut),
        1 => client().prop_map(Step::LoseReplies),
        1 => prop_oneof![client().prop_map(Step::Slow), client().prop_map(Step::Roam)],
        3 => client().prop_map(Step::Restore),
        1 => prop_oneof![2 => client().prop_map(Step::Crash), 1 => Just(Step::CrashServer)],
    ]
}

/// Saves of one file, each while the last is still on its way.
fn run_of_saves() -> impl Strategy<Value = Vec<Step>> {
    let area = select(&[Step::Own as fn(usize, Work) -> Step, Step::Shared][..]);
    let way = select(&[Way::InPlace, Way::InPlace, Way::Append, Way::Append, Way::ByRename][..]);
    let saves = vec((way, select(&SIZES[..])), 2..6);
    (area, client(), select(&["a", "b", "d/a"][..]), saves).prop_map(|(area, client, at, saves)| {
        saves.into_iter().map(|(way, size)| area(client, Work::Save(at, way, size))).collect()
    })
}

/// A reader comes while the edition is still on its way.
fn handoff() -> impl Strategy<Value = Vec<Step>> {
    (client(), client(), way(), 0..60u64).prop_map(|(writer, reader, way, pause)| {
        vec![Step::Publish(writer, way), Step::Pause(pause), Step::Follow(reader, writer)]
    })
}

/// A new session starts with updates that the server has applied and the client has not heard of.
///
/// As a rule the welcome retires them. Only after a crowd are they still in the log when writeback
/// resumes.
fn lost_replies() -> impl Strategy<Value = Vec<Step>> {
    let parts = (client(), vec(work(), 2..6), any::<bool>(), any::<bool>());
    parts.prop_map(|(client, works, is_crowded, is_servers_crash)| {
        // The read lists the directory while that can be done.
        let mut steps = vec![Step::Own(client, Work::Read("a")), Step::LoseReplies(client)];
        steps.extend(works.into_iter().map(|work| Step::Own(client, work)));
        steps.push(Step::Pause(100));
        steps.extend(is_crowded.then_some(Step::Crowd));
        steps.push(if is_servers_crash { Step::CrashServer } else { Step::Crash(client) });
        steps.push(Step::Restore(client));
        steps
    })
}

fn way() -> impl Strategy<Value = Way> {
    select(&[Way::InPlace, Way::Append, Way::ByRename, Way::Aside][..])
}

fn work() -> impl Strategy<Value = Work> {
    let path = || select(&PATHS[..]);
    prop_oneof![
        10 => (path(), way(), select(&SIZES[..])).prop_map(|(at, way, size)| Work::Save(at, way, size)),
        2 => path().prop_map(Work::Read),
        3 => path().prop_map(Work::MakeDirectory),
        3 => path().prop_map(Work::Remove),
        4 => (path(), path()).prop_map(|(from, to)| Work::Rename(from, to)),
        1 => (path(), path()).prop_map(|(from, to)| Work::Link(from, to)),
        1 => (path(), select(&[0o700, 0o750][..])).prop_map(|(at, mode)| Work::SetMode(at, mode)),
    ]
}
