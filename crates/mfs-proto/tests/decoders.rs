//! Every decoder takes truncated and altered input without a panic, and without believing a length.

use std::fmt::Debug;

use bytes::Bytes;
use mfs_proto::*;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[test]
fn requests_responses_and_callbacks_survive_damage() {
    let name = Name::new("name").unwrap();
    let at = Place { directory: FileId::ROOT, name: name.clone() };
    let (file, time) = (Seen { id: FileId(7), version: Version(u64::MAX) }, Timestamp::new(-5, 7));
    let content = Content { version: file.version, size: 9, modified: time };
    let (kind, mode) = (Kind::Symlink(LinkTarget::new("../target").unwrap()), Mode(0o644));
    let (label, value) = (ExtendedName::try_from(b"user.a".to_vec()).unwrap(), Bytes::from("b"));
    let attributes = Attributes {
        id: file.id,
        kind: kind.clone(),
        mode,
        links: 1,
        content,
        pending: true,
        accessed: time,
        changed: time,
        groups: vec![GroupId(u64::MAX)],
        extended: Extended::default().with(&label, Some(&value)).unwrap(),
        sharing: Sharing {
            is_inferred: true,
            ruling: Some(Ruling { order: JournalNumber(4), rule: Rule::Shared }),
        },
    };
    let removed = Unlinked { file, last_name: true, still_open: false };
    let updates = [
        Update::Create { at: at.clone(), id: file.id, kind, mode, exclusive: true },
        Update::SetSharing { file, rule: Rule::Private },
        Update::SetExtended { file, name: label, value: Some(value) },
        Update::Link { at: at.clone(), file },
        Update::Rename { from: at.clone(), to: at.clone(), moved: file, replaced: Some(removed) },
        Update::Remove { at: at.clone(), removed },
        Update::SetAttributes { file, mode: Some(mode), accessed: None, modified: Some(time) },
        Update::Write { base: file, content, at: at.clone(), mode },
    ];
    let announcements = updates.map(|update| Announcement { sequence: Sequence(3), time, update });
    let (data, hash) = (Data::Bytes(Bytes::from_static(b"bytes")), Some(ContentHash::of(b"bytes")));
    let hello = Hello { secret: decode(&[1; 17]).unwrap(), ..Hello::default() };
    check(&[
        Request::Hello { protocol: PROTOCOL_VERSION, hello },
        Request::List { directory: FileId::ROOT, after: Some(name.clone()) },
        Request::Fetch { file, offset: 1 << 40, length: 300 },
        Request::Announce { after: Sequence(2), announcements: announcements.into() },
        Request::Token { file: file.id, lock: Lock::PEN, claim: Claim::Wait },
        Request::Prefetch(vec![Piece { file, range: 3..1 << 40 }]),
        Request::EditGroup(GroupId(5), GroupEdit::Create(name.clone(), vec![file.id])),
        Request::OfferPatch(
            delta::Offer {
                after: Sequence(3),
                version: file.version,
                base: Version(2),
                source: Some(file.id),
                kept: vec![0..5, 7..9],
                ends: delta::Ends::of(9, |_| Ok(vec![1])).ok(),
                recipe: Some(delta::Recipe {
                    grain: delta::Grain::for_file(9),
                    runs: vec![(5, vec![delta::Chunk::of(b"ab")])],
                }),
            },
            Patch { snapshot: SnapshotId(6), unchanged: vec![0..2, 3..4] },
        ),
        Request::Store {
            after: Sequence(3),
            parts: vec![Part { version: file.version, offset: 0, data, hash }],
        },
    ]);

    let changes = Changes {
        changes: vec![Change::Entry(at, Some(attributes.clone())), Change::Gone(file.id)],
        notices: vec![Notice::Conflict {
            path: vec![name.clone()],
            copy: Some(vec![name.clone()]),
        }],
        ..Changes::default()
    };
    check(&[
        Callback::Changes(changes.clone()),
        Callback::Pull(file.version),
        Callback::Recall { file: file.id, wanted: Lock::ALL, number: 9 },
    ]);
    check(&[Locks::from(vec![Lock { range: 3..9, mode: LockMode::Read }, Lock::PEN])]);

    let (moment, root, space) = (Moment::default(), attributes.clone(), Space::default());
    let welcome = Welcome {
        client: ClientId(1),
        name: "laptop".into(),
        read_only: false,
        root,
        space,
        changes,
    };
    check(&[
        Response::Welcome(welcome.into()),
        Response::Prefetched(vec![Prefetched {
            fetched: Some(Fetched::Hole(9)),
            other_user: Some(ClientId(2)),
        }]),
        Response::Members(Members { paths: vec![vec![name.clone()]], next: Some(1) }),
        Response::Refused(Refusal::Protocol(2)),
        Response::Listing(Listing {
            moment,
            entries: vec![(name, attributes.clone())],
            more: true,
        }),
        Response::Fetched(Fetched::Bytes(Bytes::from_static(b"bytes"))),
        Response::Fetched(Fetched::Changed(attributes, moment)),
        Response::Stored(vec![Receipt::Staged(5), Receipt::Failed(Failure::Other("why".into()))]),
    ]);
}

#[cfg(test)]
fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(messages: &[T]) {
    // Runs of 0xff make the lengths that a careless decoder would allocate.
    let splice = prop_oneof![prop::collection::vec(any::<u8>(), 0..4), Just(vec![0xff; 8])];
    let edits = prop::collection::vec((any::<Index>(), splice), 1..4);
    for message in messages {
        let bytes = encode(message);
        assert_eq!(decode::<T>(&bytes).unwrap(), *message);
        assert!((0..bytes.len()).all(|length| decode::<T>(&bytes[..length]).is_err()));

        let config = Config { cases: 1000, failure_persistence: None, ..Config::default() };
        let random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
        let outcome = TestRunner::new_with_rng(config, random).run(&edits, |edits| {
            let mut altered = bytes.to_vec();
            for (index, splice) in edits {
                let at = index.index(altered.len() + 1);
                altered.splice(at..altered.len().min(at + 1), splice);
            }
            if let Ok(decoded) = decode::<T>(&altered) {
                let again = encode(&decoded);
                prop_assert!(again.len() <= altered.len());
                prop_assert_eq!(decode::<T>(&again).unwrap(), decoded);
            }
            Ok(())
        });
        outcome.unwrap();
    }
}
