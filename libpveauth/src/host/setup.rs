//! Lets Proxmox's users log in to this node, and takes that back.

use std::fs::File;
use std::path::Path;

use super::backup::{self, Files};
use super::doctor::root::Exposure;
use super::finding::{Finding, RUN_SETUP, Severity, complaints};
use super::installation::Installation;
use super::sshd::KeyRules;
use super::{clients, doctor, nss, pam, sshd, unit};
use crate::audit::logins::keeper;
use crate::format::settings::LoginRule;
use crate::names::Name;
use crate::store::{STATE_DIR, Store};
use crate::system::files;
use crate::{Error, ErrorKind, Result, accounts};

/// What `setup` is about to do. Making one changes nothing.
pub struct Setup<'a> {
    store: &'a Store,
    installation: Installation,
    /// The module and its arguments, as the PAM lines will have them.
    module: String,
    realms: Vec<String>,
    pub login_rule: LoginRule,
    pub with_shell: Vec<Name>,
    pub gateway_groups: Vec<Name>,
    pub with_gateway: Vec<Name>,
    pub local_groups: Vec<accounts::LocalGroup>,
    pub end_sessions: bool,
    pub local_accounts: bool,
    /// Our users get no shell over ssh without a key.
    pub keys_only: bool,
    /// Where the host will admit more than its own policy does, in whole sentences.
    pub weakenings: Vec<String>,
}

impl<'a> Setup<'a> {
    /// Once local accounts are covered they stay so, since dropping a second factor must be deliberate.
    pub fn plan(store: &'a Store, local_accounts: bool, now: i64) -> Result<Self> {
        Self::plan_with_keys(store, local_accounts, None, now)
    }

    /// With `None` for `keys_only`, the last choice stays.
    pub fn plan_with_keys(
        store: &'a Store,
        local_accounts: bool,
        keys_only: Option<bool>,
        now: i64,
    ) -> Result<Self> {
        require_root()?;
        let keys_only = keys_only.map_or_else(sshd::is_keys_only, Ok)?;
        if !files::same_file(store.state_dir(), Path::new(STATE_DIR)) {
            return Err(Error::invalid(format_args!(
                "the NSS module reads only {STATE_DIR}: leave --state-dir out, or make that a link to {}",
                store.state_dir().display()
            )));
        }
        let installation = Installation::find()?;
        let survey = accounts::survey(store, now)?;
        let mut realms = sshd::our_realms(&store.domains()?);
        // The directory under a file system that is not mounted names no realm.
        if store.while_mounted(|_| Ok(())).is_err() {
            realms.extend(sshd::realms_in_use()?);
            realms.sort();
            realms.dedup();
        }
        let local_accounts = local_accounts || pam::covers_local_accounts()?;
        sshd::check_leaves_others_alone()?;
        let mut weakenings =
            sshd::weakenings(local_accounts, KeyRules { config_dir: store.config_dir(), keys_only })?;
        let lasting = pam::gaps().into_iter().filter(|gap| gap.remedy != RUN_SETUP);
        weakenings.extend(lasting.map(|gap| format!("As the PAM stacks are now, {}.", gap.message)));
        let settings = store.settings()?;
        Ok(Self {
            store,
            module: pam::module_with_arguments(&installation, store.config_dir())?,
            installation,
            realms,
            login_rule: settings.login_rule,
            with_shell: survey.with_shell,
            gateway_groups: settings.gateway_groups,
            with_gateway: survey.with_gateway,
            local_groups: survey.local_groups,
            end_sessions: settings.end_sessions,
            local_accounts,
            keys_only,
            weakenings,
        })
    }

    /// Returns warnings. After an error, the host's configuration is as it was.
    pub fn apply(&self, now: i64) -> Result<Vec<String>> {
        let _lock = lock()?;
        // A configuration that gives no accounts must fail before anything is changed.
        accounts::refresh(self.store, now)?;
        let before = Files::capture()?;
        let was_wired = pam::has_profiles();
        let (mut warnings, findings) =
            self.wire_and_check(now).map_err(|error| roll_back(error, &before, was_wired))?;

        let state_dir = self.store.state_dir();
        let saved = match backup::originals(state_dir, &before) {
            Some(originals) => backup::save(state_dir, originals),
            None if !was_wired => backup::save(state_dir, before),
            None => backup::discard(state_dir),
        };
        let rest = [saved, clients::wire(), unit::wire(&self.installation, self.store.config_dir())];
        warnings.extend(rest.into_iter().filter_map(Result::err).map(|error| error.to_string()));
        warnings.extend(complaints(&[findings, doctor::check_neighbours(), unit::check()].concat()));
        warnings.extend(sshd::unused_authorities());
        // sudo can be asked about our users only now that NSS has them.
        let exposure = Exposure::find(self.store, now).unwrap_or_else(Exposure::unknown);
        warnings.extend(exposure.findings().iter().map(Finding::sentence));
        Ok(warnings)
    }

    /// Gives the warnings of the refresh, and what the checks have found.
    fn wire_and_check(&self, now: i64) -> Result<(Vec<String>, Vec<Finding>)> {
        let keys = KeyRules { config_dir: self.store.config_dir(), keys_only: self.keys_only };
        // NSS comes last, so that no account exists before the rules for it do.
        sshd::wire(&self.realms, self.local_accounts, keys)?;
        // The drop-in calls for the groups of the gateway, and of those who get in by a key alone.
        let warnings = accounts::refresh(self.store, now)?.warnings;
        pam::wire(&self.module, self.local_accounts)?;
        nss::wire(&self.installation)?;
        // Only now can sshd say what it asks of a real account.
        sshd::wire(&self.realms, self.local_accounts, keys)?;

        let findings = doctor::check_wiring(self.store.config_dir(), &self.realms, self.local_accounts);
        let mut faults = findings.clone();
        faults.retain(|finding| finding.severity == Severity::Fault);
        if !faults.is_empty() {
            return Err(Error::new(ErrorKind::Io, complaints(&faults).join("; ")));
        }
        sshd::reload()?;
        Ok((warnings, findings))
    }
}

/// Gives `error`, with what has become of the host's files.
fn roll_back(error: Error, before: &Files, was_wired: bool) -> Error {
    if !was_wired {
        // This also has debconf forget the profiles.
        let _ = pam::unwire();
    }
    let message = match before.roll_back() {
        Ok(()) => format!("{error}; nothing was changed"),
        Err(cause) => format!("{error}; the old configuration could not be put back: {cause}"),
    };
    Error::new(error.kind(), message)
}

pub struct Undone {
    pub changed: bool,
    pub warnings: Vec<String>,
}

/// Never reads the cluster's files, so it works whatever state they are in.
pub fn undo() -> Result<Undone> {
    require_root()?;
    let _lock = lock()?;
    let state_dir = Path::new(STATE_DIR);
    let originals = backup::originals(state_dir, &Files::capture()?);
    let stopped = unit::unwire();
    // NSS goes first, so that no account outlives the rules for it.
    let mut changed = nss::unwire()? | pam::unwire()?;
    let reloaded = if sshd::unwire()? { sshd::reload().map(|()| true) } else { Ok(false) };
    originals.as_ref().map(Files::restore).transpose()?;
    backup::discard(state_dir)?;
    clients::unwire();

    let mut warnings = Vec::new();
    for outcome in [stopped, reloaded] {
        changed |= outcome != Ok(false);
        warnings.extend(outcome.err().map(|error| error.to_string()));
    }
    warnings.extend(keeper::interrupt(&Store::default()).err().map(|error| error.to_string()));
    for file in pam::files_naming_the_module() {
        warnings.push(format!("{} names pam_pve.so itself: edit it by hand", file.display()));
    }
    Ok(Undone { changed, warnings })
}

pub(super) fn require_root() -> Result<()> {
    let is_root = nix::unistd::geteuid().is_root();
    if is_root { Ok(()) } else { Err(Error::denied("only root can change how this host logs users in")) }
}

/// One `setup` at a time.
pub(super) fn lock() -> Result<File> {
    let path = Path::new("/run/pveauth-setup.lock");
    let file = files::create_private(path).and_then(|file| file.lock().map(|()| file));
    file.map_err(|cause| Error::io("lock", path, cause))
}
