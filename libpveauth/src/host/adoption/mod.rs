//! `adopt`: moves what a local account has on this node to its Proxmox user, or back.
//!
//! 1. The user's account is taken out of the snapshot, and the local one is shut, so nobody can log in to either.
//! 2. The steps are taken one by one. The record says how many have begun, and each can be repeated or reversed from
//!    any point within it. So a run that is cut off can be finished or undone.
//! 3. The user's account comes back. After an undo, so does the local one.

mod home;
mod keys;
mod local_account;
mod moving;
mod notes;
mod plan;
mod record;
mod step;

use std::fs;

use record::Record;
use step::Step;

use crate::accounts::adopting::{self, Adopting};
use crate::accounts::belongings;
use crate::admin::Admin;
use crate::store::Store;
use crate::system::processes;
use crate::{Error, Result};

/// An adoption, or the undoing of one, that is planned and has changed nothing yet.
pub struct Adoption<'a> {
    admin: &'a Admin,
    record: Record,
    /// How many steps had begun when it was planned.
    start: usize,
    is_undo: bool,
    /// An earlier run was cut off.
    is_resumed: bool,
    _lock: fs::File,
}

impl<'a> Adoption<'a> {
    pub fn plan(admin: &'a Admin, local: &str, user: &str, with_keys: bool, now: i64) -> Result<Self> {
        let (store, lock) = (admin.store(), lock(admin.store())?);
        let is_resumed = is_unfinished(store, local, user, now)?;
        let mut record = plan::begin(store, local, user, is_resumed)?;
        if record.begun == 0 {
            record.steps = plan::steps(admin, &record)?;
        }
        if with_keys {
            record.steps.extend(keys::step(admin, &record)?);
        }
        Ok(Self { admin, start: record.begun, record, is_undo: false, is_resumed, _lock: lock })
    }

    pub fn plan_undo(admin: &'a Admin, local: &str, user: &str, now: i64) -> Result<Self> {
        let (store, lock) = (admin.store(), lock(admin.store())?);
        let is_resumed = is_unfinished(store, local, user, now)?;
        let record = plan::for_undo(store, local, user, is_resumed)?;
        Ok(Self { admin, start: record.begun, record, is_undo: true, is_resumed, _lock: lock })
    }

    /// Whether it is done already, and the local account still shut.
    pub fn is_needless(&self, now: i64) -> Result<bool> {
        let is_whole = !self.is_undo && !self.is_resumed && self.start == self.record.steps.len();
        Ok(is_whole && local_account::named(&self.record.local.name)?.has_expired(now))
    }

    /// What it would do, in sentences.
    pub fn steps(&self) -> Result<Vec<String>> {
        let (record, local) = (&self.record, &self.record.local.name);
        let mut lines = Vec::new();
        if self.is_undo {
            lines.extend(
                record.steps[..self.start].iter().rev().filter_map(|step| step.describe_undo(record)),
            );
            lines.push(format!("The local account {local} gets its password, shell and expiry back."));
        } else {
            lines.push(format!("The local account {local} is shut to passwords, keys and cron."));
            for step in &record.steps[self.first_step()..] {
                lines.extend(step.describe(record)?);
            }
        }
        Ok(lines)
    }

    /// What it leaves to the administrator, in sentences.
    pub fn notes(&self, with_keys: bool, now: i64) -> Result<Vec<String>> {
        if self.is_undo { Ok(Vec::new()) } else { notes::about(self.admin, &self.record, with_keys, now) }
    }

    /// Fails if either account has a process.
    pub fn check_is_idle(&self) -> Result<()> {
        let Record { local, user, uid, .. } = &self.record;
        for (name, uid) in [(&local.name, local.uid), (user, *uid)] {
            let running = processes::running_as(uid);
            if !running.is_empty() {
                return Err(Error::invalid(format_args!(
                    "{name} has processes: {}; have them log out, or end those with `loginctl terminate-user {uid}` \
                     or `pkill -U {uid}`",
                    processes::named(&running)
                )));
            }
        }
        Ok(())
    }

    /// If it fails, it puts back what it can, and the error says how things stand.
    pub fn apply(mut self, now: i64) -> Result<()> {
        let moved = self.close_accounts(now).and_then(|()| match self.is_undo {
            true => self.check_is_idle().and_then(|()| self.go_back_to(0)),
            false => self.go_on(),
        });
        let Err(cause) = moved else { return self.open_accounts(now) };

        let (local, user) = (self.record.local.name.clone(), self.record.user.clone());
        let state = match self.retreat(now) {
            Ok(true) => "nothing has been moved".to_owned(),
            outcome => format!(
                "{}{local} and {user} may stay shut until you run this again, with or without --undo",
                outcome.err().map(|cause| format!("going back failed too: {cause}; ")).unwrap_or_default()
            ),
        };
        Err(Error::new(cause.kind(), format_args!("{cause}; {state}")))
    }

    /// The step in which a run was cut off is taken again.
    fn first_step(&self) -> usize {
        if self.is_resumed { self.start.saturating_sub(1) } else { self.start }
    }

    fn close_accounts(&self, now: i64) -> Result<()> {
        let (store, record) = (self.admin.store(), &self.record);
        adopting::begin(store, &record.user, &record.local.name, now)?;
        record.save(store)?;
        local_account::shut(&record.local)
    }

    fn go_on(&mut self) -> Result<()> {
        self.check_is_idle()?;
        // Either account was still open while the administrator read the plan.
        if self.start == 0 {
            let planned = self.record.steps.iter().filter(|step| !matches!(step, Step::Keys { .. }));
            if !planned.eq(&plan::steps(self.admin, &self.record)?) {
                return Err(Error::invalid("the accounts' files have changed since the plan was shown"));
            }
        }
        for next in self.first_step()..self.record.steps.len() {
            // A login that had passed its checks when the accounts were closed can still begin.
            self.check_is_idle()?;
            self.note_begun(next + 1)?;
            self.record.steps[next].take(self.admin, &self.record)?;
        }
        Ok(())
    }

    fn go_back_to(&mut self, goal: usize) -> Result<()> {
        for last in (goal..self.record.begun).rev() {
            self.record.steps[last].reverse(self.admin, &self.record)?;
            self.note_begun(last)?;
        }
        Ok(())
    }

    fn note_begun(&mut self, count: usize) -> Result<()> {
        self.record.begun = count;
        self.record.save(self.admin.store())
    }

    /// After a failure. Says whether things are as they were before this run, with nothing left unfinished.
    fn retreat(&mut self, now: i64) -> Result<bool> {
        if self.is_resumed || self.record.begun < self.start {
            return Ok(false);
        }
        self.go_back_to(self.start)?;
        self.record.steps.truncate(self.start);
        self.open_accounts(now).map(|()| true)
    }

    fn open_accounts(&self, now: i64) -> Result<()> {
        let (store, record) = (self.admin.store(), &self.record);
        if record.begun == 0 {
            local_account::reopen(&record.local)?;
            record.forget(store)?;
        } else {
            record.save(store)?;
        }
        adopting::end(store, &record.user, now)
    }
}

fn lock(store: &Store) -> Result<fs::File> {
    if !nix::unistd::getuid().is_root() {
        return Err(Error::denied("permission denied: only root may run 'adopt'"));
    }
    if !belongings::may_be_changed_by(store) {
        return Err(Error::invalid(
            "adopt changes this node's accounts, so it works with no other directories",
        ));
    }
    belongings::lock()
}

fn is_unfinished(store: &Store, local: &str, user: &str, now: i64) -> Result<bool> {
    match Adopting::load(store)?.local_account_of(user) {
        Some(other) if other != local => Err(Error::invalid(format_args!(
            "`pveauth adopt {other} {user}` has not finished; run that again first, with or without --undo"
        ))),
        Some(_) => Ok(true),
        // A run that was cut off at its very end has only left the snapshot behind.
        None if store.uid_of(user)?.is_some_and(|uid| !plan::has_account(store, user, uid)) => {
            adopting::end(store, user, now).map(|()| false)
        }
        None => Ok(false),
    }
}
