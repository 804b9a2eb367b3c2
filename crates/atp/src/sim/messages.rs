//! What the interface promises about messages.

use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, timeout};

use super::medium::{KB, MB, Shape, Way, ms, secs};
use super::rig::{FETCH, PREFETCH, Rig, STORE, URGENT, answer, config, exchange, flood, zeros};
use crate::wire::{Kind, Record, RequestHead};
use crate::{Connection, Error, Priority, Request};

/// A body of this size whose first byte is its name.
fn named(name: u8, bytes: u64) -> Bytes {
    vec![name; bytes as usize].into()
}

async fn arrivals(connection: &Connection, count: usize) -> Vec<u8> {
    let mut names = Vec::new();
    for _ in 0..count {
        names.push(connection.accept().await.unwrap().body()[0]);
    }
    names
}

/// Accepts requests, without answering, until none has come for a second.
async fn hold(connection: &Connection) -> Vec<Request> {
    let mut held = Vec::new();
    while let Ok(request) = timeout(secs(1), connection.accept()).await {
        held.push(request.unwrap());
    }
    held
}

async fn timed(work: impl Future) -> Duration {
    let start = Instant::now();
    work.await;
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn messages_go_by_priority_and_then_in_order() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    let queued = [PREFETCH, STORE, Priority::background(0), STORE, PREFETCH, STORE];
    let _sends: Vec<_> = (0..)
        .zip(queued)
        .map(|(name, priority)| near.send(priority, named(name, 20 * KB)))
        .collect();
    assert_eq!(arrivals(&far, 6).await, [2, 1, 3, 5, 0, 4]);
}

#[tokio::test(start_paused = true)]
async fn the_most_urgent_arrival_is_accepted_first() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    for (name, priority) in (0..).zip([STORE, URGENT, STORE, FETCH]) {
        near.send(priority, named(name, 1)).await.unwrap();
    }
    assert_eq!(arrivals(&far, 4).await, [1, 3, 0, 2]);
}

#[tokio::test(start_paused = true)]
async fn an_urgent_message_interrupts_a_large_one() {
    let client = Rig::new(Shape::cafe()).client().await;
    let _large = exchange(&client, STORE, Way::Up, 4 * MB);
    sleep(secs(1)).await;
    let timing = exchange(&client, URGENT, Way::Up, 8 * KB).await.unwrap().timing;
    assert_eq!(timing.queued, Duration::ZERO);
    assert!(timing.in_transit < ms(65), "{timing:?}");
}

#[tokio::test(start_paused = true)]
async fn no_period_carries_much_more_than_its_budget() {
    let rig = Rig::new(Shape::cafe());
    flood(&rig.client().await, STORE, Way::Up);
    sleep(secs(1)).await;
    for _ in 0..100 {
        let before = rig.network.medium().offered_bytes[Way::Up as usize];
        sleep(ms(50)).await;
        let bytes = rig.network.medium().offered_bytes[Way::Up as usize] - before;
        assert!(bytes < MB / 20 * 4 / 3, "{bytes} bytes in one period");
    }
}

#[tokio::test(start_paused = true)]
async fn background_keeps_a_floor_and_idle_has_none() {
    let rig = Rig::new(Shape::cafe());
    let client = rig.client().await;
    let meters = [FETCH, STORE, PREFETCH].map(|priority| flood(&client, priority, Way::Up));
    let [foreground, background, idle] = rig.shares(meters.each_ref(), secs(10)).await;
    assert!(
        foreground > 0.85 && background > 0.03 && idle == 0.0,
        "{foreground} {background} {idle}"
    );
}

#[tokio::test(start_paused = true)]
async fn raising_moves_a_request_and_a_reply_ahead() {
    for way in [Way::Up, Way::Down] {
        let client = Rig::new(Shape::cafe()).client().await;
        let mut ahead = exchange(&client, PREFETCH, way, 3 * MB);
        let behind = exchange(&client, PREFETCH, way, 100 * KB);
        sleep(secs(1)).await;
        behind.handle().set_priority(FETCH);
        assert!(timed(behind).await < ms(200), "{way:?}");
        assert!((&mut ahead).now_or_never().is_none());
        ahead.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn the_callee_sees_a_new_priority() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    let call = near.call(PREFETCH, Bytes::new());
    let request = far.accept().await.unwrap();
    assert_eq!(request.priority(), PREFETCH);
    call.handle().set_priority(FETCH);
    sleep(ms(30)).await;
    assert_eq!(request.priority(), FETCH);
}

#[tokio::test(start_paused = true)]
async fn cancelling_frees_the_link_at_once() {
    for way in [Way::Up, Way::Down] {
        let client = Rig::new(Shape::cafe()).client().await;
        let large = exchange(&client, STORE, way, 8 * MB);
        let next = exchange(&client, STORE, way, KB);
        sleep(secs(1)).await;
        large.handle().cancel();
        assert!(matches!(large.await, Err(Error::Cancelled)));
        assert!(timed(next).await < ms(100), "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn part_of_a_message_is_never_delivered() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    assert!(timeout(ms(500), near.send(STORE, zeros(MB))).await.is_err());
    assert!(hold(&far).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn each_side_learns_when_the_other_drops_a_call() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    let call = near.call(FETCH, Bytes::new());
    let request = far.accept().await.unwrap();
    assert!(timeout(secs(1), request.cancelled()).await.is_err());
    drop(call);
    assert!(timed(request.cancelled()).await < ms(30));

    let call = near.call(FETCH, Bytes::new());
    drop(far.accept().await);
    assert!(matches!(call.await, Err(Error::Unanswered)));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_spares_slow_transfers_and_held_calls() {
    let (near, far) = Rig::new(Shape::weak()).pair().await;
    let call = near.call(STORE, zeros(MB)).timeout(secs(1));
    let request = far.accept().await.unwrap();
    sleep(secs(30)).await;
    request.reply(zeros(MB));
    assert_eq!(call.await.unwrap().timing.served, secs(30));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_counts_silence_from_the_call_or_the_last_sound() {
    let rig = Rig::new(Shape::cafe());
    let client = rig.client().await;
    let underway = exchange(&client, STORE, Way::Up, 8 * MB).timeout(secs(2));
    sleep(secs(3)).await;
    rig.network.medium().shape.loss = 1.0;
    assert!(matches!(underway.await, Err(Error::TimedOut)));
    assert_eq!(client.silence(), secs(2));
    assert_eq!(timed(client.call(URGENT, Bytes::new()).timeout(secs(1))).await, secs(1));
    assert!(matches!(client.closed().await, Error::TimedOut));
    assert!(matches!(client.call(URGENT, Bytes::new()).await, Err(Error::TimedOut)));
}

#[tokio::test(start_paused = true)]
async fn timing_tells_queueing_from_transit() {
    let client = Rig::new(Shape::cafe()).client().await;
    for way in [Way::Up, Way::Down] {
        let _ahead = exchange(&client, FETCH, way, MB);
        let timing = exchange(&client, FETCH, way, 100 * KB).await.unwrap().timing;
        assert!((ms(900)..ms(1200)).contains(&timing.queued), "{timing:?}");
        assert!((ms(130)..ms(180)).contains(&timing.in_transit), "{timing:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn held_bulk_leaves_streams_and_memory_for_urgent_calls() {
    for (count, bytes, most_held) in [(3000, 0, 512 + 256), (100, 64 * KB, 8 + 4)] {
        let rig = Rig::with(Shape::home(), config().max_message_bytes(64 << 10));
        let (near, far) = rig.pair().await;
        let bulk = (0..count).map(|index| near.call([STORE, FETCH][index % 2], zeros(bytes)));
        let bulk = try_join_all(bulk.collect::<Vec<_>>());
        let held = hold(&far).await;
        assert!((8..=most_held).contains(&held.len()), "{} are held", held.len());

        let urgent = near.call(URGENT, zeros(KB));
        timeout(ms(10), far.accept()).await.unwrap().unwrap().reply(Bytes::new());
        urgent.await.unwrap();

        held.into_iter().for_each(|request| request.reply(Bytes::new()));
        tokio::spawn(async move {
            while let Ok(request) = far.accept().await {
                request.reply(Bytes::new());
            }
        });
        assert_eq!(bulk.await.unwrap().len(), count);
    }
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_does_not_accept_pushes_back() {
    let (near, far) = Rig::with(Shape::home(), config().max_message_bytes(64 << 10)).pair().await;
    let mut delivered = 0;
    while timeout(secs(1), near.send(STORE, zeros(64 * KB))).await.is_ok() {
        delivered += 1;
    }
    assert_eq!(delivered, 8);
    sleep(secs(1)).await;
    drop(far.accept().await);
    near.send(STORE, zeros(64 * KB)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_ignores_the_limits_is_held_to_them() {
    let (near, far) = Rig::with(Shape::home(), config().max_message_bytes(64 << 10)).pair().await;
    let head = RequestHead { kind: Kind::Call, priority: STORE, body_bytes: 64 * KB };
    let request = [head.encode(), zeros(64 * KB)].concat();
    let mut sent = Vec::new();
    for _ in 0..100 {
        let (mut send, recv) = near.session().quic.open_bi().await.unwrap();
        if timeout(secs(5), send.write_all(&request)).await.is_err() {
            break;
        }
        sent.push((send, recv));
    }
    // Its priority's half of the room, and then a whole room in QUIC's buffers.
    assert_eq!(hold(&far).await.len(), 8);
    assert!(sent.len() <= 8 + 16, "{}", sent.len());
}

#[tokio::test(start_paused = true)]
async fn a_small_limit_allows_few_streams_until_it_is_raised() {
    let (near, far) = Rig::with(Shape::home(), config().max_message_bytes(1000)).pair().await;
    let mut streams = Vec::new();
    while let Ok(stream) = timeout(secs(1), near.session().quic.open_bi()).await {
        streams.push(stream.unwrap());
    }
    assert_eq!(streams.len(), 160);
    far.set_max_message_bytes(1 << 20);
    let _calls = Vec::from_iter((0..1000).map(|_| near.call(STORE, zeros(1))));
    assert_eq!(hold(&far).await.len(), 512);
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_only_its_own_priority() {
    let client = Rig::with(Shape::home(), config().max_queued_bytes(1 << 20)).client().await;
    let calls = [STORE, STORE, STORE, URGENT]
        .map(|priority| exchange(&client, priority, Way::Up, 200 * KB));
    let outcomes = join_all(calls).await;
    assert!(matches!(outcomes[..], [Ok(_), Ok(_), Err(Error::QueueFull), Ok(_)]));
    exchange(&client, STORE, Way::Up, 2 * MB).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_message_over_the_limit_fails_alone_until_the_limit_is_raised() {
    let (near, far) = Rig::with(Shape::home(), config().max_message_bytes(1000)).pair().await;
    answer(far.clone());
    for way in [Way::Up, Way::Down] {
        let outcome = exchange(&near, FETCH, way, MB).await;
        assert!(
            matches!(outcome, Err(Error::TooLarge { bytes: MB.., limit: 1000 })),
            "{outcome:?}"
        );
    }
    for (way, receiver) in [(Way::Up, &far), (Way::Down, &near)] {
        receiver.set_max_message_bytes(2 << 20);
        exchange(&near, FETCH, way, MB).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn malformed_requests_are_dropped_and_the_connection_lives() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    let head = |kind, size: u64, class| [&[kind][..], &size.to_be_bytes(), &[class, 0]].concat();
    for bytes in
        [vec![], vec![0; 5], head(9, 0, 0), head(0, 0, 9), head(0, 10, 0), head(0, u64::MAX, 0)]
    {
        let (mut send, _recv) = near.session().quic.open_bi().await.unwrap();
        send.write_all(&bytes).await.unwrap();
        send.finish().unwrap();
        near.session().quic.send_datagram(bytes.into()).unwrap();
        assert!(hold(&far).await.is_empty());
    }
    answer(far);
    exchange(&near, FETCH, Way::Down, MB).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_lives_on_a_few_packets_a_minute() {
    let rig = Rig::new(Shape::cafe());
    let client = rig.client().await;
    sleep(secs(10)).await;
    let before = rig.network.medium().packets;
    sleep(secs(600)).await;
    let each_minute = (rig.network.medium().packets - before) / 10;
    assert!(each_minute <= 12, "{each_minute} packets a minute, both ways together");
    assert!(!client.is_closed() && client.silence() <= secs(21));
}

#[tokio::test(start_paused = true)]
async fn a_dead_connection_does_not_hold_up_a_fresh_one() {
    let rig = Rig::new(Shape::cafe());
    let laptop = rig.laptop();
    let (old, _stuck) = rig.pair_on(&laptop).await;
    let _backlog: Vec<_> = (0..100).map(|_| old.call(URGENT, zeros(4 * MB))).collect();
    rig.network.medium().shape.loss = 1.0;
    sleep(secs(5)).await;
    rig.network.medium().shape.loss = 0.0;
    let (fresh, far) = rig.pair_on(&laptop).await;
    answer(far);
    assert!(timed(exchange(&fresh, STORE, Way::Up, KB)).await < ms(200));
}

#[tokio::test(start_paused = true)]
async fn a_reply_outlives_the_last_handle_and_then_the_connection_closes() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    let call = near.call(FETCH, Bytes::new());
    far.accept().await.unwrap().reply(zeros(MB));
    drop(far);
    assert_eq!(call.await.unwrap().body.len() as u64, MB);
    assert!(matches!(near.closed().await, Error::Closed { code: 0, .. }));
}

#[tokio::test(start_paused = true)]
async fn random_calls_raises_and_cancels_all_end_well_on_a_bad_link() {
    use rand::{RngExt, SeedableRng};

    let shape = Shape { loss: 0.05, jitter: ms(5), buffer: 32 * KB, ..Shape::cafe() };
    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(shape.seed);
    let client = Rig::with(shape, config().max_message_bytes(64 << 10)).client().await;
    let priorities = [URGENT, FETCH, STORE, PREFETCH];
    let mut calls = Vec::new();
    for _ in 0..400 {
        let (way, bytes) =
            ([Way::Up, Way::Down][random.random_range(0..2)], random.random_range(0..40 * KB));
        let call = exchange(&client, priorities[random.random_range(0..4)], way, bytes);
        calls.push((call, if way == Way::Up { 8 } else { bytes as usize }, false));
        let index = random.random_range(0..calls.len());
        let (call, _, cancelled) = &mut calls[index];
        if random.random_bool(0.2) {
            call.handle().cancel();
            *cancelled = true;
        } else {
            call.handle().set_priority(priorities[random.random_range(0..4)]);
        }
        sleep(ms(random.random_range(0..5))).await;
    }
    for (call, reply_bytes, cancelled) in calls {
        match timeout(secs(60), call).await.unwrap() {
            Ok(reply) => assert_eq!(reply.body.len(), reply_bytes),
            Err(error) => assert!(cancelled && matches!(error, Error::Cancelled), "{error}"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_of_urgent_calls_never_waits_for_the_backgrounds_turn() {
    let client = Rig::new(Shape::weak()).client().await;
    flood(&client, STORE, Way::Up);
    for _ in 0..20 {
        sleep(ms(333)).await;
        let calls = [(); 3].map(|()| exchange(&client, URGENT, Way::Up, 100));
        let replies = try_join_all(calls).await.unwrap();
        assert!(replies.iter().all(|reply| reply.timing.queued.is_zero()), "{replies:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_accepted_after_closing_but_all_is_after_the_peer_closes() {
    let (near, far) = Rig::new(Shape::cafe()).pair().await;
    near.send(FETCH, named(1, 1)).await.unwrap();
    far.send(FETCH, named(2, 1)).await.unwrap();
    far.close(1, "");
    near.closed().await;
    assert!(matches!(far.accept().await, Err(Error::ClosedLocally)));
    assert_eq!(arrivals(&near, 1).await, [2]);
}

#[tokio::test(start_paused = true)]
async fn a_short_idle_timeout_does_not_end_a_live_connection() {
    let client = Rig::with(Shape::cafe(), config().idle_timeout(secs(3))).client().await;
    sleep(secs(60)).await;
    assert!(!client.is_closed());
}
