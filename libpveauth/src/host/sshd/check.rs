//! Reads the drop-in back, as sshd will see it.

use std::path::Path;

use super::drop_in::{self, FOR_OTHERS};
use super::policy::{allows_passwords_everywhere, check_leaves_others_alone, doubts_about_keys};
use super::settings::Settings;
use super::{CHECK, DIRECTORY, DROP_IN, MAIN_FILE, PROMPTS, keys};
use crate::Result;
use crate::accounts::GROUP_OF_ALL;
use crate::format::pam_stack::MODULE;
use crate::host::finding::{Check, Finding, RUN_SETUP};
use crate::host::pam;
use crate::system::files;

/// Checks the settings that apply to `account`, one of ours, and to a name in each realm that has no account.
pub fn check(account: Option<&str>, realms: &[String], local_accounts: bool) -> Vec<Finding> {
    let mut check = Check::new(CHECK);
    if !super::is_installed() {
        return check.finish("sshd is not installed");
    }
    if !nix::unistd::geteuid().is_root() {
        check.warning("sshd shows its settings only to root", "run `pveauth doctor` as root");
    } else if let Err(error) = check_settings(&mut check, account, realms, local_accounts) {
        check.fault(error, "mend what sshd complains of; `sshd -t` must pass");
    }
    check.finish(format_args!("sshd asks our users for any second factor that they owe"))
}

fn check_settings(
    check: &mut Check,
    account: Option<&str>,
    realms: &[String],
    local_accounts: bool,
) -> Result<()> {
    let user = account.unwrap_or("nobody@pve");
    let settings = Settings::of(user)?;
    let remedy = if Path::new(DROP_IN).exists() {
        format!(
            "{MAIN_FILE} must start with `Include {DIRECTORY}/*.conf`, and no earlier file may override {DROP_IN}"
        )
    } else {
        RUN_SETUP.to_owned()
    };
    if !settings.is_on("usepam") {
        check.fault(
            "sshd does not use PAM, so no rule of ours holds for a key in a home directory",
            format_args!("set `UsePAM yes` in {MAIN_FILE}"),
        );
    }
    if let Some(service) = settings.values("pamservicename").find(|&service| service != "sshd")
        && !pam::guards_logins_of(service)?
    {
        check.fault(
            format_args!(
                "sshd's PAM service {service} does not run {MODULE}, so no rule of ours holds for {user}"
            ),
            format_args!("have /etc/pam.d/{service} include common-auth and common-account"),
        );
    }
    if !settings.offers_prompts() {
        check.fault(
            format_args!("sshd does not offer {PROMPTS} to {user}, so it cannot ask for a code"),
            remedy,
        );
        return Ok(());
    }
    let skips_prompts = |list: &str| !list.split(',').any(|method| method.starts_with(PROMPTS));
    let is_guarded = |list: &str| list == "publickey" && keys::guards_a_key_alone(&settings);
    if settings.values("authenticationmethods").any(|list| skips_prompts(list) && !is_guarded(list)) {
        check.fault(
            format_args!(
                "sshd takes a key of {user} without {PROMPTS}, so it cannot ask for a code after one"
            ),
            remedy,
        );
    }
    if let Some(account) = account {
        keys::check(check, account, &settings)?;
        keys::check_group(check, &files::read_text(DROP_IN)?);
    }
    check_access_lists(check, &settings, realms);
    for realm in realms {
        let stranger = Settings::of(&format!("no-such-user@{realm}"))?;
        if !stranger.offers_prompts() || stranger.values("authenticationmethods").any(skips_prompts) {
            check.warning(
                format_args!("sshd is not set up for realm '{realm}': it does not prompt names without an account as it prompts the others"),
                "run `pveauth setup` again",
            );
        }
    }
    let local = Settings::of("nobody")?;
    if local_accounts && local.is_on("passwordauthentication") && !local.offers_prompts() {
        check.warning(
            "sshd cannot ask local accounts for their second factor",
            format_args!(
                "set `KbdInteractiveAuthentication yes` for those who may use a password, then {RUN_SETUP}"
            ),
        );
    }
    let added_for_others = files::read_text(DROP_IN)?.contains(FOR_OTHERS);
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
                    format_args!("write it as {}", pattern.replacen('@', "?", 1)),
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

/// Whether the drop-in still fits the host. What sshd cannot tell is left to [`check`].
pub fn check_is_current(account: Option<&str>) -> Vec<Finding> {
    let mut check = Check::new(CHECK);
    let (Ok(Some(text)), Ok(global)) = (files::read(DROP_IN), Settings::global()) else { return Vec::new() };
    if !text.contains(&drop_in::for_other_accounts(&global)) {
        check.fault(
            format_args!(
                "{DROP_IN} does not give the host's own settings to other accounts whose names end in @REALM"
            ),
            RUN_SETUP,
        );
    }
    if let Err(error) = check_leaves_others_alone() {
        check.fault(error, format_args!("move the block, then {RUN_SETUP}"));
    }
    let methods = |user: &str| Settings::of(user).ok().map(|settings| settings.first_methods());
    let stranger =
        drop_in::realms_in(&text).first().and_then(|realm| methods(&format!("no-such-user@{realm}")));
    if let (Some(real), Some(unknown)) = (account.and_then(methods), stranger)
        && real != unknown
    {
        check.fault(
            format_args!("sshd offers our users {real} and unknown names {unknown}, which shows who exists"),
            RUN_SETUP,
        );
    }
    for doubt in doubts_about_keys() {
        check.warning(
            doubt,
            format_args!(
                "add `Group *,!{GROUP_OF_ALL}` to that Match line, and {RUN_SETUP}; give those users their keys with \
                 `pveauth user key add`, and name all the groups whose keys need no factor with \
                 `pveauth config set key-alone-groups GROUPS`"
            ),
        );
    }
    check.into_findings()
}
