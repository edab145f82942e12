//! Admits a name to this node if it is safe, has an id, and cannot be taken for anybody else.

use foldhash::HashMap;

use super::adopting::Adopting;
use super::id_file::IdFile;
use super::known_ids::Disputed;
use super::local::LocalAccounts;
use super::made_again::MadeAgain;
use super::{Cause, GROUP_OF_ALL, Omission, REPAIR, key_alone, naming};
use crate::format::id_map::{EVERYONE, State};
use crate::format::user_cfg::UserCfg;
use crate::names::sameness::{juniors, same_but_for_case};
use crate::{Result, Store};

const FOR_A_JUNIOR: &str = "if it needs one, make it again under a name of its own";
const FOR_TWINS: &str = "delete the one that is not in use, then run `pveauth refresh`";
const FOR_AN_ADOPTION: &str =
    "unless that is still at work, run it again to finish it, or with --undo to take it back";
const FOR_LEFTOVERS: &str = "remove those, then run `pveauth refresh`; or run `pveauth ids admit NAME` if they are meant for the new holder";
const FOR_RESTORABLE_LEFTOVERS: &str = "remove those, then run `pveauth refresh`; or run `pveauth ids admit NAME` if they are meant for the new holder, and `pveauth ids restore NAME` if it is the same. After a bad sync, `pveauth ids restore --all` does that for everyone";

/// A cause, and any remedy of its own.
type Objection = (Cause, Option<&'static str>);

pub(super) struct NameCheck<'a> {
    cfg: &'a UserCfg,
    id_file: &'a IdFile,
    ids: HashMap<&'a str, u32>,
    seniors: HashMap<&'a str, &'a str>,
    disputed: Disputed,
    adopting: Adopting,
    pub made_again: MadeAgain<'a>,
    pub local: LocalAccounts,
    pub omissions: Vec<Omission>,
}

fn clash(reason: impl Into<String>) -> Objection {
    (Cause::LocalClash(reason.into()), None)
}

impl<'a> NameCheck<'a> {
    pub(super) fn new(store: &Store, cfg: &'a UserCfg, id_file: &'a IdFile) -> Result<Self> {
        let held = id_file
            .map
            .entries
            .iter()
            .filter(|entry| entry.state == State::Held)
            .map(|entry| entry.name.as_str());
        let mut local = LocalAccounts::read()?;
        local.warnings.extend(super::unreadable_records(store).map(|cause| cause.to_string()));
        local.warnings.extend(id_file.known.fault.iter().map(|cause| cause.to_string()));
        Ok(Self {
            cfg,
            id_file,
            ids: id_file.map.in_use(),
            seniors: juniors(held.chain(id_file.holders().map(|(_, name)| name))),
            disputed: Disputed::new(&id_file.disputes()),
            // A record that cannot be read must not keep a revocation from the snapshot.
            adopting: Adopting::load(store).unwrap_or_default(),
            made_again: MadeAgain::new(store, id_file),
            local,
            omissions: Vec::new(),
        })
    }

    pub(super) fn user(&mut self, name: &str, own_home: Option<&str>) -> Option<u32> {
        let outcome = self.id(name, name).and_then(|uid| {
            if let Some(local) = self.adopting.local_account_of(name) {
                self.made_again.hold_back(name);
                let reason = format!("`pveauth adopt {local} {name}` has not finished");
                Err((Cause::LocalClash(reason), Some(FOR_AN_ADOPTION)))
            } else if self.local.has_user(name) {
                Err(clash("a local account has the name, in this or another letter case"))
            } else if let Some(home) = own_home.filter(|home| self.local.has_home(home)) {
                Err(clash(format!("a local account has the home {home}")))
            } else {
                self.local.objection_to_id(uid).map(clash).map_or(Ok(uid), Err)
            }
        });
        self.conclude(name, name, own_home, outcome)
    }

    pub(super) fn group(&mut self, name: &str, key: &str) -> Option<u32> {
        let outcome = self.id(name, key).and_then(|gid| {
            if same_but_for_case(name, GROUP_OF_ALL) && key != EVERYONE {
                Err(clash("the group of all accounts has the name"))
            } else if same_but_for_case(name, key_alone::GROUP) {
                Err(clash("the group of those who log in by a key alone has the name"))
            } else {
                self.local.objection_to_gid(gid).map(clash).map_or(Ok(gid), Err)
            }
        });
        self.conclude(name, key, None, outcome)
    }

    /// The checks that a group and a user, who has a private group, have in common.
    fn id(&self, name: &str, key: &str) -> Result<u32, Objection> {
        if self.cfg.spellings.is_ambiguous(name) {
            return Err((Cause::NoId("user.cfg holds the name in two encodings".into()), Some(FOR_TWINS)));
        }
        if !naming::is_safe(name) {
            return Err((Cause::UnsafeName, None));
        }
        if self.local.has_group(name) {
            return Err(clash("a local group has the name, in this or another letter case"));
        }
        if let Some(senior) = self.seniors.get(key) {
            let senior = senior.trim_start_matches('@');
            let reason = format!(
                "it differs only in letter case from the older {senior}, and sudo would take it for that"
            );
            return Err((Cause::LocalClash(reason), Some(FOR_A_JUNIOR)));
        }
        let id =
            self.ids.get(key).copied().filter(|&id| !self.id_file.encodings.is_anothers(self.cfg, id, key));
        id.ok_or_else(|| {
            let reason = match (&self.id_file.fault, &self.id_file.shortage) {
                (Some(_), _) => "it has no id, and the id file must be mended first".into(),
                (None, Some(shortage)) => format!("it has no id, because {shortage}"),
                (None, None) => "it has no id yet".into(),
            };
            (Cause::NoId(reason), None)
        })
    }

    /// Whether the id and the name are, as far as this node knows, nobody else's.
    fn check_is_undisputed(&mut self, name: &str, key: &str, id: u32) -> Result<(), Objection> {
        let known = &self.id_file.known;
        let objection = match self.disputed.objection(key, id) {
            Some(reason) => (Cause::LocalClash(reason), Some(REPAIR)),
            None if known.fault.is_some() && known.name_of(id).is_none() => {
                (Cause::NoId(format!("this node cannot tell who has had the id {id}")), None)
            }
            None => return Ok(()),
        };
        self.made_again.withhold(name, id);
        Err(objection)
    }

    fn check_inherits_nothing(
        &mut self,
        name: &str,
        key: &str,
        id: u32,
        home: Option<&str>,
    ) -> Result<(), Objection> {
        let leftovers = self.made_again.leftovers(name, key, id, home);
        if leftovers.is_empty() {
            return Ok(());
        }
        let mut entries = self.id_file.map.entries.iter();
        let can_restore = entries.any(|entry| entry.state == State::Retired && entry.name == key);
        let reason = format!("the name had another holder, who has left {}", leftovers.join(", "));
        Err((
            Cause::LocalClash(reason),
            Some(if can_restore { FOR_RESTORABLE_LEFTOVERS } else { FOR_LEFTOVERS }),
        ))
    }

    fn conclude(
        &mut self,
        name: &str,
        key: &str,
        home: Option<&str>,
        outcome: Result<u32, Objection>,
    ) -> Option<u32> {
        let outcome = outcome.and_then(|id| {
            self.check_is_undisputed(name, key, id)?;
            self.check_inherits_nothing(name, key, id, home)?;
            Ok(id)
        });
        let omit = |(cause, remedy)| {
            self.omissions.push(Omission { name: name.into(), cause, key: key.into(), remedy })
        };
        outcome.map_err(omit).ok()
    }
}
