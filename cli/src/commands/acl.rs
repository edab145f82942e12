//! `acl`.

use libpveauth::Result;
use libpveauth::admin::AclChange;
use libpveauth::names::{Name, Subject};

use crate::Exit;
use crate::context::Context;
use crate::output::{Column, Output};
use crate::syntax::{Args, Command, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("acl modify", "Give roles on a path", modify)
        .arguments(&["path"])
        .options(ENTRIES)
        .delegable(),
    Command::new("acl delete", "Take roles away on a path", delete)
        .arguments(&["path"])
        .options(ENTRIES)
        .delegable(),
    Command::new("acl list", "List ACL entries", list).prints().delegable(),
];

const ENTRIES: &[Opt] = &[
    Opt::list("roles", "ROLE", "The roles; required"),
    Opt::list("users", "USERID", "For these users"),
    Opt::list("groups", "GROUP", "For these groups"),
    Opt::list("tokens", "USERID!NAME", "For these tokens"),
    Opt::flag("propagate", "1, the default, makes a new entry count below the path too"),
];

const COLUMNS: &[Column] = &[
    Column::left("path"),
    Column::left("roleid"),
    Column::left("type"),
    Column::left("ugid"),
    Column::left("propagate"),
];

fn change(args: &Args) -> Result<AclChange<'_>> {
    let named =
        |option, subject: fn(Name) -> Subject| args.items(option).into_iter().map(Name::new).map(subject);
    let subjects = named("users", Subject::User)
        .chain(named("groups", Subject::Group))
        .chain(named("tokens", Subject::Token));
    Ok(AclChange { path: args.required("path")?, subjects: subjects.collect(), roles: args.items("roles") })
}

fn modify(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().modify_acl(&change(args)?, args.flag("propagate").unwrap_or(true))?;
    Ok(Exit::Success)
}

fn delete(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().delete_acl(&change(args)?)?;
    Ok(Exit::Success)
}

fn list(context: &Context, args: &Args) -> Result<Exit> {
    Output::new(args).list(COLUMNS, &context.admin().list_acl()?)?;
    Ok(Exit::Success)
}
