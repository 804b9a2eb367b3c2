//! Section 3.4: a foreground and a background process on one mount. Table 2, Figures 3 and 4.

use std::time::Instant;

use anyhow::Result;

use super::workload::Workload;
use crate::metric::{Metric, Outcome};
use crate::process::time;
use crate::scenario::parallel;
use crate::scenario::stage::Stage;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::scenario) enum Foreground {
    Grep,
    Read,
}

#[derive(Clone, Copy)]
pub(in crate::scenario) enum Background {
    Compile,
    Write,
}

pub(in crate::scenario) fn pair(
    stage: &mut Stage,
    foreground: Foreground,
    background: Background,
) -> Result<Outcome> {
    let front = match foreground {
        Foreground::Grep => Workload::grep(stage),
        Foreground::Read => Workload::read(stage),
    };
    let back = match background {
        Background::Compile => Workload::compile(stage),
        Background::Write => Workload::write(stage),
    };
    front.prepare(stage)?;
    back.prepare(stage)?;
    stage.prefer("prefetch=off");
    if foreground == Foreground::Grep {
        stage.prefer("consistency=strict");
    }
    let mount = stage.mount()?;
    if foreground == Foreground::Grep {
        mount.cache(&front.inputs)?;
    }

    let start = Instant::now();
    let (front_done, (back_done, delivered)) = parallel::both(
        || time(|| front.run_in(&mount.root)),
        || {
            let done = time(|| back.run_in(&mount.root))?;
            back.await_in(&stage.served)?;
            Ok((done, start.elapsed()))
        },
    )?;
    Ok(Outcome::default()
        .with(Metric::ForegroundSeconds, front_done.as_secs_f64())
        .with(Metric::BackgroundSeconds, back_done.as_secs_f64())
        .with(Metric::DeliveredSeconds, delivered.as_secs_f64()))
}
