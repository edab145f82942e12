//! Spells out short names and dates before a command runs, so that every command takes them, and the log has
//! what they meant.

use libpveauth::clock::unix_now;
use libpveauth::format::text::split_list;
use libpveauth::format::times;
use libpveauth::login::{Login, Options};
use libpveauth::{Error, ErrorKind, Result, Store, names};

use crate::syntax::{Args, Command};
use crate::{context, output};

/// The arguments and options that name a user or a token, and those that list several.
const SUBJECT: [&str; 3] = ["userid", "subject", "as"];
const SUBJECTS: [&str; 2] = ["users", "tokens"];

/// The Unix times from 2001 to 2286. Scripts also give 0 for never, and 1 for at once.
const LIKELY_EXPIRIES: std::ops::Range<i64> = 1_000_000_000..10_000_000_000;

pub fn spell_out(command: &Command, args: &mut Args) -> Result<()> {
    args.rewrite("expire", |typed| Ok(expiry(typed)?.to_string()))?;
    if !command.takes_short_names || !command.reads_files {
        return Ok(());
    }
    let store = context::store_of(args)?;
    for name in SUBJECT {
        args.rewrite(name, |typed| with_realm(&store, typed))?;
    }
    for name in SUBJECTS {
        args.rewrite(name, |list| {
            let whole =
                split_list(list).map(|typed| with_realm(&store, typed)).collect::<Result<Vec<_>>>()?;
            Ok(if whole.is_empty() { list.to_owned() } else { whole.join(",") })
        })?;
    }
    Ok(())
}

/// A name means here what it means to a login. Any other word is left for the command to refuse.
fn with_realm(store: &Store, typed: &str) -> Result<String> {
    if names::user_of(typed).is_some() {
        return Ok(typed.to_owned());
    }
    let (user, token) = typed.split_at(typed.find('!').unwrap_or(typed.len()));
    let login = Login { store, options: &Options::default(), clock: &unix_now };
    let user = login.qualify(user).map_err(|refusal| Error::new(ErrorKind::Io, refusal))?;
    Ok(if names::is_user_id(&user) { format!("{user}{token}") } else { typed.to_owned() })
}

fn expiry(typed: &str) -> Result<i64> {
    let time = times::parse_moment(typed).map_err(|cause| cause.context("--expire"))?;
    let is_number = typed.parse::<i64>().is_ok();
    if is_number && time > 1 && !LIKELY_EXPIRIES.contains(&time) {
        output::warn(format_args!(
            "--expire {typed} counts as seconds since 1970, and so means {}; a date is written like 2027-01-31",
            times::show(time)
        ));
    } else if !is_number && (1..unix_now()).contains(&time) {
        output::warn(format_args!("--expire {typed} has already passed"));
    }
    Ok(time)
}
