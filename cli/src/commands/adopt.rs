//! `adopt`.

use libpveauth::Result;
use libpveauth::clock::unix_now;
use libpveauth::host::Adoption;
use libpveauth::store::SignalHold;

use crate::context::Context;
use crate::syntax::{Args, Command, Opt};
use crate::{output, prompt};

pub const COMMANDS: &[Command] = &[Command::new(
    "adopt",
    "Move a local account's home, shell, crontab and mail to its Proxmox user, and shut it",
    adopt,
)
.arguments(&["local", "userid"])
.options(&[
    Opt::flag("keys", "Also add the keys in its ~/.ssh, which then open every node"),
    Opt::flag("dry-run", "Only say what would change"),
    Opt::flag("undo", "Move everything back, and open the local account again"),
    Opt::flag("yes", "Do not ask first"),
])];

const UNCHANGED: &str = "Nothing was changed.";

fn adopt(context: &Context, args: &Args) -> Result<()> {
    let (local, user) = (args.required("local")?, args.required("userid")?);
    let (admin, is_undo, with_keys) = (context.admin(args)?, args.is_on("undo"), args.is_on("keys"));
    let adoption = match is_undo {
        true => Adoption::plan_undo(&admin, local, user, unix_now())?,
        false => Adoption::plan(&admin, local, user, with_keys, unix_now())?,
    };

    let is_needless = adoption.is_needless(unix_now())?;
    let steps =
        if is_needless { vec![format!("{user} has adopted {local} already.")] } else { adoption.steps()? };
    let notes = adoption.notes(with_keys, unix_now())?;
    steps.iter().try_for_each(output::line)?;
    if !notes.is_empty() {
        output::line("This is left to you:")?;
        notes.iter().try_for_each(|note| output::line(format_args!("  {note}")))?;
    }
    if is_needless {
        return output::line(UNCHANGED);
    }
    adoption.check_is_idle()?;
    if args.is_on("dry-run") {
        return output::line(UNCHANGED);
    }
    if !prompt::may_go_on(args)? {
        context.answer_is_no.set(true);
        return output::line(UNCHANGED);
    }

    // One that fails may have changed something.
    let signals = SignalHold::from_now();
    let outcome = adoption.apply(unix_now());
    context.log_change(args);
    drop(signals);
    outcome?;
    output::line(match is_undo {
        true => format!("Done. {local} can log in as before."),
        false => {
            format!("Done. --undo takes it back, until you delete the old account with `userdel {local}`.")
        }
    })
}
