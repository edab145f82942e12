//! cron's tables.

use std::path::PathBuf;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW};

use super::files;
use crate::names::Name;

pub(crate) const SPOOL: &str = "/var/spool/cron";
pub(crate) const USERS_TABLES: &str = "/var/spool/cron/crontabs";
const SYSTEM_TABLES: &str = "/etc/cron.d";
const SYSTEM_TABLE: &str = "/etc/crontab";

pub(crate) fn owners_of_tables() -> Vec<Name> {
    files::list(USERS_TABLES).iter().filter_map(|table| Some(table.file_name()?.to_str()?.into())).collect()
}

/// The system's tables that have a job for `name`.
pub(crate) fn system_tables_naming(name: &str) -> Vec<PathBuf> {
    let is_theirs =
        |line: &str| line.split_whitespace().nth(if line.starts_with('@') { 1 } else { 5 }) == Some(name);
    let has_job = |text: String| text.lines().map(str::trim).any(|line| is_job(line) && is_theirs(line));
    let tables = [PathBuf::from(SYSTEM_TABLE)].into_iter().chain(files::list(SYSTEM_TABLES));
    tables.filter(|table| table.is_file() && files::read_text(table).is_ok_and(has_job)).collect()
}

/// Any other line is a setting, a comment or empty.
fn is_job(line: &str) -> bool {
    line.trim_start().starts_with(|first: char| first.is_ascii_digit() || matches!(first, '*' | '@'))
}

/// `table`, and below it `more` without the jobs that `table` has already. Merging `more` again changes nothing.
pub(crate) fn merged(table: &str, more: &str) -> String {
    let is_known =
        |line: &str| table.lines().any(|own| own.split_ascii_whitespace().eq(line.split_ascii_whitespace()));
    if more.lines().all(is_known) {
        return table.to_owned();
    }
    let added = more.split_terminator('\n').filter(|line| !is_job(line) || !is_known(line));
    table.split_terminator('\n').chain(added).flat_map(|line| [line, "\n"]).collect()
}

/// cron looks a job's uid up when it reads the table, and reads that again only once its time has changed.
pub(crate) fn have_tables_read_again() {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let tables = [USERS_TABLES, SYSTEM_TABLES].into_iter().flat_map(files::list);
    for path in tables.chain([SYSTEM_TABLE, SYSTEM_TABLES, USERS_TABLES].map(PathBuf::from)) {
        let times = Timestamps { last_access: now, last_modification: now };
        let _ = rustix::fs::utimensat(CWD, &path, &times, AtFlags::empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_both_tables_have_is_kept_once() {
        let (table, more) =
            ("A=1\n0 3 * * * both\n@daily own", "A=1\n0 3\t* * *  both\n# why\n* * * * * more\n");
        assert_eq!(merged(table, more), "A=1\n0 3 * * * both\n@daily own\nA=1\n# why\n* * * * * more\n");
    }

    #[test]
    fn merging_loses_no_line_and_can_be_repeated() {
        let lines = ["", "# note", "A=1", "A=2", "@reboot a", "* * * * * b", " 5 * * * * c", "5 * * * * d"];
        let mut random = fastrand::Rng::with_seed(24);
        for _ in 0..500 {
            let [table, more] = [(); 2].map(|()| {
                let chosen = lines.iter().filter(|_| random.bool());
                chosen.map(|line| format!("{line}\n")).collect::<String>()
            });
            let both = merged(&table, &more);
            assert!(both.starts_with(&table));
            for line in more.lines() {
                let count = both.lines().filter(|own| *own == line).count();
                assert!(count == 1 || (count == 2 && !is_job(line)), "{line:?} in {both:?}");
            }
            assert_eq!(merged(&both, &more), both);
        }
    }
}
