//! What can happen. There are few names, so that operations meet.

use std::fmt;

use proptest::prelude::*;
use proptest::sample::select;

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
    Cut(usize),
    Slow(usize),
    Restore(usize),
    Roam(usize),
    Crash(usize),
    CrashServer,
    /// Gives writeback and callbacks this many milliseconds.
    Pause(u64),
}

pub struct History(pub Vec<Step>);

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|step| write!(f, "\n    {step:?}"))
    }
}

pub fn any() -> impl Strategy<Value = History> {
    let client = || 0..CLIENTS;
    let step = prop_oneof![
        14 => (client(), work()).prop_map(|(client, work)| Step::Own(client, work)),
        30 => (client(), work()).prop_map(|(client, work)| Step::Shared(client, work)),
        8 => work().prop_map(Step::Direct),
        12 => (0..40u64).prop_map(Step::Pause),
        2 => client().prop_map(Step::Cut),
        1 => prop_oneof![client().prop_map(Step::Slow), client().prop_map(Step::Roam)],
        2 => client().prop_map(Step::Restore),
        1 => prop_oneof![2 => client().prop_map(Step::Crash), 1 => Just(Step::CrashServer)],
    ];
    prop::collection::vec(step, 1..90).prop_map(History)
}

fn work() -> impl Strategy<Value = Work> {
    let path = || select(&PATHS[..]);
    let way = select(&[Way::InPlace, Way::Append, Way::ByRename, Way::Aside][..]);
    prop_oneof![
        10 => (path(), way, select(&SIZES[..])).prop_map(|(at, way, size)| Work::Save(at, way, size)),
        2 => path().prop_map(Work::Read),
        3 => path().prop_map(Work::MakeDirectory),
        3 => path().prop_map(Work::Remove),
        4 => (path(), path()).prop_map(|(from, to)| Work::Rename(from, to)),
        1 => (path(), path()).prop_map(|(from, to)| Work::Link(from, to)),
        1 => (path(), select(&[0o700, 0o750][..])).prop_map(|(at, mode)| Work::SetMode(at, mode)),
    ]
}
