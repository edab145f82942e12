//! The one way to change files: lock, read, check and edit in memory, stage every file, then rename.

use super::factors::factors_of;
use super::{Admin, Guard};
use crate::accounts::UsersEdit;
use crate::format::Warning;
use crate::format::domains::Domains;
use crate::format::secret_table::{Layout, SecretTable};
use crate::format::tfa::TfaCfg;
use crate::format::user_cfg::UserCfg;
use crate::format::user_shells::UserShells;
use crate::names::Name;
use crate::realms::host_account;
use crate::store::{File, Lock, LockGuard, SignalHold, Staged};
use crate::{Error, Result, Secret, Store, login};

/// The files as they are under the locks. Nothing is written unless the whole change succeeds.
pub struct Transaction<'a> {
    store: &'a Store,
    pub guard: Guard,
    pub now: i64,
    /// The new content of any other file. It comes first, so that it is dropped while the locks are held.
    other_files: Vec<Staged>,
    users: UsersEdit<'a>,
    users_changed: bool,
    shells_changed: bool,
    users_at_start: usize,
    has_tfa_lock: bool,
    /// As read, and as edited.
    tfa: Option<(TfaCfg, TfaCfg)>,
    domains: Option<Domains>,
    passwords: Option<Table>,
    tokens: Option<Table>,
    /// The names of files that go once the others are in place.
    removals: Vec<String>,
    /// A local account and its new password.
    pub(super) host_password: Option<(Name, Secret)>,
    /// They are shown only if the change is made.
    warnings: Vec<String>,
    /// Taken on first use. Every writer of ours holds the lock of user.cfg by then, so their order is free.
    inner_locks: Vec<LockGuard>,
}

struct Table {
    secrets: SecretTable,
    changed: bool,
}

impl Admin {
    /// Runs `edit` under the locks, and writes and logs what it changed. [`Self::perform`] checks the caller first.
    pub(crate) fn transact<T>(
        &self,
        outermost: Lock,
        edit: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.uninterrupted(SignalHold::from_next_lock(), || {
            let mut commit = None;
            // An earlier change that was refused may have left some.
            self.details.take();
            let result = self.under_locks(outermost, edit, &mut commit);
            if let Some(outcome) = commit {
                self.log_change(outcome.as_ref().err());
            }
            result
        })
    }

    /// Logs nothing, but sets `commit` once any file may have changed.
    pub(super) fn under_locks<T>(
        &self,
        outermost: Lock,
        edit: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
        commit: &mut Option<Result<()>>,
    ) -> Result<T> {
        let has_tfa_lock = outermost == Lock::Tfa;
        let _tfa_lock = has_tfa_lock.then(|| self.store.lock(Lock::Tfa)).transpose()?;
        let users = UsersEdit::begin(&self.store)?;
        let guard = self.guard_for(users.cfg())?;
        let mut transaction = Transaction::new(self, users, guard, has_tfa_lock);
        let result = edit(&mut transaction)?;
        // Only now is the lock of the passwords held, under which Proxmox resets one.
        self.check_proof_holds()?;
        let staged = transaction.stage()?;
        self.check_is_wanted()?;
        commit.insert(transaction.commit(staged)).clone()?;
        transaction.finish().into_iter().for_each(|warning| self.warn(warning));
        // The service would see to this too, but not if the change is undone before it looks.
        if has_tfa_lock && let Err(cause) = login::forget_outdated_factors(&self.store) {
            self.warn(cause);
        }
        Ok(result)
    }
}

impl<'a> Transaction<'a> {
    fn new(admin: &'a Admin, users: UsersEdit<'a>, guard: Guard, has_tfa_lock: bool) -> Self {
        Self {
            store: &admin.store,
            guard,
            now: admin.now(),
            users_at_start: users.cfg().users.len(),
            users,
            users_changed: false,
            shells_changed: false,
            has_tfa_lock,
            tfa: None,
            domains: None,
            passwords: None,
            tokens: None,
            other_files: Vec::new(),
            removals: Vec::new(),
            host_password: None,
            warnings: Vec::new(),
            inner_locks: Vec::new(),
        }
    }

    pub fn users(&self) -> &UserCfg {
        self.users.cfg()
    }

    /// After this call user.cfg is written.
    pub fn users_mut(&mut self) -> &mut UserCfg {
        self.users_changed = true;
        self.users.cfg_mut()
    }

    /// Replaces a file that the lock of user.cfg guards.
    pub(super) fn write(&mut self, file: File<'_>, content: &[u8]) -> Result<()> {
        self.other_files.push(self.store.stage(file, content)?);
        Ok(())
    }

    pub(super) fn write_shells(&mut self, shells: &UserShells) -> Result<()> {
        self.shells_changed = true;
        self.write(File::Shells, &shells.to_bytes())
    }

    /// Removes a file that the lock of user.cfg guards, if it is there.
    pub(super) fn remove(&mut self, file: File<'_>) {
        self.removals.push(file.name().into_owned());
    }

    pub(super) fn warn(&mut self, warning: impl ToString) {
        self.warnings.push(warning.to_string());
    }

    pub fn tfa_mut(&mut self) -> Result<&mut TfaCfg> {
        if !self.has_tfa_lock {
            return Err(Error::invalid("tfa.cfg cannot be changed without its lock"));
        }
        let tfa = match self.tfa.take() {
            Some(tfa) => tfa,
            None => self.store.tfa().map(|read| (read.clone(), read))?,
        };
        Ok(&mut self.tfa.insert(tfa).1)
    }

    /// The key of the user's entry in tfa.cfg.
    pub(super) fn key_in_tfa(&mut self, user_id: &str) -> Result<Name> {
        let spellings = self.users().spellings.clone();
        Ok(self.tfa_mut()?.key_of(user_id, &spellings))
    }

    /// While tfa.cfg is missing or empty, users with the marker of a factor are refused. A new file would let them in.
    fn check_hides_no_loss(&self, tfa: &TfaCfg) -> Result<()> {
        let users = self.users();
        let mut marked = users.users.iter().filter(|(_, user)| user.has_factor_marker());
        // An invitation's empty entry brings no factor back.
        let has_none = |id: &str| factors_of(tfa, users, id).is_none_or(|factors| !factors.has_entries());
        if marked.any(|(id, _)| has_none(id)) && self.store.tfa_file()?.is_blank() {
            return Err(Error::damaged(format_args!(
                "{} is missing or empty, but user.cfg says that users have second factors; see `pveauth doctor`",
                self.store.path(File::Tfa).display()
            )));
        }
        Ok(())
    }

    /// After this call domains.cfg is written.
    pub(super) fn domains_mut(&mut self) -> Result<&mut Domains> {
        let domains = match self.domains.take() {
            Some(domains) => domains,
            None => {
                self.inner_locks.push(self.store.lock(Lock::Domains)?);
                self.store.domains()?
            }
        };
        Ok(self.domains.insert(domains))
    }

    fn table(&mut self, layout: Layout) -> Result<(&mut Table, &UserCfg)> {
        let (slot, lock) = match layout {
            Layout::Passwords => (&mut self.passwords, Lock::Passwords),
            Layout::Tokens => (&mut self.tokens, Lock::Tokens),
        };
        let table = match slot.take() {
            Some(table) => table,
            None => {
                self.inner_locks.push(self.store.lock(lock)?);
                let secrets = self.store.secret_table(layout)?.beside(&self.users.cfg().spellings);
                Table { secrets, changed: false }
            }
        };
        Ok((slot.insert(table), self.users.cfg()))
    }

    pub(super) fn set_secret(&mut self, layout: Layout, name: &str, secret: &Secret) -> Result<()> {
        let (table, users) = self.table(layout)?;
        table.changed = true;
        table.secrets.set(name, secret, &users.spellings)
    }

    pub(super) fn remove_secrets(
        &mut self,
        layout: Layout,
        is_unwanted: impl FnMut(&str) -> bool,
    ) -> Result<()> {
        let (table, _) = self.table(layout)?;
        table.changed |= table.secrets.remove_where(is_unwanted);
        Ok(())
    }

    fn commit(&self, staged: Vec<Staged>) -> Result<()> {
        if let Some((account, password)) = &self.host_password {
            host_account::set_password(account, password)?;
        }
        staged.into_iter().try_for_each(Staged::commit)?;
        self.removals.iter().try_for_each(|removal| self.store.remove_named(removal))
    }

    /// In an order in which a crash between two renames leaves no user without a factor.
    fn stage(&mut self) -> Result<Vec<Staged>> {
        let (store, mut staged) = (self.store, std::mem::take(&mut self.other_files));
        if let Some((_, tfa)) = self.tfa.as_ref().filter(|(read, edited)| read != edited) {
            self.check_hides_no_loss(tfa)?;
            staged.push(store.stage(File::Tfa, tfa.to_bytes(self.users().release)?.bytes())?);
        }
        for (file, table) in [(File::Passwords, &self.passwords), (File::Tokens, &self.tokens)] {
            if let Some(Table { secrets, changed: true }) = table {
                staged.push(store.stage(file, secrets.to_bytes().bytes())?);
            }
        }
        if let Some(domains) = &self.domains {
            staged.push(store.stage(File::Domains, &domains.to_bytes()?)?);
        }
        if self.users_changed {
            // A user who is deleted goes before their factors do.
            let index = if self.users().users.len() < self.users_at_start { 0 } else { staged.len() };
            staged.insert(index, self.users.stage()?);
        }
        Ok(staged)
    }

    /// After the commit, makes the accounts follow it and releases the locks. Gives the warnings for the caller.
    fn finish(self) -> Vec<String> {
        let Self { users, users_changed, domains, tfa, guard, inner_locks, now, mut warnings, .. } = self;
        let is_root = guard.is_root();
        drop((guard, inner_locks));
        if is_root && users_changed && users.cfg().warnings.iter().any(Warning::is_lost_on_write) {
            warnings.push("what was skipped above is no longer in user.cfg".into());
        }
        if users_changed || self.shells_changed || domains.is_some() || tfa.is_some() {
            let report = users.finish(now);
            warnings.extend(report.warnings.into_iter().filter(|_| is_root));
        }
        warnings
    }
}
