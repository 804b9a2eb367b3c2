//! Inviting, listing and revoking clients. It all works beside a running server.

use std::ffi::OsString;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use atp::Fingerprint;
use mfs_proto::{DEFAULT_PORT, Secret, Ticket, Timestamp};

use crate::db::{Db, Setting};
use crate::error::{Error, Result};
use crate::state::{read_key, unusable};

/// A client's name goes into the names of its conflict copies, which must fit 255 bytes.
const MAX_NAME_BYTES: usize = 64;

/// What a ticket is to grant.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Invitation {
    /// The client's name.
    pub name: String,
    /// Where the client finds the server, as `HOST:PORT`. By default, the address that the server
    /// last listened on, or the host's name if that was all addresses.
    pub address: Option<String>,
    /// Whether the client's updates are refused.
    pub read_only: bool,
    /// How long the ticket can be used for. It is rounded down to a whole second of the clock.
    pub valid_for: Duration,
}

impl Invitation {
    /// Full access for a client that enrols within a day.
    pub fn new(name: impl Into<String>) -> Self {
        let valid_for = Duration::from_secs(24 * 3600);
        Self { name: name.into(), address: None, read_only: false, valid_for }
    }
}

/// A client, or a ticket that has not been used.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The name that it was invited under.
    pub name: String,
    /// Whether its updates are refused.
    pub read_only: bool,
    /// Whether it can get in.
    pub standing: Standing,
}

/// Whether a [`Member`] can get in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// Its ticket has not been used.
    Invited {
        /// When the ticket expires, or did.
        expires: SystemTime,
    },
    /// Its key is let in.
    Enrolled {
        /// When it last connected.
        connected: SystemTime,
    },
    /// Its key is refused, until it shows a new ticket.
    Revoked,
}

/// The list of who may use a server. Its methods block, briefly.
#[derive(Debug)]
pub struct Access {
    state: PathBuf,
    db: Db,
    server_key: Fingerprint,
}

impl Access {
    /// Opens the state directory of a server that is running or has run.
    pub fn open(state: impl Into<PathBuf>) -> Result<Self, Error> {
        let state = state.into();
        let server_key = read_key(&state)?.fingerprint();
        if !Db::exists(&state) {
            return Err(Error::NoState(state));
        }
        Ok(Self { db: Db::open(&state)?, state, server_key })
    }

    /// Makes a ticket, which takes the place of any unused one of the same name.
    pub fn invite(&mut self, invitation: &Invitation) -> Result<Ticket, Error> {
        let Invitation { name, address, read_only, valid_for } = invitation;
        let is_plain = |letter: char| letter.is_alphanumeric() || "-_.".contains(letter);
        if name.is_empty() || name.len() > MAX_NAME_BYTES || !name.chars().all(is_plain) {
            return Err(Error::BadName(name.clone()));
        }
        let address = match address {
            Some(address) if is_host_and_port(address) => address.clone(),
            Some(address) => return Err(Error::BadAddress(address.clone())),
            None => default_address(self.address()?),
        };
        let seconds = valid_for.as_secs().min(u32::MAX.into()) as i64;
        let expires = Timestamp::new(Timestamp::now().seconds() + seconds, 0);
        let secret = Secret::generate();
        let invited = self.transact(|db| {
            db.begin()?;
            if db.clients()?.iter().any(|client| client.name == *name && !client.revoked) {
                return Ok(false);
            }
            db.revoke(name)?;
            db.invite(&secret, name, *read_only, expires).map(|()| true)
        })?;
        let ticket = Ticket { address, server_key: self.server_key, secret };
        invited.then_some(ticket).ok_or_else(|| Error::NameTaken(name.clone()))
    }

    /// The clients in the order that they enrolled, then the unused tickets.
    pub fn members(&mut self) -> Result<Vec<Member>, Error> {
        let (clients, tickets) = self.transact(|db| Ok((db.clients()?, db.open_invitations()?)))?;
        let clients = clients.into_iter().map(|client| Member {
            name: client.name,
            read_only: client.read_only,
            standing: match client.revoked {
                true => Standing::Revoked,
                false => Standing::Enrolled { connected: client.last_seen.into() },
            },
        });
        let tickets = tickets.into_iter().map(|ticket| Member {
            name: ticket.name,
            read_only: ticket.read_only,
            standing: Standing::Invited { expires: ticket.expires.into() },
        });
        Ok(clients.chain(tickets).collect())
    }

    /// Shuts out a client or an unused ticket. A running server acts on it within a second.
    pub fn revoke(&mut self, name: &str) -> Result<(), Error> {
        let found = self.transact(|db| db.revoke(name))?;
        found.then_some(()).ok_or_else(|| Error::UnknownName(name.into()))
    }

    /// The address that the server last listened on.
    pub fn address(&mut self) -> Result<Option<SocketAddr>, Error> {
        self.transact(|db| db.setting(Setting::Address))
    }

    pub(crate) fn directory(&mut self) -> Result<Option<PathBuf>, Error> {
        let bytes = self.transact(|db| db.setting(Setting::Directory))?;
        Ok(bytes.map(|bytes| OsString::from_vec(bytes).into()))
    }

    fn transact<T>(&mut self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T, Error> {
        work(&mut self.db).and_then(|value| self.db.commit().map(|()| value)).map_err(|fault| {
            self.db.roll_back();
            unusable(&self.state, fault)
        })
    }
}

fn default_address(listening: Option<SocketAddr>) -> String {
    match listening {
        Some(address) if !address.ip().is_unspecified() => address.to_string(),
        _ => {
            let port = listening.map_or(DEFAULT_PORT, |address| address.port());
            format!("{}:{port}", rustix::system::uname().nodename().to_string_lossy())
        }
    }
}

fn is_host_and_port(address: &str) -> bool {
    const MAX_HOST_BYTES: usize = 253;
    let Some((host, port)) = address.rsplit_once(':') else { return false };
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(literal) => literal.parse::<Ipv6Addr>().is_ok(),
        None => (1..=MAX_HOST_BYTES).contains(&host.len()) && host.bytes().all(is_plain),
    };
    is_host && port.parse::<u16>().is_ok_and(|port| port != 0)
}
