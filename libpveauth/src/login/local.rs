//! Local accounts that have a `name@pam` entry: its state and second factor, after the local password.
//!
//! This is the one local login that reads `/etc/pve`. If that fails or hangs, the accounts that were barred
//! or owed a factor at the last refresh are refused, and the rest pass. So does root, in a program of root's.

use super::half_login::FirstFactor;
use super::password::tell_of_expiry;
use super::{Candidate, Conversation, Login, Refusal, local_account};
use crate::accounts::restricted_local_names;
use crate::factors::Due;
use crate::format::user_cfg::{Excerpt, Inactive};
use crate::names::{self, Name, PAM_REALM, ROOT};
use crate::permissions::Compiled;
use crate::store::{File, Store};
use crate::{Error, ErrorKind, Result};

/// What is asked of a local account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    Active,
    ActiveAndFactor,
}

enum Entry {
    None,
    Inactive(Inactive),
    Active(Box<(Candidate, Option<Due>)>),
}

#[doc(hidden)]
impl Login<'_> {
    /// `Ok` only means that we have no objection. Returns whether a factor was checked.
    pub fn check_local(
        &self,
        name: &str,
        check: Check,
        person: &mut dyn Conversation,
    ) -> Result<bool, Refusal> {
        let (candidate, due) = match read(self.store, name, self.now()) {
            Err(cause) => return self.without_cluster(name, &cause, person).map(|()| false),
            Ok(Entry::None) => return Ok(false),
            Ok(Entry::Inactive(Inactive::Expired)) if check == Check::ActiveAndFactor => {
                return Err(tell_of_expiry(person));
            }
            Ok(Entry::Inactive(why)) => return Err(why.into()),
            Ok(Entry::Active(entry)) => *entry,
        };
        if check == Check::Active {
            return Ok(false);
        }
        let lack = due.as_ref().and_then(Due::lack).map(Refusal::wrong);
        if candidate.user_id != ROOT && (due.is_none() || lack.is_some()) {
            let invited =
                self.invited_or_lacking(candidate, FirstFactor::Local(name.into()), lack, person)?;
            let Some(invited) = invited else { return Ok(false) };
            // PAM has it from the module that has checked it.
            let password = person.circumstances().is_sshd.then(|| person.password()).transpose()?;
            return self.enrol(&invited, password.as_ref(), person);
        }
        let Some(due) = due else { return Ok(false) };
        let prompt = match self.prompt_for(&due, person) {
            Ok(prompt) => prompt,
            // Whoever may edit the realm or datacenter.cfg could otherwise lock root out.
            Err(refusal) if candidate.user_id == ROOT => {
                return self.without_cluster(name, &Error::invalid(refusal), person).map(|()| false);
            }
            Err(refusal) => return Err(refusal),
        };
        let half = self.half_login(candidate, FirstFactor::Local(name.into()))?;
        self.ask_for_factor(&half, prompt, person).map(|()| true)
    }

    pub(super) fn reread_local(&self, account: &str) -> Result<Candidate, Refusal> {
        match read(self.store, account, self.now())? {
            Entry::None => Err(Inactive::Unknown.into()),
            Entry::Inactive(why) => Err(why.into()),
            Entry::Active(entry) => Ok(entry.0),
        }
    }

    /// Decides for a local account when the configuration cannot be used, for the reason `cause`.
    pub fn without_cluster(
        &self,
        name: &str,
        cause: &Error,
        person: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        // Root's ways back in all run as root. A daemon's visitors can cause its faults, as by using up its logins.
        if name == "root" && !person.circumstances().runs_as_root {
            return Err(cause.clone().context("root's second factor cannot be checked").into());
        }
        if name != "root" && owed_at_last_refresh(self.store, name)? {
            return Err(cause
                .clone()
                .context("the account was barred or owed a second factor, which cannot be checked")
                .into());
        }
        person.warn(&format!("local account {name} passes unchecked: {cause}"));
        Ok(())
    }
}

/// Whether `NAME@pam` is an entry of the local `account`. Some NSS sources find one under several names.
fn is_of(account: &str, name: &str) -> bool {
    let is_found = || {
        local_account(name).map_or_else(|_| names::same_but_for_case(name, account), |found| found == account)
    };
    name == account || (account != "root" && is_found())
}

fn owed_at_last_refresh(store: &Store, account: &str) -> Result<bool> {
    Ok(restricted_local_names(store)?.iter().any(|name| is_of(account, name)))
}

/// Of several entries, the strictest counts.
fn read(store: &Store, account: &str, now: i64) -> Result<Entry> {
    let files = [File::Users, File::Domains, File::Tfa, File::Settings];
    store.check_answers(&files)?;
    let store = &store.pin(&files)?;
    let users = Compiled::covering(store, Excerpt::of_user(ROOT, true), None)?;
    let (cfg, mut entry) = (&users.cfg, Entry::None);
    let is_own = |id: &Name| id.strip_suffix("@pam").is_some_and(|name| is_of(account, name));
    for (user_id, user) in cfg.users.iter().filter(|(id, _)| is_own(id)) {
        // This passes root@pam whatever its line says, so that no delegate can bar root.
        if let Err(why) = cfg.check_active(user_id, now) {
            return Ok(Entry::Inactive(why));
        }
        let realm = store.while_mounted(Store::domains)?.realm(PAM_REALM)?.clone();
        realm.check_open()?;
        let (tfa, settings) = (store.while_mounted(Store::tfa_file)?, store.settings()?);
        let due = Due::on_node(user_id, user, &realm, &tfa, &settings)?;
        let has_own_factor = |due: &Due| !due.is_only_by_setting();
        if !matches!(&entry, Entry::Active(earlier) if earlier.1.as_ref().is_some_and(has_own_factor)) {
            let candidate = Candidate { user_id: user_id.clone(), user: user.clone(), realm, settings };
            entry = Entry::Active(Box::new((candidate, due)));
        }
    }
    // An entry that owed a factor and can no longer be found may be lost to damage, not deleted.
    if matches!(entry, Entry::None)
        && (!store.exists(File::Users) || owed_at_last_refresh(store, account) == Ok(true))
    {
        let message =
            format!("{} is missing, or lacks {account}@{PAM_REALM}", store.path(File::Users).display());
        return Err(Error::new(ErrorKind::Io, message));
    }
    Ok(entry)
}
