//! Which differences between the files and the log are changes, and no file in the middle of an edit.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::accounts::{Access, AccessChange};
use crate::audit::changes::Change;
use crate::names::Name;
use crate::{Result, limits};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct State {
    /// `None` if it is not known.
    pub access: Option<Access>,
    /// They tell a name that was made again from its last holder.
    pub uids: BTreeMap<Name, u32>,
    pub settings: BTreeMap<String, String>,
    /// Whether user.cfg, domains.cfg and pveauth.cfg are there, and end with a whole line.
    pub whole_files: [bool; 3],
}

#[derive(Default)]
pub(super) struct Ripe {
    pub changes: Vec<Change>,
    pub lines: Vec<String>,
}

pub(super) struct Ledger {
    logged: State,
    is_saved: bool,
    present: State,
    /// Each difference, with the time from which its subject has differed without a break. Settings come first.
    pending: Vec<(Change, Instant)>,
    /// Since when a file has been missing or cut short.
    in_doubt: Option<Instant>,
    first_look: Option<Instant>,
}

impl Ledger {
    pub(super) fn new(logged: State) -> Self {
        let (present, pending) = (State::default(), Vec::new());
        Self { logged, is_saved: true, present, pending, in_doubt: None, first_look: None }
    }

    /// `None` if the files cannot be read.
    pub(super) fn see(&mut self, present: Option<State>, now: Instant) {
        let earlier = std::mem::take(&mut self.pending);
        let Some(present) = present else {
            self.in_doubt = None;
            return;
        };
        self.first_look.get_or_insert(now);
        let is_cut = self.logged.whole_files.iter().zip(present.whole_files).any(|(&was, is)| was && !is);
        self.in_doubt = is_cut.then(|| self.in_doubt.unwrap_or(now));
        self.present = present;
        self.learn_what_is_no_change();
        let earlier: BTreeMap<_, _> =
            earlier.iter().map(|(change, since)| (change.subject(), *since)).collect();
        for change in self.differences() {
            let since = earlier.get(change.subject()).copied().unwrap_or(now);
            self.pending.push((change, since));
        }
    }

    /// At the first start, and for a setting that an upgrade has brought, there is nothing to compare with.
    fn learn_what_is_no_change(&mut self) {
        let (before, logged, present) = (self.logged.clone(), &mut self.logged, &self.present);
        if logged.access.is_none() {
            logged.access.clone_from(&present.access);
        }
        for (name, value) in &present.settings {
            logged.settings.entry(name.clone()).or_insert_with(|| value.clone());
        }
        for (user, &uid) in &present.uids {
            logged.uids.entry(user.clone()).or_insert(uid);
        }
        if self.in_doubt.is_none() {
            logged.whole_files = present.whole_files;
        }
        self.is_saved &= self.logged == before;
    }

    fn has_new_holder(&self, user: &str) -> bool {
        self.logged.uids.get(user).zip(self.present.uids.get(user)).is_some_and(|(old, new)| old != new)
    }

    fn differences(&self) -> Vec<Change> {
        let mut found = Vec::new();
        for (name, new) in &self.present.settings {
            if let Some(old) = self.logged.settings.get(name).filter(|old| *old != new) {
                found.push(Change::Setting { name: name.clone(), old: old.clone(), new: new.clone() });
            }
        }
        if let (Some(logged), Some(present)) = (&self.logged.access, &self.present.access) {
            let of_same_people =
                logged.changes_to(present).into_iter().filter(|one| !self.has_new_holder(&one.user));
            found.extend(of_same_people.map(|AccessChange { user, gained, lost }| Change::Access {
                user,
                gained,
                lost,
            }));
            for user in self.present.uids.keys().filter(|user| self.has_new_holder(user)) {
                let (gained, lost) = (present.of(user).to_vec(), logged.of(user).to_vec());
                found.push(Change::Access { user: user.clone(), gained, lost });
            }
        }
        found
    }

    /// Those that have lasted. A gain waits for little, since it can be used at once, whatever has caused it.
    pub(super) fn take_ripe(&mut self, now: Instant) -> Ripe {
        if self.in_doubt.take_if(|since| now >= *since + limits::MISSING_FILE_LASTS).is_some() {
            (self.logged.whole_files, self.is_saved) = (self.present.whole_files, false);
        }
        let is_ripe_gain = |(change, since): &(Change, Instant)| {
            matches!(change, Change::Access { gained, .. } if !gained.is_empty())
                && now >= *since + limits::GAIN_LASTS
        };
        let (is_sound, has_gain) = (self.in_doubt.is_none(), self.pending.iter().any(is_ripe_gain));
        let has_lasted = |pending: &mut (Change, Instant)| {
            // A setting comes before the gains that it may have caused.
            let explains_gain = has_gain && matches!(pending.0, Change::Setting { .. });
            is_ripe_gain(pending) || (is_sound && (explains_gain || now >= pending.1 + limits::LOSS_LASTS))
        };
        let mut ripe = Ripe::default();
        for (change, since) in self.pending.extract_if(.., has_lasted).collect::<Vec<_>>() {
            self.enter(&change);
            let when = if Some(since) == self.first_look { " noticed=at-start" } else { "" };
            ripe.lines.extend(change.to_lines().into_iter().map(|line| line + when));
            ripe.changes.push(change);
        }
        ripe
    }

    fn enter(&mut self, change: &Change) {
        self.is_saved = false;
        match change {
            Change::Setting { name, new, .. } => _ = self.logged.settings.insert(name.clone(), new.clone()),
            Change::Access { user, .. } => {
                if let (Some(logged), Some(present)) = (&mut self.logged.access, &self.present.access) {
                    logged.set(user, present.of(user));
                }
                self.logged.uids.remove(user);
                self.logged.uids.extend(self.present.uids.get(user).map(|&uid| (user.clone(), uid)));
            }
        }
    }

    /// Calls `save` if the disk is behind.
    pub(super) fn save_with(&mut self, save: impl FnOnce(&State) -> Result<()>) -> Result<()> {
        if !self.is_saved {
            save(&self.logged)?;
            self.is_saved = true;
        }
        Ok(())
    }
}
