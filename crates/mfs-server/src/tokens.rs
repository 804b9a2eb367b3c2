//! Which client may grant which locks. This is only the record: `net::locks` does the asking.
//!
//! The record may say that a client has more than it has, since a client gives up a token without a
//! word, but never less. So it need not be stored: after a restart, a client that had any token is
//! *presumed* to have them all, until it has been asked about a file or has reclaimed its own.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use mfs_proto::limits::MAX_LOCKED_RANGES;
use mfs_proto::{ClientId, FileId, Lock, Locks};

/// A client that passes this many grants is presumed to have everything, which takes no memory.
const MAX_GRANTS: usize = 1 << 16;

type Holders = BTreeMap<ClientId, Token>;

#[derive(Debug, Default)]
struct Token {
    locks: Locks,
    /// That of the latest grant.
    number: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Tokens {
    files: HashMap<FileId, Holders>,
    presumed: BTreeSet<ClientId>,
    /// Those of them that have had too many grants, and so stay presumed.
    uncounted: BTreeSet<ClientId>,
    /// Everyone who may have a token, and how many grants it has had.
    grants: HashMap<ClientId, usize>,
    last_number: u64,
}

impl Tokens {
    pub(crate) fn presuming(clients: BTreeSet<ClientId>) -> Self {
        let grants = clients.iter().map(|client| (*client, 0)).collect();
        Self { presumed: clients, grants, ..Self::default() }
    }

    pub(crate) fn last_grant(&self, file: FileId, client: ClientId) -> u64 {
        self.files.get(&file).and_then(|holders| holders.get(&client)).map_or(0, |it| it.number)
    }

    pub(crate) fn covers(&self, file: FileId, client: ClientId, lock: &Lock) -> bool {
        match self.files.get(&file) {
            Some(holders) => holders.get(&client).is_some_and(|token| token.locks.covers(lock)),
            None => self.presumed.contains(&client),
        }
    }

    pub(crate) fn is_holder(&self, client: ClientId) -> bool {
        self.grants.contains_key(&client)
    }

    /// The other clients whose tokens stand in the way, and what of each does.
    pub(crate) fn obstacles(
        &self,
        file: FileId,
        client: ClientId,
        wanted: &Lock,
    ) -> Vec<(ClientId, Lock)> {
        let presumed = self.presumption();
        let others = self.files.get(&file).unwrap_or(&presumed).iter();
        let others = others.filter(|(holder, _)| **holder != client);
        others
            .filter_map(|(holder, token)| Some((*holder, token.locks.obstacle_to(wanted)?)))
            .collect()
    }

    /// Grants what has no obstacle. A client that has the file to itself and took it from nobody
    /// gets all of it, and need not ask again.
    pub(crate) fn grant(
        &mut self,
        file: FileId,
        client: ClientId,
        wanted: Lock,
        was_recalled: bool,
    ) -> Option<(Lock, u64)> {
        self.last_number += 1;
        let (number, holders) = (self.last_number, self.holders(file));
        let is_alone = !was_recalled && holders.keys().all(|holder| *holder == client);
        let granted = if is_alone { Lock::ALL } else { wanted };
        let token = holders.entry(client).or_default();
        if token.locks.len() > 2 * MAX_LOCKED_RANGES {
            return None;
        }
        token.locks.add(&granted);
        token.number = number;
        let grants = self.grants.entry(client).or_default();
        *grants += 1;
        if *grants > MAX_GRANTS {
            *grants = 0;
            self.presumed.insert(client);
            self.uncounted.insert(client);
            self.files.retain(|_, holders| holders.keys().any(|holder| *holder != client));
        }
        Some((granted, number))
    }

    /// A client has answered a recall.
    pub(crate) fn limit(&mut self, file: FileId, client: ClientId, kept: &Locks) {
        let holders = self.holders(file);
        holders.entry(client).or_default().locks.limit_to(kept);
        holders.retain(|_, token| !token.locks.is_empty());
    }

    pub(crate) fn stop_presuming(&mut self, client: ClientId) {
        if !self.uncounted.contains(&client) {
            self.presumed.remove(&client);
        }
    }

    pub(crate) fn forfeit(&mut self, client: ClientId) {
        self.presumed.remove(&client);
        self.uncounted.remove(&client);
        self.grants.remove(&client);
        let is_presuming = !self.presumed.is_empty();
        self.files.retain(|_, holders| {
            holders.remove(&client);
            is_presuming || !holders.is_empty()
        });
    }

    fn holders(&mut self, file: FileId) -> &mut Holders {
        let presumed = self.presumption();
        self.files.entry(file).or_insert(presumed)
    }

    fn presumption(&self) -> Holders {
        let all = || Token { locks: Locks::from_iter([Lock::ALL]), number: 0 };
        self.presumed.iter().map(|client| (*client, all())).collect()
    }
}

#[cfg(test)]
mod tests {
    use mfs_proto::LockMode;

    use super::*;

    const FILE: FileId = FileId(7);
    const AMBER: ClientId = ClientId(1);
    const BLUE: ClientId = ClientId(2);
    const READ: Lock = Lock { range: 0..10, mode: LockMode::Read };

    #[test]
    fn a_lone_client_gets_the_whole_file_and_two_readers_settle_on_their_ranges() {
        let mut tokens = Tokens::default();
        assert_eq!(tokens.grant(FILE, AMBER, READ, false), Some((Lock::ALL, 1)));
        assert_eq!(tokens.obstacles(FILE, BLUE, &READ), [(AMBER, Lock::ALL)]);
        tokens.limit(FILE, AMBER, &Locks::default());
        assert_eq!(tokens.grant(FILE, BLUE, READ, true), Some((READ, 2)));
        assert_eq!(tokens.obstacles(FILE, AMBER, &READ), []);
        assert_eq!(tokens.grant(FILE, AMBER, READ, false), Some((READ, 3)));
    }

    #[test]
    fn a_client_cannot_keep_more_than_it_was_given() {
        let mut tokens = Tokens::default();
        tokens.grant(FILE, AMBER, READ, true);
        tokens.limit(FILE, AMBER, &Locks::from_iter([Lock::ALL]));
        assert_eq!(tokens.obstacles(FILE, BLUE, &Lock::ALL), [(AMBER, READ)]);
    }

    #[test]
    fn after_a_restart_a_holder_is_asked_about_every_file_until_it_has_reclaimed() {
        let mut tokens = Tokens::presuming([AMBER].into());
        assert_eq!(tokens.obstacles(FILE, BLUE, &READ), [(AMBER, Lock::ALL)]);
        tokens.stop_presuming(AMBER);
        assert_eq!(tokens.obstacles(FILE, BLUE, &READ), []);
    }

    #[test]
    fn a_client_with_too_many_tokens_keeps_them_at_no_cost() {
        let mut tokens = Tokens::default();
        (0..=MAX_GRANTS as u64).for_each(|id| _ = tokens.grant(FileId(id), AMBER, READ, false));
        tokens.stop_presuming(AMBER);
        assert!(tokens.files.is_empty());
        assert_eq!(tokens.obstacles(FILE, BLUE, &READ), [(AMBER, Lock::ALL)]);
    }
}
