//! Asks the server about file groups.

use atp::Priority;
use mfs_proto::limits::MAX_GROUP_FILES;
use mfs_proto::{Group, GroupEdit, GroupId, Name, Request, Response, priority};

use super::Link;
use crate::error::{Error, Result};

pub async fn list(link: &Link) -> Result<Vec<Group>> {
    match link.call(priority::FETCH, &Request::Groups).await? {
        Response::Groups(groups) => Ok(groups),
        _ => Err(Error::unexpected_reply()),
    }
}

pub async fn edit(link: &Link, group: GroupId, edit: GroupEdit) -> Result<()> {
    link.call(priority::FETCH, &Request::EditGroup(group, edit)).await.map(drop)
}

pub async fn members(link: &Link, group: GroupId, priority: Priority) -> Result<Vec<Vec<Name>>> {
    let (mut paths, mut next) = (Vec::new(), Some(0));
    while let Some(skip) = next.filter(|_| paths.len() < MAX_GROUP_FILES) {
        match link.call(priority, &Request::Members { group, skip }).await? {
            Response::Members(page) if page.next.is_none() || !page.paths.is_empty() => {
                next = page.next;
                paths.extend(page.paths);
            }
            _ => return Err(Error::unexpected_reply()),
        }
    }
    Ok(paths)
}
