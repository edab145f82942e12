//! `group`.

use libpveauth::Result;

use crate::Exit;
use crate::context::Context;
use crate::output::{Column, Output};
use crate::syntax::{Args, Command, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("group add", "Add a group", add).arguments(&["groupid"]).options(COMMENT).delegable(),
    Command::new("group modify", "Change a group's comment", modify)
        .arguments(&["groupid"])
        .options(COMMENT)
        .delegable(),
    Command::new("group delete", "Delete a group and its ACL entries", delete)
        .arguments(&["groupid"])
        .delegable(),
    Command::new("group list", "List groups and their members", list).prints().only_asks(),
];

pub const COMMENT: &[Opt] = &[Opt::text("comment", "TEXT", "A description")];
const COLUMNS: &[Column] = &[Column::left("groupid"), Column::left("comment"), Column::left("users")];

fn add(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().add_group(args.required("groupid")?, args.text("comment"))?;
    Ok(Exit::Success)
}

fn modify(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().modify_group(args.required("groupid")?, args.text("comment"))?;
    Ok(Exit::Success)
}

fn delete(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().delete_group(args.required("groupid")?)?;
    Ok(Exit::Success)
}

fn list(context: &Context, args: &Args) -> Result<Exit> {
    Output::new(args).list(COLUMNS, &context.admin().list_groups()?)?;
    Ok(Exit::Success)
}
