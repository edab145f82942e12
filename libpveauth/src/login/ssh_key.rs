//! Logins by SSH key. A key takes the place of the password, never that of the second factor.

use super::half_login::FirstFactor;
use super::key_limits;
use super::{Candidate, Conversation, Login, Options, Refusal, RefusalKind, gateway, openid};
use crate::accounts::key_alone;
use crate::factors::Due;
use crate::factors::remembered::ProvenKey;
use crate::format::domains::RealmKind;
use crate::format::key_file::StoredKey;
use crate::format::ssh_key::SshKey;
use crate::method::Offered;
use crate::names::{self, Name};
use crate::store::File;

/// What says whose a key is, and what must follow it.
const KEY_FILES: [File<'static>; 5] = [File::Users, File::Domains, File::Settings, File::Tfa, File::Ids];

/// What must follow a key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[doc(hidden)]
pub enum AfterKey {
    Nothing,
    Factor(Box<Due>),
    /// That of the realm's OpenID provider.
    Approval,
}

/// An active user, as one view of the files has them.
struct Holder {
    candidate: Candidate,
    stored: Vec<StoredKey>,
    /// A key file stays when its last key is deleted.
    has_had_keys: bool,
    /// A refusal if the user owes a factor and has none.
    after_key: Result<AfterKey, Refusal>,
}

impl Holder {
    fn directory_attribute(&self) -> Option<&str> {
        self.candidate.settings.directory_keys.as_deref().filter(|_| self.candidate.realm.is_directory())
    }
}

#[doc(hidden)]
impl Login<'_> {
    /// The keys that sshd may take for the user. With `alone`, sshd will ask for nothing more.
    pub fn ssh_keys(
        &self,
        user_id: &str,
        alone: bool,
        log: &mut dyn Conversation,
    ) -> Result<Vec<SshKey>, Refusal> {
        let holder = self.holder(user_id, log)?;
        if alone && holder.after_key != Ok(AfterKey::Nothing) {
            return Err(owes_more());
        }
        let (from_directory, outage) = match self.directory_keys(&holder, log)? {
            Ok(keys) => (keys, None),
            Err(outage) => (Vec::new(), Some(outage)),
        };
        let mut keys = key_limits::in_force(&holder.stored, from_directory, self.now());
        keys.retain(|key| !self.withholds(key, user_id));
        match outage {
            Some(outage) if keys.is_empty() => Err(outage.into()),
            // The directory is asked again once the key is proven, when the user can be told of the outage.
            _ => Ok(keys),
        }
    }

    /// The gateway's `ForceCommand` would override a key's own command, and so give the key more than it has.
    fn withholds(&self, key: &SshKey, user_id: &str) -> bool {
        key.options().has_command() && gateway::key_options(self.store, user_id).is_some()
    }

    /// As [`Self::ssh_keys`], each as a line for sshd.
    pub(crate) fn ssh_key_lines(
        &self,
        user_id: &str,
        alone: bool,
        log: &mut dyn Conversation,
    ) -> Result<Vec<String>, Refusal> {
        let keys = self.ssh_keys(user_id, alone, log)?;
        Ok(match gateway::key_options(self.store, user_id) {
            Some(options) => keys.iter().map(|key| key.to_line_under(&options)).collect(),
            None => keys.iter().map(SshKey::to_line).collect(),
        })
    }

    /// What a login with the key of this fingerprint would be asked for, or why it would be refused.
    pub fn explain_key(
        &self,
        user_id: &str,
        fingerprint: &str,
        log: &mut dyn Conversation,
    ) -> Result<AfterKey, Refusal> {
        let holder = self.holder(user_id, log)?;
        self.find_key(&holder, fingerprint, log)?;
        self.confirm_with_directory(&holder.candidate.user_id, log)?;
        self.check_linux_account_for(&holder.candidate.user_id, &gateway::Way::Trial, log)?;
        holder.after_key
    }

    /// The rest of a login for a person who has proven the key of this fingerprint. Returns the stored id.
    pub fn authenticate_with_key(
        &self,
        user_id: &str,
        fingerprint: &str,
        person: &mut dyn Conversation,
    ) -> Result<Name, Refusal> {
        let holder = self.holder(user_id, person)?;
        let (_, created) = self.find_key(&holder, fingerprint, person)?;
        self.finish_with_key(holder, fingerprint, created, person)
    }

    /// `None` unless sshd has accepted one of the cluster's keys. Any other, as from a home directory, spares no password.
    pub(super) fn authenticate_by_shown_key(
        &self,
        user_id: &str,
        person: &mut dyn Conversation,
    ) -> Option<Result<Name, Refusal>> {
        let fingerprint = SshKey::parse(&person.circumstances().shown_key?).ok()?.0.fingerprint();
        let takes_any_key = self.options.second_factor_only;
        let holder = match self.holder(user_id, person) {
            Ok(holder) => holder,
            Err(refusal) => return takes_any_key.then_some(Err(refusal)),
        };
        let found = self.find_key(&holder, &fingerprint, person).ok();
        match found.filter(|(key, _)| key_limits::are_applied(key, user_id, person)) {
            Some((_, created)) => Some(self.finish_with_key(holder, &fingerprint, created, person)),
            // A key of ours that has options, or has just been deleted, must not pass for one from a home directory.
            None if takes_any_key && (holder.has_had_keys || holder.directory_attribute().is_some()) => {
                let options = &Options { second_factor_only: false, ..self.options.clone() };
                Some(Login { options, ..*self }.authenticate(user_id, person))
            }
            None => {
                person.note(Offered::Key(Some(&fingerprint)));
                None
            }
        }
    }

    /// For the account hook, after an ssh login that our auth step has not passed.
    ///
    /// sshd may never have loaded our rules, or may have gone by a stale group, so its word waives no factor.
    pub fn check_key_was_enough(&self, user_id: &str, person: &mut dyn Conversation) -> Result<(), Refusal> {
        let holder = self.holder(user_id, person)?;
        if let Err(lack) = &holder.after_key {
            self.tell_lack(&holder.candidate, lack, person);
        }
        if holder.after_key? != AfterKey::Nothing {
            person.tell("This login needs a second factor or an approval, and sshd has not asked for it.");
            return Err(owes_more());
        }
        key_limits::check_no_copy_counts(&holder.stored, user_id, person)?;
        self.confirm_with_directory(user_id, person)
    }

    fn holder(&self, user_id: &str, log: &mut dyn Conversation) -> Result<Holder, Refusal> {
        names::parse_user_id(user_id).map_err(|cause| Refusal::new(RefusalKind::UnknownUser, cause))?;
        self.in_one_view(&KEY_FILES, |login| {
            let (realm, kind) = login.open_realm(user_id)?;
            let (candidate, users) = login.active_candidate_among(user_id, &realm, log)?;
            let after_key = if key_alone::is_excused(&candidate.settings, &users.cfg, &candidate.user_id) {
                Ok(AfterKey::Nothing)
            } else if kind == RealmKind::OpenId {
                Ok(AfterKey::Approval)
            } else {
                login
                    .due(&candidate)
                    .map(|due| due.map_or(AfterKey::Nothing, |due| AfterKey::Factor(due.into())))
            };
            let file = login.store.key_file_of(&candidate.user_id)?;
            let has_had_keys = file.is_some();
            Ok(Holder {
                stored: file.map(|file| file.keys).unwrap_or_default(),
                has_had_keys,
                candidate,
                after_key,
            })
        })
    }

    /// The key with its options, and when it was added; 0 for one from the directory.
    fn find_key(
        &self,
        holder: &Holder,
        fingerprint: &str,
        log: &mut dyn Conversation,
    ) -> Result<(SshKey, i64), Refusal> {
        let is_it = |key: &SshKey| key.fingerprint() == fingerprint;
        let find = |others| key_limits::in_force(&holder.stored, others, self.now()).into_iter().find(is_it);
        let stored = holder.stored.iter().find(|stored| stored.key().as_ref().is_some_and(is_it));
        let found = match (find(Vec::new()), stored) {
            (Some(key), Some(stored)) => Some((key, stored.created)),
            _ => find(self.directory_keys(holder, log)??).map(|key| (key, 0)),
        };
        let why = match found {
            Some((key, _)) if self.withholds(&key, &holder.candidate.user_id) => {
                format!("the key {fingerprint} has a command of its own, which the gateway does not run")
            }
            Some(found) => return Ok(found),
            None if stored.is_some() => format!("the key {fingerprint} has expired"),
            None => format!("{fingerprint} is not one of the user's keys"),
        };
        Err(Refusal::wrong(why))
    }

    /// The inner error is an outage for which the user has no grace.
    fn directory_keys(
        &self,
        holder: &Holder,
        log: &mut dyn Conversation,
    ) -> Result<crate::Result<Vec<SshKey>>, Refusal> {
        let Some(attribute) = holder.directory_attribute() else { return Ok(Ok(Vec::new())) };
        let values = match self.keys_in_directory(&holder.candidate)? {
            Ok(values) => values,
            Err(outage) => return Ok(Err(outage)),
        };
        let usable = values.iter().flat_map(|value| keys_in_value(value)).filter_map(|parsed| {
            let parsed = parsed.map(|(key, _)| key);
            parsed.inspect_err(|cause| log.warn(&format!("skipped a value of {attribute}: {cause}"))).ok()
        });
        Ok(Ok(usable.take(crate::limits::SSH_KEYS_PER_USER).collect()))
    }

    fn finish_with_key(
        &self,
        holder: Holder,
        fingerprint: &str,
        created: i64,
        person: &mut dyn Conversation,
    ) -> Result<Name, Refusal> {
        person.note(Offered::Key(Some(fingerprint)));
        let Holder { candidate, after_key, .. } = holder;
        self.confirm_with_directory(&candidate.user_id, person)?;
        let due = match after_key {
            Ok(AfterKey::Factor(due)) => Some(*due),
            Ok(AfterKey::Approval) => None,
            Ok(AfterKey::Nothing) | Err(_) => {
                let (user_id, key) = (candidate.user_id.clone(), FirstFactor::Key(fingerprint.into()));
                if let Some(invited) = self.invited_or_lacking(candidate, key, after_key.err(), person)? {
                    self.enrol(&invited, None, person)?;
                }
                return Ok(user_id);
            }
        };
        let half = self.half_login(candidate, FirstFactor::Key(fingerprint.into()))?;
        let key = ProvenKey { fingerprint, created };
        self.unless_remembered(&half.candidate, due.as_ref(), Some(key), person, |person| match &due {
            Some(due) => self.ask_for_factor(&half, self.prompt_for(due, person)?, person),
            None => {
                openid::authenticate(self, &half.candidate.user_id, person)?;
                self.judge_again(&half, person).map(drop)
            }
        })?;
        Ok(half.candidate.user_id)
    }

    /// As [`Self::reread`], for a user who must still have the key.
    pub(super) fn reread_with_key(
        &self,
        user_id: &str,
        fingerprint: &str,
        log: &mut dyn Conversation,
    ) -> Result<Candidate, Refusal> {
        let holder = self.holder(user_id, log)?;
        self.find_key(&holder, fingerprint, log)?;
        Ok(holder.candidate)
    }
}

/// Active Directory's `altSecurityIdentities` holds several kinds of value, so sites mark their keys in it.
fn keys_in_value(value: &str) -> Vec<crate::Result<(SshKey, String)>> {
    let marked = value.split_once(':').filter(|(mark, _)| mark.trim().eq_ignore_ascii_case("SSHKey"));
    let keys = marked.map_or(value, |(_, keys)| keys);
    SshKey::parse_each(keys.as_bytes()).unwrap_or_else(|cause| vec![Err(cause)])
}

fn owes_more() -> Refusal {
    Refusal::wrong(
        "a key alone is not enough, since the user owes a second factor or an approval, and is not in key-alone-groups",
    )
}
