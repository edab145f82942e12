//! Whether each realm's servers do what a login would ask of them.

use std::thread;

use crate::factors::yubico;
use crate::format::domains::{Domains, Realm, RealmFactor, RealmKind};
use crate::host::finding::{Check, Finding, Severity};
use crate::names::Name;
use crate::realms::openid;
use crate::realms::openid::jobs::Abilities;
use crate::{ErrorKind, Result, Store};

/// What the servers of some realms have shown.
#[derive(Default)]
pub struct Probed {
    pub findings: Vec<Finding>,
    /// Each realm, and whether it is without a fault.
    pub states: Vec<(Name, bool)>,
    /// Each server that has one, in words, and when its certificate expires.
    pub certificates: Vec<(String, i64)>,
}

/// The servers are asked side by side, since each may use up its whole deadline.
pub fn check(store: &Store, domains: &Domains) -> Probed {
    thread::scope(|scope| {
        let start = |realm| {
            (realm, scope.spawn(move || check_realm(store, realm)), scope.spawn(move || check_yubico(realm)))
        };
        let (probes, mut all): (Vec<_>, _) = (domains.realms.iter().map(start).collect(), Probed::default());
        for (realm, own, yubico) in probes {
            let (mut findings, certificates) = own.join().unwrap_or_default();
            findings.extend(yubico.join().unwrap_or_default());
            let is_up =
                !findings.is_empty() && findings.iter().all(|found| found.severity != Severity::Fault);
            all.states.push((realm.name.clone(), is_up));
            all.findings.extend(findings);
            all.certificates.extend(certificates);
        }
        all
    })
}

fn check_realm(store: &Store, realm: &Realm) -> (Vec<Finding>, Vec<(String, i64)>) {
    let (mut check, mut certificates) = (Check::new("realms"), Vec::new());
    let name = &realm.name;
    let all_well = probe(store, realm, &mut check, &mut certificates).unwrap_or_else(|error| {
        let has_grace = realm.is_directory()
            && error.kind() == ErrorKind::Unreachable
            && store.settings().is_ok_and(|settings| settings.directory_grace_seconds > 0);
        let who = if has_grace { "only those whom directory-grace covers" } else { "nobody" };
        check.fault(format_args!("{who} can log in to realm '{name}': {error}"), remedy(realm, error.kind()));
        ""
    });
    (check.finish(format_args!("realm '{name}' {all_well}")), certificates)
}

fn remedy(realm: &Realm, kind: ErrorKind) -> String {
    let mend = format!("mend its settings with `pveauth realm modify {}`", realm.name);
    match kind {
        ErrorKind::Unreachable | ErrorKind::Limit => format!("check the server and the way to it, or {mend}"),
        _ => mend,
    }
}

fn probe(
    store: &Store,
    realm: &Realm,
    check: &mut Check,
    certificates: &mut Vec<(String, i64)>,
) -> Result<&'static str> {
    match realm.check_open()? {
        RealmKind::Pam | RealmKind::Pve => return Ok("needs no server"),
        RealmKind::OpenId => {
            return probe_provider(store, realm, check).map(|()| "answers, and gives device codes");
        }
        _ => *certificates = super::directory::check(store, realm, check)?,
    }
    Ok("answers")
}

fn probe_provider(store: &Store, realm: &Realm, check: &mut Check) -> Result<()> {
    let name = &realm.name;
    let unusable = format!("realm '{name}' cannot be used at a terminal");
    let set_client = format!("`pveauth realm terminal-client set {name}`");
    openid::issuer_url(realm)?;
    let own_client = match openid::terminal_client(store, realm) {
        Ok(client) => client,
        Err(error) => {
            let remedy = format_args!("run {set_client}, or `pveauth realm terminal-client delete {name}`");
            check.fault(format_args!("{unusable}: {error}"), remedy);
            return Ok(());
        }
    };
    let Abilities { device_flow, obstacle, subject_is_per_client } = openid::probe(store, realm)?;
    let is_another = own_client.as_ref().is_some_and(|client| Some(&*client.id) != realm.get("client-id"));
    if is_another
        && subject_is_per_client
        && matches!(realm.get("username-claim"), None | Some("subject" | "sub"))
    {
        check.warning(
            format_args!(
                "realm '{name}' names users by a subject that differs from client to client, so one person has \
                 another account at a terminal than in the web interface"
            ),
            format_args!("give the realm's own client-id to {set_client}"),
        );
    }
    let Some(obstacle) = obstacle else {
        if !device_flow {
            let remedy = "turn on the device authorization grant at the provider";
            check.warning(format_args!("{unusable}: it has no device flow"), remedy);
        }
        return Ok(());
    };
    let message = format!("{unusable}: {obstacle}");
    let allow = format!(
        "allow the client the device authorization grant at the provider, or name one that has it with {set_client}"
    );
    match obstacle.kind() {
        ErrorKind::Limit => check.warning(message, "wait, or raise the provider's limit on device codes"),
        // The realm may be meant for the web interface alone.
        ErrorKind::Denied if own_client.is_none() => check.warning(message, allow),
        ErrorKind::Denied => check.fault(message, allow),
        ErrorKind::Invalid => check.fault(message, format_args!("check the client's id and key; {allow}")),
        kind => check.fault(message, remedy(realm, kind)),
    }
    Ok(())
}

/// A `tfa` that cannot be read is reported with its realm.
fn check_yubico(realm: &Realm) -> Vec<Finding> {
    let Ok(Some(RealmFactor::Yubico(account))) = realm.enforced_factor() else { return Vec::new() };
    let (name, mut check) = (&realm.name, Check::new("realms"));
    if let Err(error) = yubico::probe(&account) {
        check.fault(format_args!("no YubiKey works in realm '{name}': {error}"), remedy(realm, error.kind()));
    }
    check.finish(format_args!("the Yubico server of realm '{name}' answers, and knows its id and key"))
}
