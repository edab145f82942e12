//! `pveauth` for a user who cannot read the files: both ends of a command that the node service runs for them.

use std::process::ExitCode;

use libpveauth::service::command::{self, Ending, Invocation, RemoteConsole};
use libpveauth::store::{File, Role};
use libpveauth::{Error, ErrorKind, Result, Store, admin};

use crate::syntax::{self, Request};
use crate::{Entry, console, context, finish, program_name};

/// These read none of the cluster's files, or do without them.
const SELF_SUFFICIENT: [&str; 4] = ["help", "completion", "complete", "oathkeygen"];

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
    let ending = match syntax::parse(Entry::Service, words) {
        Ok(_) => command::run(&store, &invocation, console)?,
        Err(cause) => Ending::NotRun(cause),
    };
    match ending {
        Ending::Status(status) => Ok(status),
        // The group www-data needs no service to ask what user.cfg says.
        Ending::NotRun(cause) if store.check_may_read(File::Users).is_ok() => {
            crate::run(Entry::Direct, words).map_err(|error| match error.kind() {
                ErrorKind::Io => Error::new(error.kind(), format_args!("{error}; {cause}")),
                _ => error,
            })
        }
        Ending::NotRun(cause) => Err(cause),
    }
}

/// The `main` of the process that the node service starts for one command.
pub fn run_for_user() -> ExitCode {
    Role::Program.assume();
    let Ok(user) = RemoteConsole::accept().map(console::turn_to) else { return ExitCode::FAILURE };
    user.end(match check_is_a_user(user.uid) {
        Ok(()) => Ending::Status(finish(crate::run(Entry::Service, &user.invocation.words))),
        Err(cause) => Ending::NotRun(cause),
    });
    ExitCode::SUCCESS
}

fn check_is_a_user(uid: u32) -> Result<()> {
    let store = Store::default();
    let user_id = admin::user_of_uid(&store, uid)?;
    admin::is_known(&store, &user_id)?.then_some(()).ok_or_else(|| {
        Error::denied(format_args!(
            "permission denied: this account is no user of Proxmox VE; ask root to run `pveauth user add {user_id}`"
        ))
    })
}
