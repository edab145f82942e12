//! The part of the drop-in that is for our own users: which keys count, and what must follow one.

use std::path::Path;

use super::policy::{conditions_with_own_key_rules, own_key_commands};
use super::settings::Settings;
use super::{DROP_IN, PROMPTS};
use crate::Result;
use crate::accounts::{GROUP_OF_ALL, key_alone};
use crate::host::finding::{Check, RUN_SETUP};
use crate::host::{pam, programs};
use crate::store::{CONFIG_DIR, trust};
use crate::system::sshd_config::Condition;
use crate::system::{files, locate};

const TEMPLATE: &str = include_str!("../../../../config/sshd/50-pveauth.conf");
const PROGRAM_IN_TEMPLATE: &str = "/usr/bin/pveauth";
const KEYS_ONLY: &str = "# `pveauth setup --keys-only`: our users cannot log in with a password.\n";
const ALONE: &str = "--alone";
// Where sshd looks for keys, as `sshd -T` names the settings.
const KEY_FILES: [&str; 2] = ["authorizedkeysfile", "trustedusercakeys"];
const COMMAND: &str = "authorizedkeyscommand";
const COMMAND_USER: &str = "authorizedkeyscommanduser";

/// How sshd is to treat our users.
#[derive(Clone, Copy)]
pub struct KeyRules<'a> {
    pub config_dir: &'a Path,
    pub keys_only: bool,
}

pub fn is_keys_only() -> Result<bool> {
    Ok(files::read_text(DROP_IN)?.contains(KEYS_ONLY))
}

/// Whether the administrator has their own rule for the keys of all our users, as in the older recipe.
pub fn has_own_rule_for_all() -> Result<bool> {
    let for_all = |condition: &Condition| {
        condition.0.iter().all(|(kind, list)| kind.eq_ignore_ascii_case("group") && list == GROUP_OF_ALL)
    };
    Ok(pam::wants_key_and_factor()? || conditions_with_own_key_rules().iter().any(for_all))
}

/// Whether some of our users may be under a rule of the administrator's, and so keep the host's sources of keys.
pub fn has_own_rules() -> Result<bool> {
    Ok(pam::wants_key_and_factor()? || !conditions_with_own_key_rules().is_empty())
}

/// What an administrator whose sshd takes certificates must be told.
pub fn unused_authorities() -> Option<String> {
    let file = Settings::global().ok()?.text("trustedusercakeys");
    (!matches!(&*file, "" | "none") && has_own_rule_for_all() != Ok(true)).then(|| {
        format!(
            "TrustedUserCAKeys {file} admits no Proxmox user, and goes on working for other accounts; give Proxmox \
             users their plain keys with `pveauth user key add`"
        )
    })
}

impl KeyRules<'_> {
    /// What sshd asks of a user who owes a factor, unless an earlier file says otherwise.
    pub fn methods(self) -> Result<String> {
        let with_password =
            if self.keys_only || pam::wants_key_and_factor()? { "" } else { " keyboard-interactive" };
        Ok(format!("publickey,{PROMPTS}{with_password}"))
    }

    pub fn to_blocks(self) -> Result<String> {
        let mut command = files::as_word(&locate::own_program("pveauth", "bin")?)?.to_owned();
        if self.config_dir != Path::new(CONFIG_DIR) {
            command += &format!(" --config-dir {}", files::as_word(self.config_dir)?);
        }
        let text = TEMPLATE.replace(PROGRAM_IN_TEMPLATE, &command);
        let text = if self.keys_only { text.replace(&format!(" {PROMPTS}\n"), "\n") } else { text };
        // The template has a heading, a block for a key alone, and last the one for all our users.
        let mut ours = text.split("\n\n").map(|block| block.trim_end().to_owned());
        let mut blocks = Vec::from_iter(ours.next());
        // Whoever is under a rule of the administrator's keeps the keys that it was written for.
        if has_own_rule_for_all()? {
            blocks.extend(ours.last().map(|block| leaving_the_hosts_keys(&block)));
        } else {
            blocks.extend(blocks_for_own_rules().into_iter().chain(ours));
        }
        Ok(format!("{}{}\n", if self.keys_only { KEYS_ONLY } else { "" }, blocks.join("\n\n")))
    }
}

/// `block` without the lines that would replace the host's sources of keys.
fn leaving_the_hosts_keys(block: &str) -> String {
    let has_own_command = own_key_commands().next().is_some();
    let replaces_one =
        |line: &str| line.ends_with(" none") || (has_own_command && line.contains("AuthorizedKeysCommand"));
    block.lines().filter(|line| !line.starts_with('#') && !replaces_one(line)).collect::<Vec<_>>().join("\n")
}

/// Blocks that give the host's sources of keys to those of our users whom an earlier file has singled out.
fn blocks_for_own_rules() -> Vec<String> {
    let global = Settings::global().unwrap_or_default();
    let hosts_line = |key: &str| match global.text(key).as_str() {
        "" | "none" => String::new(),
        value => format!("\n    {key} {value}"),
    };
    let block = |what: &str, mut condition: Condition, lines: &str| {
        condition.0.push(("Group".to_owned(), GROUP_OF_ALL.to_owned()));
        format!("# An earlier file has its own {what} for these.\nMatch {condition}{lines}")
    };
    let mut blocks = Vec::new();
    // The administrator's command must not run as root because ours does.
    let user = hosts_line(COMMAND_USER);
    if !user.is_empty() {
        blocks.extend(own_key_commands().flatten().map(|condition| block("command", condition, &user)));
    }
    let sources: String = KEY_FILES.into_iter().chain([COMMAND, COMMAND_USER]).map(hosts_line).collect();
    blocks.extend(
        conditions_with_own_key_rules().into_iter().map(|condition| block("rule", condition, &sources)),
    );
    blocks
}

/// Whether sshd takes a key alone only from the command that first checks that nothing is owed.
pub(super) fn guards_a_key_alone(settings: &Settings) -> bool {
    settings.values(COMMAND).any(|word| word == ALONE)
        && KEY_FILES.iter().all(|key| settings.text(key) == "none")
}

/// Whether the cluster's keys work for `user`, to whom `settings` apply.
pub(super) fn check(check: &mut Check, user: &str, settings: &Settings) -> Result<()> {
    let has_own_rule = has_own_rule_for_all()?;
    if !settings.is_on("pubkeyauthentication") {
        let remedy = "set `PubkeyAuthentication yes`, at least for the group pveauth";
        match is_keys_only()? {
            true => check.fault(format_args!("sshd takes no keys, so {user} cannot log in"), remedy),
            false => {
                check.warning(format_args!("sshd takes no keys, so those of {user} do not work"), remedy)
            }
        }
    } else if !settings.asks_our_key_command() {
        let message = format_args!("sshd does not ask pveauth for the keys of {user}");
        match has_own_rule || settings.text(COMMAND) != "none" {
            true => check.warning(
                message,
                "take the other AuthorizedKeysCommand away from our users, then run `pveauth setup`",
            ),
            false => check.fault(message, RUN_SETUP),
        }
    } else if let Some(program) = settings.values(COMMAND).next()
        && let Err(cause) = Path::new(program).ancestors().try_for_each(trust::check_path)
    {
        check.warning(
            format_args!("sshd will not run {program}, so no key of the cluster's works: {cause}"),
            "give it and each directory above it to root, and close them with `chmod go-w`",
        );
    }
    Ok(())
}

/// Whether somebody who should get in by a key alone can, since NSS has the group for it.
pub(super) fn check_group(check: &mut Check, drop_in: &str) {
    let is_wanted = drop_in.contains(key_alone::GROUP);
    if is_wanted && programs::run("getent", &["--service=pve", "group", key_alone::GROUP]).is_err() {
        check.warning(
            format_args!("the group {} is missing, so no key works in batch mode", key_alone::GROUP),
            "remove any local group of that name, then run `pveauth refresh`",
        );
    }
}
