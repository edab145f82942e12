//! Logs each gain or loss of access on this node, and each changed setting, whoever has made it.
//!
//! The files are compared with what the log has last said. That is kept on the disk, so a change is also found if the
//! service was down when it was made.

mod ledger;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::thread::sleep;
use std::time::Instant;

use self::ledger::{Ledger, State};
use super::detach;
use crate::accounts::{self, Watcher};
use crate::audit::changes;
use crate::format::id_map::IdMap;
use crate::format::settings;
use crate::state_record::StateRecord;
use crate::store::{File, Stamp, StateFile};
use crate::{Error, ErrorKind, Result, Store, clock, limits};

const RECORD: StateRecord<'_> = StateRecord {
    file: StateFile::Private("logged-access"),
    remedy: "what has changed while the service was down is not logged",
};
const FILES: [File<'static>; 4] = [File::Users, File::Domains, File::Settings, File::Ids];

pub(super) fn follow(store: &Store, warn: fn(&str)) -> ! {
    let logged = RECORD.load_json(store).inspect_err(|cause| warn(&cause.to_string())).unwrap_or_default();
    let (mut ledger, mut lines) = (Ledger::new(logged), VecDeque::new());
    let mut reading = Trouble { effect: "changes of access are not logged for now", last: None };
    let mut saving = Trouble { effect: "changes of access may be logged again after a restart", last: None };
    // The snapshot follows expiries, and this node's own accounts and groups.
    let watched = store.watch(&FILES).and(store.state_path(StateFile::Public(pveauth_snapshot::FILE_NAME)));
    let mut seen: Option<Stamp> = None;
    loop {
        let stamp = watched.stamp();
        if lines.len() < limits::WAITING_ACCESS_LINES && !seen.is_some_and(|seen| seen.still_holds(stamp)) {
            let (present, fault) =
                read(store).map_or_else(|cause| (None, Some(cause)), |(state, fault)| (Some(state), fault));
            // Files that are out of reach may come back unchanged. The refresh has said that they are.
            let may_pass = fault
                .as_ref()
                .is_some_and(|cause| matches!(cause.kind(), ErrorKind::Unreachable | ErrorKind::Io));
            seen = (!may_pass).then_some(stamp);
            reading.tell(fault.filter(|_| !may_pass), warn);
            ledger.see(present, Instant::now());
            detach::trim_heap();
        }
        let ripe = ledger.take_ripe(Instant::now());
        if !ripe.changes.is_empty() {
            changes::summarise(store, &ripe.changes);
            lines.extend(ripe.lines);
        }
        // journald drops what a unit sends beyond its rate, and the lines of logins count too.
        lines
            .drain(..lines.len().min(limits::ACCESS_LINES_AT_ONCE))
            .for_each(|line| changes::write_line(&line));
        // Only once its lines are out, so that a service that is killed repeats some, and loses none.
        if lines.is_empty() {
            saving.tell(ledger.save_with(|logged| RECORD.save_json(store, logged)).err(), warn);
        }
        sleep(if seen.is_some() { Watcher::INTERVAL } else { limits::ACCESS_RETRY });
    }
}

/// Warns once for each cause.
struct Trouble {
    effect: &'static str,
    last: Option<Error>,
}

impl Trouble {
    fn tell(&mut self, fault: Option<Error>, warn: fn(&str)) {
        if let Some(cause) = fault.as_ref().filter(|_| fault != self.last) {
            warn(&format!("{}: {cause}", self.effect));
        }
        self.last = fault;
    }
}

/// Also gives the reason why the state has only the settings.
fn read(store: &Store) -> Result<(State, Option<Error>)> {
    let view = &store.pin(&accounts::SOURCE_FILES)?;
    view.check_mounted()?;
    if accounts::keeps_old_accounts(view) {
        return Err(Error::unreachable("the directory is empty"));
    }
    let looks_whole = |file| view.load(file, |bytes| Ok(bytes.ends_with(b"\n"))) == Ok(true);
    let values = view.load(File::Settings, settings::effective)?;
    // A bad setting must get its line, although nothing can be said of access under it.
    let access = accounts::access_in_force(view, clock::unix_now());
    let (fault, access) = (access.as_ref().err().cloned(), access.ok());
    let ids = view.load(File::Ids, IdMap::parse).unwrap_or_default();
    let has_access = |name: &str| access.as_ref().is_some_and(|access| !access.of(name).is_empty());
    let state = State {
        uids: ids
            .in_use()
            .into_iter()
            .filter(|(name, _)| has_access(name))
            .map(|(name, id)| (name.into(), id))
            .collect(),
        access,
        settings: values.into_iter().map(|(key, value)| (key.to_owned(), value)).collect(),
        whole_files: [File::Users, File::Domains, File::Settings].map(looks_whole),
    };
    Ok((state, fault))
}
