//! `/etc/group` itself. NSS may have more: a directory or Proxmox can offer a group of any name, and can hang.

use super::files;
use crate::Result;

pub(crate) const FILE: &str = "/etc/group";

pub(crate) struct Group {
    pub name: String,
    pub gid: u32,
    pub members: Vec<String>,
}

pub(crate) fn all() -> Result<Vec<Group>> {
    Ok(in_table(&files::read_text(FILE)?))
}

pub(crate) fn in_table(table: &str) -> Vec<Group> {
    let parse = |line: &str| {
        let mut fields = line.trim().split(':');
        let (name, gid) = (fields.next()?.to_owned(), fields.nth(1)?.trim().parse().ok()?);
        let members = fields.next().unwrap_or_default().split_terminator(',').map(str::to_owned).collect();
        Some(Group { name, gid, members })
    };
    table.lines().filter_map(parse).collect()
}

pub(crate) fn named(name: &str) -> Result<Option<Group>> {
    Ok(all()?.into_iter().find(|group| group.name == name))
}
