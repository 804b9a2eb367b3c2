//! What the paper reports, each with the way to work out the same figure from our cells.

use super::Evaluation;
use crate::metric::{Metric, Unit};
use crate::report::table;
use crate::scenario::configuration::{ASYNC_UNIFORM, INVALIDATING, SYNC, SYNC_UNIFORM, WRITERS};
use crate::scenario::{PREFETCH_WORKLOADS, RATES};
use crate::system::{MFS, PREFETCH_OFF};
use crate::targets::{Bound, at_least, at_most, below};

const SLOWEST: &str = RATES[0];
const HALF: &str = RATES[3];
const FASTEST: &str = RATES[4];

struct Claim {
    source: &'static str,
    what: &'static str,
    paper: &'static str,
    /// The scenarios that it rests on.
    family: &'static str,
    unit: Unit,
    /// `None` unless every cell that it takes was measured.
    measure: fn(&Evaluation) -> Option<f64>,
    target: Option<Bound>,
}

const CLAIMS: &[Claim] = &[
    Claim {
        source: "Figure 2",
        what: "Modeless adaptation delivers more than modal, by",
        paper: "17%",
        family: "modeless",
        unit: Unit::Share,
        measure: |all| {
            let delivered = |name| all.figure(name, "hills", "atp", Metric::DeliveredMb);
            Some(delivered("modeless")? / delivered("modal")? - 1.0)
        },
        target: None,
    },
    Claim {
        source: "Table 2",
        what: "With synchronous writes, priorities cut RW's read time at 1,024 KB/s by",
        paper: "38%",
        family: "pair-rw",
        unit: Unit::Share,
        measure: |all| all.cut("pair-rw", FASTEST, [SYNC_UNIFORM, SYNC], Metric::ForegroundSeconds),
        target: None,
    },
    Claim {
        source: "Table 2",
        what: "With asynchronous writeback, by",
        paper: "40%",
        family: "pair-rw",
        unit: Unit::Share,
        measure: |all| all.cut("pair-rw", FASTEST, [ASYNC_UNIFORM, MFS], Metric::ForegroundSeconds),
        target: None,
    },
    Claim {
        source: "Table 2",
        what: "Asynchronous writeback cuts the writing process's time in RW by",
        paper: "92%",
        family: "pair-rw",
        unit: Unit::Share,
        measure: |all| all.cut("pair-rw", FASTEST, [SYNC, MFS], Metric::BackgroundSeconds),
        target: None,
    },
    Claim {
        source: "Figure 3",
        what: "At 64 KB/s, priorities cut the foreground's time in the pair that gains least by",
        paper: "all gain",
        family: "pair",
        unit: Unit::Share,
        measure: |all| {
            let cut =
                |name| all.cut(name, SLOWEST, [SYNC_UNIFORM, SYNC], Metric::ForegroundSeconds);
            fold(["pair-gc", "pair-gw", "pair-rc", "pair-rw"].map(cut), f64::min)
        },
        target: None,
    },
    Claim {
        source: "Figure 4",
        what: "At 64 KB/s, Grep in GW is faster than on AFS (here, sshfs) by",
        paper: "much faster",
        family: "pair-gw",
        unit: Unit::Times,
        measure: |all| all.ratio("pair-gw", SLOWEST, ["sshfs", SYNC], Metric::ForegroundSeconds),
        target: None,
    },
    Claim {
        source: "Figure 5",
        what: "Priorities cut the read time of mostly writes (here, synthetic) at 64 KB/s by",
        paper: "79%",
        family: "synthetic-writes",
        unit: Unit::Share,
        measure: |all| read_time_cut(all, SLOWEST),
        target: None,
    },
    Claim {
        source: "Figure 5",
        what: "At 512 KB/s, by",
        paper: "30%",
        family: "synthetic-writes",
        unit: Unit::Share,
        measure: |all| read_time_cut(all, HALF),
        target: None,
    },
    Claim {
        source: "Figure 6",
        what: "Workloads that prefetch makes 10% faster at 1,024 KB/s",
        paper: "6 of 8",
        family: "prefetch",
        unit: Unit::Count,
        measure: |all| {
            let is_faster = |speedup: Option<f64>| Some(f64::from(speedup? >= 1.1));
            speedups(all, FASTEST).map(is_faster).sum()
        },
        target: Some(at_least(6.0)),
    },
    Claim {
        source: "Figure 6",
        what: "The best speedup at 1,024 KB/s",
        paper: "1.70×",
        family: "prefetch",
        unit: Unit::Times,
        measure: |all| fold(speedups(all, FASTEST), f64::max),
        target: Some(at_least(1.7)),
    },
    Claim {
        source: "Figure 6",
        what: "Time with prefetch over time without, in the worst workload at the worst rate",
        paper: "two are slower",
        family: "prefetch",
        unit: Unit::Times,
        measure: |all| {
            fold(RATES.iter().flat_map(|link| speedups(all, link)), f64::min).map(f64::recip)
        },
        target: Some(at_most(1.05)),
    },
    Claim {
        source: "Section 4.4",
        what: "Unused prefetch in Bad Groups, of twice the demand plus 2 MB, at the worst rate",
        paper: "no limit",
        family: "prefetch-bad-groups",
        unit: Unit::Share,
        measure: |all| {
            let unused =
                |link| all.figure("prefetch-bad-groups", link, MFS, Metric::UnusedOfAllowance);
            fold(RATES.map(unused), f64::max)
        },
        target: Some(at_most(1.0)),
    },
    Claim {
        source: "Section 5.3",
        what: "Writes a second over those with synchronous writes, at the worst rate",
        paper: "1.20× or more",
        family: "collaboration",
        unit: Unit::Times,
        measure: |all| {
            let gain =
                |link| all.ratio("collaboration", link, [MFS, SYNC], Metric::WritesPerSecond);
            fold(RATES.map(gain), f64::min)
        },
        target: Some(at_least(1.2)),
    },
    Claim {
        source: "Figure 8",
        what: "Mean store time over that of the best other writer, summed over the rates",
        paper: "below 1",
        family: "collaboration",
        unit: Unit::Times,
        measure: |all| over_the_lowest(all, &WRITERS[1..], Metric::StoreSeconds),
        target: None,
    },
    Claim {
        source: "Figure 8",
        what: "Invalidations over the fewest of another writer that sends them, summed likewise",
        paper: "below 1",
        family: "collaboration",
        unit: Unit::Times,
        measure: |all| over_the_lowest(all, &INVALIDATING, Metric::Invalidations),
        target: Some(below(1.0)),
    },
    Claim {
        source: "Section 5.1",
        what: "Stale reads, of the reads of files that had been saved, at all rates",
        paper: "not counted",
        family: "collaboration",
        unit: Unit::Share,
        measure: |all| {
            Some(total(all, MFS, Metric::StaleReads)? / total(all, MFS, Metric::ReadsOfSavedFiles)?)
        },
        target: None,
    },
];

impl Evaluation<'_> {
    fn ratio(&self, name: &str, link: &str, systems: [&str; 2], metric: Metric) -> Option<f64> {
        let [first, second] = systems.map(|system| self.figure(name, link, system, metric));
        Some(first? / second?)
    }

    /// The share of the first system's figure that the second saves.
    fn cut(&self, name: &str, link: &str, systems: [&str; 2], metric: Metric) -> Option<f64> {
        Some(1.0 - self.ratio(name, link, systems, metric)?.recip())
    }
}

fn read_time_cut(all: &Evaluation, link: &str) -> Option<f64> {
    all.cut("synthetic-writes", link, [ASYNC_UNIFORM, MFS], Metric::LastReadSeconds)
}

fn speedups(all: &Evaluation, link: &str) -> impl Iterator<Item = Option<f64>> {
    let speedup = |name| all.ratio(name, link, [PREFETCH_OFF, MFS], Metric::Seconds);
    PREFETCH_WORKLOADS.map(|(name, _)| speedup(name)).into_iter()
}

fn total(all: &Evaluation, writer: &str, metric: Metric) -> Option<f64> {
    RATES.iter().map(|link| all.figure("collaboration", link, writer, metric)).sum()
}

fn over_the_lowest(all: &Evaluation, others: &[&str], metric: Metric) -> Option<f64> {
    let lowest = fold(others.iter().map(|writer| total(all, writer, metric)), f64::min)?;
    Some(total(all, MFS, metric)? / lowest)
}

/// `None` if any value is.
fn fold(values: impl IntoIterator<Item = Option<f64>>, pick: fn(f64, f64) -> f64) -> Option<f64> {
    values.into_iter().collect::<Option<Vec<_>>>()?.into_iter().reduce(pick)
}

impl Claim {
    fn has_failed(&self, all: &Evaluation) -> bool {
        all.family(self.family).any(|case| case.has_any_failed())
    }

    /// One failed run is a miss.
    fn is_met(&self, all: &Evaluation) -> Option<bool> {
        let target = self.target?;
        match self.has_failed(all) {
            true => Some(false),
            false => target.is_met((self.measure)(all)?, |_| None),
        }
    }

    fn row(&self, all: &Evaluation) -> Vec<String> {
        let figure = (self.measure)(all).filter(|figure| figure.is_finite());
        let mut measured = figure.map_or("not measured".into(), |figure| self.unit.format(figure));
        let shrink = all.family(self.family).map(|case| case.shrink()).max().unwrap_or(1);
        if figure.is_some() && shrink > 1 {
            measured += &format!(", at 1/{shrink} size");
        }
        if self.has_failed(all) {
            measured += ", a run failed";
        }
        let mut row = Vec::from([self.source, self.what, self.paper, &measured].map(String::from));
        row.extend(table::judgement(self.target, self.unit, self.is_met(all)));
        row
    }
}

/// With `is_whole` false, only the claims whose scenarios have run.
pub(in crate::report) fn table(all: &Evaluation, is_whole: bool) -> String {
    let shown = CLAIMS.iter().filter(|claim| is_whole || all.family(claim.family).next().is_some());
    let rows: Vec<_> = shown.map(|claim| claim.row(all)).collect();
    table::layout(&["source", "claim", "the paper", "measured", "target", "result"], &rows)
}

pub(in crate::report) fn verdicts(all: &Evaluation) -> Vec<bool> {
    CLAIMS.iter().filter_map(|claim| claim.is_met(all)).collect()
}
