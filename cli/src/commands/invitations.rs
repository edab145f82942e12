//! `user invite`.

use libpveauth::admin::Operation;
use libpveauth::factors::Kind;
use libpveauth::format::times;
use libpveauth::{Error, Result, limits};
use serde_json::json;

use super::factors::OWN_PASSWORD;
use crate::context::Context;
use crate::output::{self, Output};
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] =
    &[Command::new("user invite", "Print a code with which a user enrols TOTP at their next login", invite)
        .arguments(&["userid"])
        .options(&[Opt::text("valid", "LENGTH", "For how long the code works; the default is 48h")])
        .own_password(&OWN_PASSWORD)
        .prints()
        .needs(Needs::Confirmation(|args| Ok(Operation::AddFactor(args.required("userid")?, Kind::Totp))))];

fn invite(context: &Context, args: &Args) -> Result<()> {
    let user = args.required("userid")?;
    let valid_seconds = args.length("valid")?.unwrap_or(limits::INVITATION.as_secs());
    if args.is_on("quiet") {
        return Err(Error::invalid("the code is shown only once, so --quiet would lose it"));
    }
    let invited = context.admin(args)?.invite(user, valid_seconds)?;
    let record = json!({ "userid": user, "code": *invited.code, "expire": invited.expire });
    Output::new(args).either(&record, || {
        output::note(format_args!(
            "Give {user} this code. After their password or key, ssh or a node's console asks for it.\n\
             It works once, until {}, and is not shown again.",
            times::show(invited.expire)
        ));
        output::line(invited.code.as_str())
    })
}
