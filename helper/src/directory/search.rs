//! Whole result sets for a sync: every page, and every range of a long attribute.

use std::time::{Duration, Instant};

use ldap3::controls::{Control, ControlType, PagedResults};
use ldap3::{LdapResult, Scope};
use libpveauth::realms::directory::job::{Entry, Query, Search};
use libpveauth::{Error, Result};

use super::session::{Request, SUCCESS, Session, describe};
use crate::job;

/// OpenLDAP's default size limit, and half of Active Directory's.
const PAGE_ENTRIES: i32 = 500;
/// More than user.cfg can hold.
const MOST_ENTRIES: usize = 500_000;
const TIME_IN_ALL: Duration = Duration::from_secs(15 * 60);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub fn run(job: Search) -> Result<Vec<Vec<Entry>>> {
    if let Some(query) = job.queries.iter().find(|query| ldap3::parse_filter(&query.filter).is_err()) {
        let Query { subject, filter, .. } = query;
        return Err(Error::invalid(format_args!("the filter for {subject} is not valid: {filter:?}")));
    }
    job::progress(format!("connecting to {}", job.server));
    let mut session = Session::open(&job.server, &job.reader, TIME_IN_ALL)?;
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
    let request = Request { base, scope: Scope::Subtree, filter: &query.filter, attributes };
    let (mut entries, mut cookie) = (Vec::new(), Vec::new());
    loop {
        let page = PagedResults { size: PAGE_ENTRIES, cookie };
        let result = session.search(&request, Some(page.into()), |entry| {
            if entries.len() == MOST_ENTRIES {
                return Err(Error::limit(format_args!("more than {MOST_ENTRIES} entries")));
            }
            entries.push(entry);
            progress.report(entries.len());
            Ok(())
        })?;
        if result.rc != SUCCESS {
            return Err(Error::unreachable(format_args!("search under {base:?}: {}", describe(&result))));
        }
        progress.report(entries.len());
        cookie = next_cookie(&result);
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

fn next_cookie(result: &LdapResult) -> Vec<u8> {
    let cookie = result.ctrls.iter().find_map(|Control(kind, raw)| {
        matches!(kind, Some(ControlType::PagedResults)).then(|| raw.parse::<PagedResults>().cookie)
    });
    cookie.unwrap_or_default()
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
