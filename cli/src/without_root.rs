//! `pveauth` for a user who cannot read the files: both ends of a command that the node service runs for them.

use std::process::ExitCode;

use libpveauth::format::user_cfg::Inactive;
use libpveauth::service::command::{self, Ending, Invocation, RemoteConsole};
use libpveauth::store::{File, Role};
use libpveauth::{Error, ErrorKind, Result, Store, admin, clock};
use nix::unistd::geteuid;

use crate::syntax::{self, Request};
use crate::{Entry, console, context, finish, program_name};

/// These read none of the cluster's files, or do without them.
pub const SELF_SUFFICIENT: [&str; 4] = ["help", "completion", "complete", "oathkeygen"];

pub fn needs_service(words: &[String]) -> bool {
    Store::default().needs_service()
        && match syntax::parse(Entry::Direct, words) {
            Ok(Request::Run(command, args)) => {
                !SELF_SUFFICIENT.contains(&command.name)
                    && context::store_of(&args).is_ok_and(|store| store.has_default_config_dir())
            }
            Ok(_) => false,
            // An option for a secret may stand without its value there.
            Err(_) => syntax::parse(Entry::Service, words).is_ok(),
        }
}

/// The user's end. Gives the exit status.
pub fn run(words: &[String]) -> Result<u8> {
    let (store, console) = (Store::default(), console::current());
    let invocation =
        Invocation { program: program_name(), words: words.to_vec(), terminal: console.terminal() };
    let may_read = store.check_may_read(File::Users).is_ok();
    let ending = match syntax::parse(Entry::Service, words) {
        Ok(request) => {
            // A local account in the group www-data gets root's answers, whatever state the service is in.
            let only_asks = matches!(request, Request::Run(command, _) if command.only_asks);
            let is_local =
                || admin::user_of_uid(&store, geteuid().as_raw()).is_ok_and(|user| context::is_local(&user));
            match (may_read && only_asks && is_local()).then(|| crate::run(Entry::Direct, words)) {
                Some(Err(cause)) if cause.kind() == ErrorKind::Io => {}
                Some(status) => return status,
                None => {}
            }
            command::run(&store, &invocation, console)?
        }
        Err(cause) => Ending::NotRun(cause),
    };
    match ending {
        Ending::Status(status) => Ok(status),
        Ending::NotRun(cause) if may_read => {
            crate::run(Entry::Direct, words).map_err(|error| match error.kind() {
                ErrorKind::Io => Error::new(error.kind(), format_args!("{error}; {cause}")),
                _ => error,
            })
        }
        Ending::NotRun(cause) => Err(cause),
    }
}

/// The `main` of the process that the node service starts for one command. It fails if that ended in an error.
pub fn run_for_user() -> ExitCode {
    Role::Program.assume();
    let Ok(user) = RemoteConsole::accept().map(console::turn_to) else { return ExitCode::FAILURE };
    let outcome = check_is_active(user.uid).map(|()| crate::run(Entry::Service, &user.invocation.words));
    let has_failed = matches!(outcome, Ok(Err(_)));
    user.end(outcome.map(finish).map_or_else(Ending::NotRun, Ending::Status));
    if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// A command would find that out too, but only under the cluster's locks.
fn check_is_active(uid: u32) -> Result<()> {
    let store = Store::default();
    let user_id = admin::user_of_uid(&store, uid)?;
    let why = match admin::inactivity(&store, &user_id, clock::unix_now())? {
        None => return Ok(()),
        Some(Inactive::Unknown) => {
            format!("user '{user_id}' does not exist; ask root to run `pveauth user add {user_id}`")
        }
        Some(why) => format!("user '{user_id}' is {why}"),
    };
    Err(Error::denied(format_args!("permission denied: {why}")))
}
