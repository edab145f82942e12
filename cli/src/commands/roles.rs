//! `role`.

use libpveauth::Result;

use crate::Exit;
use crate::context::Context;
use crate::output::{Column, Output};
use crate::syntax::{Args, Command, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("role add", "Add a role", add).arguments(&["roleid"]).options(PRIVILEGES).delegable(),
    Command::new("role modify", "Set the privileges of a custom role", modify)
        .arguments(&["roleid"])
        .sharing(PRIVILEGES)
        .options(&[Opt::flag("append", "Add to the privileges instead of replacing them")])
        .delegable(),
    Command::new("role delete", "Delete a custom role, which ends its ACL entries", delete)
        .arguments(&["roleid"])
        .delegable(),
    Command::new("role list", "List roles and their privileges", list).prints().only_asks(),
];

const PRIVILEGES: &[Opt] = &[Opt::list("privs", "PRIVILEGE", "The role's privileges")];
const COLUMNS: &[Column] = &[Column::left("roleid"), Column::left("privs"), Column::left("special")];

fn add(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().add_role(args.required("roleid")?, &args.items("privs"))?;
    Ok(Exit::Success)
}

fn modify(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().modify_role(args.required("roleid")?, &args.items("privs"), args.is_on("append"))?;
    Ok(Exit::Success)
}

fn delete(context: &Context, args: &Args) -> Result<Exit> {
    context.admin().delete_role(args.required("roleid")?)?;
    Ok(Exit::Success)
}

fn list(context: &Context, args: &Args) -> Result<Exit> {
    Output::new(args).list(COLUMNS, &context.admin().list_roles()?)?;
    Ok(Exit::Success)
}
