//! What a person waits for while a save uploads.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::content::Content;
use super::stage::Stage;
use crate::lab::traffic::ping;
use crate::link::Direction::{Down, Up};
use crate::metric::{Metric, Outcome, median, percentile};
use crate::units::{KB, MB, millis};

/// Each open's start, and the milliseconds that it took.
pub(crate) const LATENCY_SERIES: &str = "latency_ms";

const OPEN_INTERVAL: Duration = Duration::from_millis(150);
const SMALL_FILE_BYTES: u64 = 8 * KB;
const IDLE_PINGING: Duration = Duration::from_secs(1);

pub(super) fn open(stage: &mut Stage) -> Result<Outcome> {
    let count = stage.job.window.div_duration_f64(OPEN_INTERVAL).ceil() as usize;
    let files = Content::numbered("small", count, SMALL_FILE_BYTES);
    stage.serve(&files)?;
    let mount = stage.mount()?;
    let upload = stage.start_transfer(&mount, Up, vec![stage.endless("big", Up)])?;

    let (link, clock) = (stage.link(), || stage.access_point.clock());
    let uplink = stage.meter(&mount.laptop, Up)?;
    let end = clock() + stage.job.window;
    let mut opens = Vec::new();
    for file in files.iter().take_while(|_| clock() < end) {
        let start = clock();
        file.read_in(&mount.root)?;
        opens.push((start, clock()));
        thread::sleep((start + OPEN_INTERVAL).saturating_sub(clock()));
    }
    let uplink_used = uplink.share()?;
    upload.check()?;

    opens.retain(|&(start, end)| {
        ![Up, Down].iter().any(|way| link.rate(*way).has_outage(start, end))
    });
    let series: Vec<_> =
        opens.iter().map(|&(start, end)| (start.as_secs_f64(), millis(end - start))).collect();
    let latencies: Vec<_> = series.iter().map(|(_, latency)| *latency).collect();
    let quickest_fetch = millis(link.round_trip - 2 * link.jitter);
    let prefetched = latencies.iter().filter(|latency| **latency < quickest_fetch).count();
    let mut outcome = Outcome::default()
        .with(Metric::UplinkUsed, uplink_used)
        .with(Metric::PrefetchedShare, prefetched as f64 / latencies.len() as f64);
    // A slow system may have met an outage with every open.
    if let Some((median, p95)) = median(&latencies).zip(percentile(&latencies, 95)) {
        outcome = outcome.with(Metric::MedianMs, median).with(Metric::P95Ms, p95);
        if link.rate(Down).is_steady() {
            let floor = millis(link.floor(Down, SMALL_FILE_BYTES));
            outcome = outcome.with(Metric::P95OverFloor, p95 / floor);
        }
    }
    Ok(outcome.with_series(LATENCY_SERIES, series))
}

pub(super) fn bystander(stage: &mut Stage) -> Result<Outcome> {
    let mount = stage.mount()?;
    let ping = |length| -> Result<Vec<f64>> {
        Ok(ping(&stage.lab, &mount.laptop, length)?.into_iter().map(millis).collect())
    };
    let idle = median(&ping(IDLE_PINGING)?).context("no ping was answered on the idle link")?;
    let upload = stage.start_transfer(&mount, Up, vec![stage.endless("big", Up)])?;
    let uplink = stage.meter(&mount.laptop, Up)?;
    let busy = ping(stage.job.window)?;
    let (median, p95) = median(&busy).zip(percentile(&busy, 95)).context("no ping was answered")?;
    upload.check()?;
    Ok(Outcome::default()
        .with(Metric::MedianRiseMs, median - idle)
        .with(Metric::P95RiseMs, p95 - idle)
        .with(Metric::UplinkUsed, uplink.share()?))
}

pub(super) fn read_write(stage: &mut Stage) -> Result<Outcome> {
    // Apart from the saves, which might otherwise prompt a prefetch of their neighbours.
    let reads = Content::numbered("unread/file", 8, MB);
    stage.serve(&reads)?;
    let mount = stage.mount()?;
    mount.list("unread")?;
    let upload = stage.start_transfer(&mount, Up, Content::numbered("written", 16, MB))?;

    let uplink = stage.meter(&mount.laptop, Up)?;
    let bytes = reads.iter().map(|file| file.size).sum();
    let time = stage.time_fetch(&mount, bytes, || mount.read(&reads))?;
    upload.check()?;
    let floor = stage.link().rate(Down).time_for(bytes);
    Ok(Outcome::timed(time, floor).with(Metric::UplinkUsed, uplink.share()?))
}
