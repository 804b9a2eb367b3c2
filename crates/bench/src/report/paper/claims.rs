//! What the paper reports, each with the way to work out the same figure from our cells.

use super::Evaluation;
use super::measures::{
    fold, foreground_call_time, over_the_lowest, read_time_cut, speedups, total,
};
use crate::metric::{Metric, Unit};
use crate::report::table;
use crate::scenario::RATES;
use crate::scenario::configuration::{ASYNC_UNIFORM, INVALIDATING, SYNC, SYNC_UNIFORM, WRITERS};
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
        source: "Table 2",
        what: "In GC and RC at 1,024 KB/s, priorities change the foreground's time by at most",
        paper: "negligible",
        family: "pair",
        unit: Unit::Share,
        measure: |all| {
            let cut =
                |name| all.cut(name, FASTEST, [SYNC_UNIFORM, SYNC], Metric::ForegroundSeconds);
            fold(["pair-gc", "pair-rc"].map(|name| cut(name).map(f64::abs)), f64::max)
        },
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
        source: "Figure 3",
        what: "At 256 KB/s, asynchronous writeback has Compile on the server sooner, in GC, by",
        paper: "sooner",
        family: "pair-gc",
        unit: Unit::Share,
        measure: |all| all.cut("pair-gc", RATES[2], [SYNC, MFS], Metric::DeliveredSeconds),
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
        source: "Figure 4",
        what: "Write's time in GW over that on AFS (here, sshfs), at 64 KB/s",
        paper: "slightly over 1",
        family: "pair-gw",
        unit: Unit::Times,
        measure: |all| all.ratio("pair-gw", SLOWEST, [SYNC, "sshfs"], Metric::BackgroundSeconds),
        target: None,
    },
    Claim {
        source: "Figure 5",
        what: "With asynchronous writeback, priorities cut the read time of mostly writes (here, synthetic) at 64 KB/s by",
        paper: "79%",
        family: "synthetic-writes",
        unit: Unit::Share,
        measure: |all| read_time_cut(all, "synthetic-writes", SLOWEST),
        target: None,
    },
    Claim {
        source: "Figure 5",
        what: "At 512 KB/s, by",
        paper: "30%",
        family: "synthetic-writes",
        unit: Unit::Share,
        measure: |all| read_time_cut(all, "synthetic-writes", HALF),
        target: None,
    },
    Claim {
        source: "Figure 5",
        what: "They cut that of mostly reads at 512 KB/s by",
        paper: "little",
        family: "synthetic-reads",
        unit: Unit::Share,
        measure: |all| read_time_cut(all, "synthetic-reads", HALF),
        target: None,
    },
    Claim {
        source: "Figure 5",
        what: "They cut that of heavy load at 512 KB/s by",
        paper: "below 0",
        family: "synthetic-heavy",
        unit: Unit::Share,
        measure: |all| read_time_cut(all, "synthetic-heavy", HALF),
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
        what: "The best speedup at 64 KB/s",
        paper: "1.10×",
        family: "prefetch",
        unit: Unit::Times,
        measure: |all| fold(speedups(all, SLOWEST), f64::max),
        target: None,
    },
    Claim {
        source: "Figure 6",
        what: "Bad Order's time over Good Order's, at 1,024 KB/s",
        paper: "below 1",
        family: "prefetch",
        unit: Unit::Times,
        measure: |all| {
            let time = |name| all.figure(name, FASTEST, MFS, Metric::Seconds);
            Some(time("prefetch-bad-order")? / time("prefetch-good-order")?)
        },
        target: None,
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
        source: "Figure 7",
        what: "Time on validations and fetches with prefetch, over that without",
        paper: "above 1",
        family: "falling",
        unit: Unit::Times,
        measure: |all| {
            Some(foreground_call_time(all, MFS)? / foreground_call_time(all, PREFETCH_OFF)?)
        },
        target: None,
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
        what: "The reader's time over that with uniform store priorities, summed likewise",
        paper: "below 1",
        family: "collaboration",
        unit: Unit::Times,
        measure: |all| over_the_lowest(all, &INVALIDATING[..1], Metric::ReadMs),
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
