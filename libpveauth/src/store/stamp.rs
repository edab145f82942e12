//! Tells whether files may have changed, without reading them.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::{File, Store};

/// The cluster file system's change counters. Changes from other nodes show only here.
pub(super) const VERSION_FILE: &str = ".version";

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
}

/// Some files whose changes matter.
#[derive(Clone, Debug)]
pub struct Watched {
    paths: Vec<PathBuf>,
    counters: Vec<String>,
    version_file: PathBuf,
}

impl Store {
    pub fn watch(&self, files: &[File<'_>]) -> Watched {
        Watched {
            paths: files.iter().map(|&file| self.path(file)).collect(),
            counters: files.iter().map(|file| file.name().into_owned()).chain(["starttime".into()]).collect(),
            version_file: self.config_dir.join(VERSION_FILE),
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
        let mut hasher = DefaultHasher::new();
        let mut unsettled = false;
        for path in &self.paths {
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
        if self.version_file.is_file() {
            let versions =
                fs::read(&self.version_file).ok().and_then(|json| serde_json::from_slice(&json).ok());
            match versions {
                Some(serde_json::Value::Object(versions)) => {
                    self.counters.iter().for_each(|name| versions.get(name).hash(&mut hasher));
                }
                _ => unsettled = true,
            }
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
