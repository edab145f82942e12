//! Users.

use std::collections::BTreeMap;

use serde::Serialize;

use super::factors::{MARKER, factors_of};
use super::{Admin, Operation, TokenRecord, Transaction, check_length, check_word, unless_empty};
use crate::factors::is_totp_locked_here;
use crate::format::domains::Realm;
use crate::format::secret_table::Layout;
use crate::format::user_cfg::{User, UserCfg};
use crate::names::{self, Name, ROOT, Subject};
use crate::store::File;
use crate::{Error, Result, Secret, limits};

/// The fields to set; `None` leaves one as it is.
#[derive(Default)]
pub struct UserChange<'a> {
    pub enable: Option<bool>,
    pub expire: Option<i64>,
    pub firstname: Option<&'a str>,
    pub lastname: Option<&'a str>,
    pub email: Option<&'a str>,
    pub comment: Option<&'a str>,
    pub keys: Option<&'a str>,
    pub groups: Option<Vec<&'a str>>,
    /// Keeps the user's present groups.
    pub append: bool,
}

/// A row of `user list`. The fields of all records have `pveum`'s names.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct UserRecord {
    pub userid: Name,
    pub enable: u8,
    pub expire: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub firstname: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lastname: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub realm_type: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub totp_locked: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tfa_locked_until: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups: Option<String>,
    /// In a full listing; `null` there for a user without tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tokens: Option<Option<Vec<TokenRecord>>>,
}

impl<'a> UserChange<'a> {
    pub fn adding(&self, id: &'a str, with_password: bool) -> Operation<'a> {
        let with_credential = with_password || self.keys.is_some();
        Operation::AddUser { id, groups: self.named_groups().to_vec(), with_credential }
    }

    pub fn modifying(&self, id: &'a str) -> Operation<'a> {
        Operation::ModifyUser { id, groups: self.named_groups().to_vec(), with_keys: self.keys.is_some() }
    }

    pub fn check(&self) -> Result<()> {
        check_expiry(self.expire)?;
        check_length("firstname", self.firstname.unwrap_or_default(), limits::PERSONAL_NAME_CHARACTERS)?;
        check_length("lastname", self.lastname.unwrap_or_default(), limits::PERSONAL_NAME_CHARACTERS)?;
        check_length("comment", self.comment.unwrap_or_default(), limits::COMMENT_CHARACTERS)?;
        check_length("email", self.email.unwrap_or_default(), limits::EMAIL_CHARACTERS)?;
        if let Some(email) = self.email.filter(|email| !email.is_empty() && !is_email(email)) {
            return Err(Error::invalid(format_args!("'{}' is not an email address", email.escape_debug())));
        }
        let keys = self.keys.unwrap_or_default();
        check_length("keys", keys, limits::OLD_STYLE_KEYS_CHARACTERS)?;
        if !keys.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'!' | b'=')) {
            return Err(Error::invalid("keys may hold only letters, digits, '!' and '='"));
        }
        self.named_groups().iter().try_for_each(|group| check_word("group", group))
    }

    fn named_groups(&self) -> &[&'a str] {
        self.groups.as_deref().unwrap_or_default()
    }

    fn apply(&self, tx: &mut Transaction<'_>, id: &str) -> Result<()> {
        let users = tx.users_mut();
        let user = users.user_mut(id)?;
        user.enable = self.enable.unwrap_or(user.enable);
        user.expire = self.expire.unwrap_or(user.expire);
        for (field, value) in [
            (&mut user.firstname, self.firstname),
            (&mut user.lastname, self.lastname),
            (&mut user.email, self.email),
            (&mut user.comment, self.comment),
            (&mut user.keys, self.keys),
        ] {
            if let Some(value) = value {
                *field = value.into();
            }
        }
        for &name in self.named_groups() {
            let group = users.groups.get_mut(name).ok_or_else(|| Error::not_found("group", name))?;
            group.members.insert(id.into());
        }
        Ok(())
    }
}

pub(super) fn check_expiry(expire: Option<i64>) -> Result<()> {
    match expire {
        Some(time) if time < 0 => {
            Err(Error::invalid(format_args!("expire: '{time}' is not a Unix time, or 0")))
        }
        _ => Ok(()),
    }
}

pub(super) fn is_email(address: &str) -> bool {
    let is_dotted = |text: &str, also: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || also.contains(c);
        text.split('.').all(|part| !part.is_empty() && part.chars().all(is_allowed))
    };
    address.split_once('@').is_some_and(|(name, host)| is_dotted(name, "_+-~") && is_dotted(host, "-"))
}

/// Fails if a user has this id, or one that would be taken for it.
fn check_is_free(users: &UserCfg, realm: &Realm, id: &str) -> Result<()> {
    if users.users.contains_key(id) {
        return Err(Error::exists("user", id));
    }
    let mut outside_ascii = users.users.keys().filter(|other| !other.is_ascii());
    if let Some(other) = outside_ascii.find(|other| users.spellings.key_in_tfa(other) == id) {
        return Err(Error::exists("user", other).context("Proxmox reads its name as this one"));
    }
    if realm.ignores_case()
        && let Some(other) = users.users_in_any_case(id).next()
    {
        return Err(Error::exists("user", other).context(format_args!("realm '{}' ignores case", realm.name)));
    }
    Ok(())
}

fn leave_all_groups(users: &mut UserCfg, id: &str) {
    for group in users.groups.values_mut() {
        group.members.remove(id);
    }
}

impl Admin {
    pub fn add_user(&self, id: &str, change: &UserChange<'_>, password: Option<&Secret>) -> Result<()> {
        names::parse_user_id(id)?;
        change.check()?;
        self.perform(&change.adding(id, password.is_some()), |tx| {
            let realm = self.realm_of(id)?;
            check_is_free(tx.users(), &realm, id)?;
            tx.users().groups_of(id).try_for_each(|group| tx.guard.manage_members(group))?;
            tx.check_inheritance(&Subject::User(id.into()))?;
            tx.users_mut().users.insert(id.into(), User::enabled());
            change.apply(tx, id)?;
            // They stay, since a sync keeps them on purpose for a user who may come back.
            if self.has_factors(id).unwrap_or(false) {
                tx.mark_factors(id)?;
                tx.warn(format_args!(
                    "{id} owes the second factors of an earlier user; see 'user tfa delete'"
                ));
            }
            let Some(password) = password else {
                // A password that an earlier user of this name left behind is not the new one's.
                return tx.remove_password(id);
            };
            tx.guard.set_host_password(id)?;
            tx.set_password(&realm, id, password)
        })
    }

    pub fn modify_user(&self, id: &str, change: &UserChange<'_>) -> Result<()> {
        names::parse_user_id(id)?;
        change.check()?;
        self.perform(&change.modifying(id), |tx| {
            if change.groups.is_some() && !change.append {
                for left in
                    tx.users().groups_of(id).filter(|own| !change.named_groups().contains(&own.as_str()))
                {
                    tx.guard.leave_group(id, left)?;
                }
                leave_all_groups(tx.users_mut(), id);
            }
            change.apply(tx, id)?;
            if change.keys.is_some_and(|keys| !keys.is_empty()) {
                tx.remove(File::Invitation(id));
            }
            if change.keys == Some("") && self.has_factors(id)? {
                tx.mark_factors(id)?;
            }
            Ok(())
        })
    }

    fn has_factors(&self, id: &str) -> Result<bool> {
        Ok(self.store.tfa_file()?.of_user(id)?.has_entries())
    }

    /// A user who is gone is no error, and whatever a sync has left of them goes too.
    pub fn delete_user(&self, id: &str) -> Result<()> {
        if id == ROOT {
            return Err(Error::invalid(format_args!("{ROOT} cannot be deleted")));
        }
        self.perform(&Operation::DeleteUser(id), |tx| {
            if tx.users_mut().users.remove(id).is_none() {
                tx.warn(format_args!("there was no user '{id}' to delete"));
            }
            let is_theirs = |subject: &str| names::user_of(subject) == Some(id);
            leave_all_groups(tx.users_mut(), id);
            tx.users_mut().acl.retain(|entry, _| !is_theirs(entry.subject.name()));
            let key = tx.key_in_tfa(id)?;
            tx.tfa_mut()?.users.retain(|own, _| *own != key && own != id);
            tx.remove_secrets(Layout::Tokens, is_theirs)?;
            tx.remove(File::Invitation(id));
            // A damaged id file must not stop a revocation, and keys that stay behind open nothing.
            if let Ok(Some(uid)) = self.store.uid_of(id)
                && self.store.owner_of_key_file(uid).is_ok_and(|owner| owner.is_none_or(|owner| owner == id))
            {
                tx.remove(File::SshKeys(uid));
            }
            tx.remove_password(id)
        })?;
        self.forget_failures(id);
        Ok(())
    }

    /// `full` adds each user's groups and tokens.
    pub fn list_users(&self, enabled: Option<bool>, full: bool) -> Result<Vec<UserRecord>> {
        let (users, guard) = self.read()?;
        // These two add a column each; the listing is needed most when one of them is damaged.
        let domains = self.store.domains().inspect_err(|cause| self.warn(cause)).ok();
        let tfa = self.store.tfa().inspect_err(|cause| self.warn(cause)).unwrap_or_default();
        let mut groups_of: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for (name, group) in users.groups.iter().filter(|_| full) {
            group.members.iter().for_each(|member| groups_of.entry(member).or_default().push(name));
        }
        let (is_visible, now) = (guard.sees_users(&users), self.now());
        let record = |(id, user): (&Name, &User)| {
            let realm = names::split_user_id(id).and_then(|(_, realm)| domains.as_ref()?.get(realm));
            let factors = factors_of(&tfa, &users, id);
            let has_factors = factors.is_some() || !user.keys.is_empty();
            let is_totp_locked = factors.is_some_and(|factors| factors.totp_locked)
                || (has_factors && is_totp_locked_here(&self.store, id));
            let locked_until = factors.and_then(|factors| factors.tfa_locked_until);
            let groups = groups_of.get(id.as_str()).map_or(&[][..], Vec::as_slice);
            // pveum has an empty email wherever a later field is set.
            let has_email = [&user.email, &user.comment, &user.keys].iter().any(|field| !field.is_empty());
            UserRecord {
                userid: id.clone(),
                enable: user.enable.into(),
                expire: user.expire,
                firstname: unless_empty(&user.firstname),
                lastname: unless_empty(&user.lastname),
                email: has_email.then(|| user.email.clone()),
                comment: unless_empty(&user.comment),
                // Old-style keys are the factor itself.
                keys: unless_empty(&user.keys).map(|keys| if guard.is_root() { keys } else { MARKER.into() }),
                realm_type: realm.map(|realm| realm.type_name.clone()),
                totp_locked: is_totp_locked.then_some(1),
                tfa_locked_until: locked_until.filter(|&until| until > now),
                groups: full.then(|| groups.join(",")),
                tokens: full.then(|| (!user.tokens.is_empty()).then(|| TokenRecord::all_of(user))),
            }
        };
        let wanted =
            |(id, user): &(&Name, &User)| is_visible(id) && enabled.is_none_or(|flag| flag == user.enable);
        Ok(users.users.iter().filter(wanted).map(record).collect())
    }
}
