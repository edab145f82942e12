//! The names and ids that this node uses for something else.

use std::ops::RangeInclusive;

use foldhash::{HashMap, HashSet};

use crate::format::nsswitch;
use crate::names::sameness::folded;
use crate::system::files::read_text;
use crate::system::{groups, passwd, spawn};
use crate::{Result, limits};

const PASSWD: &str = passwd::FILE;
const SUBORDINATE: [&str; 2] = ["/etc/subuid", "/etc/subgid"];
const PASSWD_DATABASE: &str = "passwd";
const GROUP_DATABASE: &str = "group";
const NSSWITCH: &str = "/etc/nsswitch.conf";
/// Everything that [`LocalAccounts::read`] opens.
pub const FILES: [&str; 5] = [PASSWD, groups::FILE, SUBORDINATE[0], SUBORDINATE[1], NSSWITCH];

/// Debian and systemd hand these out, and they hold `nobody` and the 16-bit -1.
pub(crate) const SYSTEM_IDS: RangeInclusive<u32> = 60_000..=65_535;
/// Sources that need no asking: the files are read directly, and systemd keeps to ranges of its own.
const KNOWN_SOURCES: [&str; 3] = ["files", nsswitch::SOURCE, "systemd"];

#[derive(Default)]
pub struct LocalAccounts {
    /// Folded, as the groups are.
    users: HashSet<String>,
    groups: HashSet<String>,
    homes: HashSet<String>,
    /// With the name of an account or group that has the id.
    uids: HashMap<u32, String>,
    gids: HashMap<u32, String>,
    /// With the file that lends them to containers.
    subordinate: Vec<(RangeInclusive<u32>, &'static str)>,
    /// No account has these, but files do.
    avoided: HashSet<u32>,
    /// Other NSS sources, such as `sss`, by database.
    other_sources: Vec<(&'static str, String)>,
    /// Sources that did not answer.
    pub warnings: Vec<String>,
}

impl LocalAccounts {
    pub fn read() -> Result<Self> {
        let mut local = Self::from_tables(&read_text(PASSWD)?, &read_text(groups::FILE)?);
        for file in SUBORDINATE {
            local.add_subordinate(file, &read_text(file)?);
        }
        let nsswitch = read_text(NSSWITCH)?;
        for database in [PASSWD_DATABASE, GROUP_DATABASE] {
            // `compat` answers from the same files.
            let others = other_sources(&nsswitch, database).into_iter().filter(|source| source != "compat");
            local.other_sources.extend(others.map(|source| (database, source)));
        }
        local.ask_other_sources(&[]);
        Ok(local)
    }

    pub fn from_tables(passwd: &str, group: &str) -> Self {
        let mut local = Self::default();
        local.add(PASSWD_DATABASE, passwd);
        local.add(GROUP_DATABASE, group);
        local
    }

    fn add(&mut self, database: &str, table: &str) {
        for line in table.lines() {
            let fields: Vec<_> = line.trim().split(':').collect();
            let name = fields[0];
            let id = |place: usize| Some((fields.get(place)?.trim().parse().ok()?, name.to_owned()));
            if name.is_empty() || name.starts_with('#') {
                continue;
            }
            if database == GROUP_DATABASE {
                self.groups.insert(folded(name).into_owned());
                self.gids.extend(id(2));
            } else {
                self.users.insert(folded(name).into_owned());
                self.homes.extend(fields.get(5).map(|home| home.trim_end_matches('/').to_owned()));
                self.uids.extend(id(2));
                // A primary group need not have a line of its own.
                self.gids.extend(id(3));
            }
        }
    }

    pub fn add_subordinate(&mut self, file: &'static str, table: &str) {
        self.subordinate.extend(table.lines().filter_map(|line| {
            let mut numbers = line.split(':').skip(1).map(|field| field.trim().parse::<u64>().ok());
            let (first, count) = (numbers.next()??, numbers.next()??);
            let last = first.saturating_add(count.checked_sub(1)?);
            Some((first.try_into().ok()?..=last.try_into().unwrap_or(u32::MAX), file))
        }));
    }

    pub fn avoiding(mut self, ids: &[u32]) -> Self {
        self.avoided.extend(ids);
        self
    }

    /// Learns which of `ids` the other sources use. Many answer for an id although they list nothing.
    pub fn ask_about(&mut self, ids: &[u32]) {
        ids.chunks(limits::IDS_PER_NSS_QUERY).for_each(|ids| self.ask_other_sources(ids));
    }

    /// Without ids, asks for everything.
    fn ask_other_sources(&mut self, ids: &[u32]) {
        for (database, source) in std::mem::take(&mut self.other_sources) {
            let Some(table) = ask(&source, database, ids) else {
                let silence = format!("the NSS source '{source}' did not answer for {database}");
                self.warnings.push(format!("{silence}, so clashes with it go unseen"));
                continue;
            };
            self.add(database, &table);
            self.other_sources.push((database, source));
        }
    }

    /// In any letter case, since sudo tells none apart.
    pub fn has_user(&self, name: &str) -> bool {
        self.users.contains(&*folded(name))
    }

    /// Likewise.
    pub fn has_group(&self, name: &str) -> bool {
        self.groups.contains(&*folded(name))
    }

    pub fn has_gid(&self, gid: u32) -> bool {
        self.gids.contains_key(&gid)
    }

    pub fn has_home(&self, home: &str) -> bool {
        self.homes.contains(home.trim_end_matches('/'))
    }

    /// Why `id` cannot be both a uid and a gid of ours.
    pub fn objection_to_id(&self, id: u32) -> Option<String> {
        let user = self.uids.get(&id).map(|name| format!("the local account '{name}' has the uid {id}"));
        user.or_else(|| self.objection_to_gid(id))
    }

    pub fn objection_to_gid(&self, id: u32) -> Option<String> {
        if let Some(name) = self.gids.get(&id) {
            return Some(format!("'{name}' has the local gid {id}"));
        }
        let (range, owner) = self.reserved_range(id)?;
        Some(format!("the id {id} lies in {}-{}, reserved by {owner}", range.start(), range.end()))
    }

    /// The first id from `id` on that nothing here uses.
    pub fn next_free(&self, mut id: u32) -> Option<u32> {
        loop {
            id = match self.reserved_range(id) {
                Some((range, _)) => range.end().checked_add(1)?,
                None if self.uids.contains_key(&id) || self.gids.contains_key(&id) => id.checked_add(1)?,
                None if self.avoided.contains(&id) => id.checked_add(1)?,
                None => return Some(id),
            };
        }
    }

    fn reserved_range(&self, id: u32) -> Option<&(RangeInclusive<u32>, &'static str)> {
        self.subordinate.iter().chain([&(SYSTEM_IDS, "the system")]).find(|(range, _)| range.contains(&id))
    }
}

/// The accounts that are not ours and that somebody could log in to, as far as their sources list them.
pub(crate) struct Logins {
    pub users: Vec<passwd::Account>,
    pub groups: Vec<groups::Group>,
    /// Says which source did not answer.
    pub silence: Option<String>,
}

impl Logins {
    pub(crate) fn read(now: i64) -> Result<Self> {
        let (nsswitch, mut silence) = (read_text(NSSWITCH)?, None);
        let mut table = |file, database| -> Result<String> {
            let mut table = read_text(file)?;
            for source in other_sources(&nsswitch, database).iter().filter(|source| *source != "compat") {
                match ask(source, database, &[]) {
                    Some(lines) => table.extend(["\n", &lines]),
                    None => {
                        silence = Some(format!("the NSS source '{source}' did not answer for {database}"))
                    }
                }
            }
            Ok(table)
        };
        let groups = groups::in_table(&table(groups::FILE, GROUP_DATABASE)?);
        let (mut users, mut seen) = (passwd::in_table(&table(PASSWD, PASSWD_DATABASE)?)?, HashSet::default());
        // NSS gives the first line of a name.
        users.retain(|user| seen.insert(user.name.clone()) && user.has_shell() && !user.has_expired(now));
        Ok(Self { users, groups, silence })
    }
}

/// The sources of a database that are neither ours nor part of every host.
pub(crate) fn other_sources(nsswitch: &str, database: &str) -> Vec<String> {
    let line = nsswitch::sources(nsswitch, database).unwrap_or_default().join(" ");
    // Every second piece is an action in brackets.
    let sources = line.split(['[', ']']).step_by(2).flat_map(str::split_whitespace);
    sources.filter(|source| !KNOWN_SOURCES.contains(source)).map(str::to_owned).collect()
}

/// The lines that one source has for `ids`, or for none all that it lists. `None` if it gives no answer.
pub(crate) fn ask(source: &str, database: &str, ids: &[u32]) -> Option<String> {
    // A process of its own has a deadline, and asks one source without the others or us.
    let mut getent = spawn::command("/usr/bin/getent");
    getent.args(["--service", source, database]).args(ids.iter().map(u32::to_string));
    let reply = spawn::run(&mut getent, limits::NETWORK_STEP).ok()?;
    // getent's own statuses: found, bad arguments, not found, cannot list.
    matches!(reply.status.code(), Some(0..=3)).then(|| String::from_utf8_lossy(&reply.stdout).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_other_sources() {
        let nsswitch = "# passwd: nis\npasswd:\tfiles [ NOTFOUND = return ] sss pve # db\ngroup:ldap systemd\nhosts: dns";
        assert_eq!(other_sources(nsswitch, "passwd"), ["sss"]);
        assert_eq!(other_sources(nsswitch, "group"), ["ldap"]);
    }

    #[test]
    fn free_ids_avoid_accounts_groups_and_reserved_ranges() {
        let mut local =
            LocalAccounts::from_tables("kim:x:65536:65537::/home/kim:/bin/sh\n", "staff:x:65538:\n");
        local
            .add_subordinate("/etc/subuid", "root:100000:65536\r\nnone:65539:0\nall:4000000000:9999999999\n");
        assert_eq!(local.next_free(59_999), Some(59_999));
        assert_eq!(local.next_free(60_000), Some(65_539));
        assert_eq!(local.next_free(100_000), Some(165_536));
        assert_eq!(local.next_free(4_000_000_000), None);
    }
}
