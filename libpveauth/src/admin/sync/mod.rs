//! Copies the users and groups of an LDAP or AD realm into user.cfg.

mod change;

mod listing;
mod merge;
mod options;
mod property;

pub use change::{Change, Field};
pub use options::{RemoveVanished, Scope, SyncOptions};

use self::listing::Schema;
use self::merge::{Merge, Merged};
use super::{Admin, Operation};
use crate::format::domains::Realm;
use crate::format::secret_table::Layout;
use crate::format::user_cfg::UserCfg;
use crate::realms::directory::{self, settings};
use crate::{Error, Result};

impl Admin {
    /// Reads the whole directory first and locks afterwards, so a slow server keeps no writer waiting.
    ///
    /// `progress` gets a short status now and then, and an empty one when the reading has ended.
    pub fn sync_realm(
        &self,
        name: &str,
        options: &SyncOptions,
        progress: &mut dyn FnMut(&str),
    ) -> Result<Vec<Change>> {
        let operation = &Operation::SyncRealm { realm: name };
        self.admit(operation)?;
        let realm = &self.store.domains()?.realm(name)?.clone();
        settings::check_kind(realm)?;
        let mut warnings = Vec::new();
        let plan = options.over(&defaults(realm)?, &mut warnings)?;

        let schema = Schema::of(realm, &mut warnings)?;
        let answers = directory::search(&self.store, realm, &schema.queries(plan.scope), progress);
        progress("");
        let listing = schema.read(answers?, &mut warnings);

        let mut merge = |users: &mut UserCfg| -> Result<Merged> {
            let domains = self.store.domains()?;
            if domains.realm(name)? != realm {
                return Err(Error::invalid(format_args!("realm '{name}' was changed meanwhile; sync again")));
            }
            Ok(Merge::new(&listing, plan, realm, &domains).apply(users, &self.store.tfa()?, &mut warnings))
        };
        let changes = if options.dry_run {
            merge(&mut self.read()?.0)?.changes
        } else {
            self.perform(operation, |tx| {
                let mut users = tx.users().clone();
                let Merged { changes, removed_tokens } = merge(&mut users)?;
                if !removed_tokens.is_empty() {
                    tx.remove_secrets(Layout::Tokens, |token| removed_tokens.contains(token))?;
                }
                if !changes.is_empty() {
                    *tx.users_mut() = users;
                }
                Ok(changes)
            })?
        };
        if !options.dry_run {
            self.log_removed_users(name, &changes);
        }
        warnings.iter().for_each(|warning| self.warn(warning));
        Ok(changes)
    }
}

fn defaults(realm: &Realm) -> Result<SyncOptions> {
    const KEY: &str = "sync-defaults-options";
    realm.get(KEY).unwrap_or_default().parse().map_err(|error: Error| error.context(KEY))
}
