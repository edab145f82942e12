//! `login`, which runs the dialogue of PAM, and `ticket`, which runs that of Proxmox's web interface.

use libpveauth::format::settings::LoginRule;
use libpveauth::internal::{Method, Observed, Reporter};
use libpveauth::login::{Login, Options, Origin, Refusal};
use libpveauth::service::command::Stream;
use libpveauth::{Result, Secret, clock};

use super::ssh_keys;
use crate::context::Context;
use crate::person::Person;
use crate::syntax::{self, Args, Command, Needs, Opt};
use crate::{console, output};

pub const COMMANDS: &[Command] = &[
    Command::new("login", "Try a login, and show why it is refused", login)
        .with_names_as_typed()
        .arguments(&["userid"])
        .options(&[
            Opt::text("require", "PRIVILEGE,...|none", "Demand these privileges instead of login-privilege"),
            Opt::text("path", "PATH", "Demand them on this path instead of login-path"),
            Opt::flag("allow-tokens", "Take USERID!TOKEN, with its secret as the password"),
            ssh_keys::KEY_OPTION,
        ]),
    Command::new("ticket", "Log a user in, and print a ticket for Proxmox's web interface and API", ticket)
        .with_names_as_typed()
        .arguments(&["userid"])
        .options(&[
            Opt::password("password", "The user's; else it is asked for"),
            Opt::password("otp", "The second factor, if one is due; else it is asked for"),
            Opt::text("realm", "REALM", "Add @REALM to the name"),
        ])
        .needs(Needs::Nothing),
];

fn login(context: &Context, args: &Args) -> Result<()> {
    let mut options = Options::default();
    options.require = args.text("require").map(LoginRule::parse_privileges).transpose()?;
    options.path = args.text("path").map(LoginRule::parse_path).transpose()?;
    options.allow_tokens = args.is_on("allow-tokens");
    let login = Login { store: &context.store, options: &options, clock: &clock::unix_now };
    let mut person = Person::new("Password: ");
    let key = args.text("key").map(ssh_keys::chosen_key).transpose()?;
    let method = &mut Method::default();
    let subject = login.qualify(args.required("userid")?).and_then(|subject| match &key {
        Some(fingerprint) => {
            login.authenticate_with_key(&subject, fingerprint, &mut Observed { person: &mut person, method })
        }
        None => login.authenticate(&subject, &mut Observed { person: &mut person, method }),
    });
    let outcome = subject.and_then(|subject| login.check_linux_account(&subject, &mut person));
    let origin = Origin { service: "pveauth".into(), host: String::new() };
    Reporter::new(&context.store, origin).login(args.required("userid")?, outcome.as_deref(), Some(method));
    match outcome {
        Ok(user) => output::line(format_args!("{user} may log in"))?,
        Err(refusal) => refuse(context, args, &refusal),
    }
    Ok(())
}

fn ticket(context: &Context, args: &Args) -> Result<()> {
    let name = args.required("userid")?;
    let user = args.text("realm").map_or_else(|| name.to_owned(), |realm| format!("{name}@{realm}"));
    let mut person = Person::new("Password: ");
    person.password = args.text("password").map(Secret::new);
    person.code = args.text("otp").map(Secret::new);
    match context.admin(args)?.ticket(&user, &mut person)? {
        Ok(ticket) => {
            // Proxmox tells names apart by their bytes, so these go out as they are.
            console::current().write(Stream::Output, ticket.bytes())?;
            output::line("")?;
        }
        Err(refusal) => refuse(context, args, &refusal),
    }
    Ok(())
}

fn refuse(context: &Context, args: &Args, refusal: &Refusal) {
    let reason = syntax::without_secrets(&refusal.reason, args);
    output::note(format_args!("login refused: {}", output::printable(&reason)));
    context.answer_is_no.set(true);
}
