//! A large log in the shared directory, to which clients append without having it.

use tokio::time::timeout;

use super::client::{Client, WHOLE_FILE};
use super::team::{PATIENCE, noise};
use crate::error::Result;
use crate::state::fetches;
use crate::state::files::{Access, Position};

pub const LOG: &str = "log";

/// What every version starts with, so that reading its end tells all of it.
pub fn start() -> Vec<u8> {
    noise(usize::MAX)
}

/// Returns whether the save rests on a snapshot.
pub async fn append(client: &Client, number: usize) -> Result<bool> {
    let (volume, start, line) = (&client.volume, start(), format!("<{number}>"));
    let read_end = |id| volume.read(id, start.len() as u64, WHOLE_FILE);
    let write = async {
        let id = volume.lookup(&client.find("shared", LOG).await?).await?.unwrap().id;
        volume.cache.run(|state| fetches::evict(state, id)).await?;
        let open = client.open(id, Access::Write).await?;
        // Then it can be read again on a dead link. Any newer version has come over a live one.
        read_end(id).await?;
        volume.write(id, Position::End { expected: 0 }, line.as_bytes()).await.map(|()| open)
    };
    let Ok(open) = timeout(PATIENCE, write).await else { return Ok(false) };
    let open = open?;
    let new = [&start[..], &read_end(open.1).await.unwrap()].concat();
    client.ledger.replace(new.strip_suffix(line.as_bytes()).unwrap());
    client.ledger.save(&new);
    volume.flush(open.1).await?;
    Ok(volume.cache.with(|state| state.tree.node(open.1).unwrap().snapshot().is_some()))
}
