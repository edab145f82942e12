//! Whether one secret is enough to get into an account.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use super::{pam, sshd};
use crate::Result;
use crate::accounts::key_alone;
use crate::accounts::local::Logins;
use crate::factors::{Due, is_required};
use crate::format::domains::RealmKind;
use crate::format::secret_table::Layout;
use crate::names::{self, Name, PAM_REALM};
use crate::permissions::Compiled;
use crate::standing::{Judge, Standing};
use crate::store::{File, Store};
use crate::system::sshd_config::DROP_IN;
use crate::system::{authorized_keys, includes, passwd};

const KEY_SOURCES: [&str; 3] = ["authorizedkeysfile", "authorizedkeyscommand", "trustedusercakeys"];

/// What is enough by itself. Of several, the first in this order is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Entrance {
    /// It counts under `require-factor` too, since it is enough to enrol a first factor in the web interface.
    Password,
    Key,
    /// The administrator has chosen this, with `key-alone-groups`.
    ExcusedKey,
}

impl Display for Entrance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Password => "a password",
            Self::Key => "an SSH key",
            Self::ExcusedKey => "an SSH key under key-alone-groups",
        })
    }
}

/// Those of `accounts`, which are user ids or local names, that need no second factor.
///
/// An OpenID provider's approval counts as one. Whether an account is active is the caller's to know.
pub(crate) fn among(store: &Store, accounts: &[&Name], now: i64) -> Result<BTreeMap<Name, Entrance>> {
    let view = &store.pin(&[File::Users, File::Domains, File::Settings, File::Tfa, File::Passwords])?;
    let (settings, domains, tfa) = (view.settings()?, view.domains()?, view.while_mounted(Store::tfa_file)?);
    let users = Compiled::whole(view, Some(view.release(&settings)))?;
    let judge =
        Judge::new(&domains, &users.cfg, users.policy(), &settings.login_rule)?.with_gateway(&settings);
    let passwords = view.secret_table(Layout::Passwords)?.names_with_secret();
    let owes_factor = |user_id: &str| -> Result<bool> {
        let realm = names::split_user_id(user_id).and_then(|(_, realm)| domains.get(realm));
        let Some((user, realm)) = users.cfg.users.get(user_id).zip(realm) else { return Ok(false) };
        Ok(realm.kind() == Some(RealmKind::OpenId) || Due::in_file(user_id, user, realm, &tfa)?.is_some())
    };

    let has_own_key_rules = sshd::has_own_rules()?;
    let (mut found, mut if_they_have_a_key) = (BTreeMap::new(), BTreeMap::new());
    for &id in accounts.iter().filter(|id| users.cfg.users.contains_key(**id)) {
        let Some((name, realm)) = names::split_user_id(id) else { continue };
        let Some(realm) = domains.get(realm) else { continue };
        let owes = owes_factor(id)?;
        let by_key = match key_alone::is_excused(&settings, &users.cfg, id) {
            // A key opens only sshd, but a password also the web interface.
            _ if matches!(judge.standing(id, now)?, Standing::Barred(_)) => None,
            true => Some(Entrance::ExcusedKey),
            false => (!owes && !is_required(&settings, id, realm)).then_some(Entrance::Key),
        };
        let has_password = match realm.kind() {
            Some(RealmKind::Pve) => passwords.contains(name),
            kind => kind != Some(RealmKind::OpenId),
        };
        if has_password && !owes {
            found.insert(id.clone(), Entrance::Password);
        } else if has_own_key_rules || (realm.is_directory() && settings.directory_keys.is_some()) {
            // Nobody can list such keys, so in doubt there is one.
            found.extend(by_key.map(|entrance| (id.clone(), entrance)));
        } else {
            if_they_have_a_key.extend(by_key.map(|entrance| (id, entrance)));
        }
    }
    for (id, file) in store.key_files(if_they_have_a_key.keys().copied())? {
        // A file that cannot be read may hold a key.
        if file.map_or(true, |file| file.keys.iter().any(|key| !key.has_expired(now))) {
            found.insert(id.clone(), if_they_have_a_key[id]);
        }
    }

    let local: BTreeSet<&Name> =
        accounts.iter().copied().filter(|id| !users.cfg.users.contains_key(*id)).collect();
    if !local.is_empty() {
        let (is_covered, takes_other_keys) = (pam::covers_local_accounts()?, sshd_has_other_key_sources());
        for user in Logins::read(now)?.users.into_iter().filter(|user| local.contains(&user.name)) {
            let is_asked =
                is_covered && user.name != "root" && owes_factor(&format!("{}@{PAM_REALM}", user.name))?;
            if user.has_password && !is_asked {
                found.insert(user.name, Entrance::Password);
            } else if takes_other_keys || has_key(&user) {
                found.insert(user.name, Entrance::Key);
            }
        }
    }
    Ok(found)
}

/// Whether the host's own lines name an authority, a command or other files than the usual ones.
fn sshd_has_other_key_sources() -> bool {
    let is_usual = |value: &String| {
        value == "none" || authorized_keys::IN_HOME.contains(&value.trim_start_matches("%h/"))
    };
    let mut lines = includes::sshd_config().into_iter().filter(|line| line.file != Path::new(DROP_IN));
    lines.any(|line| KEY_SOURCES.contains(&&*line.keyword) && !line.values.iter().all(is_usual))
}

/// sshd asks a local account for nothing after a key.
fn has_key(user: &passwd::Account) -> bool {
    let account =
        authorized_keys::Account { name: user.name.to_string(), uid: user.uid, home: user.home.clone() };
    // A link counts unread, since root's leads into the cluster file system, which can hang.
    let holds_key = |file: &PathBuf| {
        account.read(file).map_or_else(|| !account.surely_lacks(file), |keys| !keys.is_empty())
    };
    account.files(None).iter().any(holds_key)
}
