//! `user` and `passwd`.

use libpveauth::admin::{Operation, UserChange};
use libpveauth::{Result, Secret};

use super::access;
use super::factors::OWN_PASSWORD;
use crate::context::Context;
use crate::output::Output;
use crate::prompt;
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("user add", "Add a user, NAME@REALM", add)
        .with_names_as_typed()
        .arguments(&["userid"])
        .sharing(FIELDS)
        .options(&[Opt::password("password", "The first password; asked for if it has no value")])
        .needs(Needs::Confirmation(|args| {
            Ok(change(args)?.adding(args.required("userid")?, args.has("password")))
        })),
    Command::new("user modify", "Change a user", modify)
        .arguments(&["userid"])
        .sharing(FIELDS)
        .options(&[Opt::flag("append", "Add to the user's groups instead of replacing them")])
        .needs(Needs::Confirmation(|args| Ok(change(args)?.modifying(args.required("userid")?)))),
    Command::new("user delete", "Delete a user with its password, factors, tokens and ACL entries", delete)
        .arguments(&["userid"])
        .needs(Needs::Confirmation(|args| args.required("userid").map(Operation::DeleteUser))),
    Command::new("user list", "List users", list)
        .options(&[
            Opt::flag("enabled", "Only enabled users; with 0, only disabled ones"),
            Opt::flag("full", "Add groups and tokens"),
        ])
        .prints()
        .needs(Needs::Nothing),
    Command::new("user permissions", "Show the privileges of a user, by default the caller", permissions)
        .arguments(&["[userid]"])
        .options(access::PATH_OPTION)
        .prints()
        .needs(Needs::Nothing),
    Command::new("passwd", "Set a password in the pve or pam realm", passwd)
        .arguments(&["userid"])
        .options(&[Opt::password("password", "The new password; else it is asked for, or read from a pipe")])
        .own_password(&Opt::password("confirmation-password", OWN_PASSWORD.about))
        .needs(Needs::Confirmation(|args| args.required("userid").map(Operation::SetPassword))),
];

const FIELDS: &[Opt] = &[
    Opt::text("comment", "TEXT", "A description"),
    Opt::text("email", "ADDRESS", "The email address"),
    Opt::flag("enable", "0 disables the user"),
    Opt::text(
        "expire",
        "DATE",
        "The last day of the account, such as 2027-01-31, or a Unix time; 0 for never",
    ),
    Opt::text("firstname", "TEXT", "The first name"),
    Opt::text("lastname", "TEXT", "The last name"),
    Opt::list("groups", "GROUP", "The user's groups"),
    Opt::text("keys", "KEY", "An old-style second-factor key; see 'user tfa add'"),
];

const COLUMNS: &[&str] = &[
    "userid",
    "comment",
    "email",
    "enable",
    "expire",
    "firstname",
    "groups",
    "keys",
    "lastname",
    "realm-type",
    "tfa-locked-until",
    "tokens",
    "totp-locked",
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

fn add(context: &Context, args: &Args) -> Result<()> {
    let admin = context.admin(args)?;
    let password = prompt::password_option(args)?;
    admin.add_user(args.required("userid")?, &change(args)?, password.as_ref())
}

fn modify(context: &Context, args: &Args) -> Result<()> {
    context.admin(args)?.modify_user(args.required("userid")?, &change(args)?)
}

fn delete(context: &Context, args: &Args) -> Result<()> {
    context.admin(args)?.delete_user(args.required("userid")?)
}

fn list(context: &Context, args: &Args) -> Result<()> {
    Output::new(args)
        .list(COLUMNS, &context.admin(args)?.list_users(args.flag("enabled"), args.is_on("full"))?)
}

fn permissions(context: &Context, args: &Args) -> Result<()> {
    let admin = context.admin(args)?;
    access::print_permissions(&admin, args.text("userid").unwrap_or(admin.caller()), args)
}

fn passwd(context: &Context, args: &Args) -> Result<()> {
    let admin = context.admin(args)?;
    let password = args.text("password").map(Secret::new).map_or_else(prompt::repeated_password, Ok)?;
    admin.set_password(args.required("userid")?, &password)
}
