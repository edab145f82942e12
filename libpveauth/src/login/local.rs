//! Local accounts that have a `name@pam` entry: its state and second factor, after the local password.
//!
//! This is the one local login that reads `/etc/pve`. If that fails or hangs, the accounts that owed a
//! factor at the last refresh are refused, and the rest pass. Root always passes then.

use super::{Candidate, Conversation, Login, Refusal};
use crate::factors::Due;
use crate::format::domains::Realm;
use crate::format::tfa::TfaCfg;
use crate::format::user_cfg::{Excerpt, Inactive, UserCfg};
use crate::names::{self, Name, PAM_REALM, ROOT};
use crate::store::{File, StateFile, Store};
use crate::{Error, ErrorKind, Result};

/// The names that owed a factor at the last refresh, one a line.
const OWING: StateFile<'static> = StateFile::Public("local-factors");
const OWING_HEADER: &str = "pveauth local factors 1";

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

impl Login<'_> {
    /// `Ok` only means that we have no objection. Returns whether a factor was checked.
    pub fn check_local(
        &self,
        name: &str,
        check: Check,
        conversation: &mut dyn Conversation,
    ) -> Result<bool, Refusal> {
        let user_id = Name::from(name) + "@" + PAM_REALM;
        if !names::is_user_id(&user_id) {
            return Ok(false);
        }
        match read(self.store, &user_id, self.now()) {
            Err(cause) => self.without_cluster(name, &cause, conversation).map(|()| false),
            Ok(Entry::None) => Ok(false),
            Ok(Entry::Inactive(why)) => Err(why.into()),
            Ok(Entry::Active(entry)) => match *entry {
                (candidate, Some(due)) if check == Check::ActiveAndFactor => {
                    match due.lack() {
                        None => self.answer(&candidate, &due, None, conversation).map(|()| true),
                        // Whoever may edit the realm could otherwise lock root out.
                        Some(lack) if user_id == ROOT => {
                            self.without_cluster(name, &Error::invalid(lack), conversation).map(|()| false)
                        }
                        Some(lack) => Err(Refusal::wrong(lack)),
                    }
                }
                _ => Ok(false),
            },
        }
    }

    /// Decides for a local account when the configuration cannot be used, for the reason `cause`.
    pub fn without_cluster(
        &self,
        name: &str,
        cause: &Error,
        conversation: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        if name != "root" && owed_at_last_refresh(self.store, name)? {
            return Err(cause
                .clone()
                .context("the account owes a second factor, which cannot be checked")
                .into());
        }
        conversation.warn(&format!("local account {name} passes unchecked: {cause}"));
        Ok(())
    }
}

fn read(store: &Store, user_id: &Name, now: i64) -> Result<Entry> {
    store.check_answers(&[File::Users, File::Domains, File::Tfa, File::Settings])?;
    let mut cfg = store.user_cfg_excerpt(Excerpt::of_user(user_id, false), Default::default())?;
    match cfg.check_active(user_id, now) {
        Ok(()) => {}
        // An entry that owed a factor and can no longer be found may be lost to damage, not deleted.
        Err(Inactive::Unknown)
            if !store.exists(File::Users) || owed_at_last_refresh(store, name_of(user_id)) == Ok(true) =>
        {
            let message = format!("{} is missing, or lacks {user_id}", store.path(File::Users).display());
            return Err(Error::new(ErrorKind::Io, message));
        }
        Err(Inactive::Unknown) => return Ok(Entry::None),
        Err(why) => return Ok(Entry::Inactive(why)),
    }
    let user = cfg.users.remove(user_id).unwrap_or_default();
    let realm = store.while_mounted(Store::domains)?.realm(PAM_REALM)?.clone();
    realm.check_open()?;
    let due = Due::of(user_id, &user, &realm, &store.while_mounted(Store::tfa)?)?;
    let candidate = Candidate { user_id: user_id.clone(), user, realm, settings: store.settings()? };
    Ok(Entry::Active(Box::new((candidate, due))))
}

fn name_of(user_id: &str) -> &str {
    names::split_user_id(user_id).map_or(user_id, |(name, _)| name)
}

fn owed_at_last_refresh(store: &Store, name: &str) -> Result<bool> {
    Ok(owing_at_last_refresh(store)?.iter().any(|owing| owing == name))
}

fn owing_at_last_refresh(store: &Store) -> Result<Vec<Name>> {
    let Some(content) = store.read_state(OWING)? else { return Ok(Vec::new()) };
    let mut lines = str::from_utf8(&content).unwrap_or_default().lines();
    if lines.next() != Some(OWING_HEADER) {
        let path = store.state_path(OWING);
        return Err(Error::damaged(format_args!("{} is damaged; run 'pveauth refresh'", path.display())));
    }
    Ok(lines.map(Name::new).collect())
}

/// Records which local accounts owe a factor. The caller holds the state lock.
///
/// tfa.cfg is read only if there is a `pam` user besides root. If it is damaged, the old list stays.
pub fn record_owing(store: &Store, cfg: &UserCfg, pam_realm: &Realm) -> Result<()> {
    let suffix = format!("@{PAM_REALM}");
    let users: Vec<_> = cfg.users.iter().filter(|(id, _)| id.ends_with(&suffix) && *id != ROOT).collect();
    let tfa = if users.is_empty() { TfaCfg::default() } else { store.tfa()? };
    let mut list = format!("{OWING_HEADER}\n");
    for (id, user) in users {
        // A closed realm may have enforced a factor.
        if !matches!(Due::of(id, user, pam_realm, &tfa), Ok(None)) {
            list.extend([name_of(id), "\n"]);
        }
    }
    let before =
        owing_at_last_refresh(store).unwrap_or_default().into_iter().map(|name| name + suffix.as_str());
    let missing: Vec<Name> = before.filter(|id| !cfg.users.contains_key(id)).collect();
    let deleted = store.deleted_among(missing.iter().cloned().collect())?;
    missing.iter().filter(|id| !deleted.contains(*id)).for_each(|id| list.extend([name_of(id), "\n"]));
    if store.read_state(OWING).is_ok_and(|old| old.as_deref() == Some(list.as_bytes())) {
        return Ok(());
    }
    store.write_state(OWING, list.as_bytes())
}
