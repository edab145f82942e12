//! Users who hold the login privilege, and still cannot log in.

use crate::accounts::key_alone;
use crate::factors::security_key::Keyring;
use crate::factors::{Due, invitation, is_totp_locked_here};
use crate::format::domains::{Domains, RealmKind};
use crate::format::secret_table::Layout;
use crate::format::user_cfg::UserCfg;
use crate::host::finding::{Check, Finding};
use crate::names::Name;
use crate::{Result, Store};

/// Nothing if a file cannot be read: the check of the files reports that.
pub fn check(store: &Store, domains: &Domains, cfg: &UserCfg, with_shell: &[Name], now: i64) -> Vec<Finding> {
    check_each(store, domains, cfg, with_shell, now).unwrap_or_default()
}

fn check_each(
    store: &Store,
    domains: &Domains,
    cfg: &UserCfg,
    with_shell: &[Name],
    now: i64,
) -> Result<Vec<Finding>> {
    let mut check = Check::new("users");
    let (settings, tfa, passwords) =
        (store.settings()?, store.tfa_file()?, store.secret_table(Layout::Passwords)?.names_with_secret());
    let datacenter = store.datacenter();
    for id in with_shell {
        let Some((name, realm)) = id.rsplit_once('@') else { continue };
        let Some((realm, user)) = domains.get(realm).zip(cfg.users.get(id)) else { continue };
        let is_excused = key_alone::is_excused(&settings, cfg, id);
        // For a program that uses a token or a key, a password would only be one more way in.
        let is_a_program = is_excused || !user.tokens.is_empty();
        let lacks_password = realm.kind() == Some(RealmKind::Pve) && !passwords.contains(name);
        if lacks_password && !is_a_program {
            check.warning(format_args!("{id} has no password"), format_args!("run `pveauth passwd {id}`"));
        }
        if user.has_factor_marker() && !tfa.is_blank() && !tfa.of_user(id)?.has_entries() {
            check.warning(
                format_args!("user.cfg says that {id} has a second factor, but tfa.cfg holds none"),
                "restore priv/tfa.cfg if it was lost, or enrol the user again",
            );
        }
        let Ok(Some(due)) = Due::on_node(id, user, realm, &tfa, &settings) else { continue };
        let enrol = format_args!("enrol a factor with `pveauth user tfa add {id} --type TYPE`");
        let usable = &due.usable;
        if let Some(lack) = due.lack().filter(|_| user.has_factor_marker() && tfa.is_blank()) {
            let remedy = "restore priv/tfa.cfg from a backup; to accept the loss, write `{}` to it";
            check.fault(format_args!("{id} cannot log in: {lack}"), remedy);
        } else if let Some(lack) = due.lack() {
            let needs_none = is_excused || (lacks_password && is_a_program);
            // Only a user who has an entry can have an invitation, and looking for one reads tfa.cfg again.
            let invitation = tfa.entry_of(id)?.and_then(|_| invitation::of(store, id, user, realm).ok()?);
            match invitation.filter(|invitation| invitation.expire >= now) {
                _ if needs_none => {}
                Some(_) => check.ok(format_args!("{id} has no second factor yet, and is invited to enrol one")),
                None => check.warning(
                    format_args!("{id} cannot log in for lack of a second factor: {lack}"),
                    format_args!("run `pveauth user invite {id}`, or enrol a factor with `pveauth user tfa add {id} --type TYPE`"),
                ),
            }
        } else if usable.totp_locked
            || is_totp_locked_here(store, id)
            || usable.tfa_locked_until.is_some_and(|until| until > now)
        {
            check.warning(
                format_args!("{id} has a second factor locked after too many wrong codes"),
                format_args!("find out who typed them, then run `pveauth user tfa unlock {id}`"),
            );
        } else if !(usable.webauthn.is_empty() && usable.u2f.is_empty())
            && let Err(error) =
                datacenter.as_ref().map_err(Clone::clone).and_then(|d| Keyring::new(d, usable, None))
        {
            check.warning(
                format_args!("{id} cannot use a security key here: {error}"),
                format_args!("mend datacenter.cfg, or {enrol}"),
            );
        }
    }
    Ok(check.finish(format_args!("everyone who may log in here ({}) has what it takes", with_shell.len())))
}
