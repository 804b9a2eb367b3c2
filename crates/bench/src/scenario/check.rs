//! Shows that a link is what its description says, before any figure is taken on it.

use std::iter::successors;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::stage::Stage;
use crate::lab::Laptop;
use crate::lab::traffic::{flood, ping};
use crate::link::Direction::{self, Down, Up};
use crate::link::MTU;
use crate::metric::{Metric, Outcome, median};
use crate::units::millis;

const PINGING: Duration = Duration::from_secs(1);
/// With its headers.
const PING_BYTES: u64 = 36;
/// For a flood to fill the queue.
const RAMP: Duration = Duration::from_millis(200);
/// A flood is judged by its median slice, so that one stall of the machine does not fail a link.
const SLICES: usize = 5;
const SHORTEST_SLICE: Duration = Duration::from_millis(400);
/// On a slow link a slice lasts this many packets, so that one more or less does not matter.
const FEWEST_PACKETS: usize = 60;
/// A ping wakes a sleeping thread six times, which takes a virtual machine up to a millisecond.
const ROUND_TRIP_TOLERANCE: Duration = Duration::from_millis(2);
const RATE_TOLERANCE: f64 = 0.03;

pub(super) fn link(stage: &mut Stage) -> Result<Outcome> {
    let laptop = stage.add_laptop()?;
    let link = stage.link();
    let round_trips: Vec<_> = ping(&stage.lab, &laptop, PINGING)?.into_iter().map(millis).collect();
    let round_trip = median(&round_trips).context("no ping was answered")?;
    let sending = link.rate(Up).time_for(PING_BYTES) + link.rate(Down).time_for(PING_BYTES);
    let tolerance = ROUND_TRIP_TOLERANCE + link.jitter + sending;
    ensure!(
        (round_trip - millis(link.round_trip)).abs() <= millis(tolerance),
        "a ping took {round_trip:.1} ms, not {:?}; is the machine busy?",
        link.round_trip
    );

    let mut outcome = Outcome::default().with(Metric::RoundTripMs, round_trip);
    // A shared medium is flooded both ways at once, and must carry its rate in all.
    let floods: &[(Metric, &[Direction])] = match link.shared {
        true => &[(Metric::UplinkUsed, &[Up, Down])],
        false => &[(Metric::UplinkUsed, &[Up]), (Metric::DownlinkUsed, &[Down])],
    };
    for (metric, directions) in floods {
        let (carried, expected) = (share_carried(stage, &laptop, directions)?, 1.0 - link.loss);
        // Random loss varies: allow two standard deviations of a slice.
        let tolerance =
            RATE_TOLERANCE + 2.0 * (link.loss * expected / FEWEST_PACKETS as f64).sqrt();
        ensure!(
            (carried - expected).abs() <= tolerance,
            "a flood got {}, not {}, of the rate; is the machine busy?",
            metric.format(carried),
            metric.format(expected)
        );
        outcome = outcome.with(*metric, carried);
    }
    Ok(outcome)
}

fn share_carried(stage: &Stage, laptop: &Laptop, directions: &[Direction]) -> Result<f64> {
    let (lab, access_point) = (&stage.lab, &stage.access_point);
    let (link, now) = (stage.link(), access_point.clock());
    let sleep_until = |time: Duration| thread::sleep(time.saturating_sub(access_point.clock()));
    // By the schedule, so that an outage leaves no slice without capacity.
    let slice_end = |start: &Duration| {
        let enough = link.rate(directions[0]).finish(*start, FEWEST_PACKETS * MTU);
        Some(enough.max(*start + SHORTEST_SLICE))
    };
    let edges: Vec<_> = successors(Some(now + RAMP), slice_end).take(SLICES + 1).collect();
    let length = edges[SLICES] - now;
    thread::scope(|scope| {
        let start_flood =
            |&direction| scope.spawn(move || flood(lab, access_point, laptop, direction, length));
        let floods: Vec<_> = directions.iter().map(start_flood).collect();
        sleep_until(edges[0] + link.delay());
        let mut shares = Vec::new();
        for end in &edges[1..] {
            let meters = directions.iter().map(|direction| stage.meter(laptop, *direction));
            let meters = meters.collect::<Result<Vec<_>>>()?;
            sleep_until(*end + link.delay());
            shares.push(meters.iter().map(|meter| meter.share()).sum::<Result<f64>>()?);
        }
        for flood in floods {
            flood.join().map_err(|_| anyhow!("a flood panicked"))??;
        }
        median(&shares).context("nothing was measured")
    })
}
