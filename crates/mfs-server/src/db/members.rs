//! Clients and invitations. Commands write these while the server runs, so they are never cached.

use atp::Fingerprint;
use mfs_proto::{Announcement, ClientId, Secret, Timestamp};
use sqlx::sqlite::SqliteRow;
use sqlx::{Row, query};

use super::{Db, Statement, blob};
use crate::error::Result;

/// An enrolled key.
#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub(crate) id: ClientId,
    pub(crate) name: String,
    pub(crate) read_only: bool,
    pub(crate) revoked: bool,
    pub(crate) last_seen: Timestamp,
}

/// A ticket, as the server knows it.
#[derive(Clone, Debug)]
pub(crate) struct Invited {
    pub(crate) name: String,
    pub(crate) read_only: bool,
    pub(crate) expires: Timestamp,
    pub(crate) revoked: bool,
    pub(crate) used_by: Option<ClientId>,
}

impl Db {
    pub(crate) fn clients(&mut self) -> Result<Vec<Client>> {
        self.rows(query("SELECT * FROM clients ORDER BY id"))?.iter().map(client).collect()
    }

    pub(crate) fn client(&mut self, id: ClientId) -> Result<Option<Client>> {
        self.one_client(query("SELECT * FROM clients WHERE id = ?").bind(id.0))
    }

    pub(crate) fn client_with_key(&mut self, key: Fingerprint) -> Result<Option<Client>> {
        self.one_client(query("SELECT * FROM clients WHERE key = ?").bind(&key.as_bytes()[..]))
    }

    /// A revoked client whose marks have yet to be cleared.
    pub(crate) fn next_to_revoke(&mut self) -> Result<Option<Client>> {
        self.one_client(query("SELECT * FROM clients WHERE standing = 'revoking' LIMIT 1"))
    }

    fn one_client(&mut self, statement: Statement<'_>) -> Result<Option<Client>> {
        self.rows(statement)?.first().map(client).transpose()
    }

    pub(crate) fn invitation(&mut self, secret: &Secret) -> Result<Option<Invited>> {
        let statement = query("SELECT * FROM invitations WHERE digest = ?");
        self.rows(statement.bind(&secret.digest()[..]))?.first().map(invited).transpose()
    }

    pub(crate) fn open_invitations(&mut self) -> Result<Vec<Invited>> {
        let sql = "SELECT * FROM invitations WHERE used_by IS NULL AND NOT revoked ORDER BY name";
        self.rows(query(sql))?.iter().map(invited).collect()
    }

    pub(crate) fn invite(
        &mut self,
        secret: &Secret,
        name: &str,
        read_only: bool,
        expires: Timestamp,
    ) -> Result<()> {
        let sql = "INSERT INTO invitations (digest, name, read_only, expires) VALUES (?, ?, ?, ?)";
        let statement = query(sql).bind(secret.digest().to_vec()).bind(name).bind(read_only);
        self.write(statement.bind(expires.seconds())).map(drop)
    }

    /// Spends a ticket. A key that was enrolled before keeps its id.
    pub(crate) fn enrol(&mut self, key: Fingerprint, secret: &Secret) -> Result<()> {
        let (key, digest) = (&key.as_bytes()[..], &secret.digest()[..]);
        let enrol = "INSERT INTO clients (key, name, read_only, standing, last_seen)
            SELECT ?, name, read_only, 'active', 0 FROM invitations WHERE digest = ?
            ON CONFLICT (key) DO UPDATE
            SET name = excluded.name, read_only = excluded.read_only, standing = 'active'";
        self.write(query(enrol).bind(key).bind(digest))?;
        let spend = "UPDATE invitations SET used_by = (SELECT id FROM clients WHERE key = ?)
            WHERE digest = ?";
        self.write(query(spend).bind(key).bind(digest)).map(drop)
    }

    pub(crate) fn note_visit(&mut self, client: ClientId, time: Timestamp) -> Result<()> {
        let statement = query("UPDATE clients SET last_seen = ? WHERE id = ?");
        self.write(statement.bind(time.seconds()).bind(client.0)).map(drop)
    }

    /// Revokes the clients and unused tickets of this name, and tells whether there were any.
    pub(crate) fn revoke(&mut self, name: &str) -> Result<bool> {
        let clients = "UPDATE clients SET standing = iif(standing = 'active', 'revoking', standing)
            WHERE name = ?";
        let tickets = "UPDATE invitations SET revoked = 1 WHERE name = ? AND used_by IS NULL";
        Ok(self.write(query(clients).bind(name))? + self.write(query(tickets).bind(name))? > 0)
    }

    pub(crate) fn finish_revoking(&mut self, id: ClientId, undone: &[Announcement]) -> Result<()> {
        self.write(query("REPLACE INTO suspended VALUES (?, ?)").bind(id.0).bind(blob(&undone)))?;
        let statement = query("UPDATE clients SET standing = 'revoked' WHERE id = ?");
        self.write(statement.bind(id.0)).map(drop)
    }

    pub(crate) fn take_suspended(&mut self, id: ClientId) -> Result<Vec<Announcement>> {
        self.begin()?;
        let statement = query("DELETE FROM suspended WHERE client = ? RETURNING record");
        Ok(self.record(statement.bind(id.0))?.unwrap_or_default())
    }
}

fn client(row: &SqliteRow) -> Result<Client> {
    Ok(Client {
        id: ClientId(row.try_get("id")?),
        name: row.try_get("name")?,
        read_only: row.try_get("read_only")?,
        revoked: row.try_get::<&str, _>("standing")? != "active",
        last_seen: Timestamp::new(row.try_get("last_seen")?, 0),
    })
}

fn invited(row: &SqliteRow) -> Result<Invited> {
    Ok(Invited {
        name: row.try_get("name")?,
        read_only: row.try_get("read_only")?,
        expires: Timestamp::new(row.try_get("expires")?, 0),
        revoked: row.try_get("revoked")?,
        used_by: row.try_get::<Option<u16>, _>("used_by")?.map(ClientId),
    })
}
