//! Reads files between two looks at the counters, until none of them has changed meanwhile.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::counters::Counters;
use super::{Link, Role};
use crate::store::missing_or_partial::{Attempts, Doubt};
use crate::store::seen_files::Seen;
use crate::store::version::Version;
use crate::store::{File, Store};
use crate::{ErrorKind, Result, limits};

/// The last version of each file, and when a read last found it. Only our own programs keep any.
static KEPT: Mutex<Vec<(PathBuf, Arc<Version>, Instant)>> = Mutex::new(Vec::new());

fn kept() -> MutexGuard<'static, Vec<(PathBuf, Arc<Version>, Instant)>> {
    KEPT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// One file on its way into a view.
struct Slot<'a> {
    file: File<'a>,
    path: PathBuf,
    last: Option<(Arc<Version>, Instant)>,
    /// The counter before `outcome` was read.
    counter: Option<u64>,
    outcome: Option<Result<Arc<Version>>>,
    doubt: Doubt,
}

pub(in crate::store) fn read(
    store: &Store,
    files: &[File<'_>],
    seen: &Seen<'_>,
) -> Result<Vec<Result<Arc<Version>>>> {
    let mut link = Link::new(&store.config_dir);
    let counters = link.counters()?;
    read_since(counters, &mut link, store, files, seen)
}

/// The tag that a read of each file would give, without reading those that have a counter.
pub(in crate::store) fn tags(store: &Store, files: &[File<'_>], seen: &Seen<'_>) -> Result<Vec<u64>> {
    let mut link = Link::new(&store.config_dir);
    let counters = link.counters()?;
    let counted: Vec<_> = files.iter().map(|file| counters.tag(&file.name())).collect();
    let others: Vec<_> =
        files.iter().zip(&counted).filter(|(_, tag)| tag.is_none()).map(|(&file, _)| file).collect();
    let others: Vec<_> =
        read_since(counters, &mut link, store, &others, seen)?.into_iter().collect::<Result<_>>()?;
    let mut others = others.iter().map(|version| version.tag);
    Ok(counted.into_iter().filter_map(|tag| tag.or_else(|| others.next())).collect())
}

fn read_since(
    mut counters: Counters,
    link: &mut Link<'_>,
    store: &Store,
    files: &[File<'_>],
    seen: &Seen<'_>,
) -> Result<Vec<Result<Arc<Version>>>> {
    let attempts = Attempts::begin();
    let mut slots: Vec<_> = files.iter().map(|&file| Slot::new(store, file)).collect();
    loop {
        let mut needs_second_look = false;
        for slot in &mut slots {
            needs_second_look |= slot.update(&counters, link, seen)?;
        }
        let is_complete = slots.iter().all(|slot| slot.outcome.is_some());
        if !is_complete {
            attempts.pause();
        }
        if needs_second_look || !is_complete {
            counters = link.counters()?;
        }
        if is_complete && slots.iter().all(|slot| slot.counter == counters.tag(&slot.file.name())) {
            return Ok(slots.into_iter().filter_map(Slot::keep).collect());
        }
        attempts.check(&store.config_dir)?;
    }
}

impl<'a> Slot<'a> {
    fn new(store: &Store, file: File<'a>) -> Self {
        let path = store.path(file);
        let find =
            || kept().iter().find(|(own, ..)| *own == path).map(|(_, version, at)| (version.clone(), *at));
        let last = Role::Program.is_reached().then(find).flatten();
        Self { file, path, last, counter: None, outcome: None, doubt: Doubt::default() }
    }

    /// Says whether it read a file that has a counter.
    fn update(&mut self, counters: &Counters, link: &mut Link<'_>, seen: &Seen<'_>) -> Result<bool> {
        let counter = counters.tag(&self.file.name());
        if counter.is_some() && counter == self.counter && self.outcome.is_some() {
            return Ok(false);
        }
        self.counter = counter;
        if let Some((last, _)) = self.last.as_ref().filter(|(last, _)| counter == Some(last.tag)) {
            self.outcome = Some(Ok(last.clone()));
            return Ok(false);
        }
        self.outcome = match self.fetch(link, seen) {
            Err(cause) if cause.kind() == ErrorKind::Unreachable => return Err(cause),
            outcome => outcome.transpose(),
        };
        Ok(counter.is_some())
    }

    /// `None` while it is in doubt.
    fn fetch(&mut self, link: &mut Link<'_>, seen: &Seen<'_>) -> Result<Option<Arc<Version>>> {
        let name = self.file.name();
        let content = link.file(&name)?;
        let same = self
            .last
            .as_ref()
            .filter(|(last, _)| self.counter.is_none() && last.content.as_deref() == content.as_deref());
        if let Some((last, found)) = same
            && (content.is_some() || (found.elapsed() < limits::ABSENCE_HOLDS && !seen.has(self.file)))
        {
            return Ok(Some(last.clone()));
        }
        // The last tag goes in, so that a file that changes and changes back still counts as changed.
        let tag = self.counter.or(same.map(|(last, _)| last.tag)).unwrap_or_else(|| {
            let mut hasher = DefaultHasher::new();
            (content.as_deref(), self.last.as_ref().map(|(last, _)| last.tag)).hash(&mut hasher);
            hasher.finish()
        });
        let is_certain = match &content {
            None => self.doubt.is_absent(self.file, &self.path, seen, link.traces(&name)?)?,
            Some(content) => self.doubt.is_whole(content.len(), tag, |_| link.is_new(&name))?,
        };
        Ok(is_certain.then(|| Arc::new(Version::new(tag, content))))
    }

    fn keep(self) -> Option<Result<Arc<Version>>> {
        if let Some(Ok(version)) = &self.outcome
            && Role::Program.is_reached()
            && self.file.remembered().is_some()
        {
            let mut kept = kept();
            kept.retain(|(own, ..)| *own != self.path);
            kept.push((self.path, version.clone(), Instant::now()));
        }
        self.outcome
    }
}
