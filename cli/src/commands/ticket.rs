//! `ticket`: a login, and the ticket that Proxmox's web interface and API take for it.

use libpveauth::login::{Conversation, Echo, Refusal};
use libpveauth::service::command::Stream;
use libpveauth::{Result, Secret};

use crate::context::Context;
use crate::syntax::{self, Args, Command, Opt};
use crate::terminal::Terminal;
use crate::{Exit, console, output};

pub const COMMANDS: &[Command] = &[Command::new(
    "ticket",
    "Log a user in, and print a ticket for Proxmox's web interface and API",
    ticket,
)
.arguments(&["userid"])
.options(&[
    Opt::password("password", "The user's; else it is asked for"),
    Opt::password("otp", "The second factor, if one is due; else it is asked for"),
    Opt::text("realm", "REALM", "Add @REALM to the name"),
])
.only_asks()];

fn ticket(context: &Context, args: &Args) -> Result<Exit> {
    let name = args.required("userid")?;
    let user = args.text("realm").map_or_else(|| name.to_owned(), |realm| format!("{name}@{realm}"));
    let mut person = WithCode {
        terminal: Terminal {
            password_prompt: "Password: ".into(),
            password: args.text("password").map(Secret::new),
        },
        code: args.text("otp").map(Secret::new),
    };
    match context.admin().ticket(&user, &mut person)? {
        Ok(ticket) => {
            // Proxmox tells names apart by their bytes, so these go out as they are.
            console::current().write(Stream::Output, ticket.bytes())?;
            output::line("").map(|()| Exit::Success)
        }
        Err(refusal) => {
            let reason = syntax::without_secrets(&refusal.reason, args);
            output::note(format_args!("login refused: {}", output::printable(&reason)));
            Ok(Exit::No)
        }
    }
}

/// The terminal, with the second factor from the command line.
struct WithCode {
    terminal: Terminal,
    code: Option<Secret>,
}

impl Conversation for WithCode {
    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal> {
        self.code.take_if(|_| echo == Echo::Off).map_or_else(|| self.terminal.ask(prompt, echo), Ok)
    }

    fn password(&mut self) -> Result<Secret, Refusal> {
        self.terminal.password()
    }

    fn tell(&mut self, message: &str) {
        self.terminal.tell(message);
    }

    fn warn(&mut self, message: &str) {
        self.terminal.warn(message);
    }

    fn is_waiting(&mut self) -> bool {
        self.terminal.is_waiting()
    }

    fn is_script(&self) -> bool {
        self.terminal.is_script()
    }

    fn draws_blocks(&self) -> bool {
        self.terminal.draws_blocks()
    }
}
