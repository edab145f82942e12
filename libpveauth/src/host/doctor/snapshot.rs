//! The account snapshot, and the settings that it is made with.

use std::fs;
use std::os::unix::fs::MetadataExt;

use pveauth_snapshot::{Record, Snapshot, User};

use super::files;
use crate::Result;
use crate::accounts::{SnapshotState, Survey};
use crate::host::finding::{Check, Finding};
use crate::store::Store;

const REFRESH: &str = "run `pveauth refresh`";

pub fn accounts(snapshot: &Snapshot) -> impl Iterator<Item = User> {
    snapshot.records().map_while(|record| record.ok()).filter_map(Record::into_user)
}

pub fn check(store: &Store, survey: &Result<Survey>) -> Vec<Finding> {
    let mut check = Check::new("snapshot");
    let survey = match survey {
        Ok(survey) => survey,
        Err(error) => {
            check.fault(error, files::remedy(error));
            return check.into_findings();
        }
    };
    let directory = store.state_dir().display();
    let age = age_in_words(survey.snapshot_age.unwrap_or_default());
    let is_closed = |path| fs::metadata(path).is_ok_and(|metadata| metadata.mode() & 0o004 == 0);
    match &survey.snapshot {
        SnapshotState::Missing => check.fault(format_args!("{directory} has no account snapshot"), REFRESH),
        SnapshotState::Unusable(why) => check.fault(
            format_args!("the account snapshot in {directory} is unusable: {why}"),
            format_args!("see that only root can write to {directory}, then {REFRESH}"),
        ),
        SnapshotState::Stale => check.fault(
            format_args!("the account snapshot is stale: it is {age} old, and users have changed since"),
            format_args!("{REFRESH}, and keep pveauthd running"),
        ),
        SnapshotState::Current => {}
    }
    for cause in crate::accounts::unreadable_records(store).chain(survey.unreadable_ids.clone()) {
        check.fault(cause, "if a later pveauth has written it, install that again");
    }
    let file = store.state_dir().join(pveauth_snapshot::FILE_NAME);
    if is_closed(&*file) || (store.has_default_state_dir() && is_closed(store.state_dir())) {
        check.fault(
            format_args!("only root can read {}, so other programs cannot name our users", file.display()),
            format_args!("run `chmod 755 {directory}`, then {REFRESH}"),
        );
    }
    let mut findings = check.finish(format_args!("the account snapshot is current; it is {age} old"));
    findings.extend(super::ids::check(store, survey));
    findings.extend(check_settings(survey));
    findings
}

fn check_settings(survey: &Survey) -> Vec<Finding> {
    let mut check = Check::new("settings");
    for mistake in &survey.mistakes {
        let key = mistake.key;
        let remedy = match key {
            // It is off by default, so unsetting it would not help.
            "guest-commands" => {
                "run `pveauth config set guest-commands 1`, or `pveauth config unset gateway-groups`"
                    .to_owned()
            }
            _ => format!(
                "unless that is what you want, run `pveauth config set {key} VALUE` or `pveauth config unset {key}`"
            ),
        };
        match mistake.shuts_everybody_out {
            true => check.fault(&mistake.message, &remedy),
            false => check.warning(&mistake.message, &remedy),
        }
    }
    for lost in &survey.lost_restrictions {
        check.fault(
            lost,
            "install that shell and list it with `add-shell PATH`, or give the user another \
             with `pveauth user shell`",
        );
    }
    check.finish("the settings fit this node")
}

fn age_in_words(seconds: i64) -> String {
    match seconds.max(0) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}
