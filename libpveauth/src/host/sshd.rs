//! The sshd drop-in, and what sshd makes of it.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::finding::{Check, Finding, RUN_SETUP};
use super::{system, unit};
use crate::format::domains::Domains;
use crate::format::uncommented;
use crate::names::{self, PAM_REALM};
use crate::{Error, Result};

pub const CHECK: &str = "sshd";
const MAIN_FILE: &str = "/etc/ssh/sshd_config";
const DIRECTORY: &str = "/etc/ssh/sshd_config.d";
const DROP_IN: &str = "/etc/ssh/sshd_config.d/50-pveauth.conf";
const FOR_OUR_GROUP: &str = include_str!("../../../config/sshd/50-pveauth.conf");
/// Prompts for local accounts' second factors, or for the names of a realm that is added later.
const FOR_OTHERS: &str =
    "# This takes passwords too. If you set PasswordAuthentication no, run `pveauth setup` again.\n";
const PROMPTS: &str = "keyboard-interactive";

pub fn files() -> [PathBuf; 1] {
    [DROP_IN.into()]
}

/// The realms whose users become accounts.
pub fn our_realms(domains: &Domains) -> Vec<String> {
    let names = domains.realms.iter().map(|realm| realm.name.to_string());
    names.filter(|name| name != PAM_REALM && names::is_realm(name)).collect()
}

pub fn wire(realms: &[String], local_accounts: bool) -> Result<()> {
    let passwd = system::read("/etc/passwd")?.unwrap_or_default();
    let local_names: Vec<_> = passwd.lines().filter_map(|line| line.split(':').next()).collect();
    let ours = drop_in(realms, &local_names);
    let text = match (allows_passwords_everywhere(), local_accounts) {
        (false, _) => ours,
        (true, false) => {
            format!("{ours}\n{FOR_OTHERS}Match User *@*\n    KbdInteractiveAuthentication yes\n")
        }
        (true, true) => format!("{FOR_OTHERS}KbdInteractiveAuthentication yes\n\n{ours}"),
    };
    system::write(DROP_IN, &text).map(drop)
}

fn drop_in(realms: &[String], local_names: &[&str]) -> String {
    let mut patterns: Vec<_> = realms.iter().map(|realm| format!("*@{realm}")).collect();
    let in_a_realm =
        |name: &&&str| name.rsplit_once('@').is_some_and(|(_, at)| realms.iter().any(|r| r == at));
    // Anything that sshd might read as syntax becomes its wildcard for one character.
    let literal =
        |name: &&str| name.replace(|c: char| !c.is_ascii_alphanumeric() && !"@._-".contains(c), "?");
    patterns.extend(local_names.iter().filter(in_a_realm).map(|name| format!("!{}", literal(name))));
    format!(
        "{FOR_OUR_GROUP}\n# A name without an account must look the same from outside.\nMatch User {}\n    \
         KbdInteractiveAuthentication yes\n    AuthenticationMethods {PROMPTS}\n",
        patterns.join(",")
    )
}

/// Keyboard-interactive takes passwords too, so it is offered only to those who may use one anyway.
fn allows_passwords_everywhere() -> bool {
    let forbids = |line: &str| {
        let line = uncommented(line).to_ascii_lowercase().replace(['=', '"'], " ");
        line.split_whitespace().eq(["passwordauthentication", "no"])
    };
    let files =
        system::list(DIRECTORY).into_iter().filter(|file| file.extension().is_some_and(|e| e == "conf"));
    let mut texts = files.chain([MAIN_FILE.into()]).filter_map(|file| system::read(file).ok().flatten());
    !texts.any(|text| text.lines().any(forbids))
        && Settings::of("nobody").is_ok_and(|settings| settings.is_on("passwordauthentication"))
}

/// Says whether there was anything to take out.
pub fn unwire() -> Result<bool> {
    system::remove(DROP_IN)
}

/// Has a running sshd read its configuration again. Open connections stay.
pub fn reload() -> Result<()> {
    if !system::has_program("sshd") {
        return Ok(());
    }
    // A reload with a configuration that it rejects would end sshd.
    let settings = Settings::of("root")?;
    if unit::systemd_is_running() {
        return system::run("systemctl", &["try-reload-or-restart", "ssh.service"]).map(drop);
    }
    let pid_file = Path::new(settings.values("pidfile").next().unwrap_or_default());
    let pid = fs::read_to_string(pid_file).ok().and_then(|text| text.trim().parse::<i32>().ok());
    let is_listener = |pid: &i32| {
        let title = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        title.starts_with("sshd") && title.contains("[listener]")
    };
    pid.filter(is_listener).map_or(Ok(()), |pid| {
        kill(Pid::from_raw(pid), Signal::SIGHUP)
            .map_err(|cause| Error::io("signal the sshd of", pid_file, cause))
    })
}

/// Whether sshd accepts its configuration and has its host keys.
pub fn can_start() -> bool {
    Settings::of("root").is_ok()
}

/// Checks the settings that apply to `account`, one of ours, and to a name in each realm that has no account.
pub fn check(account: Option<&str>, realms: &[String], local_accounts: bool) -> Vec<Finding> {
    let mut check = Check::new(CHECK);
    if !system::has_program("sshd") {
        return check.finish("sshd is not installed");
    }
    if !nix::unistd::geteuid().is_root() {
        check.warning("sshd shows its settings only to root", "run `pveauth doctor` as root");
    } else if let Err(error) =
        check_settings(&mut check, account.unwrap_or("nobody@pve"), realms, local_accounts)
    {
        check.fault(error, "mend what sshd complains of; `sshd -t` must pass");
    }
    check.finish(format_args!("sshd lets our users in by {PROMPTS} only"))
}

fn check_settings(check: &mut Check, user: &str, realms: &[String], local_accounts: bool) -> Result<()> {
    let settings = Settings::of(user)?;
    let remedy = if Path::new(DROP_IN).exists() {
        format!(
            "{MAIN_FILE} must start with `Include {DIRECTORY}/*.conf`, and no earlier file may override {DROP_IN}"
        )
    } else {
        RUN_SETUP.to_owned()
    };
    if !settings.is_on("usepam") {
        check.fault("sshd does not use PAM", format_args!("set `UsePAM yes` in {MAIN_FILE}"));
    }
    if !settings.offers_prompts() {
        check.fault(
            format_args!("sshd does not offer {PROMPTS} to {user}, so it cannot ask for a code"),
            remedy,
        );
        return Ok(());
    }
    let skips_prompts = |list: &str| !list.split(',').any(|method| method.starts_with(PROMPTS));
    if settings.values("authenticationmethods").any(skips_prompts) {
        check.fault(
            format_args!("sshd lets {user} in without {PROMPTS}, so a key skips the second factor"),
            remedy,
        );
    }
    check_access_lists(check, &settings, realms);
    for realm in realms {
        let stranger = Settings::of(&format!("no-such-user@{realm}"))?;
        if !stranger.offers_prompts() || stranger.values("authenticationmethods").any(skips_prompts) {
            check.warning(
                format_args!("sshd does not prompt names in realm '{realm}' that have no account as it prompts the others"),
                "run `pveauth setup` again",
            );
        }
    }
    let local = Settings::of("nobody")?;
    if local_accounts && local.is_on("passwordauthentication") && !local.offers_prompts() {
        check.warning(
            "sshd cannot ask local accounts for their second factor",
            "set `KbdInteractiveAuthentication yes` for those who may use a password",
        );
    }
    let added_for_others = system::read(DROP_IN)?.is_some_and(|text| text.contains(FOR_OTHERS));
    if added_for_others && !allows_passwords_everywhere() {
        check.fault(
            format_args!(
                "PasswordAuthentication is off, but {DROP_IN} still lets other accounts type a password"
            ),
            "run `pveauth setup` again",
        );
    }
    Ok(())
}

fn check_access_lists(check: &mut Check, settings: &Settings, realms: &[String]) {
    for list in ["AllowUsers", "DenyUsers"] {
        for pattern in settings.values(&list.to_ascii_lowercase()) {
            if pattern.split('@').nth(1).is_some_and(|host| realms.iter().any(|realm| realm == host)) {
                check.warning(
                    format_args!("sshd reads `{list} {pattern}` as user@host, so it matches nobody"),
                    format_args!("write {}", pattern.replacen('@', "?", 1)),
                );
            }
        }
    }
    let excludes_us = |list: &str, could_be_ours: fn(&str) -> bool| {
        settings.values(list).next().is_some() && !settings.values(list).any(could_be_ours)
    };
    if excludes_us("allowusers", |user| user.contains(['?', '*']))
        || excludes_us("allowgroups", |group| group.starts_with("pve") || group.contains(['?', '*', '@']))
    {
        check.warning(
            "sshd's AllowUsers or AllowGroups seems to admit none of our users",
            "add a pattern such as `*?pve` to AllowUsers, or `pveauth` to AllowGroups",
        );
    }
}

/// The output of `sshd -T`.
struct Settings(String);

impl Settings {
    fn of(user: &str) -> Result<Self> {
        // sshd tests nothing without it, and its service removes it when stopped.
        let _ = system::create_directory(Path::new("/run/sshd"));
        system::run("sshd", &["-T", "-C", &format!("user={user},host=localhost,addr=127.0.0.1")]).map(Self)
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        let lines = self.0.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix(' '));
        lines.flat_map(str::split_whitespace)
    }

    fn is_on(&self, key: &str) -> bool {
        self.values(key).eq(["yes"])
    }

    fn offers_prompts(&self) -> bool {
        self.is_on("kbdinteractiveauthentication")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn local_accounts_that_look_like_ours_are_left_out() {
        let text = drop_in(&["corp".into(), "pve".into()], &["root", "a b@pve", "x@example.org"]);
        assert!(text.contains("\nMatch User *@corp,*@pve,!a?b@pve\n"), "{text}");
    }
}
