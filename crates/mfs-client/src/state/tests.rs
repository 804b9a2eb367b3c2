//! The rules by which local updates and the server's word meet, in orders that a network rarely
//! produces on demand.

use std::sync::Arc;

use mfs_proto::{
    Attributes, Change, Changes, Content, Kind, Listing, Mode, Moment, Name, Place, Timestamp,
    Version,
};
use tempfile::TempDir;

use super::files::{Access, Position};
use super::names::NewAttributes;
use super::*;

const ROOT: FileId = FileId::ROOT;

/// A client that has listed a root with `doc` (id 10) and the directory `sub` (id 11), at journal 1.
fn client() -> (State, TempDir) {
    let directory = TempDir::new().unwrap();
    let blobs = BlobDirectory::create(directory.path().into()).unwrap();
    let profile = Profile { client: ClientId(1), ..Profile::default() };
    let mut state = State::restore(Counters::default(), profile, Vec::new(), blobs, 1 << 20);
    state.tree.load_nodes(&(1..20).map(FileId).collect::<Vec<_>>(), Vec::new());
    feed::adopt(&mut state, &folder(1), at(1, 0)).unwrap();
    let page = listing(at(1, 0), [("doc", file(10, 0o644)), ("sub", folder(11))]);
    feed::install_listing(&mut state, ROOT, &[page]).unwrap();
    (state, directory)
}

fn file(id: u64, mode: u16) -> Attributes {
    let time = Timestamp::default();
    Attributes {
        id: FileId(id),
        kind: Kind::File,
        mode: Mode(mode),
        links: 1,
        content: Content { version: Version(id), size: 0, modified: time },
        pending: false,
        accessed: time,
        changed: time,
        groups: Vec::new(),
        extended: Default::default(),
        sharing: Default::default(),
    }
}

fn folder(id: u64) -> Attributes {
    Attributes { kind: Kind::Directory, ..file(id, 0o755) }
}

fn at(journal: u64, applied: u64) -> Moment {
    let journal = JournalNumber(journal);
    Moment { journal, applied: Sequence(applied), due: journal }
}

fn place(directory: FileId, name: &str) -> Place {
    Place { directory, name: Name::new(name).unwrap() }
}

fn listing<const N: usize>(moment: Moment, entries: [(&str, Attributes); N]) -> Listing {
    let entries = entries.map(|(name, file)| (Name::new(name).unwrap(), file)).into();
    Listing { moment, entries, more: false }
}

fn hear<const N: usize>(state: &mut State, moment: Moment, changes: [Change; N]) {
    let changes = Changes { moment, through: moment.due, changes: changes.into(), notices: vec![] };
    feed::apply(state, &Arc::new(changes)).unwrap();
    state.take_records();
}

fn mode_of(state: &State, directory: FileId, name: &str) -> Option<u16> {
    state.tree.lookup(&place(directory, name)).unwrap().map(|node| node.attributes.mode.0)
}

fn save(state: &mut State, id: FileId, offset: u64, bytes: &[u8]) {
    files::open(state, id, Access::Write).unwrap();
    files::write(state, id, Position::At(offset), bytes).unwrap();
    files::release(state, id, Access::Write).unwrap();
    state.take_records();
}

#[test]
fn news_that_predates_a_local_update_does_not_undo_it() {
    let (mut state, _disk) = client();
    let chmod = NewAttributes { mode: Some(0o600), ..NewAttributes::default() };
    names::set_attributes(&mut state, FileId(10), chmod).unwrap();
    names::rename(&mut state, &place(ROOT, "doc"), &place(ROOT, "new"), true).unwrap();

    hear(&mut state, at(2, 1), [Change::Entry(place(ROOT, "doc"), Some(file(10, 0o444)))]);
    assert_eq!((mode_of(&state, ROOT, "doc"), mode_of(&state, ROOT, "new")), (None, Some(0o600)));
    assert_eq!(state.log.len(), 1);

    hear(&mut state, at(3, 2), [Change::File(file(10, 0o444))]);
    assert_eq!((mode_of(&state, ROOT, "new"), state.log.len()), (Some(0o444), 0));
    assert!(state.stale.contains(&Stale::Attributes(FileId(10))));
}

#[test]
fn an_update_that_has_hidden_news_is_sent_even_if_it_is_undone() {
    let (mut state, _disk) = client();
    let name = place(ROOT, "both");
    names::create(&mut state, &name, &Kind::Directory, 0o755, false).unwrap();
    hear(&mut state, at(2, 0), [Change::Entry(name.clone(), Some(file(12, 0o644)))]);
    names::remove(&mut state, &name, true).unwrap();
    let entries = state.log.take_batch(Sequence(0), Sequence(9), 9);
    assert_eq!(entries.iter().flat_map(|it| it.update.places()).collect::<Vec<_>>(), [&name; 2]);
}

#[test]
fn a_listing_that_callbacks_overtook_is_brought_up_to_date() {
    let (mut state, _disk) = client();
    let sub = FileId(11);
    state.feed.watch_listing(sub);
    hear(&mut state, at(5, 0), [Change::Entry(place(sub, "added"), Some(file(14, 0o644)))]);
    hear(&mut state, at(6, 0), [Change::Entry(place(sub, "gone"), None), Change::Gone(FileId(12))]);
    hear(&mut state, at(7, 0), [Change::File(file(13, 0o600))]);
    let page = listing(at(4, 0), [("gone", file(12, 0o644)), ("kept", file(13, 0o644))]);
    feed::install_listing(&mut state, sub, &[page]).unwrap();
    let modes = ["added", "gone", "kept"].map(|name| mode_of(&state, sub, name));
    assert_eq!(modes, [Some(0o644), None, Some(0o600)]);
}

#[test]
fn a_callback_that_a_reply_overtook_is_ignored() {
    let (mut state, _disk) = client();
    feed::adopt(&mut state, &file(10, 0o600), at(9, 0)).unwrap();
    hear(&mut state, at(8, 0), [Change::File(file(10, 0o444))]);
    assert_eq!(mode_of(&state, ROOT, "doc"), Some(0o600));
}

#[test]
fn later_writes_do_not_change_what_is_being_uploaded() {
    let (mut state, _disk) = client();
    save(&mut state, FileId(10), 0, b"first");
    let uploading = state.tree.node(FileId(10)).unwrap().body.unsent[0].layout.clone();
    files::open(&mut state, FileId(10), Access::Write).unwrap();
    files::write(&mut state, FileId(10), Position::At(0), b"LA").unwrap();
    assert_eq!(files::read(&mut state, FileId(10), 0, 9).unwrap(), b"LArst");
    let read_blob = |blob, offset, buffer: &mut [u8]| state.blobs.read(blob, offset, buffer);
    assert_eq!(uploading.read(0..5, read_blob).unwrap(), b"first");
}

#[test]
fn many_small_saves_do_not_pile_up_blobs() {
    let (mut state, _disk) = client();
    (0..200).for_each(|index| save(&mut state, FileId(10), index, &[index as u8]));
    assert!(files::read(&mut state, FileId(10), 0, 999).unwrap().into_iter().eq(0..200));
    assert!(state.tree.cache_bytes() < 64 << 10);
}

#[test]
fn what_later_saves_have_overwritten_is_freed() {
    let (mut state, _disk) = client();
    for step in 0..12 {
        save(
            &mut state,
            FileId(10),
            step * (300 << 10),
            &vec![1; (4 << 20) - step as usize * (300 << 10)],
        );
    }
    assert!(state.tree.cache_bytes() < 12 << 20, "{}", state.tree.cache_bytes());
    assert!(files::read(&mut state, FileId(10), 0, 8 << 20).unwrap() == vec![1; 4 << 20]);
}

#[test]
fn scattered_reads_record_in_proportion_to_what_they_fetch() {
    let (mut state, _disk) = client();
    state.tree.set_cache_limit(1 << 40);
    let mut large = file(10, 0o644);
    large.content.size = 1 << 30;
    hear(&mut state, at(2, 0), [Change::File(large)]);
    let (file, mut recorded) = (state.tree.node(FileId(10)).unwrap().seen(), 0);
    for index in 0..1000 {
        fetches::fill(&mut state, file, index << 16, &[1; 4096]).unwrap();
        for record in state.take_records() {
            if let Record::Node(_, Some(row)) = record {
                recorded += row.value.len();
            }
        }
    }
    assert!(recorded < 1000 * 4096 / 4, "{recorded}");
    assert!(state.tree.cache_bytes() > 950 * 4096);
}

#[test]
fn trimming_keeps_what_is_used_or_unsent_and_asks_for_the_rest_again() {
    let (mut state, _disk) = client();
    save(&mut state, FileId(10), 0, b"unsent");
    state.tree.mark_all_unused();
    state.tree.node(ROOT).unwrap();
    state.tree.trim();
    assert!(state.tree.require([ROOT, FileId(10)]).is_ok());
    assert!(matches!(state.tree.node(FileId(11)), Err(Stop::Need(Need::Nodes(_)))));
    assert!(matches!(state.tree.entries(ROOT), Err(Stop::Need(Need::Entries(ROOT)))));
}
