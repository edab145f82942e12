//! Asks the directories about the users who are at work on this node, since nothing else tells of those who have left.

use std::collections::{BTreeMap, BTreeSet};

use super::processes;
use crate::accounts::own_snapshot;
use crate::audit::{self, Kind, Line};
use crate::clock::unix_now;
use crate::names::{self, Name};
use crate::realms::directory::inquiry::Inquiry;
use crate::realms::directory::record_file::reason_for_leaving;
use crate::store::File;
use crate::system::{cron, lingering};
use crate::{Result, Store};

/// Those who have a process, and those for whom cron or systemd would start one without a login.
fn users_at_work(store: &Store) -> BTreeSet<Name> {
    let Some(snapshot) = own_snapshot(store) else { return BTreeSet::new() };
    let uids: BTreeSet<u32> = processes().map(|process| process.real_uid).collect();
    let running = uids.into_iter().map(|uid| snapshot.user_by_id(uid));
    let names = cron::owners_of_tables().into_iter().chain(lingering::names());
    let accounts = running.chain(names.map(|name| snapshot.user_by_name(&name)));
    accounts.filter_map(|account| Some(account.ok()??.name.into())).collect()
}

#[derive(Default)]
pub(crate) struct Rounds {
    /// The last line that was logged for each user, which is not repeated.
    logged: BTreeMap<Name, String>,
}

impl Rounds {
    pub(crate) fn ask_directories(&mut self, store: &Store) -> Result<()> {
        let users = users_at_work(store);
        self.logged.retain(|user_id, _| users.contains(user_id));
        let mut left_alone = BTreeSet::new();
        for user_id in &users {
            let realm = Name::from(names::parse_user_id(user_id)?.1);
            if realm == names::PVE_REALM || left_alone.contains(&realm) {
                continue;
            }
            // A round can be long, and an old view would undo what a change of the settings has erased.
            let view = store.pin(&[File::Users, File::Domains, File::Settings, File::Ids])?;
            let (domains, settings) = (view.while_mounted(Store::domains)?, view.settings()?);
            let Some(directory) = domains.get(&realm).filter(|realm| realm.is_directory()) else {
                left_alone.insert(realm);
                continue;
            };
            match Inquiry::begin(&view, directory, &settings, user_id, &unix_now)?.ask_unless_resting() {
                Ok(answer) => self.report(&view, user_id, answer.err()),
                Err(fault) if fault.is_outage() => _ = left_alone.insert(realm),
                Err(fault) => {
                    let text = format!("the directory cannot be asked whether the user has left: {fault}");
                    self.log(store, Kind::Refusal, "warning", user_id, text);
                }
            }
        }
        Ok(())
    }

    fn report(&mut self, store: &Store, user_id: &str, refusal: Option<String>) {
        match (refusal, reason_for_leaving(store, user_id).ok().flatten()) {
            (None, _) => _ = self.logged.remove(user_id),
            (Some(_), Some(reason)) => {
                self.log(store, Kind::Ending, "left the directory", user_id, format!("reason={reason}"))
            }
            (Some(reason), None) => {
                let text = format!(
                    "{reason}, but the realm's settings may be the cause, so the user's sessions and cron jobs go on; \
                     if they have left, run `pveauth user modify {user_id} --enable 0`"
                );
                self.log(store, Kind::Refusal, "warning", user_id, text);
            }
        }
    }

    fn log(&mut self, store: &Store, kind: Kind, event: &str, user_id: &str, text: String) {
        if self.logged.insert(user_id.into(), text.clone()).as_ref() != Some(&text) {
            audit::record(store, kind, &Line::new(event, "pveauthd", user_id, &text));
        }
    }
}
