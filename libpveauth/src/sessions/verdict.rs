//! Who has lost the right to be here, beyond doubt. A login fails closed; this must fail the other way.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::format::domains::Domains;
use crate::format::id_map::{Entry, IdMap, State};
use crate::format::settings::Settings;
use crate::format::user_cfg::Inactive;
use crate::names::{self, Name};
use crate::permissions::Compiled;
use crate::standing::{Bar, Judge, Standing, check_has_not_left};
use crate::store::{File, Store};
use crate::{Error, Result};

pub(super) struct Barred {
    pub uid: u32,
    pub name: Name,
    pub reason: String,
    /// If not, the name has passed to somebody else, and so has what goes by it.
    pub owns_name: bool,
    /// The user has lost only the shell.
    pub keeps_gateway: bool,
}

/// The files at one moment.
pub(super) struct Files {
    view: Store,
    settings: Settings,
    users: Arc<Compiled>,
    ids: Arc<Result<IdMap>>,
    /// A file that is cut short has lost its ACL first.
    may_be_cut_at_a_line: bool,
}

/// Proxmox ends each section of user.cfg and of domains.cfg with an empty line.
fn ends_with_gap(file: &[u8]) -> bool {
    file.ends_with(b"\n\n") || file.ends_with(b"\n\r\n")
}

impl Files {
    /// Fails if they can prove nothing at all.
    pub(super) fn read(store: &Store) -> Result<Self> {
        let view = store.pin(&[File::Users, File::Settings, File::Ids, File::Domains])?;
        let settings = view.settings()?;
        let users = Compiled::whole(&view, Some(view.release(&settings)))?;
        let (is_whole, has_last_gap) =
            view.load(File::Users, |file| Ok((file.ends_with(b"\n"), ends_with_gap(file))))?;
        if !is_whole || !users.cfg.has_user_lines() {
            let path = view.path(File::Users);
            return Err(Error::damaged(format_args!(
                "{} is missing, has no user, or ends in the middle of a line",
                path.display()
            )));
        }
        let ids = view.version(File::Ids)?.parsed(|_| true, IdMap::parse);
        if let Err(cause) = &*ids {
            return Err(cause.clone().context(view.path(File::Ids).display()));
        }
        let may_be_cut_at_a_line = users.cfg.acl.is_empty() && !has_last_gap;
        Ok(Self { view, settings, users, ids, may_be_cut_at_a_line })
    }

    fn say(&self, file: File<'_>, what: &str) -> Option<String> {
        Some(format!("{} {what}", self.view.path(file).display()))
    }

    /// Why a name that user.cfg lacks may have been lost, and not removed.
    pub(super) fn doubt_of_users(&self) -> Option<String> {
        if self.users.cfg.is_garbled() {
            self.say(File::Users, "has a line that is not understood")
        } else if self.may_be_cut_at_a_line {
            self.say(File::Users, "has no ACL entry, and may be cut short")
        } else {
            None
        }
    }

    /// Why only those are ended whose own line bars them.
    pub(super) fn doubt(&self) -> Option<String> {
        if self.settings.warnings.is_empty() {
            return self.doubt_of_users();
        }
        self.doubt_of_users().or(self.say(File::Settings, "has an unknown or repeated key"))
    }

    /// Why a user who lacks the login privilege may do so by a slip.
    pub(super) fn doubt_of_path(&self) -> Option<String> {
        names::path::check_known(&self.settings.login_rule.path).err()?;
        self.say(File::Settings, "has a login-path that Proxmox does not know")
    }

    /// `None` if a realm that domains.cfg lacks may have been lost: the file is cut short, or has a slip.
    fn sound_domains(&self) -> Option<Domains> {
        let is_whole = self.view.load(File::Domains, |file| Ok(ends_with_gap(file))).ok()?;
        let domains = self.view.domains().ok()?;
        (is_whole && domains.realms.iter().all(|realm| realm.check_open().is_ok())).then_some(domains)
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.ids.iter().flat_map(|ids| &ids.entries)
    }

    /// The retired ids whose names are in user.cfg.
    pub(super) fn succeeded(&self) -> impl Iterator<Item = u32> {
        self.entries().filter(|entry| self.has_successor(entry)).map(|entry| entry.id)
    }

    fn has_successor(&self, entry: &Entry) -> bool {
        entry.state == State::Retired && self.users.cfg.users.contains_key(&entry.name)
    }

    /// The barred among those who have one of `uids` or `names`. The ids in `doubted` count as their names'.
    pub(super) fn barred(
        &self,
        uids: &BTreeSet<u32>,
        names: &[Name],
        doubted: &BTreeSet<u32>,
        now: i64,
    ) -> Result<Vec<Barred>> {
        if !self.settings.end_sessions {
            return Ok(Vec::new());
        }
        let (sound_domains, no_domains) = (self.sound_domains(), Domains::parse(b"")?);
        let domains = sound_domains.as_ref().unwrap_or(&no_domains);
        let judge = Judge::new(domains, &self.users.cfg, self.users.policy(), &self.settings.login_rule)?;
        let with_gateway = judge.demanding(judge.privileges).with_gateway(&self.settings);
        let is_asked_about = |entry: &&Entry| uids.contains(&entry.id) || names.contains(&entry.name);
        let mut barred = Vec::new();
        for entry in self.entries().filter(is_asked_about).filter(|entry| names::is_user_id(&entry.name)) {
            let owns_name = !self.has_successor(entry) || doubted.contains(&entry.id);
            let certain_bar = |judge: &Judge<'_>| -> Result<Option<String>> {
                Ok(match judge.standing_here(&self.view, &entry.name, now)? {
                    Standing::Barred(bar) => self.certain_reason(&entry.name, &bar, sound_domains.is_some()),
                    Standing::Shell | Standing::Gateway => None,
                })
            };
            let (reason, keeps_gateway) = if !owns_name {
                (
                    self.doubt()
                        .is_none()
                        .then(|| "the user was deleted, and the name made again".to_owned()),
                    false,
                )
            } else if let Some(reason) =
                certain_bar(&with_gateway)?.or_else(|| self.reason_for_leaving(&entry.name))
            {
                (Some(reason), false)
            } else {
                (certain_bar(&judge)?, true)
            };
            barred.extend(reason.map(|reason| Barred {
                uid: entry.id,
                name: entry.name.clone(),
                reason,
                owns_name,
                keeps_gateway,
            }));
        }
        Ok(barred)
    }

    /// The directory's word holds whatever else is in doubt.
    fn reason_for_leaving(&self, user_id: &str) -> Option<String> {
        match check_has_not_left(&self.view, &self.view.domains().ok()?, user_id) {
            Err(Bar::Left(reason)) => Some(reason),
            _ => None,
        }
    }

    /// `None` if the bar may come from a slip or from damage.
    fn certain_reason(&self, user_id: &str, bar: &Bar, are_domains_sound: bool) -> Option<String> {
        let is_certain = match bar {
            Bar::Inactive(Inactive::Disabled | Inactive::Expired) | Bar::Left(_) => true,
            Bar::Unreadable(_) => false,
            _ if self.doubt().is_some() || self.users.cfg.spellings.is_ambiguous(user_id) => false,
            Bar::Inactive(Inactive::Unknown) => return Some("the user was deleted".into()),
            Bar::Lacks { .. } => self.doubt_of_path().is_none(),
            Bar::NoRealm(_) | Bar::ClosedRealm(_) => are_domains_sound,
        };
        is_certain.then(|| bar.to_string())
    }
}
