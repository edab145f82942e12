//! Keeps the snapshot up to date by polling: changes from other nodes raise no event on this one.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::publish::Writing;
use super::refresh::{RETRY_SECONDS, refresh_with};
use super::snapshot_file::SNAPSHOT;
use super::{key_alone, local, local_factors};
use crate::limits;
use crate::store::{File, Stamp, Store, Watched};
use crate::system::shells;

pub struct Watcher<'a> {
    store: &'a Store,
    watched: Watched,
    /// The files as they were before the last refresh, and the seconds for which its result holds.
    last: Option<(Stamp, RangeInclusive<i64>)>,
    is_due: bool,
    factors: Watched,
    /// tfa.cfg as it was before it was last read; `None` after a refresh that failed.
    last_factors: Option<Stamp>,
    /// Who had a factor before the last refresh.
    factor_holders: Option<u64>,
    warnings: foldhash::HashSet<String>,
}

impl<'a> Watcher<'a> {
    /// How long to sleep between two calls of [`Self::poll`].
    pub const INTERVAL: Duration = Duration::from_millis(250);

    pub fn new(store: &'a Store) -> Self {
        let cluster = store.watch(&[File::Users, File::Domains, File::Settings, File::Ids, File::Shells]);
        let watched = local::FILES
            .into_iter()
            .chain([key_alone::SSHD_DROP_IN, shells::FILE])
            .fold(cluster.and(store.state_path(SNAPSHOT)), Watched::and);
        Self {
            store,
            watched,
            last: None,
            is_due: true,
            factors: store.watch(&[File::Tfa]),
            last_factors: None,
            factor_holders: None,
            warnings: Default::default(),
        }
    }

    /// Refreshes if that is due, and returns the warnings and errors that the last refresh did not have.
    pub fn poll(&mut self, now: i64) -> Vec<String> {
        let (stamp, factors) = (self.watched.stamp(), self.factors.stamp());
        if !self.is_due {
            // Acting one poll later lets an editor that writes in place finish, before names seem gone.
            self.is_due = !self.last_refresh_holds(stamp, now) || self.factors_need_a_refresh(factors);
            return Vec::new();
        }
        self.factor_holders = key_alone::stamp_of_factor_holders(self.store);
        let outcome = refresh_with(self.store, Writing::IfChanged, now);
        self.last_factors = outcome.is_ok().then_some(factors);
        let (warnings, good_until) = match outcome {
            Ok(report) => (report.warnings, report.good_until.unwrap_or(i64::MAX)),
            Err(cause) => (vec![format!("the old accounts are kept: {cause}")], now + RETRY_SECONDS),
        };
        self.last = Some((stamp, now..=good_until.min(now + limits::REFRESH_REST_SECONDS)));
        self.is_due = false;
        let news = warnings.iter().filter(|warning| !self.warnings.contains(*warning)).cloned().collect();
        self.warnings = warnings.into_iter().collect();
        news
    }

    fn last_refresh_holds(&self, stamp: Stamp, now: i64) -> bool {
        self.last.as_ref().is_some_and(|(old, seconds)| old.still_holds(stamp) && seconds.contains(&now))
    }

    /// Every login with a code changes tfa.cfg, and most such changes mean nothing for the snapshot.
    fn factors_need_a_refresh(&mut self, factors: Stamp) -> bool {
        if self.last_factors.is_none_or(|old| old.still_holds(factors)) {
            return false;
        }
        self.last_factors = Some(factors);
        // A fault is left for a whole refresh to report.
        local_factors::update(self.store).is_err()
            || key_alone::stamp_of_factor_holders(self.store) != self.factor_holders
    }
}
