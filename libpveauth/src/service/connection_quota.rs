//! How many connections each caller may have. Each rank has places of its own, so no account crowds out a
//! client, and neither crowds out root.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::caller::{Caller, Rank};
use crate::limits;

#[derive(Default)]
pub(super) struct Quota(Mutex<Taken>);

#[derive(Default)]
struct Taken {
    by_rank: [usize; 3],
    by_uid: BTreeMap<u32, Held>,
}

#[derive(Default)]
struct Held {
    connections: usize,
    dialogues: usize,
}

/// Given back on drop.
pub(super) struct Slot<'a> {
    quota: &'a Quota,
    pub caller: Caller,
    is_dialogue: bool,
}

impl Quota {
    fn taken(&self) -> MutexGuard<'_, Taken> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn take(&self, caller: Caller) -> Option<Slot<'_>> {
        let (of_rank, of_uid) = match caller.rank {
            Rank::Root => (limits::SERVICE_CALLERS, limits::SERVICE_CALLERS),
            Rank::Client => (limits::ALL_CLIENT_CALLERS, limits::CLIENT_CALLERS),
            Rank::Account => (limits::ALL_ACCOUNT_CALLERS, limits::ACCOUNT_CALLERS),
        };
        let mut taken = self.taken();
        let own = taken.by_uid.get(&caller.uid).map_or(0, |held| held.connections);
        if taken.by_rank[caller.rank as usize] >= of_rank || own >= of_uid {
            return None;
        }
        taken.by_rank[caller.rank as usize] += 1;
        taken.by_uid.entry(caller.uid).or_default().connections += 1;
        Some(Slot { quota: self, caller, is_dialogue: false })
    }
}

impl Slot<'_> {
    /// Says whether the caller may have one more dialogue, of `most`. The rest of its places stay for questions.
    pub(super) fn begin_dialogue(&mut self, most: usize) -> bool {
        let mut taken = self.quota.taken();
        let held = taken.by_uid.entry(self.caller.uid).or_default();
        self.is_dialogue = held.dialogues < most;
        held.dialogues += usize::from(self.is_dialogue);
        self.is_dialogue
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut taken = self.quota.taken();
        taken.by_rank[self.caller.rank as usize] -= 1;
        let held = taken.by_uid.entry(self.caller.uid).or_default();
        held.connections -= 1;
        held.dialogues -= usize::from(self.is_dialogue);
        if held.connections == 0 {
            taken.by_uid.remove(&self.caller.uid);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accounts_that_take_all_they_can_leave_the_other_ranks_theirs() {
        let quota = Quota::default();
        let take_all =
            |uid, rank| std::iter::from_fn(|| quota.take(Caller { uid, pid: 1, rank })).collect::<Vec<_>>();
        let accounts: Vec<_> = (1000..2000).map(|uid| take_all(uid, Rank::Account)).collect();
        assert_eq!(accounts[0].len(), limits::ACCOUNT_CALLERS);
        assert_eq!(accounts.iter().map(Vec::len).sum::<usize>(), limits::ALL_ACCOUNT_CALLERS);
        assert_eq!(take_all(33, Rank::Client).len(), limits::CLIENT_CALLERS);
        assert_eq!(take_all(0, Rank::Root).len(), limits::SERVICE_CALLERS);
        drop(accounts);
        assert!(quota.taken().by_uid.is_empty() && quota.taken().by_rank == [0; 3]);
    }
}
