//! Decides which users and groups exist on this node, and what their lines say.

use foldhash::HashMap;
use pveauth_snapshot::{self as snapshot, Origin, Writer};

use super::ledger::Ledger;
use super::local::LocalAccounts;
use super::{Cause, GROUP_OF_ALL, Omission, ids, naming};
use crate::format::domains::Domains;
use crate::format::id_map::EVERYONE;
use crate::format::settings::Settings;
use crate::format::user_cfg::{User, UserCfg};
use crate::names::Name;
use crate::permissions::Policy;
use crate::store::{self, Store};
use crate::{Error, Result};

const NO_SHELL: &str = "/usr/sbin/nologin";

/// The accounts of this node at one moment.
pub struct Roster<'a> {
    settings: &'a Settings,
    origin: Origin,
    accounts: Vec<Account<'a>>,
    /// The group of all accounts comes last.
    groups: Vec<snapshot::Group>,
    pub omissions: Vec<Omission>,
    pub warnings: Vec<String>,
}

struct Account<'a> {
    name: &'a Name,
    user: &'a User,
    uid: u32,
    gids: Vec<u32>,
    has_short_name: bool,
    has_shell: bool,
}

/// Admits a name if it is safe, has an id, and clashes with nothing on this node.
struct Admission<'a> {
    ledger: &'a Ledger,
    ids: HashMap<&'a str, u32>,
    local: LocalAccounts,
    omissions: Vec<Omission>,
}

impl Admission<'_> {
    fn user(&mut self, name: &str, own_home: Option<&str>) -> Option<u32> {
        let outcome = self.id(name, name).and_then(|uid| {
            if self.local.has_user(name, false) {
                Err(Cause::LocalClash("a local account has the name".into()))
            } else if let Some(home) = own_home.filter(|home| self.local.has_home(home)) {
                Err(Cause::LocalClash(format!("a local account has the home {home}")))
            } else {
                self.local.objection_to_id(uid).map(Cause::LocalClash).map_or(Ok(uid), Err)
            }
        });
        self.note(name, name, outcome)
    }

    fn group(&mut self, name: &str, key: &str) -> Option<u32> {
        let outcome = self.id(name, key).and_then(|gid| {
            if name == GROUP_OF_ALL && key != EVERYONE {
                Err(Cause::LocalClash("the group of all accounts has the name".into()))
            } else {
                self.local.objection_to_gid(gid).map(Cause::LocalClash).map_or(Ok(gid), Err)
            }
        });
        self.note(name, key, outcome)
    }

    /// The checks that a group and a user, who has a private group, have in common.
    fn id(&self, name: &str, key: &str) -> Result<u32, Cause> {
        if !naming::is_safe(name) {
            return Err(Cause::UnsafeName);
        }
        if self.local.has_group(name) {
            return Err(Cause::LocalClash("a local group has the name".into()));
        }
        self.ids.get(key).copied().ok_or_else(|| {
            Cause::NoId(match (&self.ledger.fault, &self.ledger.shortage) {
                (Some(_), _) => "it has no id, and the id file must be mended first".into(),
                (None, Some(shortage)) => format!("it has no id, because {shortage}"),
                (None, None) => "it has no id yet".into(),
            })
        })
    }

    fn note(&mut self, name: &str, key: &str, outcome: Result<u32, Cause>) -> Option<u32> {
        outcome
            .map_err(|cause| self.omissions.push(Omission { name: name.into(), cause, key: key.into() }))
            .ok()
    }
}

impl<'a> Roster<'a> {
    pub fn new(
        store: &Store,
        settings: &'a Settings,
        domains: &Domains,
        cfg: &'a UserCfg,
        ledger: &Ledger,
        now: i64,
    ) -> Result<Self> {
        let mut admission = Admission {
            ledger,
            ids: ledger.map.in_use(),
            local: LocalAccounts::read()?,
            omissions: Vec::new(),
        };
        let mut roster = Self {
            settings,
            origin: origin(store, settings, domains, ledger),
            accounts: Vec::with_capacity(cfg.users.len()),
            groups: Vec::new(),
            omissions: Vec::new(),
            warnings: Vec::new(),
        };
        roster.add_accounts(cfg, &mut admission);
        let is_blank = roster.accounts.is_empty() && ledger.map.entries.is_empty();
        let gid_of_all = if is_blank { None } else { admission.group(GROUP_OF_ALL, EVERYONE) };
        roster.add_groups(cfg, gid_of_all, &mut admission);
        // Outside that group, sshd would let a key skip the second factor.
        if gid_of_all.is_some() {
            roster.grant_shells(cfg, now)?;
        }
        (roster.omissions, roster.warnings) = (admission.omissions, admission.local.warnings);
        Ok(roster)
    }

    fn add_accounts(&mut self, cfg: &'a UserCfg, admission: &mut Admission<'_>) {
        let short_realm =
            self.origin.realms.iter().find(|realm| Some(&realm.name) == self.origin.short_names.as_ref());
        let (homes, mut home) = (Homes::new(self.settings), String::new());
        for (name, user) in cfg.users.iter().filter(|(name, _)| !naming::is_host_account(name)) {
            homes.write(name, &mut home);
            if let Some(uid) = admission.user(name, homes.are_own().then_some(&home)) {
                let has_short_name =
                    short_realm.zip(name.rsplit_once('@')).is_some_and(|(realm, (short, own))| {
                        own == realm.name
                            && naming::may_be_short_name(short, realm.ignores_case, &admission.local)
                    });
                self.accounts.push(Account {
                    name,
                    user,
                    uid,
                    gids: Vec::new(),
                    has_short_name,
                    has_shell: false,
                });
            }
        }
    }

    fn add_groups(&mut self, cfg: &UserCfg, gid_of_all: Option<u32>, admission: &mut Admission<'_>) {
        let places: HashMap<&Name, usize> =
            self.accounts.iter().map(|account| account.name).zip(0..).collect();
        let everyone =
            gid_of_all.map(|gid| enlist(&mut self.accounts, gid, GROUP_OF_ALL.into(), 0..places.len()));
        for (name, group) in &cfg.groups {
            let local_name = [&self.settings.group_prefix, name.as_str()].concat();
            if let Some(gid) = admission.group(&local_name, &ids::group_key(name)) {
                let members = group.members.iter().filter_map(|member| places.get(member).copied());
                self.groups.push(enlist(&mut self.accounts, gid, local_name, members));
            }
        }
        self.groups.extend(everyone);
    }

    fn grant_shells(&mut self, cfg: &UserCfg, now: i64) -> Result<()> {
        let (policy, rule) = (Policy::new(cfg), &self.settings.login_rule);
        let path = rule.path_on(&store::node_name()?)?;
        for account in &mut self.accounts {
            account.has_shell = policy.has_all(account.name, &path, rule.privileges, now)?;
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.accounts.len()
    }

    pub fn with_shell(&self) -> impl Iterator<Item = &Name> {
        self.accounts.iter().filter(|account| account.has_shell).map(|account| account.name)
    }

    /// The last second before somebody's shell expires.
    pub fn good_until(&self) -> Option<i64> {
        let expiries =
            self.accounts.iter().filter(|account| account.has_shell).map(|account| account.user.expire);
        expiries.filter(|&expire| expire != 0).min()
    }

    pub fn to_snapshot(&self) -> Result<Vec<u8>> {
        let (mut writer, homes) = (Writer::new(&self.origin), Homes::new(self.settings));
        // One entry is filled again and again, to spare five allocations a user.
        let mut entry = snapshot::User::default();
        for account in &self.accounts {
            (entry.uid, entry.has_short_name) = (account.uid, account.has_short_name);
            account.name.as_str().clone_into(&mut entry.name);
            account.gids.clone_into(&mut entry.gids);
            if account.has_shell { self.settings.shell.as_str() } else { NO_SHELL }
                .clone_into(&mut entry.shell);
            homes.write(account.name, &mut entry.home);
            naming::write_gecos(&mut entry.gecos, [&account.user.firstname, &account.user.lastname]);
            writer.add_user(&entry).map_err(Error::limit)?;
        }
        self.groups.iter().try_for_each(|group| writer.add_group(group)).map_err(Error::limit)?;
        writer.finish().map_err(Error::limit)
    }
}

/// Makes a group of the accounts at `places`.
fn enlist(
    accounts: &mut [Account<'_>],
    gid: u32,
    name: String,
    places: impl Iterator<Item = usize>,
) -> snapshot::Group {
    let mut members = String::new();
    for place in places {
        accounts[place].gids.push(gid);
        members.push_str(accounts[place].name);
        members.push(',');
    }
    members.pop();
    snapshot::Group { gid, name, members }
}

fn origin(store: &Store, settings: &Settings, domains: &Domains, ledger: &Ledger) -> Origin {
    let realms = domains.realms.iter();
    Origin {
        config_dir: store.config_dir().to_owned(),
        highest_id: ledger.map.highest(),
        short_names: settings.short_names.as_deref().map(str::to_owned),
        realms: realms
            .map(|realm| snapshot::Realm { name: realm.name.to_string(), ignores_case: realm.ignores_case() })
            .collect(),
    }
}

/// The `home` setting, split at each `{user}`.
struct Homes<'a>(Vec<&'a str>);

impl<'a> Homes<'a> {
    fn new(settings: &'a Settings) -> Self {
        Self(settings.home.split("{user}").collect())
    }

    /// If not, the administrator chose one for all, such as `/nonexistent`.
    fn are_own(&self) -> bool {
        self.0.len() > 1
    }

    fn write(&self, user: &str, home: &mut String) {
        home.clear();
        for (place, piece) in self.0.iter().enumerate() {
            if place > 0 {
                home.push_str(user);
            }
            home.push_str(piece);
        }
    }
}
