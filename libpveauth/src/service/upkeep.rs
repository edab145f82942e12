//! The service's lesser duties. Each has a thread of its own, since any of them can wait long for the cluster.

use std::thread::{self, sleep};
use std::time::Duration;

use crate::audit::logins::keeper;
use crate::factors::unmarked;
use crate::realms::directory::{self, record_file};
use crate::sessions::leavers;
use crate::{Store, clock, limits};

pub(super) type Duty = fn(&Store, fn(&str)) -> !;

const UNMARKED_PAUSE: Duration = Duration::from_millis(250);
const SWEEP_PAUSE: Duration = Duration::from_secs(60);
const SWEEPS_OF_THE_CLUSTER_FOR_ONE_OF_THE_NODE: usize = 60;

/// Those that have not started yet.
pub(super) struct Duties(Vec<Duty>);

impl Duties {
    pub(super) fn new(also: Duty) -> Self {
        Self(vec![
            also,
            watch_the_node,
            mark_codes,
            ask_directories,
            sweep,
            directory::kept::tidy_up,
            keeper::keep,
            super::changes::follow,
        ])
    }

    pub(super) fn add(&mut self, more: &[Duty]) {
        self.0.extend(more);
    }

    /// A duty whose thread cannot be started is left for the next call.
    pub(super) fn start(&mut self, store: &Store, warn: fn(&str)) {
        self.0.retain(|&duty| {
            let store = store.clone();
            thread::Builder::new().spawn(move || duty(&store, warn)).is_err()
        });
    }
}

fn watch_the_node(store: &Store, warn: fn(&str)) -> ! {
    let mut known = Vec::new();
    loop {
        let full = store.full_disks();
        full.iter().filter(|disk| !known.contains(*disk)).for_each(|disk| warn(disk));
        known = full;
        let _ = store.follow_replication();
        sleep(limits::REPLICATION_LOOK);
    }
}

fn mark_codes(store: &Store, _: fn(&str)) -> ! {
    loop {
        unmarked::mark_all(store);
        sleep(UNMARKED_PAUSE);
    }
}

fn ask_directories(store: &Store, _: fn(&str)) -> ! {
    let mut rounds = leavers::Rounds::default();
    loop {
        // The files may be out of reach for a moment, as just after a boot.
        let pause = rounds.ask_directories(store).map_or(limits::REPLICATION_LOOK, |()| limits::LEAVER_LOOK);
        sleep(pause);
    }
}

/// What fails is done the next time. Its cause is in the log already, since a refresh or a login has met it too.
fn sweep(store: &Store, _: fn(&str)) -> ! {
    loop {
        let _ = store.remove_old_records();
        let _ = record_file::remove_outdated(store, clock::unix_now());
        for _ in 0..SWEEPS_OF_THE_CLUSTER_FOR_ONE_OF_THE_NODE {
            let _ = store.remove_abandoned_copies();
            sleep(SWEEP_PAUSE);
        }
    }
}
