//! Who can become root on this node, and why.

mod granting;
mod sudo;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use foldhash::HashMap;
use pveauth_snapshot::{Record, Snapshot};

use super::local::Logins;
use super::snapshot_file::own_snapshot;
use crate::names::{Name, Privilege};
use crate::permissions::Compiled;
use crate::standing::{Bar, Judge, Standing, check_has_not_left};
use crate::store::{File, Store};
use crate::system::groups;
use crate::{Error, Result};

/// Their files and sockets lead to root or to the cluster's secrets, and no PAM hook stands before those.
pub(crate) const UNGUARDED_GROUPS: [&str; 9] =
    ["disk", "docker", "incus-admin", "kmem", "libvirt", "lxd", "pveauth-clients", "shadow", "www-data"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RootAccess {
    /// By user id, or by the name of a local account. Whoever cannot get in here is left out.
    pub holders: BTreeMap<Name, Vec<Way>>,
    /// Accounts about which sudo gave no answer. They may be root as well.
    pub unasked: BTreeSet<Name>,
    /// Why there may be more holders than these.
    pub doubt: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    UidZero,
    /// sudo runs any command. `groups` are those of the account's that sudoers names, and whose members all have sudo.
    Sudo {
        groups: Vec<Name>,
    },
    /// sudo runs only these commands as root.
    SudoFor(Vec<String>),
    /// One of the [`UNGUARDED_GROUPS`].
    Group(Name),
    /// The user can give one of the other ways to anyone, or take over a user who has one.
    Grants {
        privilege: Privilege,
        path: Name,
    },
}

impl Way {
    /// Whether it takes no change in Proxmox.
    pub(crate) fn is_direct(&self) -> bool {
        !matches!(self, Self::Grants { .. })
    }
}

impl Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UidZero => f.write_str("uid 0"),
            Self::Sudo { groups } if groups.is_empty() => f.write_str("sudo"),
            Self::Sudo { groups } => write!(f, "sudo (group {})", groups.join(", ")),
            Self::SudoFor(commands) => write!(f, "sudo for {}", commands.join(", ")),
            Self::Group(name) => write!(f, "group {name}"),
            Self::Grants { privilege, path } => {
                write!(f, "can make anyone root ({} on {path})", privilege.name())
            }
        }
    }
}

/// An account that has a shell here.
struct Account {
    name: Name,
    uid: u32,
    /// For one of ours, those of the snapshot come first.
    gids: Vec<u32>,
    /// How many those are. `None` for a local account.
    snapshot_gids: Option<usize>,
}

/// It goes by the snapshot, as sudo does, and waits for sudo no longer than [`crate::limits::SUDO_LISTINGS`].
pub(crate) fn find(store: &Store, now: i64) -> Result<RootAccess> {
    let view = &store.pin(&[File::Users, File::Domains, File::Settings])?;
    let (settings, domains) = (view.while_mounted(Store::settings)?, view.domains()?);
    let users = Compiled::whole(view, Some(view.release(&settings)))?;
    let judge = Judge::new(&domains, &users.cfg, users.policy(), &settings.login_rule)?;

    let Logins { users: local_users, groups: local_groups, silence } = Logins::read(now)?;
    let (mut accounts, our_groups) = accounts_with_shell(store, &judge, now)?;
    let local_names: BTreeSet<Name> = local_users.iter().map(|user| user.name.clone()).collect();
    for user in local_users {
        accounts.push(Account { name: user.name, uid: user.uid, gids: vec![user.gid], snapshot_gids: None });
    }
    add_listed_groups(&mut accounts, &local_groups);
    let all_groups = local_groups.iter().map(|group| (group.gid, Name::from(&group.name)));
    let all_groups: Vec<(u32, Name)> = all_groups.chain(our_groups).collect();

    let answers = sudo::ask_about(store, &accounts, &all_groups);
    let mut access = RootAccess { doubt: answers.doubt.clone().or(silence), ..RootAccess::default() };
    for (place, account) in accounts.iter().enumerate() {
        let mut ways = Vec::from_iter((account.uid == 0).then_some(Way::UidZero));
        if account.uid != 0 {
            match answers.way_of(place, account) {
                Ok(way) => ways.extend(way),
                Err(sudo::Unasked) => _ = access.unasked.insert(account.name.clone()),
            }
            ways.extend(unguarded_groups_of(account, &local_groups));
        }
        let has_left = || matches!(check_has_not_left(store, &domains, &account.name), Err(Bar::Left(_)));
        if !ways.is_empty() && !has_left() {
            access.holders.insert(account.name.clone(), ways);
        }
    }

    let stakes =
        granting::Stakes::new(&settings, &users.cfg, &judge.path, &access, &answers.groups_with_sudo);
    for (name, way) in stakes.who_can_grant(&judge, &local_names, now)? {
        access.holders.entry(name).or_default().push(way);
    }
    Ok(access)
}

/// Each with its gid.
type Groups = Vec<(u32, Name)>;

/// Those of the snapshot, and all its groups.
fn accounts_with_shell(store: &Store, judge: &Judge<'_>, now: i64) -> Result<(Vec<Account>, Groups)> {
    let (mut accounts, mut groups) = (Vec::new(), Vec::new());
    let snapshot = match Snapshot::load(store.state_dir()) {
        Ok(snapshot) if own_snapshot(store).is_some() => snapshot,
        Ok(_) | Err(pveauth_snapshot::Error::Missing) => return Ok((accounts, groups)),
        Err(cause) => return Err(Error::damaged(cause)),
    };
    for record in snapshot.records() {
        match record.map_err(Error::damaged)? {
            Record::Group(group) => groups.push((group.gid, group.name.into())),
            Record::User(user) if judge.standing(&user.name, now)? == Standing::Shell => {
                accounts.push(Account {
                    name: user.name.into(),
                    uid: user.uid,
                    snapshot_gids: Some(user.gids.len()),
                    gids: user.gids,
                })
            }
            Record::User(_) => {}
        }
    }
    Ok((accounts, groups))
}

/// `/etc/group` may list one of our users too.
fn add_listed_groups(accounts: &mut [Account], groups: &[groups::Group]) {
    let places: HashMap<Name, usize> = accounts.iter().map(|account| account.name.clone()).zip(0..).collect();
    for group in groups {
        for &place in group.members.iter().filter_map(|member| places.get(member.as_str())) {
            accounts[place].gids.push(group.gid);
        }
    }
}

fn unguarded_groups_of(account: &Account, groups: &[groups::Group]) -> impl Iterator<Item = Way> {
    let own = groups.iter().filter(|group| account.gids.contains(&group.gid));
    own.filter(|group| UNGUARDED_GROUPS.contains(&&*group.name)).map(|group| Way::Group((&group.name).into()))
}
