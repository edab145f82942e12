//! Whole result sets for a sync: every page, and every range of a long attribute.

use std::time::{Duration, Instant};

use libpveauth::realms::directory::job::{Entry, Query, Search};
use libpveauth::{Error, Result, limits};

use super::filter;
use super::message::{self, SUCCESS};
use super::session::Session;
use crate::job;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub fn run(job: Search) -> Result<Vec<Vec<Entry>>> {
    for query in &job.queries {
        filter::encode(&query.filter).map_err(|error| error.context(&query.subject))?;
    }
    job::progress(format!("connecting to {}", job.server));
    let mut session = Session::open(&job.server, &job.reader, limits::SYNC_TIME)?;
    // Nobody waits at a prompt, and another server would be as slow to list everything.
    session.search_patience = job.server.timeouts.answer;
    let answer = |query| all_entries(&mut session, query).map_err(|error| error.context(&query.subject));
    job.queries.iter().map(answer).collect()
}

/// Reports often enough to show the caller that the job is alive.
struct Progress<'a> {
    subject: &'a str,
    last: Option<Instant>,
}

impl Progress<'_> {
    fn report(&mut self, count: usize) {
        if self.last.is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL) {
            job::progress(format!("reading {}: {count}", self.subject));
            self.last = Some(Instant::now());
        }
    }
}

fn all_entries(session: &mut Session, query: &Query) -> Result<Vec<Entry>> {
    let mut progress = Progress { subject: &query.subject, last: None };
    progress.report(0);
    let base = &session.base_or_default(query.base.as_deref())?;
    let attributes = &Vec::from_iter(query.attributes.iter().map(String::as_str));
    let request = message::Search::subtree(base, &query.filter, attributes);
    let (mut entries, mut cookie) = (Vec::new(), Vec::new());
    loop {
        let page = message::Search { page: Some((limits::SYNC_PAGE_ENTRIES, &cookie)), ..request };
        let outcome = session.search(&page, |entry| {
            if entries.len() == limits::SYNC_ENTRIES {
                return Err(Error::limit(format_args!("more than {} entries", limits::SYNC_ENTRIES)));
            }
            entries.push(entry);
            progress.report(entries.len());
            Ok(())
        })?;
        if outcome.code != SUCCESS {
            return Err(Error::unreachable(format_args!("search under {base:?}: {outcome}")));
        }
        progress.report(entries.len());
        cookie = outcome.cookie;
        if cookie.is_empty() {
            break;
        }
    }
    let count = entries.len();
    for entry in &mut entries {
        fetch_ranges(session, entry, || progress.report(count))?;
    }
    Ok(entries)
}

/// Active Directory cuts a long attribute short, and names the part `member;range=0-1499`.
fn fetch_ranges(session: &mut Session, entry: &mut Entry, mut alive: impl FnMut()) -> Result<()> {
    const RANGE: &str = ";range=";
    let parts: Vec<_> = entry.attributes.extract_if(.., |name, _| name.contains(RANGE)).collect();
    for (mut part, mut values) in parts {
        let attribute = part.split(RANGE).next().unwrap_or_default().to_owned();
        let broken =
            || Error::unreachable(format_args!("{:?}: a range of {attribute:?} is missing", entry.dn));
        let mut start = 0;
        loop {
            let last = part.strip_prefix(&format!("{attribute}{RANGE}{start}-")).ok_or_else(broken)?;
            if last == "*" {
                break;
            }
            start =
                last.parse::<u32>().ok().map(u64::from).filter(|last| *last >= start).ok_or_else(broken)? + 1;
            let mut next = session.read(&entry.dn, &[&format!("{attribute}{RANGE}{start}-*")])?.attributes;
            let (name, more) =
                next.extract_if(.., |name, _| name.contains(RANGE)).next().ok_or_else(broken)?;
            part = name;
            values.extend(more);
            alive();
        }
        entry.attributes.insert(attribute, values);
    }
    Ok(())
}
