//! File groups, and the index of their members.

use mfs_proto::{FileId, Group, GroupId, Name};
use sqlx::{Row, query};

use super::rows::insert;
use super::{Db, blob, decoded, number};
use crate::error::Result;
use crate::records::Membership;

impl Db {
    pub(crate) fn groups(&mut self) -> Result<Vec<Group>> {
        let sql = "SELECT id, name, (SELECT count(*) FROM memberships WHERE file_group = id)
            FROM file_groups";
        let group = |row| {
            let id = GroupId(number(row, 0)?);
            Ok(Group { id, name: decoded(row, 1)?, files: row.try_get(2)? })
        };
        let rows = self.rows(query(sql))?;
        let mut groups = rows.iter().map(group).collect::<Result<Vec<Group>>>()?;
        groups.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(groups)
    }

    pub(crate) fn has_group(&mut self, group: GroupId) -> Result<bool> {
        let statement = query("SELECT 1 FROM file_groups WHERE id = ?").bind(group.0 as i64);
        Ok(!self.rows(statement)?.is_empty())
    }

    pub(crate) fn create_group(&mut self, group: GroupId, name: &Name) -> Result<()> {
        let statement = query("INSERT INTO file_groups VALUES (?, ?)");
        self.write(statement.bind(group.0 as i64).bind(blob(name))).map(drop)
    }

    pub(crate) fn delete_group(&mut self, group: GroupId) -> Result<()> {
        self.write(query("DELETE FROM file_groups WHERE id = ?").bind(group.0 as i64)).map(drop)
    }

    /// A group's files and their positions, in order.
    pub(crate) fn members(&mut self, group: GroupId, skip: u32) -> Result<Vec<(FileId, u64)>> {
        let sql = "SELECT file, position FROM memberships WHERE file_group = ?
            ORDER BY position, file LIMIT -1 OFFSET ?";
        let rows = self.rows(query(sql).bind(group.0 as i64).bind(skip))?;
        rows.iter().map(|row| Ok((FileId(number(row, 0)?), number(row, 1)?))).collect()
    }

    pub(crate) fn index_members(&mut self, members: &[(FileId, Membership)]) -> Result<()> {
        insert(self, "memberships", members, |(file, Membership { group, position }), row| {
            row.push_bind(file.0 as i64).push_bind(group.0 as i64).push_bind(*position as i64);
        })
    }

    pub(crate) fn unindex_member(&mut self, group: GroupId, file: FileId) -> Result<()> {
        let statement = query("DELETE FROM memberships WHERE file = ? AND file_group = ?");
        self.write(statement.bind(file.0 as i64).bind(group.0 as i64)).map(drop)
    }
}
