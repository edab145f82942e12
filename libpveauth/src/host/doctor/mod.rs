//! What is wrong with this node, and how to mend it.

mod cluster;
mod directory;
mod disks;
mod files;
mod guests;
mod ids;
mod keys;
mod local_groups;
mod proxmox;
mod realm_values;
mod realms;
pub(super) mod root;
mod sessions;
mod snapshot;
mod users;

use std::collections::HashSet;
use std::path::Path;

use pveauth_snapshot::{Snapshot, User};

use super::finding::{Check, Finding};
use super::{clients, nss, pam, sshd, sudo, unit};
use crate::accounts::Survey;
use crate::store::{STATE_DIR, Store};

/// Runs every check. It changes no configuration, and talks to each realm's server.
pub fn examine(store: &Store, now: i64) -> Vec<Finding> {
    let replication = store.follow_replication();
    let hung = files::check_responds(store);
    let domains = hung.is_empty().then(|| store.domains().ok()).flatten();
    let realms = domains.as_ref().map(sshd::our_realms).unwrap_or_default();
    let mut findings =
        check_wiring(store.config_dir(), &realms, pam::covers_local_accounts().unwrap_or_default());
    for finding in check_neighbours() {
        // A check that has found something must not also say that all is well.
        findings.retain(|earlier| earlier.check != finding.check || earlier.remedy.is_some());
        findings.push(finding);
    }
    findings.extend(unit::check());
    findings.extend(clients::check());
    findings.extend(disks::check(store));
    if !hung.is_empty() {
        findings.extend(hung);
        return findings;
    }
    findings.extend(cluster::check(store, replication));
    findings.extend(files::check(store));
    // Where a file cannot be read, that has just been reported, and what rests on it is left out.
    let survey = crate::accounts::survey(store, now);
    if survey.is_ok() || !findings.iter().any(files::is_fault) {
        findings.extend(snapshot::check(store, &survey));
    }
    if let Ok(survey) = &survey {
        findings.extend(local_groups::check(&survey.local_groups));
        findings.extend(check_ways_to_guests(store, survey));
    }
    findings.extend(sessions::check(store));
    findings.extend(proxmox::check(store));
    findings.extend(guests::check(store, now));
    if let Some(domains) = &domains {
        findings.extend(realms::check(store, domains));
        findings.extend(realm_values::check(store));
        if let Ok(survey) = &survey {
            let mut admitted = [&survey.with_shell[..], &survey.with_gateway].concat();
            admitted.sort();
            findings.extend(users::check(store, domains, &admitted, now));
            findings.extend(keys::check(store, domains, &admitted, now));
            if !findings.iter().any(files::is_fault) {
                findings.extend(root::Exposure::find(store, now).check());
            }
        }
    }
    // Several checks can stumble over one file. The first has the best remedy.
    let mut said = HashSet::new();
    findings.retain(|finding| said.insert(finding.message.clone()));
    findings
}

fn check_ways_to_guests(store: &Store, survey: &Survey) -> Vec<Finding> {
    let (Ok(settings), mut findings) = (store.settings(), Vec::new()) else { return Vec::new() };
    if let Some(user) = survey.with_shell.first().filter(|_| settings.guest_commands) {
        findings.extend(sshd::search_path::check(user));
    }
    if !settings.gateway_groups.is_empty() {
        findings.extend(sshd::gateway::check(&survey.with_gateway));
    }
    findings
}

/// PAM, NSS and sshd, tried with a real account where there is one.
pub(super) fn check_wiring(config_dir: &Path, realms: &[String], local_accounts: bool) -> Vec<Finding> {
    let account = sample_account();
    let nss = nss::check(account.as_ref());
    let sshd = sshd::check(account.as_ref().map(|account| &*account.name), realms, local_accounts);
    [pam::check(config_dir, local_accounts), nss, sshd].concat()
}

/// Where our lines and the host's own policy disagree. Logins work all the same, so `setup` goes on.
pub(super) fn check_neighbours() -> Vec<Finding> {
    let mut pam = Check::new("pam");
    for pam::Gap { message, remedy } in pam::gaps() {
        pam.fault(message, remedy);
    }
    let sshd = sshd::check_is_current(sample_account().as_ref().map(|account| &*account.name));
    [pam.into_findings(), sshd, sudo::check()].concat()
}

pub(super) fn sample_account() -> Option<User> {
    snapshot::accounts(&Snapshot::load(Path::new(STATE_DIR)).ok()?).next()
}
