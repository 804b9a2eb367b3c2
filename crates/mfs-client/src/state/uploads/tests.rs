use super::*;
use crate::state::Source;

const SHARE: Share = Share { request_bytes: 100, turn_bytes: 300, offer_bytes: u64::MAX };

/// Saves version `number`, announced at once, with that number as its sequence too.
fn save(queue: &mut UploadQueue, number: u64, size: u64, base: u64) -> bool {
    let superseded = queue.add(FileId(9), Version(number), size, Sequence(number), Version(base));
    queue.announced_through(Sequence(number));
    superseded
}

fn next_at(queue: &mut UploadQueue, now: Instant) -> Vec<(u64, Range<u64>)> {
    let parts = queue.assign(SHARE, now, |_, _| None);
    let range = |part: &Assignment| match &part.task {
        Task::Bytes(range) | Task::Hole(range) => range.clone(),
        _ => 0..part.cost_bytes,
    };
    parts.iter().map(|part| (part.version.0, range(part))).collect()
}

fn next(queue: &mut UploadQueue) -> Vec<(u64, Range<u64>)> {
    next_at(queue, Instant::now())
}

fn versions_in_order(queue: &mut UploadQueue) -> Vec<u64> {
    let requests = std::iter::from_fn(|| Some(next(queue)).filter(|parts| !parts.is_empty()));
    let mut versions: Vec<u64> = requests.flatten().map(|(version, _)| version).collect();
    versions.dedup();
    versions
}

#[test]
fn nothing_goes_before_its_announcement() {
    let mut queue = UploadQueue::default();
    queue.add(FileId(9), Version(1), 10, Sequence(5), Version::NONE);
    queue.announced_through(Sequence(4));
    assert_eq!(next(&mut queue), []);
    queue.announced_through(Sequence(5));
    assert_eq!(next(&mut queue), [(1, 0..10)]);
}

#[test]
fn small_files_share_a_request_in_the_order_saved() {
    let mut queue = UploadQueue::default();
    for (number, size) in [(1, 40), (2, 0), (3, 40), (4, 40)] {
        save(&mut queue, number, size, 0);
    }
    assert_eq!(next(&mut queue), [(1, 0..40), (2, 0..0), (3, 0..40)]);
    assert_eq!(next(&mut queue), [(4, 0..40)]);
}

#[test]
fn a_large_file_takes_turns_and_a_pulled_one_goes_first() {
    let mut queue = UploadQueue::default();
    for (number, size) in [(1, 700), (2, 10), (3, 10)] {
        save(&mut queue, number, size, 0);
    }
    queue.raise(Version(3), Lane::Pulled);
    assert_eq!(versions_in_order(&mut queue), [3, 1, 2, 1]);
}

#[test]
fn large_files_finish_one_by_one_and_starve_neither_a_smaller_nor_an_older_one() {
    let order = |sizes: &[u64]| {
        let mut queue = UploadQueue::default();
        (1..).zip(sizes).for_each(|(number, size)| _ = save(&mut queue, number, *size, 0));
        versions_in_order(&mut queue)
    };
    assert_eq!(order(&[700, 700, 700, 10]), [1, 4, 1, 2, 3]);
    assert_eq!(order(&[1200, 600, 600]), [1, 2, 1, 2, 3, 1, 3, 1]);
}

#[test]
fn a_large_save_gets_its_turn_if_its_offer_shows_that_little_has_changed() {
    let (mut queue, mut order) = (UploadQueue::default(), Vec::new());
    (1..=3).for_each(|number| _ = save(&mut queue, number, 700, 0));
    let share = Share { offer_bytes: 100, ..SHARE };
    while let Some(part) = queue.assign(share, Instant::now(), |_, _| None).pop() {
        let held = (part.version == Version(3)).then_some(0..690);
        match part.task {
            Task::Offer => queue.offered(part.version, Vec::from_iter(held)),
            _ => order.push(part.version.0),
        }
    }
    order.dedup();
    assert_eq!(order, [1, 3, 1, 2]);
}

#[test]
fn a_shared_file_goes_before_private_ones_and_queues_only_behind_its_like() {
    let mut queue = UploadQueue::default();
    (1..=4).for_each(|number| _ = save(&mut queue, number, 10, 0));
    queue.raise(Version(2), Lane::Shared);
    assert!(!queue.must_queue(Version(2)) && queue.must_queue(Version(1)));
    queue.raise(Version(3), Lane::Shared);
    assert!(queue.must_queue(Version(3)));
    queue.raise(Version(4), Lane::Pulled);
    assert_eq!(versions_in_order(&mut queue), [4, 2, 3, 1]);
}

#[test]
fn a_version_that_another_file_was_made_from_is_still_sent() {
    let mut queue = UploadQueue::default();
    save(&mut queue, 1, 50, 0);
    assert!(!queue.add(FileId(10), Version(2), 50, Sequence(2), Version(1)));
    queue.announced_through(Sequence(2));
    assert_eq!(versions_in_order(&mut queue), [1, 2]);
}

#[test]
fn a_newer_version_takes_the_place_of_a_queued_one() {
    let mut queue = UploadQueue::default();
    save(&mut queue, 1, 50, 0);
    save(&mut queue, 2, 50, 0);
    assert!(save(&mut queue, 3, 50, 1));
    assert!(queue.is_sending_through(Sequence(1)));
    assert_eq!(versions_in_order(&mut queue), [3, 2]);
}

#[test]
fn a_file_that_is_saved_again_and_again_gets_through() {
    let mut queue = UploadQueue::default();
    let mut sent: HashMap<u64, u64> = HashMap::new();
    for number in 1..=10 {
        save(&mut queue, number, 500, number - 1);
        sent.extend(next(&mut queue).into_iter().map(|(version, range)| (version, range.end)));
    }
    assert_eq!(sent, HashMap::from([(1, 0), (2, 500)]));
    assert_eq!(queue.len(), 2);
    queue.remove(Version(2));
    assert_eq!(versions_in_order(&mut queue), [10]);
}

#[test]
fn a_new_session_resumes_from_what_the_server_has() {
    let mut queue = UploadQueue::default();
    save(&mut queue, 1, 1000, 0);
    assert_eq!(next(&mut queue), [(1, 0..0)]);
    queue.answered(Version(1), Ok(800), Instant::now());
    assert_eq!(next(&mut queue), [(1, 800..900)]);
    queue.restart();
    queue.announced_through(Sequence(1));
    assert_eq!(next(&mut queue), [(1, 0..0)]);
    queue.answered(Version(1), Ok(800), Instant::now());
    assert_eq!(next(&mut queue), [(1, 800..900)]);
}

#[test]
fn a_refused_upload_rests_while_others_go_on() {
    let (mut queue, now) = (UploadQueue::default(), Instant::now());
    save(&mut queue, 1, 100, 0);
    assert_eq!(next_at(&mut queue, now), [(1, 0..100)]);
    queue.answered(Version(1), Err(Error::Server(Failure::NoSpace)), now);
    save(&mut queue, 2, 100, 0);
    assert_eq!(next_at(&mut queue, now), [(2, 0..100)]);
    assert_eq!(next_at(&mut queue, now), []);
    assert_eq!(queue.failures().count(), 1);
    assert!(!queue.is_sending_through(Sequence(1)));
    assert_eq!(next_at(&mut queue, now + FIRST_REST), [(1, 0..100)]);
}

#[test]
fn a_hole_of_any_size_is_one_part() {
    let mut queue = UploadQueue::default();
    let mut layout = Layout::default();
    layout.set(0..1 << 40, Source::Zeros);
    save(&mut queue, 1, 1 << 40, 0);
    next(&mut queue);
    let parts = queue.assign(SHARE, Instant::now(), |_, _| Some(&layout));
    assert_eq!(parts[0].task, Task::Hole(0..1 << 40));
}

#[test]
fn a_large_version_waits_for_its_offer_and_sends_only_what_the_server_lacks() {
    let (mut queue, share) = (UploadQueue::default(), Share { offer_bytes: 500, ..SHARE });
    let tasks = |queue: &mut UploadQueue| {
        let requests = std::iter::repeat_with(|| queue.assign(share, Instant::now(), |_, _| None));
        Vec::from_iter(requests.take_while(|parts| !parts.is_empty()).flatten().map(|it| it.task))
    };
    save(&mut queue, 1, 1 << 20, 0);
    save(&mut queue, 2, 10, 0);
    assert_eq!(tasks(&mut queue), [Task::Offer, Task::Whole]);

    queue.offer_again(Version(1), Sequence(3));
    queue.offered(Version(1), Vec::new());
    assert_eq!(tasks(&mut queue), []);
    queue.announced_through(Sequence(3));
    assert_eq!(tasks(&mut queue), [Task::Offer]);
    queue.offered(Version(1), vec![0..70, 90..1 << 20]);
    assert_eq!(tasks(&mut queue), [Task::Hash, Task::Bytes(70..90)]);
}
