//! The line format of tfa.cfg, `USERID:TYPE:BASE64`, which Proxmox wrote up to 7.0. It is only read.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::{Credential, Entry, Totp, TotpKey, UserFactors, decode_any_base64, decode_old_secret};
use crate::format::text::{split_list, trim};
use crate::names::{self, Name};
use crate::{Error, Result};

pub(super) fn parse(file: &str) -> Result<BTreeMap<Name, UserFactors>> {
    let mut users = BTreeMap::new();
    for (number, line) in (1..).zip(file.lines()) {
        if line.is_empty() || trim(line).starts_with('#') {
            continue;
        }
        let (id, user) = parse_line(trim(line))
            .map_err(|why| Error::damaged(format_args!("it is not JSON, and in line {number} {why}")))?;
        users.insert(id.into(), user);
    }
    Ok(users)
}

fn parse_line(line: &str) -> Result<(&str, UserFactors), &'static str> {
    let fields: Vec<&str> = line.splitn(3, ':').collect();
    let &[id, kind, data] = fields.as_slice() else { return Err("USERID:TYPE:DATA was expected") };
    let data = Zeroizing::new(decode_any_base64(data).ok_or("the data is not base64")?);
    let data: Credential = serde_json::from_slice(&data).map_err(|_| "the data is not a JSON object")?;
    let keys = || data.get("keys").and_then(Value::as_str).map(split_list).ok_or("the keys are missing");
    let mut user = UserFactors::default();
    match kind {
        "oath" => {
            let (period, digits) = oath_config(&data).ok_or("the config is not a valid step and digits")?;
            for secret in keys()? {
                let secret = decode_old_secret(secret).ok_or("a secret is in no known notation")?;
                let key = TotpKey { period, digits, ..TotpKey::new(secret, "", id) };
                user.totp.push(converted(Totp { key, last_count: None }));
            }
        }
        "yubico" => user.yubico = keys()?.map(|public_id| converted(public_id.to_owned())).collect(),
        "u2f" if data.contains_key("challenge") => {}
        "u2f" => user.u2f.push(converted(u2f_payload(&data).ok_or("keyHandle and publicKey were expected")?)),
        _ => return Err("the type is unknown"),
    }
    Ok((id, user))
}

fn oath_config(data: &Credential) -> Option<(u64, u8)> {
    let config = data.get("config")?.as_object()?;
    let number = |key, default: u64| match config.get(key) {
        None => Some(default),
        Some(Value::String(text)) if names::is_number(text) => text.parse().ok(),
        Some(value) => value.as_u64(),
    };
    config.keys().all(|key| key == "step" || key == "digits").then_some(())?;
    Some((number("step", 30)?, number("digits", 6)?.try_into().ok()?))
}

fn u2f_payload(data: &Credential) -> Option<Credential> {
    let bytes = |key| decode_any_base64(data.get(key)?.as_str()?).filter(|_| data.len() == 2);
    let handle = data_encoding::BASE64URL_NOPAD.encode(&bytes("keyHandle")?);
    let public_key = data_encoding::BASE64.encode(&bytes("publicKey")?);
    json!({"key": {"keyHandle": handle, "version": "U2F_V2"}, "public-key": public_key}).as_object().cloned()
}

fn converted<T>(entry: T) -> Entry<T> {
    Entry {
        id: "v1-entry".into(),
        description: "<old version 1 entry>".into(),
        created: 0,
        enable: true,
        entry,
    }
}
