//! Where a volume's server is: in a ticket, behind ssh, or already in its state.

use std::io;
use std::sync::Arc;

use mfs_proto::Ticket;
use serde::{Deserialize, Serialize};

use super::{Complain, Complaint};
use crate::disk::StateDirectory;
use crate::volume::{self, Launch, Options, StartError, Volume};

const ORIGIN: &str = "origin.json";

/// What a command hands a daemon, by pipe or socket so that `ps` does not show the ticket.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Source {
    pub ticket: Option<String>,
    pub origin: Option<Origin>,
}

/// A server that ssh has started, and can start again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// `[user@]host`.
    pub destination: String,
    pub directory: Vec<u8>,
    /// `HOST:PORT`.
    pub address: String,
    pub server_key: [u8; 32],
}

impl Origin {
    pub fn of(directory: &StateDirectory) -> io::Result<Option<Self>> {
        directory.note(ORIGIN)
    }

    pub fn store(&self, directory: &StateDirectory) -> Result<(), Complaint> {
        directory.put_note(ORIGIN, self).or_complain("cannot record where the server is")
    }
}

impl Source {
    pub async fn start(
        self,
        directory: &StateDirectory,
        options: Options,
        root: Option<&Volume>,
    ) -> Result<Arc<Volume>, Complaint> {
        let ticket = self.ticket.as_deref().map(parse_ticket).transpose()?;
        let known = Origin::of(directory).or_complain("cannot read where the server is")?;
        let address = known.as_ref().map(|origin| origin.address.clone());
        let launch = Launch { ticket: ticket.clone(), address, options, root };
        let volume = volume::start(directory, launch).await.map_err(|error| match error {
            StartError::Unreachable { address, .. } if self.origin.is_some() => {
                let cause = format!("ssh works and the server runs, but UDP to {address} gets no answer");
                Complaint::new(cause).hint("open that UDP port in the firewalls on the way; MFS cannot go through a jump host")
            }
            error => error.into(),
        })?;
        // A ticket may have given a server that ssh started a new address.
        let moved = known.zip(ticket).map(|(known, it)| Origin { address: it.address, ..known });
        self.origin.or(moved).iter().try_for_each(|origin| origin.store(directory))?;
        Ok(volume)
    }
}

pub fn parse_ticket(text: &str) -> Result<Ticket, Complaint> {
    text.parse().map_err(|error| {
        Complaint::new(error)
            .hint("give HOST:DIR, or the whole line that `mfs-server invite NAME` prints")
    })
}
