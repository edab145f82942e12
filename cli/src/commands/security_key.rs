//! `user tfa add --type webauthn`.

use libpveauth::factors::Kind;
use libpveauth::factors::security_key::{LIFETIME_SECONDS, Registration};
use libpveauth::{Error, Result};
use serde_json::json;

use super::factors::print_added;
use crate::context::Context;
use crate::output::{self, Output};
use crate::syntax::Args;
use crate::{Exit, prompt};

pub fn enrol(context: &Context, args: &Args) -> Result<Exit> {
    if args.has("code") || args.has("value") || args.is_on("quiet") {
        return Err(Error::invalid("a key answers a command that is shown first: omit --code and --quiet"));
    }
    let user = args.required("userid")?;
    let admin =
        context.confirmed_admin(args, "password", |admin| admin.may_add_factor(user, Kind::SecurityKey))?;
    let enrolment = admin.begin_security_key(user, args.text("description").unwrap_or_default(), None)?;

    let command = enrolment.terminal_command();
    Output::new(args).either(&json!({ "command": command }), || {
        output::text(&format!(
            "Run this on the computer that the key is plugged into, touch the key,\n\
             and paste the line that is printed, within {LIFETIME_SECONDS} seconds:\n\n{command}\n\n"
        ))
    })?;
    let line = prompt::line("Security key line: ")?;
    print_added(args, "webauthn", &admin.add_security_key(enrolment, Registration::Pasted(&line))?)
}
