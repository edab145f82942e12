//! Where users keep files on this node, and which ids `ids repair` changes in each place.
//!
//! It does not search every disk. In a guest's volume or on shared storage, the same number is somebody else.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, TryLockError};
use std::path::{Path, PathBuf};

use super::id_file::IdFile;
use super::repair_plan::{Move, Scope};
use super::traces::is_the_nodes;
use crate::system::ownership::{self, Mode, NewIds};
use crate::system::{cron, files};
use crate::{Error, Result, Store};

pub(crate) const MAILBOXES: &str = "/var/mail";
const SHARED: [&str; 8] =
    ["/home", "/tmp", "/var/tmp", "/dev/shm", "/run/lock", "/run/screen", MAILBOXES, cron::SPOOL];

/// The places in which any user can have files, without links in their paths.
pub(crate) fn shared_places() -> impl Iterator<Item = PathBuf> {
    SHARED.into_iter().filter_map(|directory| fs::canonicalize(directory).ok())
}

/// Two commands would move the same files by different plans.
pub(crate) fn lock() -> Result<fs::File> {
    let path = Path::new("/run/pveauth-repair.lock");
    let file = files::create_private(path).map_err(|cause| Error::io("lock", path, cause))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(Error::invalid("another `pveauth ids repair` is running on this node, or a `pveauth adopt`"))
        }
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", path, cause)),
    }
}

/// Whether `store` has this node's own directories, and not some that are only being tried out.
pub(crate) fn may_be_changed_by(store: &Store) -> bool {
    is_the_nodes(store) && store.has_default_state_dir()
}

pub(super) struct Belongings {
    /// The top of each tree. With a home that has the id which the id file gives to its name, that id.
    trees: BTreeMap<PathBuf, Option<u32>>,
}

/// What a walk through the trees has found.
#[derive(Default)]
pub(super) struct Reowning {
    /// How many files have each old id: in one home, or else anywhere.
    counts: BTreeMap<(u32, Option<PathBuf>), usize>,
    pub mounts: BTreeSet<PathBuf>,
}

impl Reowning {
    pub(super) fn count_for(&self, one: &Move) -> usize {
        let home = if let Scope::Home(home) = &one.scope { Some(home.clone()) } else { None };
        self.counts.get(&(one.from, home)).copied().unwrap_or(0)
    }
}

impl Belongings {
    pub(super) fn new(store: &Store, id_file: &IdFile, also: Vec<PathBuf>) -> Self {
        let mut trees: BTreeMap<_, _> = shared_places().chain(also).map(|top| (top, None)).collect();
        let in_use = id_file.map.in_use();
        for home in id_file.homes(store) {
            if let Some(user) = home.user {
                trees.insert(home.top, in_use.get(user.as_str()).copied().filter(|&id| id == home.uid));
            }
        }
        Self { trees }
    }

    pub(super) fn count(&self, moves: &[Move]) -> Result<Reowning> {
        self.walk(moves.iter(), Mode::Count)
    }

    /// Changes each move's `from` to its `via`.
    pub(super) fn take_away<'a>(&self, moves: impl Iterator<Item = &'a Move>) -> Result<()> {
        self.walk(moves, Mode::Change).map(drop)
    }

    /// For ids that nobody else has anywhere.
    pub(super) fn hand_over(&self, new_ids: NewIds) -> Result<()> {
        for top in self.trees.keys().filter(|_| !new_ids.is_empty()) {
            ownership::change(top, &new_ids, &|path| self.trees.contains_key(path), Mode::Change)?;
        }
        Ok(())
    }

    fn walk<'a>(&self, moves: impl Iterator<Item = &'a Move>, mode: Mode) -> Result<Reowning> {
        let (mut everywhere, mut in_homes) = (NewIds::new(), BTreeMap::<&Path, &Move>::new());
        for one in moves {
            match &one.scope {
                Scope::Everything => drop(everywhere.insert(one.from, one.via)),
                Scope::Home(home) => drop(in_homes.insert(home, one)),
                Scope::Keys => {}
            }
        }
        let mut found = Reowning::default();
        for (top, rightful_id) in &self.trees {
            let of_this_home = in_homes.get(top.as_path());
            let mut new_ids = everywhere.clone();
            new_ids.retain(|id, _| Some(id) != rightful_id.as_ref());
            new_ids.extend(of_this_home.map(|one| (one.from, one.via)));
            if new_ids.is_empty() {
                continue;
            }
            let tally = ownership::change(top, &new_ids, &|path| self.trees.contains_key(path), mode)?;
            for (id, count) in tally.files {
                let home = of_this_home.filter(|one| one.from == id).map(|_| top.clone());
                *found.counts.entry((id, home)).or_default() += count;
            }
            found.mounts.extend(tally.mounts);
        }
        Ok(found)
    }
}
