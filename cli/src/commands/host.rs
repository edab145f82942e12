//! `setup`.

use libpveauth::Result;
use libpveauth::clock::unix_now;
use libpveauth::host::{self, Setup};
use libpveauth::store::node_name;

use crate::context::Context;
use crate::syntax::{Args, Command, Opt};
use crate::{output, prompt};

pub const COMMANDS: &[Command] = &[
    Command::new(
        "setup",
        "Let Proxmox VE users log in here: wire PAM, NSS, sshd and the node service",
        setup,
    )
    .options(&[
        Opt::flag("yes", "Do not ask first"),
        Opt::flag("undo", "Put this host's configuration back as it was"),
        Opt::flag("upgrade", "Only bring the lines of an earlier setup up to date; the package runs this"),
        Opt::flag("local-accounts", "Also ask local accounts for the second factor of their name@pam user"),
        Opt::flag("keys-only", "Take no password of a Proxmox VE user over ssh; this stays until you give 0"),
    ]),
    super::doctor::COMMAND,
];

fn setup(context: &Context, args: &Args) -> Result<()> {
    if args.is_on("undo") {
        return undo(context, args);
    }
    if args.is_on("upgrade") {
        host::upgrade()?.iter().for_each(output::warn);
        return Ok(());
    }
    let setup = Setup::plan_with_keys(
        &context.store,
        args.is_on("local-accounts"),
        args.flag("keys-only"),
        unix_now(),
    )?;
    show_plan(&setup)?;
    if !prompt::may_go_on(args)? {
        context.answer_is_no.set(true);
        return output::line("Nothing was changed.");
    }
    setup.apply(unix_now())?.iter().for_each(output::warn);
    context.log_change(args);
    output::line("Done. Try a login before you close this session; `pveauth setup --undo` takes it back.")
}

fn show_plan(setup: &Setup<'_>) -> Result<()> {
    let (privileges, path) = (setup.login_rule.privileges, setup.login_rule.path_on(&node_name()?)?);
    let rule =
        if privileges.is_empty() { "no privilege".to_owned() } else { format!("{privileges} on {path}") };
    show_users(&format!("A shell on this node takes {rule}"), "would get one", &setup.with_shell)?;
    if !setup.gateway_groups.is_empty() {
        let rule = format!(
            "The gateway, with guest commands and no shell, takes one of the groups {}",
            setup.gateway_groups.join(", ")
        );
        show_users(&rule, "would get it", &setup.with_gateway)?;
    }
    for group in &setup.local_groups {
        let rule = format!("The local group {} takes {} on {path}", group.name, group.privileges);
        show_users(&rule, "would be in it", &group.members)?;
    }
    if setup.end_sessions {
        output::line("The processes of a user who may not log in here are ended.")?;
    }
    output::line(match setup.keys_only {
        true => {
            "Over ssh they need a key from `pveauth user key add`, and any second factor. No password will do."
        }
        false => {
            "Over ssh they give their password or a key from `pveauth user key add`, and any second factor."
        }
    })?;
    output::line(if setup.local_accounts {
        "Local accounts other than root will be asked for their Proxmox VE second factor, if they have one."
    } else {
        "Root and other local accounts log in as before."
    })?;
    setup.weakenings.iter().try_for_each(output::line)?;
    output::line(
        "This changes /etc/pam.d/common-*, /etc/nsswitch.conf, /etc/ssh/sshd_config.d and /etc/profile.d.",
    )
}

fn show_users(rule: &str, consequence: &str, users: &[impl std::fmt::Display]) -> Result<()> {
    if users.is_empty() {
        return output::line(format_args!("{rule}. Nobody has that yet."));
    }
    output::line(format_args!("{rule}. These users {consequence}:"))?;
    users.iter().try_for_each(|user| output::line(format_args!("  {user}")))
}

fn undo(context: &Context, args: &Args) -> Result<()> {
    let undone = host::undo()?;
    if undone.changed {
        context.log_change(args);
    }
    undone.warnings.iter().for_each(output::warn);
    output::line(if undone.changed {
        "pveauth is out of PAM, NSS and sshd. Proxmox's files and the home directories are untouched."
    } else {
        "pveauth is not set up on this host: nothing to undo."
    })
}
