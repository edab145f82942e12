//! The one way to write user.cfg.

use super::{Pending, Report, before_change};
use crate::Result;
use crate::format::user_cfg::UserCfg;
use crate::store::{File, Lock, LockGuard, Staged, Store};

/// The whole of user.cfg, as read under its lock. No excerpt, and nothing read earlier, can become one.
pub(crate) struct UsersEdit<'a> {
    store: &'a Store,
    cfg: UserCfg,
    pending: Pending<'a>,
    lock: LockGuard,
}

impl<'a> UsersEdit<'a> {
    pub(crate) fn begin(store: &'a Store) -> Result<Self> {
        let lock = store.lock(Lock::Users)?;
        let cfg = store.user_cfg()?;
        Ok(Self { store, pending: before_change(store, &cfg), cfg, lock })
    }

    pub(crate) fn cfg(&self) -> &UserCfg {
        &self.cfg
    }

    pub(crate) fn cfg_mut(&mut self) -> &mut UserCfg {
        &mut self.cfg
    }

    pub(crate) fn stage(&self) -> Result<Staged> {
        self.store.stage(File::Users, &self.cfg.to_bytes()?)
    }

    /// Once the change is committed, makes ids and accounts follow it, and releases the lock.
    pub(crate) fn finish(self, now: i64) -> Report {
        let report = self.pending.finish(&self.cfg, now);
        drop(self.lock);
        report
    }
}
