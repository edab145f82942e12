//! `realm`, apart from `realm sync`.

use libpveauth::Result;
use libpveauth::admin::realm_keys::{KEYS, Value};
use libpveauth::admin::{Admin, RealmChange};

use crate::context::Context;
use crate::output::{Column, Output};
use crate::syntax::{Args, Command, Opt};
use crate::{Exit, prompt};

pub const COMMANDS: &[Command] = &[
    Command::new("realm add", "Add an LDAP, Active Directory or OpenID realm", add)
        .arguments(&["realm"])
        .sharing(&KEY_OPTIONS)
        .options(&[
            PASSWORD,
            CHECK,
            Opt::choice("type", &["ldap", "ad", "openid"], "The kind of realm; required"),
        ])
        .delegable(),
    Command::new("realm modify", "Change a realm", modify)
        .arguments(&["realm"])
        .sharing(&KEY_OPTIONS)
        .options(&[
            PASSWORD,
            CHECK,
            Opt::list("delete", "KEY", "Remove these settings"),
            Opt::text("digest", "SHA1", "Change nothing unless domains.cfg has this SHA-1, in hex"),
        ])
        .delegable(),
    Command::new("realm delete", "Delete a realm; its users stay, and cannot log in", delete)
        .arguments(&["realm"])
        .delegable(),
    Command::new("realm list", "List realms", list).prints().only_asks(),
];

const PASSWORD: Opt = Opt::password("password", "ldap, ad: the password of bind_dn");
const CHECK: Opt = Opt::flag("check-connection", "ldap, ad: save only if the server accepts the bind");

const KEY_OPTIONS: [Opt; KEYS.len()] = {
    let mut options = [CHECK; KEYS.len()];
    let mut index = 0;
    while index < KEYS.len() {
        let key = &KEYS[index];
        options[index] = match key.value {
            Value::Flag => Opt::flag(key.name, key.about),
            Value::Choice(choices) => Opt::choice(key.name, choices, key.about),
            Value::Text(placeholder, ..) => Opt::text(key.name, placeholder, key.about),
        };
        index += 1;
    }
    options
};

const COLUMNS: &[Column] =
    &[Column::left("realm"), Column::left("type"), Column::left("comment"), Column::left("tfa")];

fn change(args: &Args) -> Result<RealmChange<'_>> {
    Ok(RealmChange {
        set: KEYS.iter().filter_map(|key| Some((key.name, args.text(key.name)?))).collect(),
        delete: args.items("delete"),
        password: prompt::password_option(args, PASSWORD.name, prompt::new_password)?,
        check_connection: args.is_on(CHECK.name),
    })
}

fn admin_for(context: &Context, args: &Args) -> Result<Admin> {
    let set = KEYS.iter().map(|key| key.name).chain([PASSWORD.name, "type"]).filter(|key| args.has(key));
    let is_cosmetic = set.chain(args.items("delete")).all(RealmChange::is_cosmetic);
    context.proven_admin(!is_cosmetic, Admin::may_change_realms)
}

fn add(context: &Context, args: &Args) -> Result<Exit> {
    admin_for(context, args)?.add_realm(args.required("realm")?, args.required("type")?, &change(args)?)?;
    Ok(Exit::Success)
}

fn modify(context: &Context, args: &Args) -> Result<Exit> {
    let (admin, realm, change) = (admin_for(context, args)?, args.required("realm")?, change(args)?);
    match args.text("digest").filter(|digest| !digest.is_empty()) {
        Some(digest) => admin.modify_realm_if_unchanged(realm, &change, digest)?,
        None => admin.modify_realm(realm, &change)?,
    }
    Ok(Exit::Success)
}

fn delete(context: &Context, args: &Args) -> Result<Exit> {
    context.proven_admin(true, Admin::may_change_realms)?.delete_realm(args.required("realm")?)?;
    Ok(Exit::Success)
}

fn list(context: &Context, args: &Args) -> Result<Exit> {
    Output::new(args).list(COLUMNS, &context.admin().list_realms()?)?;
    Ok(Exit::Success)
}
