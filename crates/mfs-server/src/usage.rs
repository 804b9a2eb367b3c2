//! Infers from who uses a file whether it is shared.
//!
//! Time is cut into periods, and each two that follow one another make a window, so the windows
//! overlap. A file is shared while some window that is still open, or has just closed, saw two
//! clients. A wrong guess, or a wrong clock, costs only speed.

use std::time::{Duration, SystemTime};

use mfs_proto::ClientId;
use serde::{Deserialize, Serialize};

/// Only the latest users of a file are likely to hold unsent changes to it.
const MAX_USERS: usize = 8;

/// Half a window. It is kept as a time, so that it means the same after the window is changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Period {
    /// Since 1970.
    pub(crate) start_ms: u64,
    length_ms: u64,
}

impl Period {
    pub(crate) fn at(time: SystemTime, window: Duration) -> Self {
        let now_ms = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        let length_ms = (window.as_millis() / 2).clamp(1, u32::MAX.into());
        Self { start_ms: (now_ms - now_ms % length_ms) as u64, length_ms: length_ms as u64 }
    }

    fn after(self, periods: u64) -> Self {
        Self { start_ms: self.start_ms.saturating_add(periods * self.length_ms), ..self }
    }
}

/// What the server sees of a use. It does not see a read from a client's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Fetch,
    Save,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// Each with its last use, the latest last.
    users: Vec<(ClientId, Period)>,
    pub(crate) shared_through: Option<Period>,
}

impl Usage {
    pub(crate) fn others(&self, client: ClientId) -> impl Iterator<Item = ClientId> + '_ {
        self.users.iter().map(|(user, _)| *user).filter(move |user| *user != client)
    }

    pub(crate) fn note(&mut self, client: ClientId, kind: Use, now: Period) {
        // However long ago the last user came, it may still have the file cached and be at work.
        let takes_over =
            kind == Use::Fetch && self.users.last().is_some_and(|(last, _)| *last != client);
        self.users.retain(|(user, _)| *user != client);
        let meets = self.users.last().is_some_and(|(_, then)| then.after(1) >= now);
        if takes_over || meets {
            self.shared_through = Some(now.after(2));
        }
        self.users.drain(..self.users.len().saturating_sub(MAX_USERS - 1));
        self.users.push((client, now));
    }

    /// Takes over the history of the file that had this one's name.
    pub(crate) fn succeed(&mut self, former: Self) {
        let own = std::mem::replace(self, former);
        own.users.into_iter().for_each(|(client, then)| self.note(client, Use::Save, then));
        self.shared_through = self.shared_through.max(own.shared_through);
    }
}

#[cfg(test)]
mod tests {
    use super::Use::{Fetch, Save};
    use super::*;

    fn shared_through(uses: &[(u16, Use, u64)]) -> Option<u64> {
        let mut usage = Usage::default();
        for &(client, kind, period) in uses {
            usage.note(ClientId(client), kind, Period { start_ms: period, length_ms: 1 });
        }
        usage.shared_through.map(|period| period.start_ms)
    }

    #[test]
    fn one_client_never_makes_a_file_shared() {
        assert_eq!(shared_through(&[(1, Fetch, 0), (1, Save, 0), (1, Fetch, 9)]), None);
    }

    #[test]
    fn two_clients_meet_across_the_edge_of_a_period_but_not_further_apart() {
        assert_eq!(shared_through(&[(1, Save, 4), (2, Save, 5)]), Some(7));
        assert_eq!(shared_through(&[(1, Save, 4), (2, Save, 6)]), None);
    }

    #[test]
    fn a_fetch_of_what_another_client_has_cached_makes_it_shared() {
        assert_eq!(shared_through(&[(1, Fetch, 0), (2, Fetch, 99)]), Some(101));
    }

    #[test]
    fn a_client_that_goes_on_alone_does_not_keep_it_shared() {
        let uses = [(1, Save, 0), (2, Fetch, 0), (2, Save, 2), (2, Fetch, 3), (2, Save, 4)];
        assert_eq!(shared_through(&uses), Some(2));
    }
}
