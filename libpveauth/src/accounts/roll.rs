//! Everyone who is a user, or was one while the cluster handed out ids, and which of them have left.

use crate::format::domains::Domains;
use crate::format::id_map::{Entry, IdMap};
use crate::format::user_cfg::{Inactive, UserCfg};
use crate::names::{self, Name};
use crate::standing::{Bar, check_active, check_has_not_left};
use crate::store::File;
use crate::{Result, Store};

pub(super) struct Roll {
    view: Store,
    domains: Domains,
    users: UserCfg,
    ids: IdMap,
    now: i64,
}

impl Roll {
    pub(super) fn read(store: &Store, now: i64) -> Result<Self> {
        store.check_mounted()?;
        let view = store.pin(&[File::Users, File::Domains, File::Settings, File::Ids])?;
        let ids = view.read(File::Ids)?.map(|file| IdMap::parse(&file)).transpose();
        let ids = ids.map_err(|cause| cause.context(view.path(File::Ids).display()))?.unwrap_or_default();
        Ok(Self { domains: view.domains()?, users: view.user_cfg()?, ids, view, now })
    }

    /// Each id that a user has or had.
    pub(super) fn ids(&self) -> impl Iterator<Item = &Entry> {
        self.ids.entries.iter().filter(|entry| names::is_user_id(&entry.name))
    }

    /// A name can come more than once.
    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.users.users.keys().chain(self.ids().map(|entry| &entry.name))
    }

    pub(super) fn has(&self, user_id: &str) -> bool {
        self.users.users.contains_key(user_id)
    }

    /// `None` for a user who is active, even without a privilege on this node.
    pub(super) fn why_gone(&self, user_id: &str) -> Option<String> {
        let active = check_active(&self.domains, &self.users, user_id, self.now);
        match active.and_then(|()| check_has_not_left(&self.view, &self.domains, user_id)).err()? {
            Bar::Inactive(Inactive::Unknown) => (!self.has(user_id)).then(|| "the user was deleted".into()),
            // These are faults of a file, and say nothing of the user.
            Bar::ClosedRealm(_) | Bar::Unreadable(_) => None,
            bar => Some(bar.to_string()),
        }
    }
}
