//! `user token`.

use libpveauth::admin::{Operation, TokenChange};
use libpveauth::{Error, Result, Secret, names};
use serde_json::{Value, json};

use super::access;
use crate::context::Context;
use crate::output::Output;
use crate::syntax::{Args, Command, Needs, Opt};

const TOKEN: &[&str] = &["userid", "tokenid"];
const CONFIRMATION: Needs = Needs::Confirmation(|args| args.required("userid").map(Operation::ChangeTokens));

pub const COMMANDS: &[Command] = &[
    Command::new("user token add", "Add an API token, and show its secret once", add)
        .arguments(TOKEN)
        .options(FIELDS)
        .prints()
        .needs(CONFIRMATION),
    Command::new("user token modify", "Change a token", modify)
        .arguments(TOKEN)
        .sharing(FIELDS)
        .options(&[
            Opt::flag("regenerate", "Replace the secret, and show the new one once"),
            Opt::list("delete", "FIELD", "Put comment, expire or privsep back to its default"),
        ])
        .prints()
        .needs(CONFIRMATION),
    Command::new("user token delete", "Delete a token with its secret and ACL entries", delete)
        .arguments(TOKEN)
        .prints()
        .needs(CONFIRMATION),
    Command::new("user token list", "List a user's tokens", list)
        .arguments(&["userid"])
        .prints()
        .needs(Needs::Nothing),
    Command::new("user token permissions", "Show the privileges of a token", permissions)
        .arguments(TOKEN)
        .options(access::PATH_OPTION)
        .prints()
        .needs(Needs::Nothing),
];

const FIELDS: &[Opt] = &[
    Opt::text("comment", "TEXT", "A description"),
    Opt::text("expire", "DATE", "The last day of the token, or a Unix time; it also ends with its user"),
    Opt::flag("privsep", "1, the default, limits it to its own ACL entries; 0 gives it all of its user's"),
];

const COLUMNS: &[&str] = &["tokenid", "comment", "expire", "privsep"];

fn user_and_name(args: &Args) -> Result<(&str, &str)> {
    Ok((args.required("userid")?, args.required("tokenid")?))
}

fn change(args: &Args) -> Result<TokenChange<'_>> {
    let mut change = TokenChange {
        comment: args.text("comment"),
        expire: args.number("expire")?,
        privsep: args.flag("privsep"),
    };
    for field in args.items("delete") {
        match field {
            // As in pveum, this also undoes a --comment.
            "comment" => change.comment = Some(""),
            _ if args.has(field) => {
                return Err(Error::invalid(format_args!("'{field}' cannot be both set and deleted")));
            }
            "expire" => change.expire = Some(0),
            "privsep" => change.privsep = Some(true),
            _ => {
                return Err(Error::invalid(format_args!(
                    "--delete: '{field}' is not one of comment, expire, privsep"
                )));
            }
        }
    }
    Ok(change)
}

/// pveum echoes what was typed as strings, and scripts match its JSON as text.
fn with_typed_fields(mut fields: Value, args: &Args) -> Value {
    for name in ["expire", "privsep"] {
        if let Some(typed) = args.text(name) {
            fields[name] = typed.into();
        }
    }
    fields
}

fn with_secret(mut record: Value, user: &str, name: &str, secret: &Secret) -> Value {
    record["full-tokenid"] = names::token_id(user, name).as_str().into();
    record["value"] = secret.text().into();
    record
}

fn add(context: &Context, args: &Args) -> Result<()> {
    let (user, name) = user_and_name(args)?;
    let secret = context.admin(args)?.add_token(user, name, &change(args)?)?;
    let mut record = json!({ "info": with_typed_fields(json!({ "privsep": 1 }), args) });
    if let Some(comment) = args.text("comment").filter(|comment| !comment.is_empty()) {
        record["info"]["comment"] = comment.into();
    }
    Output::new(args).record(&with_secret(record, user, name, &secret))
}

fn modify(context: &Context, args: &Args) -> Result<()> {
    let (user, name) = user_and_name(args)?;
    let (token, secret) =
        context.admin(args)?.modify_token(user, name, &change(args)?, args.is_on("regenerate"))?;
    let mut record = with_typed_fields(json!({ "expire": token.expire, "privsep": token.privsep }), args);
    if let Some(comment) = token.comment {
        record["comment"] = comment.as_str().into();
    }
    if let Some(secret) = secret {
        record = with_secret(record, user, name, &secret);
    }
    Output::new(args).record(&record)
}

fn delete(context: &Context, args: &Args) -> Result<()> {
    let (user, name) = user_and_name(args)?;
    context.admin(args)?.delete_token(user, name)
}

fn list(context: &Context, args: &Args) -> Result<()> {
    Output::new(args).list(COLUMNS, &context.admin(args)?.list_tokens(args.required("userid")?)?)
}

fn permissions(context: &Context, args: &Args) -> Result<()> {
    let (user, name) = user_and_name(args)?;
    access::print_permissions(&context.admin(args)?, &names::token_id(user, name), args)
}
