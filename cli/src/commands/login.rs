//! `login`: the dialogue that PAM runs, with the real reason for a refusal.

use std::env;
use std::io::{self, IsTerminal};

use libpveauth::format::settings::LoginRule;
use libpveauth::login::{Conversation, Echo, Login, Options, Refusal, RefusalKind};
use libpveauth::{Result, Secret, clock};

use crate::context::Context;
use crate::syntax::{Args, Command, Opt};
use crate::{Exit, output, prompt};

pub const COMMANDS: &[Command] = &[Command::new("login", "Try a login, and show why it is refused", login)
    .arguments(&["userid"])
    .options(&[
        Opt::text("require", "PRIVILEGE,...|none", "Demand these privileges instead of login-privilege"),
        Opt::text("path", "PATH", "Demand them on this path instead of login-path"),
        Opt::flag("allow-tokens", "Take USERID!TOKEN, with its secret as the password"),
    ])];

fn login(context: &Context, args: &Args) -> Result<Exit> {
    let mut options = Options::default();
    options.require = args.text("require").map(LoginRule::parse_privileges).transpose()?;
    options.path = args.text("path").map(LoginRule::parse_path).transpose()?;
    options.allow_tokens = args.is_on("allow-tokens");
    let login = Login { store: context.store(), options: &options, clock: &clock::unix_now };
    match login.log_in(args.required("userid")?, &mut Terminal) {
        Ok(user) => output::line(format_args!("{user} may log in")).map(|()| Exit::Success),
        Err(refusal) => {
            output::note(format_args!("login refused: {}", output::printable(&refusal.reason)));
            Ok(Exit::No)
        }
    }
}

struct Terminal;

impl Conversation for Terminal {
    fn ask(&mut self, question: &str, echo: Echo) -> Result<Secret, Refusal> {
        // A script must see what comes with a prompt: an address to visit, or a command to run.
        if !prompt::is_interactive() {
            output::note(question);
        }
        let answer = match echo {
            Echo::Off => prompt::secret(question),
            // Such a question only waits for Enter, which a script need not send.
            Echo::On if !prompt::is_interactive() => {
                Ok(Secret::new(prompt::line(question).unwrap_or_default()))
            }
            Echo::On => prompt::line(question).map(Secret::new),
        };
        answer.map_err(|cause| Refusal::new(RefusalKind::NoAnswer, cause))
    }

    fn tell(&mut self, message: &str) {
        output::note(message);
    }

    fn warn(&mut self, message: &str) {
        output::warn(message);
    }

    fn draws_blocks(&self) -> bool {
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"]
            .iter()
            .filter_map(|name| env::var(name).ok())
            .find(|set| !set.is_empty());
        io::stderr().is_terminal()
            && locale.is_some_and(|name| name.to_lowercase().replace('-', "").contains("utf8"))
    }
}
