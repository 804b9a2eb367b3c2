//! The paper's Figures 3 to 8, from our cells.

use super::{Evaluation, RATE_NAMES};
use crate::metric::Metric::{self, *};
use crate::report::plots::{Figure, Panel, Style};
use crate::scenario::configuration::{ASYNC_UNIFORM, SYNC, SYNC_UNIFORM, WRITERS};
use crate::scenario::{CALL_KINDS, CALL_PHASES, PREFETCH_WORKLOADS, RATES, call_series};
use crate::system::{MFS, PREFETCH_OFF};

pub(super) fn all(all: &Evaluation) -> [Figure; 6] {
    [priorities, beside_sshfs, traces, prefetch, falling, collaboration].map(|figure| figure(all))
}

fn priorities(all: &Evaluation) -> Figure {
    let systems = [SYNC_UNIFORM, SYNC, MFS];
    let pairs = [
        ("GC", "grep", "compile"),
        ("GW", "grep", "write"),
        ("RC", "read", "compile"),
        ("RW", "read", "write"),
    ];
    let panels = pairs.iter().flat_map(|(pair, front, back)| {
        let name = format!("pair-{}", pair.to_lowercase());
        [(front, ForegroundSeconds), (back, DeliveredSeconds)].map(|(process, metric)| {
            all.speedups(format!("{pair}: {process}"), &name, &systems, metric)
        })
    });
    let about = "Figure 3: speedup over synchronous writes with no priorities at 64 KB/s";
    let legend = ["synchronous, uniform", "synchronous, priorities", "asynchronous, priorities"];
    Figure { columns: 4, ..over_rates("paper-3.svg", about, &legend, panels) }
}

fn beside_sshfs(all: &Evaluation) -> Figure {
    let panels = [("GW: grep", ForegroundSeconds), ("GW: write", DeliveredSeconds)]
        .map(|(title, metric)| all.speedups(title.into(), "pair-gw", &["sshfs", SYNC], metric));
    let (about, legend) =
        ("Figure 4: speedup over sshfs at 64 KB/s", ["sshfs", "MFS, synchronous, priorities"]);
    Figure { columns: 2, ..over_rates("paper-4.svg", about, &legend, panels) }
}

fn traces(all: &Evaluation) -> Figure {
    let panel = |rate: usize, (name, title): (&str, &str)| {
        let seconds = |metric| {
            [SYNC_UNIFORM, SYNC, ASYNC_UNIFORM, MFS]
                .map(|system| all.figure(name, RATES[rate], system, metric))
        };
        let reading = seconds(LastReadSeconds);
        let rest = seconds(DeliveredSeconds)
            .into_iter()
            .zip(reading)
            .map(|(all, read)| Some(all? - read?));
        Panel {
            title: format!("{title}, {} KB/s", RATE_NAMES[rate]),
            series: vec![reading.into(), rest.collect()],
        }
    };
    let traces = [
        ("synthetic-reads", "mostly reads"),
        ("synthetic-writes", "mostly writes"),
        ("synthetic-heavy", "heavy load"),
    ];
    let panels = [0, 3].into_iter().flat_map(|rate| traces.map(|trace| panel(rate, trace)));
    let about = "Figure 5: seconds to replay three synthetic traces";
    let legend = ["until the last read", "from then until all is on the server"];
    let places = ["sync\nuniform", "sync\npriorities", "async\nuniform", "async\npriorities"];
    bars(over_rates("paper-5.svg", about, &legend, panels), &places)
}

fn prefetch(all: &Evaluation) -> Figure {
    let panels = PREFETCH_WORKLOADS
        .map(|(name, title)| all.speedups(title.into(), name, &[PREFETCH_OFF, MFS], Seconds));
    let about = "Figure 6: speedup over no prefetch at 64 KB/s";
    over_rates("paper-6.svg", about, &["no prefetch", "prefetch"], panels)
}

fn falling(all: &Evaluation) -> Figure {
    let panel = |system: &str, name: &str, period: usize| {
        let seconds = |kind, phase| {
            let points = all.case("falling", "falling")?.series(system, &call_series(kind, phase));
            points.get(period).map(|(_, seconds)| *seconds)
        };
        let rate = ["512 KB/s", "falling", "128 KB/s"][period];
        let series = CALL_PHASES.map(|phase| CALL_KINDS.map(|kind| seconds(kind, phase)).into());
        Panel { title: format!("{rate}, {name}"), series: series.into() }
    };
    let panels = [(MFS, "prefetch"), (PREFETCH_OFF, "no prefetch")]
        .into_iter()
        .flat_map(|(system, name)| [0, 1, 2].map(|period| panel(system, name, period)));
    let about = "Figure 7: total seconds of the calls that ended in each period, by kind";
    let places = CALL_KINDS.map(|kind| kind.replace('_', "\n"));
    let figure = over_rates("paper-7.svg", about, &["queued", "in transit"], panels);
    bars(figure, &places.each_ref().map(String::as_str))
}

fn collaboration(all: &Evaluation) -> Figure {
    let panels = [
        ("(a) mean store, s", StoreSeconds),
        ("(b) reader's mean read, ms", ReadMs),
        ("(c) invalidations", Invalidations),
        ("(c) pulls", Pulls),
        ("(d) time on invalidations, s", InvalidationSeconds),
        ("writes a second", WritesPerSecond),
        ("stale reads", StaleReads),
    ]
    .map(|(title, metric)| Panel {
        title: title.into(),
        series: WRITERS.map(|writer| all.sweep("collaboration", writer, metric)).into(),
    });
    let about = "Figure 8: the collaboration trace, by the writer's invalidations and priorities";
    let legend = [
        "MFS: async+diff",
        "async+unif",
        "sync+diff",
        "sync+unif",
        "none+diff",
        "none+unif",
        "synchronous writes",
    ];
    Figure { columns: 4, ..over_rates("paper-8.svg", about, &legend, panels) }
}

impl Evaluation<'_> {
    fn sweep(&self, name: &str, system: &str, metric: Metric) -> Vec<Option<f64>> {
        RATES.map(|link| self.figure(name, link, system, metric)).into()
    }

    /// Against the first system on the slowest link, as the paper plots them.
    fn speedups(&self, title: String, name: &str, systems: &[&str], metric: Metric) -> Panel {
        let base = self.figure(name, RATES[0], systems[0], metric);
        let speedups = |system: &&str| {
            let speedup = |time: Option<f64>| Some(base? / time?).filter(|ratio| ratio.is_finite());
            self.sweep(name, system, metric).into_iter().map(speedup).collect()
        };
        Panel { title, series: systems.iter().map(speedups).collect() }
    }
}

fn over_rates(
    file: &'static str,
    about: &'static str,
    legend: &[&str],
    panels: impl IntoIterator<Item = Panel>,
) -> Figure {
    Figure {
        file,
        about,
        style: Style::Lines,
        columns: 3,
        legend: legend.iter().map(|name| name.to_string()).collect(),
        places: RATE_NAMES.map(String::from).into(),
        places_are: "KB/s",
        panels: panels.into_iter().collect(),
    }
}

fn bars(figure: Figure, places: &[&str]) -> Figure {
    let places = places.iter().map(|name| name.to_string()).collect();
    Figure { style: Style::StackedBars, places, places_are: "", ..figure }
}
