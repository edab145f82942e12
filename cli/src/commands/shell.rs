//! `user shell`.

use libpveauth::{Error, Result};

use crate::context::Context;
use crate::output::{self, Output};
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] = &[Command::new(
    "user shell",
    "Show a user's login shell, or set one of /etc/shells for all nodes",
    shell,
)
.arguments(&["userid", "[shell]"])
.options(&[Opt::flag("delete", "Go back to the setting 'shell'")])
.prints()
.needs(Needs::Permission)];

fn shell(context: &Context, args: &Args) -> Result<()> {
    let user = args.required("userid")?;
    match (args.text("shell"), args.is_on("delete")) {
        (None, false) => show(context, args, user),
        (Some(_), true) => Err(Error::invalid("give either a shell or --delete")),
        (shell, _) => context.admin(args)?.set_shell(user, shell),
    }
}

fn show(context: &Context, args: &Args, user: &str) -> Result<()> {
    let record = context.admin(args)?.shell_of(user)?;
    Output::new(args).either(&record, || {
        if let Some(chosen) = record.chosen.as_ref().filter(|chosen| **chosen != record.shell) {
            output::warn(format_args!(
                "{chosen} was chosen, but this node lacks it, or the setting 'shell' is a restricted one"
            ));
        }
        output::line(&record.shell)
    })
}
