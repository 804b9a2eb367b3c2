//! The controller on each kind of link. Every figure is in virtual time.
//!
//! `--nocapture` shows the figures, and `ATP_SEED` picks other random links.

use std::ops::RangeBounds;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::medium::{KB, MB, Shape, Way, ms, secs};
use super::rig::{FETCH, Meter, PREFETCH, Rig, STORE, URGENT, answer, exchange, flood, transfer};
use crate::{Connection, Priority};

#[track_caller]
fn check(what: &str, value: f64, wanted: impl RangeBounds<f64> + std::fmt::Debug) {
    let test = std::thread::current();
    println!("{}: {what} = {value:.3}, wanted {wanted:?}", test.name().unwrap_or_default());
    assert!(wanted.contains(&value), "{what} is {value:.3}, outside {wanted:?}");
}

/// In milliseconds.
fn percentile(times: &mut [Duration], percent: usize) -> f64 {
    times.sort();
    times[(times.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1000.0
}

/// Fetches 8 KB every 150 ms, and gives the 95th percentile of the waits outside outages.
async fn opens(rig: &Rig, client: &Connection, time: Duration) -> f64 {
    let (end, mut waits) = (Instant::now() + time, Vec::new());
    while Instant::now() < end {
        let (start, from) = (Instant::now(), rig.network.clock());
        exchange(client, URGENT, Way::Down, 8 * KB).await.unwrap();
        let (to, shape) = (rig.network.clock(), rig.network.medium().shape.clone());
        let mut moments = (0..).map(|i| from + ms(50) * i).take_while(|&at| at < to);
        if moments.all(|at| shape.capacity(at, at + ms(500)) > 0.0) {
            waits.push(start.elapsed());
        }
        sleep_until(start + ms(150)).await;
    }
    percentile(&mut waits, 95)
}

/// Opens small files beside an upload. The bounds are milliseconds, and a share of the link.
async fn busy_open(shape: Shape, time: Duration, most_p95: f64, least_used: f64) {
    let rig = Rig::new(shape);
    let client = rig.client().await;
    let upload = flood(&client, STORE, Way::Up);
    sleep(ms(500)).await;
    let ([used], p95) = rig.shares_during([&upload], opens(&rig, &client, time)).await;
    check("p95", p95, ..most_p95);
    check("uplink used", used, least_used..);
}

/// The median and 95th percentile of the wait that another's packet would have.
async fn queue(rig: &Rig, way: Way, time: Duration) -> (f64, f64) {
    let mut waits = Vec::new();
    for _ in 0..time.as_millis() / 7 {
        sleep(ms(7)).await;
        waits.push(rig.network.medium().queue(rig.network.clock(), way));
    }
    (percentile(&mut waits, 50), percentile(&mut waits, 95))
}

#[tokio::test(start_paused = true)]
async fn busy_cafe_feels_idle() {
    busy_open(Shape::cafe(), secs(6), 1.5 * 47.8, 0.9).await;
}

#[tokio::test(start_paused = true)]
async fn busy_weak_link_feels_idle() {
    busy_open(Shape::weak(), secs(20), 1.5 * 142.5, 0.8).await;
}

#[tokio::test(start_paused = true)]
async fn follows_a_changing_rate() {
    busy_open(Shape::walk(), secs(20), 200.0, 0.8).await;
}

#[tokio::test(start_paused = true)]
async fn follows_a_rate_that_never_rests() {
    let rates = [32 * KB, 128 * KB, 256 * KB, 256 * KB, 512 * KB, MB];
    busy_open(Shape::cafe().varying(ms(100), &rates), secs(30), 400.0, 0.6).await;
}

#[tokio::test(start_paused = true)]
async fn lives_with_a_shallow_buffer() {
    busy_open(Shape { buffer: 16 * KB, ..Shape::cafe() }, secs(10), 2.0 * 47.8, 0.75).await;
}

#[tokio::test(start_paused = true)]
async fn does_not_take_jitter_for_a_queue() {
    busy_open(Shape { jitter: ms(10), ..Shape::cafe() }, secs(10), 2.0 * 47.8, 0.75).await;
}

#[tokio::test(start_paused = true)]
async fn a_bystander_hardly_notices() {
    let rig = Rig::new(Shape::cafe());
    flood(&rig.client().await, STORE, Way::Up);
    let (median, p95) = queue(&rig, Way::Up, secs(10)).await;
    check("median queue", median, ..15.0);
    check("p95 queue", p95, ..25.0);
}

#[tokio::test(start_paused = true)]
async fn a_crowd_of_small_messages_is_not_taken_for_a_rival() {
    let rig = Rig::new(Shape::cafe());
    let client = rig.client().await;
    for client in vec![client; 64] {
        tokio::spawn(
            async move { while exchange(&client, FETCH, Way::Up, 7 * KB).await.is_ok() {} },
        );
    }
    let (_, p95) = queue(&rig, Way::Up, secs(12)).await;
    check("p95 queue", p95, ..40.0);
}

#[tokio::test(start_paused = true)]
async fn an_open_overtakes_a_prefetch() {
    let rig = Rig::new(Shape::cafe());
    let client = rig.client().await;
    let prefetch = flood(&client, PREFETCH, Way::Down);
    sleep(ms(500)).await;
    let ([used], p95) = rig.shares_during([&prefetch], opens(&rig, &client, secs(5))).await;
    check("p95", p95, ..1.5 * 47.8);
    check("downlink used", used, 0.8..);
}

/// Reads eight files beside an upload: the time over the floor, and the upload's share.
async fn read_write(shape: Shape) -> (f64, f64) {
    let rig = Rig::new(shape);
    let client = rig.client().await;
    let upload = flood(&client, STORE, Way::Up);
    sleep(ms(500)).await;
    let start = Instant::now();
    let reads = async {
        for _ in 0..8 {
            transfer(&client, FETCH, Way::Down, MB, &Meter::default()).await;
        }
    };
    let ([used], ()) = rig.shares_during([&upload], reads).await;
    (start.elapsed().div_duration_f64(secs(8)), used)
}

#[tokio::test(start_paused = true)]
async fn writeback_yields_on_a_shared_medium_and_keeps_a_floor() {
    let (time, upload) = read_write(Shape { shared: true, ..Shape::cafe() }).await;
    check("time over floor", time, ..1.35);
    check("upload's share", upload, 0.03..);
}

#[tokio::test(start_paused = true)]
async fn writeback_carries_on_over_full_duplex() {
    let (time, upload) = read_write(Shape::cafe()).await;
    check("time over floor", time, ..1.25);
    check("uplink used", upload, 0.6..);
}

async fn bulk(shape: Shape, bytes: u64, least_used: f64) {
    for (priority, way) in [(FETCH, Way::Down), (STORE, Way::Up)] {
        let rig = Rig::new(shape.clone());
        let (client, meter) = (rig.client().await, Meter::default());
        let work = transfer(&client, priority, way, bytes, &meter);
        let ([used], ()) = rig.shares_during([&meter], work).await;
        check(&format!("{way:?}"), used, least_used..);
    }
}

#[tokio::test(start_paused = true)]
async fn fills_a_home_link() {
    bulk(Shape::home(), 12 * MB, 0.88).await;
}

#[tokio::test(start_paused = true)]
async fn fills_a_lan() {
    bulk(Shape::lan(), 16 * MB, 0.8).await;
}

#[tokio::test(start_paused = true)]
async fn fills_a_long_path() {
    bulk(Shape { rtt: ms(300), ..Shape::cafe() }, 8 * MB, 0.65).await;
}

#[tokio::test(start_paused = true)]
async fn ignores_random_loss() {
    bulk(Shape { loss: 0.02, ..Shape::cafe() }, 8 * MB, 0.85).await;
}

#[tokio::test(start_paused = true)]
async fn backs_off_when_loss_is_the_only_sign_of_overload() {
    let rig = Rig::new(Shape { buffer: 5 * KB, ..Shape::cafe() });
    let upload = flood(&rig.client().await, STORE, Way::Up);
    let [used] = rig.shares([&upload], secs(10)).await;
    let medium = rig.network.medium();
    check("packets dropped", medium.overflows as f64 / medium.packets as f64, ..0.08);
    check("uplink used", used, 0.6..);
}

async fn beside_cubic(
    shape: Shape,
    priority: Priority,
    way: Way,
    connect_first: bool,
    least_share: f64,
) {
    let rig = Rig::new(shape);
    let early = if connect_first { Some(rig.client().await) } else { None };
    let cubic = rig.cubic(way).await;
    sleep(secs(2)).await;
    let client = if let Some(client) = early { client } else { rig.client().await };
    let ours = flood(&client, priority, way);
    sleep(secs(2)).await;
    let [share, theirs] = rig.shares([&ours, &cubic], secs(16)).await;
    check("share", share, least_share..);
    check("Cubic's share", theirs, 0.2..);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_holds_its_own_beside_cubic() {
    beside_cubic(Shape::cafe(), FETCH, Way::Down, true, 0.3).await;
}

#[tokio::test(start_paused = true)]
async fn writeback_is_not_starved_by_cubic() {
    beside_cubic(Shape::cafe(), STORE, Way::Up, true, 0.1).await;
}

#[tokio::test(start_paused = true)]
async fn holds_its_own_without_ever_seeing_the_queue_empty() {
    beside_cubic(Shape::cafe(), FETCH, Way::Down, false, 0.25).await;
}

#[tokio::test(start_paused = true)]
async fn holds_its_own_beside_cubic_in_a_small_buffer() {
    beside_cubic(Shape { buffer: 64 * KB, ..Shape::cafe() }, FETCH, Way::Down, true, 0.2).await;
}

#[tokio::test(start_paused = true)]
async fn a_latecomer_gets_an_equal_share() {
    for (priority, way) in [(FETCH, Way::Down), (STORE, Way::Up)] {
        let rig = Rig::new(Shape::cafe());
        let first = flood(&rig.client().await, priority, way);
        sleep(secs(2)).await;
        let second = flood(&rig.client().await, priority, way);
        sleep(secs(1)).await;
        let [first, second] = rig.shares([&first, &second], secs(16)).await;
        check("smaller share", first.min(second), 0.35..);
    }
}

#[tokio::test(start_paused = true)]
async fn many_clients_keep_the_queue_short() {
    let rig = Rig::new(Shape::cafe());
    for _ in 0..8 {
        flood(&rig.client().await, FETCH, Way::Down);
        sleep(ms(700)).await;
    }
    sleep(secs(15)).await;
    check("median queue", queue(&rig, Way::Down, secs(8)).await.0, ..50.0);
}

#[tokio::test(start_paused = true)]
async fn one_laptops_connections_yield_to_each_other() {
    let rig = Rig::new(Shape::cafe());
    let laptop = rig.laptop();
    let mut meters = Vec::new();
    for priority in [STORE, FETCH] {
        let (near, far) = rig.pair_on(&laptop).await;
        answer(far);
        meters.push(flood(&near, priority, Way::Up));
        sleep(secs(1)).await;
    }
    let [background, foreground] = rig.shares([&meters[0], &meters[1]], secs(5)).await;
    check("foreground", foreground, 0.8..);
    check("background", background, 0.03..);
}

#[tokio::test(start_paused = true)]
async fn renews_its_base_when_the_path_gets_longer() {
    let rig = Rig::new(Shape::cafe());
    let upload = flood(&rig.client().await, STORE, Way::Up);
    sleep(secs(2)).await;
    rig.network.medium().shape.rtt = ms(140);
    sleep(secs(10)).await;
    let ([used], (median, _)) = rig.shares_during([&upload], queue(&rig, Way::Up, secs(5))).await;
    check("uplink used", used, 0.85..);
    check("median queue", median, ..25.0);
}

#[tokio::test(start_paused = true)]
async fn is_back_at_speed_soon_after_an_outage() {
    let rig = Rig::new(Shape::cafe());
    let upload = flood(&rig.client().await, STORE, Way::Up);
    sleep(secs(2)).await;
    rig.network.medium().shape.loss = 1.0;
    sleep(secs(20)).await;
    rig.network.medium().shape.loss = 0.0;
    sleep(secs(1)).await;
    check("uplink used", rig.shares([&upload], secs(2)).await[0], 0.85..);
}

#[tokio::test(start_paused = true)]
async fn estimates_capacity_both_ways() {
    let rig = Rig::new(Shape::cafe());
    let client = rig.client().await;
    for rate in [MB, 256 * KB, 2 * MB] {
        rig.network.medium().shape.rates = vec![rate];
        for way in [Way::Up, Way::Down] {
            transfer(&client, FETCH, way, 2 * rate, &Meter::default()).await;
        }
        sleep(secs(5)).await;
        let link = client.link();
        check("send", link.send_bytes_per_second as f64 / rate as f64, 0.85..1.15);
        check("receive", link.receive_bytes_per_second as f64 / rate as f64, 0.85..1.15);
    }
}

#[tokio::test(start_paused = true)]
async fn follows_the_link_down_when_the_application_never_fills_the_window() {
    let rig = Rig::new(Shape { rates: vec![4 * MB], ..Shape::cafe() });
    let client = rig.client().await;
    transfer(&client, STORE, Way::Up, 4 * MB, &Meter::default()).await;
    rig.network.medium().shape.rates = vec![128 * KB];
    for _ in 0..4 {
        let client = client.clone();
        tokio::spawn(
            async move { while exchange(&client, STORE, Way::Up, 16 * KB).await.is_ok() {} },
        );
    }
    sleep(secs(3)).await;
    check("median queue", queue(&rig, Way::Up, secs(5)).await.0, ..50.0);
}

#[tokio::test(start_paused = true)]
async fn keeps_its_window_through_a_stall() {
    let shape = Shape { rates: vec![MB, MB, 0], step: ms(500), ..Shape::cafe() };
    let rig = Rig::new(shape);
    let upload = flood(&rig.client().await, STORE, Way::Up);
    check("uplink used", rig.shares([&upload], secs(12)).await[0], 0.8..);
}
