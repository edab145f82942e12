//! `user` and `passwd`.

use libpveauth::Result;
use libpveauth::admin::UserChange;

use super::access;
use crate::context::Context;
use crate::output::{Column, Output};
use crate::syntax::{Args, Command, Opt};
use crate::{Exit, prompt};

pub const COMMANDS: &[Command] = &[
    Command::new("user add", "Add a user, NAME@REALM", add)
        .arguments(&["userid"])
        .sharing(FIELDS)
        .options(&[Opt::password("password", "The first password; asked for if it has no value")])
        .delegable(),
    Command::new("user modify", "Change a user", modify)
        .arguments(&["userid"])
        .sharing(FIELDS)
        .options(&[Opt::flag("append", "Add to the user's groups instead of replacing them")])
        .delegable(),
    Command::new("user delete", "Delete a user with its password, factors, tokens and ACL entries", delete)
        .arguments(&["userid"])
        .delegable(),
    Command::new("user list", "List users", list)
        .options(&[
            Opt::flag("enabled", "Only enabled users; with 0, only disabled ones"),
            Opt::flag("full", "Add groups and tokens"),
        ])
        .prints()
        .only_asks(),
    Command::new("user permissions", "Show the privileges of a user, by default the caller", permissions)
        .arguments(&["[userid]"])
        .options(access::PATH_OPTION)
        .prints()
        .only_asks(),
    Command::new("passwd", "Set a password in the pve or pam realm", passwd)
        .arguments(&["userid"])
        .options(&[
            Opt::password("password", "The new password; else it is asked for, or read from a pipe"),
            Opt::password(
                "confirmation-password",
                "The caller's own; else it is asked for first, except of root@pam",
            ),
        ])
        .delegable(),
];

const FIELDS: &[Opt] = &[
    Opt::text("comment", "TEXT", "A description"),
    Opt::text("email", "ADDRESS", "The email address"),
    Opt::flag("enable", "0 disables the user"),
    Opt::text("expire", "TIME", "The end of the account in Unix time; 0 for never"),
    Opt::text("firstname", "TEXT", "The first name"),
    Opt::text("lastname", "TEXT", "The last name"),
    Opt::list("groups", "GROUP", "The user's groups"),
    Opt::text("keys", "KEY", "An old-style second-factor key; see 'user tfa add'"),
];

const COLUMNS: &[Column] = &[
    Column::left("userid"),
    Column::left("comment"),
    Column::left("email"),
    Column::left("enable"),
    Column::right("expire"),
    Column::left("firstname"),
    Column::left("groups"),
    Column::left("keys"),
    Column::left("lastname"),
    Column::left("realm-type"),
    Column::right("tfa-locked-until"),
    Column::left("tokens"),
    Column::left("totp-locked"),
];

fn change(args: &Args) -> Result<UserChange<'_>> {
    let change = UserChange {
        enable: args.flag("enable"),
        expire: args.number("expire")?,
        firstname: args.text("firstname"),
        lastname: args.text("lastname"),
        email: args.text("email"),
        comment: args.text("comment"),
        keys: args.text("keys"),
        groups: args.list("groups"),
        append: args.is_on("append"),
    };
    change.check().map(|()| change)
}

fn add(context: &Context, args: &Args) -> Result<Exit> {
    let (user, change) = (args.required("userid")?, change(args)?);
    let admin = context
        .proven_admin(args.has("password") || args.has("keys"), |admin| admin.may_add_user(user, &change))?;
    let password = prompt::password_option(args, "password", prompt::new_password)?;
    admin.add_user(user, &change, password.as_ref())?;
    Ok(Exit::Success)
}

fn modify(context: &Context, args: &Args) -> Result<Exit> {
    let (user, change) = (args.required("userid")?, change(args)?);
    let admin = match change.keys {
        Some(_) => context.confirmed_admin(args, "password", |admin| admin.may_change_factors(user))?,
        None => context.admin(),
    };
    admin.modify_user(user, &change)?;
    Ok(Exit::Success)
}

fn delete(context: &Context, args: &Args) -> Result<Exit> {
    let user = args.required("userid")?;
    let lifts_a_factor = context.entry.is_delegated() && context.admin().deletion_lifts_a_factor(user)?;
    context.proven_admin(lifts_a_factor, |_| Ok(()))?.delete_user(user)?;
    Ok(Exit::Success)
}

fn list(context: &Context, args: &Args) -> Result<Exit> {
    Output::new(args)
        .list(COLUMNS, &context.admin().list_users(args.flag("enabled"), args.is_on("full"))?)?;
    Ok(Exit::Success)
}

fn permissions(context: &Context, args: &Args) -> Result<Exit> {
    let admin = context.admin();
    access::print_permissions(&admin, args.text("userid").unwrap_or(admin.caller()), args)
}

fn passwd(context: &Context, args: &Args) -> Result<Exit> {
    let user = args.required("userid")?;
    let admin =
        context.confirmed_admin(args, "confirmation-password", |admin| admin.may_set_password(user))?;
    let given = prompt::password_option(args, "password", prompt::repeated_password)?;
    admin.set_password(user, &given.map_or_else(prompt::repeated_password, Ok)?)?;
    Ok(Exit::Success)
}
