//! Decides which users and groups exist on this node, and what their lines say.

use foldhash::HashMap;
use pveauth_snapshot::{self as snapshot, Origin, Writer};

use super::gateway::Gateway;
use super::id_file::IdFile;
use super::key_alone::{self, FactorsOwed};
use super::local_groups::{self, LocalGroup};
use super::made_again::MadeAgain;
use super::name_check::NameCheck;
use super::sshd_groups::{self, KEY_ALONE};
use super::{Access, ChosenShells, GROUP_OF_ALL, Omission, homes, ids, naming};
use crate::format::domains::Domains;
use crate::format::id_map::EVERYONE;
use crate::format::settings::Settings;
use crate::format::user_cfg::{User, UserCfg};
use crate::names::Name;
use crate::permissions::Policy;
use crate::standing::{Judge, Standing};
use crate::{Error, Result, Store};

pub(crate) const NO_SHELL: &str = "/usr/sbin/nologin";

/// The accounts of this node at one moment.
pub struct NodeAccounts<'a> {
    settings: &'a Settings,
    cfg: &'a UserCfg,
    shells: ChosenShells<'a>,
    origin: Origin,
    accounts: Vec<Account<'a>>,
    groups: Vec<snapshot::Group>,
    /// `None` if nobody has that standing, or sshd is not set up for it.
    gateway: Option<Gateway>,
    pub local_groups: Vec<LocalGroup>,
    pub omissions: Vec<Omission>,
    pub warnings: Vec<String>,
    pub made_again: MadeAgain<'a>,
}

struct Account<'a> {
    name: &'a Name,
    user: &'a User,
    uid: u32,
    gids: Vec<u32>,
    has_short_name: bool,
    has_shell: bool,
    has_gateway: bool,
}

impl Account<'_> {
    fn may_log_in(&self) -> bool {
        self.has_shell || self.has_gateway
    }
}

impl<'a> NodeAccounts<'a> {
    pub fn new(
        store: &Store,
        settings: &'a Settings,
        domains: &Domains,
        cfg: &'a UserCfg,
        id_file: &'a IdFile,
        now: i64,
    ) -> Result<Self> {
        let mut name_check = NameCheck::new(store, cfg, id_file)?;
        let mut node = Self {
            settings,
            cfg,
            shells: ChosenShells::read(store, settings)?,
            origin: origin(store, settings, domains, id_file),
            accounts: Vec::with_capacity(cfg.users.len()),
            groups: Vec::new(),
            gateway: None,
            local_groups: Vec::new(),
            omissions: Vec::new(),
            warnings: Vec::new(),
            made_again: MadeAgain::default(),
        };
        node.add_accounts(cfg, &mut name_check);
        let is_blank = node.accounts.is_empty() && id_file.map.entries.is_empty();
        let gid_of_all = if is_blank { None } else { name_check.group(GROUP_OF_ALL, EVERYONE) };
        node.add_groups(cfg, gid_of_all, &mut name_check);
        // Outside that group, sshd would let a key skip the second factor.
        if gid_of_all.is_some() {
            node.grant_by_privilege(
                &Judge::new(domains, cfg, &Policy::new(cfg), &settings.login_rule)?.with_gateway(settings),
                now,
            )?;
            if node.with_gateway().next().is_some() {
                match Gateway::find(&name_check.local) {
                    Ok(gateway) => node.add_gateway(gateway),
                    Err(cause) => name_check.local.warnings.push(format!("the gateway is closed: {cause}")),
                }
            }
            if let Some(gid) = KEY_ALONE.gid(&name_check.local) {
                node.add_key_alone_group(
                    gid,
                    cfg,
                    FactorsOwed::new(settings, domains, store.tfa_file().ok().as_ref()),
                );
            }
        }
        (node.omissions, node.warnings) = (name_check.omissions, name_check.local.warnings);
        node.made_again = name_check.made_again;
        node.warn_of_shells();
        Ok(node)
    }

    fn add_accounts(&mut self, cfg: &'a UserCfg, name_check: &mut NameCheck<'_>) {
        let short_realm =
            self.origin.realms.iter().find(|realm| Some(&realm.name) == self.origin.short_names.as_ref());
        let (homes, mut home) = (Homes::new(self.settings), String::new());
        for (name, user) in cfg.users.iter().filter(|(name, _)| !naming::is_host_account(name)) {
            homes.write(name, &mut home);
            if let Some(uid) = name_check.user(name, homes.are_own().then_some(&home)) {
                let has_short_name =
                    short_realm.zip(name.rsplit_once('@')).is_some_and(|(realm, (short, own))| {
                        own == realm.name && naming::may_be_short_name(short, &name_check.local)
                    });
                self.accounts.push(Account {
                    name,
                    user,
                    uid,
                    gids: Vec::new(),
                    has_short_name,
                    has_shell: false,
                    has_gateway: false,
                });
            }
        }
    }

    fn add_groups(&mut self, cfg: &UserCfg, gid_of_all: Option<u32>, name_check: &mut NameCheck<'_>) {
        let places: HashMap<&Name, usize> =
            self.accounts.iter().map(|account| account.name).zip(0..).collect();
        let everyone =
            gid_of_all.map(|gid| make_group(&mut self.accounts, gid, GROUP_OF_ALL.into(), 0..places.len()));
        for (name, group) in &cfg.groups {
            let local_name = [&self.settings.group_prefix, name.as_str()].concat();
            if let Some(gid) = name_check.group(&local_name, &ids::group_key(name)) {
                let members = group.members.iter().filter_map(|member| places.get(member).copied());
                self.groups.push(make_group(&mut self.accounts, gid, local_name, members));
            }
        }
        self.groups.extend(everyone);
    }

    /// Shells, the gateway and local groups.
    fn grant_by_privilege(&mut self, judge: &Judge<'_>, now: i64) -> Result<()> {
        for account in &mut self.accounts {
            let standing = judge.standing(account.name, now)?;
            account.has_shell = standing == Standing::Shell;
            account.has_gateway = standing == Standing::Gateway;
        }
        self.local_groups = local_groups::usable(self.settings)?;
        for group in &mut self.local_groups {
            let judge = judge.demanding(group.privileges);
            for account in self.accounts.iter_mut().filter(|account| !account.has_gateway) {
                if judge.standing(account.name, now)? == Standing::Shell {
                    group.members.push(account.name.clone());
                    // Two names can stand for one gid.
                    account.gids.retain(|&gid| gid != group.gid);
                    account.gids.push(group.gid);
                }
            }
        }
        Ok(())
    }

    fn add_gateway(&mut self, gateway: Gateway) {
        for account in self.accounts.iter_mut().filter(|account| account.has_gateway) {
            account.gids.push(gateway.gid);
        }
        self.groups.push(gateway.group());
        self.gateway = Some(gateway);
    }

    fn add_key_alone_group(&mut self, gid: u32, cfg: &UserCfg, factors: FactorsOwed<'_>) {
        let is_member = |account @ Account { name, user, .. }: &Account<'_>| {
            account.may_log_in()
                && (factors.owes_nothing(name, user) || key_alone::is_excused(self.settings, cfg, name))
        };
        let places: Vec<_> =
            (0..self.accounts.len()).filter(|&place| is_member(&self.accounts[place])).collect();
        self.groups.push(make_group(&mut self.accounts, gid, key_alone::GROUP.into(), places.into_iter()));
    }

    fn warn_of_shells(&mut self) {
        self.warnings
            .extend(self.shells.fault.iter().map(|fault| format!("{fault}; accounts keep their shells")));
        self.warnings.extend(self.lost_restrictions());
    }

    /// Who gets an ordinary shell here, because this node lacks their restricted one.
    pub fn lost_restrictions(&self) -> Vec<String> {
        let with_shell = self.accounts.iter().filter(|account| account.has_shell);
        with_shell.filter_map(|account| self.shells.lost_restriction(account.uid, account.name)).collect()
    }

    pub fn access(&self) -> Access {
        let mut access = Access::default();
        access.give(Access::SHELL, self.with_shell());
        access.give(Access::GATEWAY, self.with_gateway());
        for group in &self.local_groups {
            access.give(&group.name, group.members.iter());
        }
        let admitted = self.with_shell().chain(self.with_gateway());
        access.give(
            Access::KEY_ALONE,
            admitted.filter(|user| key_alone::is_excused(self.settings, self.cfg, user)),
        );
        access
    }

    /// As [`Self::access`], but as the snapshot gives it. With a shell come the Proxmox groups, which sudoers may name.
    pub fn access_in_force(&self) -> Access {
        let mut access = self.access();
        if self.gateway.is_none() {
            access.take_from_all(Access::GATEWAY);
        }
        let with_shell: HashMap<&str, &Name> = self.with_shell().map(|name| (name.as_str(), name)).collect();
        for group in
            self.groups.iter().filter(|group| group.name != GROUP_OF_ALL && !sshd_groups::may_have(group.gid))
        {
            access.give(&group.name, group.members().filter_map(|member| with_shell.get(member).copied()));
        }
        access
    }

    pub fn len(&self) -> usize {
        self.accounts.len()
    }

    pub fn with_shell(&self) -> impl Iterator<Item = &Name> {
        self.accounts.iter().filter(|account| account.has_shell).map(|account| account.name)
    }

    pub fn with_gateway(&self) -> impl Iterator<Item = &Name> {
        self.accounts.iter().filter(|account| account.has_gateway).map(|account| account.name)
    }

    /// Those that the snapshot confines to the gateway.
    pub fn confined_uids(&self) -> Vec<u32> {
        let confined = self.accounts.iter().filter(|account| account.has_gateway && self.gateway.is_some());
        confined.map(|account| account.uid).collect()
    }

    /// The last second before somebody's shell or gateway expires.
    pub fn good_until(&self) -> Option<i64> {
        let expiries =
            self.accounts.iter().filter(|account| account.may_log_in()).map(|account| account.user.expire);
        expiries.filter(|&expire| expire != 0).min()
    }

    pub fn to_snapshot(&self) -> Result<Vec<u8>> {
        let (mut writer, homes) = (Writer::new(&self.origin), Homes::new(self.settings));
        // One entry is filled again and again, to spare five allocations a user.
        let mut entry = snapshot::User::default();
        for account in &self.accounts {
            // Otherwise whoever may add users could keep any name from a future local account.
            (entry.uid, entry.has_short_name) = (account.uid, account.has_short_name && account.has_shell);
            account.name.as_str().clone_into(&mut entry.name);
            account.gids.clone_into(&mut entry.gids);
            if let Some(gateway) = self.gateway.as_ref().filter(|_| account.has_gateway) {
                entry.shell.clone_from(&gateway.shell);
                entry.home.clone_from(&gateway.home);
            } else {
                if account.has_shell { self.shells.of(account.uid, account.name) } else { NO_SHELL }
                    .clone_into(&mut entry.shell);
                homes.write(account.name, &mut entry.home);
            }
            naming::write_gecos(&mut entry.gecos, [&account.user.firstname, &account.user.lastname]);
            writer.add_user(&entry).map_err(Error::limit)?;
        }
        self.groups.iter().try_for_each(|group| writer.add_group(group)).map_err(Error::limit)?;
        writer.finish().map_err(Error::limit)
    }
}

/// Makes a group of the accounts at `places`.
fn make_group(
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

fn origin(store: &Store, settings: &Settings, domains: &Domains, id_file: &IdFile) -> Origin {
    let realms = domains.realms.iter();
    Origin {
        config_dir: store.config_dir().to_owned(),
        highest_id: id_file.map.highest(),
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
        Self(settings.home.split(homes::USER).collect())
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
