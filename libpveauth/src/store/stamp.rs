//! Tells whether files may have changed, without reading them.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::seen_files::Seen;
use super::{File, Store, cluster};
use crate::Result;

/// The state of some files at one moment. Take it before reading them.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    digest: u64,
    /// A file changed so lately that it could change again without its times showing it.
    unsettled: bool,
}

impl Stamp {
    /// Whether what was read after `self` was taken is still what the files hold at `later`.
    pub fn still_holds(self, later: Self) -> bool {
        !self.unsettled && self.digest == later.digest
    }

    /// For another process to keep: what was read still holds while a later stamp gives the same number.
    pub(crate) fn number(self) -> Option<u64> {
        (!self.unsettled).then_some(self.digest)
    }
}

/// Some files whose changes matter.
#[derive(Clone, Debug)]
pub struct Watched {
    store: Store,
    /// Those that are asked for by name on the cluster file system.
    files: Vec<File<'static>>,
    /// The paths of `files`, then those from outside the configuration directory.
    paths: Vec<PathBuf>,
}

#[doc(hidden)]
impl Store {
    pub fn watch(&self, files: &[File<'_>]) -> Watched {
        let named = |file: File<'_>| file.remembered().or((file == File::Guests).then_some(File::Guests));
        let (known, others): (Vec<_>, Vec<_>) = files.iter().partition(|&&file| named(file).is_some());
        Watched {
            store: self.clone(),
            paths: known.iter().chain(&others).map(|&file| self.path(file)).collect(),
            files: known.into_iter().filter_map(named).collect(),
        }
    }
}

impl Watched {
    /// Adds a file from outside the configuration directory.
    #[must_use]
    pub fn and(mut self, path: impl Into<PathBuf>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// On an ordinary directory this allocates nothing.
    pub fn stamp(&self) -> Stamp {
        if !self.store.is_cluster_mount() {
            return Self::stamp_with(Some(Vec::new()), &self.paths);
        }
        let tags = cluster::tags(&self.store, &self.files, &Seen::on_cluster(&self.store));
        Self::stamp_with(tags.ok(), &self.paths[self.files.len()..])
    }

    /// A view of the files, with a stamp that holds for just that view.
    pub(crate) fn pin(&self) -> (Stamp, Result<Store>) {
        if !self.store.is_cluster_mount() {
            return (self.stamp(), self.store.pin(&self.files));
        }
        let view = self.store.pin(&self.files);
        let tags = view
            .as_ref()
            .ok()
            .and_then(|view| self.files.iter().map(|&file| view.pinned_tag(file)).collect());
        (Self::stamp_with(tags, &self.paths[self.files.len()..]), view)
    }

    /// `tags` are `None` if the cluster file system could not be asked.
    fn stamp_with(tags: Option<Vec<u64>>, paths: &[PathBuf]) -> Stamp {
        let (mut hasher, mut unsettled) = (DefaultHasher::new(), tags.is_none());
        tags.hash(&mut hasher);
        for path in paths {
            // A change of the directory's owner or mode changes whether the file is trusted.
            let directory = path.parent().and_then(|directory| fs::metadata(directory).ok());
            directory.map(|found| (found.dev(), found.uid(), found.mode())).hash(&mut hasher);
            let found = fs::metadata(path).map_err(|cause| cause.kind()).map(|found| {
                unsettled |= is_recent(found.ctime(), found.ctime_nsec());
                let times = (found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec());
                (found.ino(), found.len(), found.uid(), found.mode(), times)
            });
            found.hash(&mut hasher);
        }
        Stamp { digest: hasher.finish(), unsettled }
    }
}

/// Whether a change time lies within the file system's granularity of now.
fn is_recent(seconds: i64, nanoseconds: i64) -> bool {
    let granularity = if nanoseconds == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) };
    let changed = Duration::new(seconds.try_into().unwrap_or(0), nanoseconds.try_into().unwrap_or(0));
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().abs_diff(changed) < granularity
}
