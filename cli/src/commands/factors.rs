//! `user tfa` and `oathkeygen`.

use libpveauth::admin::{self, FactorRecord, Operation, TotpOptions};
use libpveauth::factors::security_key::{LIFETIME_SECONDS, Registration};
use libpveauth::factors::{Kind, totp};
use libpveauth::format::tfa::TotpKey;
use libpveauth::{Error, Result, Secret, clock, limits};
use serde_json::json;

use crate::context::Context;
use crate::output::{self, Output};
use crate::prompt;
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("user tfa add", "Enrol a second factor", add)
        .arguments(&["userid"])
        .options(&[
            Opt::choice("type", &["totp", "recovery", "yubico", "webauthn"], "The kind of factor; required"),
            Opt::text("description", "TEXT", "Tells the entry from the user's others"),
            Opt::text(
                "code",
                "CODE",
                "A TOTP code or YubiKey OTP; else it is asked for, or read from a pipe",
            ),
            Opt::text("value", "CODE", "The same as --code, as Proxmox's API calls it"),
            Opt::text(
                "secret",
                "SECRET",
                "totp: Base32, 40 hex digits or an otpauth URI; the default is random",
            ),
            Opt::text("issuer", "TEXT", "totp: the name that the app shows; the default is Proxmox VE"),
            Opt::text("digits", "N", "totp: the length of a code; the default is 6"),
            Opt::text("period", "SECONDS", "totp: the life of a code; the default is 30"),
            Opt::text("algorithm", "NAME", "totp: SHA1 (the default), SHA256 or SHA512"),
        ])
        .own_password(&OWN_PASSWORD)
        .prints()
        .needs(Needs::Confirmation(|args| Ok(Operation::AddFactor(args.required("userid")?, kind(args)?)))),
    Command::new("user tfa delete", "Delete one second factor of a user, or all", delete)
        .arguments(&["userid"])
        .options(&[Opt::text("id", "ID", "Only this entry, as 'user tfa list' shows it")])
        .own_password(&OWN_PASSWORD)
        .needs(Needs::Confirmation(|args| args.required("userid").map(Operation::ChangeFactors))),
    Command::new("user tfa list", "List second factors", list)
        .arguments(&["[userid]"])
        .prints()
        .needs(Needs::Nothing),
    Command::new("user tfa unlock", "Lift the lock that follows too many wrong codes", unlock)
        .arguments(&["userid"])
        .needs(Needs::Confirmation(|args| args.required("userid").map(Operation::Unlock))),
    Command::new("oathkeygen", "Print a random TOTP secret", oathkeygen)
        .needs(Needs::Nothing)
        .without_files(),
];

pub const OWN_PASSWORD: Opt =
    Opt::password("password", "The caller's own; else it is asked for first, except of root@pam");
const TOTP_ONLY: [&str; 5] = ["secret", "issuer", "digits", "period", "algorithm"];

fn kind(args: &Args) -> Result<Kind> {
    Ok(match args.required("type")? {
        "totp" => Kind::Totp,
        "yubico" => Kind::Yubico,
        "recovery" => Kind::Recovery,
        _ => Kind::SecurityKey,
    })
}

fn add(context: &Context, args: &Args) -> Result<()> {
    let (user, type_name) = (args.required("userid")?, args.required("type")?);
    let description = args.text("description").unwrap_or_default();
    if let Some(option) = TOTP_ONLY.iter().find(|option| type_name != "totp" && args.has(option)) {
        return Err(Error::invalid(format_args!("--{option} is only for --type totp")));
    }
    let id = match kind(args)? {
        Kind::Totp => {
            let key = totp_key(user, args)?;
            let admin = context.admin(args)?;
            let code = given_code(args).map_or_else(|| show_key_and_ask(&key, args), Ok)?;
            admin.add_totp(user, key, &code, description)?
        }
        Kind::Yubico => {
            let admin = context.admin(args)?;
            let otp = given_code(args).map_or_else(|| ask_code("Touch the YubiKey: "), Ok)?;
            admin.add_yubikey(user, &otp, description)?
        }
        Kind::Recovery => return add_recovery_keys(context, args, user),
        _ => add_security_key(context, args, user, description)?,
    };
    let record = json!({ "id": id, "type": type_name });
    Output::new(args).either(&record, || output::line(format_args!("Added {type_name} entry {id}")))
}

fn add_security_key(context: &Context, args: &Args, user: &str, description: &str) -> Result<String> {
    if given_code(args).is_some() || args.is_on("quiet") {
        return Err(Error::invalid("a key answers a command that is shown first: omit --code and --quiet"));
    }
    let admin = context.admin(args)?;
    let enrolment = admin.begin_security_key(user, description, None)?;
    let command = enrolment.terminal_command();
    Output::new(args).either(&json!({ "command": command }), || {
        output::text(&format!(
            "Run this on the computer that the key is plugged into, touch the key,\n\
             and paste the line that is printed, within {LIFETIME_SECONDS} seconds:\n\n{command}\n\n"
        ))
    })?;
    let line = prompt::line("Security key line: ")?;
    admin.add_security_key(enrolment, Registration::Pasted(&line))
}

fn totp_key(user: &str, args: &Args) -> Result<TotpKey> {
    if !args.has("secret") && (given_code(args).is_some() || args.is_on("quiet")) {
        return Err(Error::invalid(
            "a random secret must be shown before a code can be given; or use --secret",
        ));
    }
    let (secret, issuer, algorithm) = (args.text("secret"), args.text("issuer"), args.text("algorithm"));
    TotpOptions { secret, issuer, algorithm, digits: args.number("digits")?, period: args.number("period")? }
        .key_for(user)
}

fn given_code(args: &Args) -> Option<Secret> {
    args.text("code").or(args.text("value")).map(Secret::new)
}

/// Apps show a code in groups.
fn ask_code(prompt: &str) -> Result<Secret> {
    prompt::line(prompt).map(|code| Secret::new(code.replace(' ', "")))
}

fn show_key_and_ask(key: &TotpKey, args: &Args) -> Result<Secret> {
    let (secret, uri, printer) = (key.secret_base32(), key.to_uri(), Output::new(args));
    // A script that brought its own secret gets one document, the result.
    if printer.is_text() || !args.has("secret") {
        printer.either(&json!({ "secret": *secret, "uri": *uri }), || output::text(&key.for_a_person()?))?;
    }
    let question = "Scan the QR code or enter the secret in your app. Then type the code that it shows: ";
    let mut code = ask_code(question)?;
    for _ in 1..limits::ENROLMENT_TRIES {
        if prompt::is_interactive() && totp::matching_step(key, &code, clock::unix_now()).is_none() {
            code = ask_code("That code is wrong. Try again: ")?;
        }
    }
    Ok(code)
}

fn add_recovery_keys(context: &Context, args: &Args, user: &str) -> Result<()> {
    if args.is_on("quiet") {
        return Err(Error::invalid("recovery keys are shown only once, so --quiet would lose them"));
    }
    let keys = context.admin(args)?.add_recovery_keys(user)?;
    Output::new(args).either(&json!({ "id": "recovery", "type": "recovery", "recovery": keys }), || {
        output::note("Keep these recovery keys safe. Each works once, and they are not shown again.");
        keys.iter().try_for_each(|key| output::line(key.as_str()))
    })
}

fn delete(context: &Context, args: &Args) -> Result<()> {
    context.admin(args)?.delete_factors(args.required("userid")?, args.text("id"))
}

fn unlock(context: &Context, args: &Args) -> Result<()> {
    context.admin(args)?.unlock_factors(args.required("userid")?)
}

fn list(context: &Context, args: &Args) -> Result<()> {
    let records = context.admin(args)?.list_factors(args.text("userid"))?;
    let of_user = |entries: &[FactorRecord]| match args.has("userid") {
        true => describe(entries, ""),
        false => format!("{}:\n{}", output::printable(&entries[0].userid), describe(entries, "    ")),
    };
    let texts: Vec<_> = records.chunk_by(|a, b| a.userid == b.userid).map(of_user).collect();
    Output::new(args).either(&records, || output::text(&texts.join("\n")))
}

fn describe(entries: &[FactorRecord], indent: &str) -> String {
    let describe = |entry: &FactorRecord| {
        let (kind, id) = (format!("{}:", entry.kind), output::printable(&entry.id));
        let description = output::printable(entry.description.as_deref().unwrap_or_default());
        format!("{indent}{kind:9} {id}\n{indent}    {description}\n")
    };
    entries.iter().map(describe).collect::<Vec<_>>().join("\n")
}

fn oathkeygen(_: &Context, _: &Args) -> Result<()> {
    output::line(admin::random_oath_key()?.as_str())
}
