//! `realm terminal-client`.

use libpveauth::admin::Admin;
use libpveauth::{Result, Secret};

use crate::Exit;
use crate::context::Context;
use crate::output::Output;
use crate::syntax::{Args, Command, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("realm terminal-client set", "Give an OpenID realm another client for terminals", set)
        .arguments(&["realm"])
        .options(&[
            Opt::text("client-id", "TEXT", "The client's id; required"),
            Opt::password(
                "client-key",
                "Its secret, asked for if the option stands alone; a public client has none",
            ),
        ])
        .delegable(),
    Command::new("realm terminal-client show", "Show that client, without its secret", show)
        .arguments(&["realm"])
        .prints()
        .only_asks(),
    Command::new("realm terminal-client delete", "Let terminals use the realm's own client again", delete)
        .arguments(&["realm"])
        .delegable(),
];

fn set(context: &Context, args: &Args) -> Result<Exit> {
    let (realm, id) = (args.required("realm")?, args.required("client-id")?);
    let key = args.text("client-key").map(Secret::new);
    context.proven_admin(true, Admin::may_change_realms)?.set_terminal_client(realm, id, key)?;
    Ok(Exit::Success)
}

fn show(context: &Context, args: &Args) -> Result<Exit> {
    Output::new(args).record(&context.admin().terminal_client(args.required("realm")?)?)?;
    Ok(Exit::Success)
}

fn delete(context: &Context, args: &Args) -> Result<Exit> {
    context.proven_admin(true, Admin::may_change_realms)?.delete_terminal_client(args.required("realm")?)?;
    Ok(Exit::Success)
}
