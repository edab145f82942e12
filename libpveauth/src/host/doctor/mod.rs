//! What is wrong with this node, and how to mend it.

mod cluster;
mod directory;
mod disks;
mod expiry;
mod files;
mod guests;
mod ids;
mod keys;
mod leavers;
mod local_groups;
mod logins;
mod measures;
mod nodes;
mod proxmox;
mod realm_values;
mod realms;
pub(super) mod root;
mod sessions;
mod snapshot;
mod twins;
mod users;

use std::collections::HashSet;
use std::path::Path;
use std::thread;

use pveauth_snapshot::{Snapshot, User};

pub use self::measures::Measures;
use self::root::Exposure;
use super::finding::{Check, Finding};
use super::{clients, nss, pam, sshd, sudo, unit};
use crate::accounts::Survey;
use crate::format::domains::Domains;
use crate::permissions::Compiled;
use crate::store::{STATE_DIR, Store};
use crate::{Error, Result};

/// What `--skip` takes.
#[rustfmt::skip]
const CHECKS: &[&str] = &[
    "clients", "cluster", "disks", "expiry", "files", "gateway", "groups", "guests", "ids", "keys", "leavers",
    "logins", "nodes", "nss", "pam", "path", "proxmox", "realms", "root", "sessions", "settings", "snapshot",
    "sshd", "sudo", "twins", "users", "watcher",
];

#[derive(Debug, Default)]
pub struct Examination {
    /// Those that were not skipped.
    checks: Vec<&'static str>,
    pub findings: Vec<Finding>,
    pub measures: Measures,
}

/// Runs every check. It changes no configuration, and talks to each realm's server.
pub fn examine(store: &Store, now: i64) -> Vec<Finding> {
    Examination::of(store, CHECKS.to_vec(), now).findings
}

/// As [`examine`], without the findings of some checks. No server and no sudo is asked for those.
pub fn examine_without(store: &Store, skipped: &[&str], now: i64) -> Result<Examination> {
    if let Some(unknown) = skipped.iter().find(|name| !CHECKS.contains(name)) {
        let (unknown, known) = (unknown.escape_debug(), CHECKS.join(", "));
        return Err(Error::invalid(format_args!("--skip: there is no check '{unknown}', only {known}")));
    }
    Ok(Examination::of(store, CHECKS.iter().copied().filter(|name| !skipped.contains(name)).collect(), now))
}

impl Examination {
    fn of(store: &Store, checks: Vec<&'static str>, now: i64) -> Self {
        let mut it = Self { checks, ..Self::default() };
        it.measures.root = it.wants("root").then_some(None);
        let replication = store.follow_replication();
        let hung = files::check_responds(store);
        let domains = hung.is_empty().then(|| store.domains().ok()).flatten();
        it.check_host(store, domains.as_ref());
        if !hung.is_empty() {
            // This cannot be skipped, or the checks that could not be made would seem to have passed.
            it.checks.extend(Some(files::CHECK).filter(|name| !it.wants(name)));
            it.add(hung);
            return it;
        }
        if it.wants("cluster") {
            it.add(cluster::check(store, replication));
        }
        it.add(files::check(store));
        thread::scope(|scope| {
            // Asking sudo can take as long as all the other checks.
            let exposure = it.wants("root").then(|| scope.spawn(|| Exposure::find(store, now)));
            it.check_contents(store, domains.as_ref(), now);
            if let Some(exposure) = exposure {
                it.add_root(exposure.join().unwrap_or_else(|_| Err(Error::invalid("the check broke off"))));
            }
        });
        // Several checks can stumble over one file. The first has the best remedy.
        let mut said = HashSet::new();
        it.findings.retain(|finding| said.insert(finding.message.clone()));
        it
    }

    fn wants(&self, check: &str) -> bool {
        self.checks.contains(&check)
    }

    /// A check that [`CHECKS`] lacks cannot be skipped, and is never lost.
    fn add(&mut self, mut findings: Vec<Finding>) {
        findings.retain(|finding| self.wants(finding.check) || !CHECKS.contains(&finding.check));
        self.findings.extend(findings);
    }

    fn has_faulty_file(&self) -> bool {
        self.findings.iter().any(files::is_fault)
    }

    /// What needs none of the cluster's files.
    fn check_host(&mut self, store: &Store, domains: Option<&Domains>) {
        let realms = domains.map(sshd::our_realms).unwrap_or_default();
        self.add(check_wiring(store.config_dir(), &realms, pam::covers_local_accounts().unwrap_or_default()));
        for finding in check_neighbours() {
            // A check that has found something must not also say that all is well.
            self.findings.retain(|earlier| earlier.check != finding.check || earlier.remedy.is_some());
            self.add(vec![finding]);
        }
        self.add(unit::check());
        self.add(clients::check());
        self.add(disks::check(store));
        if self.wants("logins") {
            let (findings, counts) = logins::check(store);
            self.add(findings);
            self.measures.logins = counts;
        }
    }

    /// Where a file cannot be read, that has just been reported, and what rests on it is left out.
    fn check_contents(&mut self, store: &Store, domains: Option<&Domains>, now: i64) {
        let survey = crate::accounts::survey(store, now);
        if survey.is_ok() || !self.has_faulty_file() {
            self.add(snapshot::check(store, &survey));
        }
        if let Ok(survey) = &survey {
            self.add(local_groups::check(&survey.local_groups));
            self.add(check_ways_to_guests(store, survey));
        }
        self.add(sessions::check(store));
        let knows_users = survey.as_ref().is_ok_and(|survey| survey.fault.is_none());
        if knows_users && self.wants("twins") {
            self.add(twins::check(store, now));
        }
        if knows_users && self.wants("leavers") {
            self.add(leavers::check(store, now));
        }
        self.add(proxmox::check(store));
        if self.wants("guests") {
            self.add(guests::check(store, now));
        }
        let mut certificates = None;
        if let Some(domains) = domains.filter(|_| self.wants("realms")) {
            let probed = realms::check(store, domains);
            self.add(probed.findings);
            self.add(realm_values::check(store));
            (self.measures.realms, certificates) = (Some(probed.states), Some(probed.certificates));
        }
        if let (Some(domains), Ok(survey)) = (domains, &survey)
            && let Err(cause) = self.check_users(store, domains, survey, certificates.as_deref(), now)
            && !self.has_faulty_file()
        {
            let mut check = Check::new("keys");
            check
                .warning(format_args!("keys and expiries cannot be checked: {cause}"), files::remedy(&cause));
            self.add(check.into_findings());
        }
        if self.wants("nodes") {
            let (findings, nodes) = nodes::check(store, now);
            self.add(findings);
            self.measures.nodes = nodes;
        }
    }

    fn check_users(
        &mut self,
        store: &Store,
        domains: &Domains,
        survey: &Survey,
        certificates: Option<&[(String, i64)]>,
        now: i64,
    ) -> Result<()> {
        let mut admitted = [&survey.with_shell[..], &survey.with_gateway].concat();
        admitted.sort();
        let users = Compiled::whole(store, None)?;
        self.add(users::check(store, domains, &users.cfg, &admitted, now));
        let key_files = store.key_files(admitted.iter())?;
        self.add(keys::check(store, domains, &admitted, &key_files, now));
        if self.wants("expiry") {
            let expiries =
                expiry::Expiries::new(&users.cfg, &key_files, certificates.unwrap_or_default(), now);
            self.add(expiries.check(certificates.is_some(), now));
            self.measures.next_expiry = expiries.next();
        }
        Ok(())
    }

    fn add_root(&mut self, exposure: Result<Exposure>) {
        match exposure {
            Ok(exposure) => {
                self.add(exposure.check());
                self.measures.root = Some(exposure.counts());
            }
            Err(_) if self.has_faulty_file() => {}
            Err(cause) => self.add(Exposure::unknown(cause).check()),
        }
    }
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
