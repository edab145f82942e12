//! What a realm makes of a provider's claims.

use std::collections::BTreeSet;
use std::slice;

use serde_json::Value;

use super::jobs::Claims;
use crate::format::domains::Realm;
use crate::format::user_cfg::User;
use crate::limits;
use crate::names::{self, Name};

#[derive(Clone, Debug)]
pub struct Identity {
    pub user_id: String,
    /// The record that `autocreate` would add.
    pub(crate) record: User,
    /// `None` unless the realm has a `groups-claim`, and the provider has sent it.
    pub(crate) groups: Option<BTreeSet<Name>>,
    pub(crate) warnings: Vec<String>,
}

impl Identity {
    /// The error is the reason why these claims name no user.
    pub fn from_claims(realm: &Realm, claims: &Claims) -> Result<Self, String> {
        // A claim that really bears the name comes first, as in the web interface.
        let claim = match realm.get("username-claim").unwrap_or("sub") {
            named if given(claims, named).is_some() => named,
            "subject" => "sub",
            "username" => "preferred_username",
            other => other,
        };
        let name = given(claims, claim)
            .and_then(as_name)
            .ok_or_else(|| format!("the provider sent no text in the claim '{claim}'; check the scopes"))?;
        let user_id = format!("{name}@{}", realm.name);
        // In a group's list of members, a separator would turn one name into two.
        if !names::is_user_id(&user_id) || user_id.contains(|c: char| c.is_control() || ",;".contains(c)) {
            let shown: String = user_id.escape_debug().take(100).collect();
            return Err(format!("the claim '{claim}' gives '{shown}', which is not a valid user id"));
        }

        let text = |claim| {
            let text = claims.get(claim).and_then(Value::as_str).unwrap_or_default();
            &text[..text.floor_char_boundary(limits::OPENID_FIELD_BYTES)]
        };
        let record = User {
            firstname: text("given_name").into(),
            lastname: text("family_name").into(),
            email: Some(text("email")).filter(|email| fits_unescaped(email)).unwrap_or_default().into(),
            ..User::enabled()
        };
        let mut warnings = Vec::new();
        let groups = realm.get("groups-claim").and_then(|claim| groups(realm, claim, claims, &mut warnings));
        Ok(Self { user_id, record, groups, warnings })
    }
}

/// user.cfg holds an email address as it is.
fn fits_unescaped(email: &str) -> bool {
    !email.contains(|c: char| c == ':' || c.is_whitespace() || c.is_control())
}

/// A null counts as no claim.
fn given<'a>(claims: &'a Claims, claim: &str) -> Option<&'a Value> {
    claims.get(claim).filter(|value| !value.is_null())
}

fn as_name(value: &Value) -> Option<String> {
    match value {
        Value::String(name) => Some(name.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

/// `None` unless the provider has told the groups. Taking silence for none would also lift a group's `NoAccess`.
fn groups(realm: &Realm, claim: &str, claims: &Claims, warnings: &mut Vec<String>) -> Option<BTreeSet<Name>> {
    let listed = match given(claims, claim) {
        Some(Value::Array(list)) => list.as_slice(),
        // Some providers send one group as plain text.
        Some(single) if single.as_str().is_some_and(names::is_word) => slice::from_ref(single),
        other => {
            let is_elsewhere = claims.get("_claim_names").and_then(|names| names.get(claim)).is_some();
            let why = match other {
                _ if is_elsewhere => format!(
                    "the provider only says where to find the claim '{claim}', as for too many groups"
                ),
                Some(_) => format!("the claim '{claim}' is not a list"),
                None => format!("the provider sent no claim '{claim}'"),
            };
            warnings.push(format!("{why}, so no group was changed"));
            return None;
        }
    };
    let mut groups = BTreeSet::new();
    for group in listed {
        match as_name(group).filter(|name| names::is_word(name)) {
            Some(name) => drop(groups.insert(format!("{name}-{}", realm.name).into())),
            None => warnings.push(format!("skipped the group {group}: not a valid group name")),
        }
    }
    Some(groups)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn identify(options: &[(&str, &str)], claims: Value) -> Result<Identity, String> {
        let mut realm = Realm::new("openid", "sso");
        realm.options.extend(options.iter().map(|&(key, value)| (key.into(), value.into())));
        Identity::from_claims(&realm, claims.as_object().unwrap())
    }

    #[test]
    fn a_name_that_could_pass_for_another_is_refused() {
        for name in ["", "root@pam,x", "root@pam;x", "a b", "a:b", "a/b", "a\u{1b}[2J", &"a".repeat(61)] {
            assert!(identify(&[], json!({ "sub": name })).is_err(), "{name:?}");
        }
        assert!(identify(&[], json!({ "sub": ["ann"] })).is_err());
        assert_eq!(identify(&[], json!({ "sub": "root@pam" })).unwrap().user_id, "root@pam@sso");
    }

    #[test]
    fn an_email_address_cannot_add_fields_or_lines() {
        for email in ["a@b.org:comment:keys", "a@b.org\nacl"] {
            assert_eq!(identify(&[], json!({ "sub": "ann", "email": email })).unwrap().record.email, "");
        }
    }

    #[test]
    fn one_group_may_come_as_text() {
        let identity = identify(&[("groups-claim", "roles")], json!({ "sub": "ann", "roles": "ops" }));
        assert_eq!(identity.unwrap().groups, Some(["ops-sso".into()].into()));
    }
}
