//! Check trees: the JSON arrays in which Proxmox's API states what a call needs.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Policy;
use crate::format::text::{parse_bool, split_list};
use crate::names::{self, Privilege, Privileges, ROOT, Release, path};
use crate::{Error, Result, limits};

/// A whole tree is checked before any of it is evaluated, so a fault in one branch is never a yes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckTree {
    And(Vec<CheckTree>),
    Or(Vec<CheckTree>),
    /// `path` may hold `{name}` for a parameter.
    Perm {
        path: String,
        privileges: Privileges,
        any: bool,
        require_param: Option<String>,
    },
    /// One of the privileges on the groups of the user in the parameter `userid`.
    UserIdGroup {
        privileges: Privileges,
        groups_param: Option<GroupsParam>,
    },
    UserIdIsSelf,
    UserIdRealmAllocate,
    PermModify {
        path: String,
    },
}

/// How the parameter `groups` takes part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupsParam {
    /// In place of the user's present groups.
    Create,
    /// Beside them.
    Update,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Params(BTreeMap<String, String>);

impl Params {
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.0.insert(name.to_owned(), value.into());
        self
    }

    /// Reads a JSON object. `null` counts as absent, and an array as a list.
    pub fn parse(json: &str) -> Result<Self> {
        fn text(value: &Value) -> Option<String> {
            match value {
                Value::String(text) => Some(text.clone()),
                Value::Number(number) => Some(number.to_string()),
                Value::Bool(flag) => Some(u8::from(*flag).to_string()),
                Value::Array(items) => {
                    items.iter().map(text).collect::<Option<Vec<_>>>().map(|items| items.join(","))
                }
                Value::Null | Value::Object(_) => None,
            }
        }
        let Value::Object(members) = read_json(json, "the parameters")? else {
            return Err(Error::invalid("the parameters are not a JSON object"));
        };
        let present = members.into_iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| {
            let value =
                text(&value).ok_or_else(|| Error::invalid(format_args!("parameter '{name}' is no text")))?;
            Ok((name, value))
        });
        present.collect::<Result<_>>().map(Self)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Replaces each `{name}` once; a value's own braces stay as they are.
    fn fill(&self, template: &str) -> Result<String> {
        let (mut filled, mut rest) = (String::new(), template);
        while let Some((before, after)) = rest.split_once('{')
            && let Some((name, after)) = after.split_once('}')
        {
            filled.extend([before, self.get(name).unwrap_or("-")]);
            rest = after;
            if filled.len() > limits::PATH_BYTES {
                break;
            }
        }
        filled.push_str(rest);
        if filled.len() > limits::PATH_BYTES {
            return Err(path::too_long());
        }
        Ok(filled)
    }
}

fn read_json(json: &str, what: &str) -> Result<Value> {
    if json.len() > limits::CHECK_TREE_BYTES {
        return Err(Error::limit(format_args!(
            "{what}: more than the limit of {} KiB",
            limits::CHECK_TREE_BYTES >> 10
        )));
    }
    serde_json::from_str(json).map_err(|cause| match cause.to_string() {
        message if message.starts_with("recursion limit") => too_deep(),
        message => Error::invalid(format_args!("{what}: not JSON: {message}")),
    })
}

fn too_deep() -> Error {
    Error::limit(format_args!("a check tree may have at most {} levels", limits::CHECK_TREE_DEPTH))
}

impl CheckTree {
    pub fn parse(json: &str, release: Release) -> Result<Self> {
        Self::from_value(&read_json(json, "the check tree")?, release, 1)
    }

    fn from_value(value: &Value, release: Release, depth: usize) -> Result<Self> {
        if depth > limits::CHECK_TREE_DEPTH {
            return Err(too_deep());
        }
        let Some([Value::String(test), arguments @ ..]) = value.as_array().map(Vec::as_slice) else {
            return Err(Error::invalid("a check is an array that starts with the name of a test"));
        };
        let subtrees =
            || arguments.iter().map(|tree| Self::from_value(tree, release, depth + 1)).collect::<Result<_>>();
        let malformed =
            || Error::invalid(format_args!("the test '{test}' is unknown, or has the wrong arguments"));
        match (test.as_str(), arguments) {
            ("and", [_, ..]) => subtrees().map(Self::And),
            ("or", _) => subtrees().map(Self::Or),
            ("perm", [Value::String(path), Value::Array(names), options @ ..]) => {
                let (mut any, mut require_param) = (false, None);
                for option in options.chunks(2) {
                    match (option[0].as_str(), option.get(1)) {
                        (Some("any"), Some(value)) => any = flag(value).ok_or_else(malformed)?,
                        (Some("require_param" | "require-param"), Some(Value::String(name))) => {
                            require_param = Some(name.clone());
                        }
                        _ => return Err(malformed()),
                    }
                }
                Ok(Self::Perm {
                    path: path.clone(),
                    privileges: privileges(names, release)?,
                    any,
                    require_param,
                })
            }
            ("userid-group", [Value::Array(names), options @ ..]) => {
                let groups_param = match options {
                    [] => None,
                    [name, value] if name == "groups_param" => match value.as_str() {
                        Some("create") => Some(GroupsParam::Create),
                        Some("update") => Some(GroupsParam::Update),
                        _ => flag(value).ok_or_else(malformed)?.then_some(GroupsParam::Create),
                    },
                    _ => return Err(malformed()),
                };
                Ok(Self::UserIdGroup { privileges: privileges(names, release)?, groups_param })
            }
            ("userid-param", [kind]) if kind == "self" => Ok(Self::UserIdIsSelf),
            ("userid-param", [kind]) if kind == "Realm.AllocateUser" => Ok(Self::UserIdRealmAllocate),
            ("perm-modify", [Value::String(path)]) => Ok(Self::PermModify { path: path.clone() }),
            _ => Err(malformed()),
        }
    }
}

fn flag(value: &Value) -> Option<bool> {
    value.as_str().map_or_else(|| parse_bool(&value.to_string()), parse_bool)
}

fn privileges(names: &[Value], release: Release) -> Result<Privileges> {
    if names.is_empty() {
        return Err(Error::invalid("a check has an empty list of privileges"));
    }
    let named = |name: &Value| {
        release.privilege(name.as_str().ok_or_else(|| Error::invalid("a privilege is no text"))?)
    };
    names.iter().map(named).collect()
}

impl Policy {
    /// The yes-or-no answer, which is no for a caller that is not active.
    pub fn passes(&self, caller: &str, tree: &CheckTree, params: &Params, now: i64) -> Result<bool> {
        names::check_subject(caller)?;
        Ok(self.holds(caller, tree, params)? && self.is_active(caller, now))
    }

    /// As [`Self::passes`], but whether or not the caller is active.
    pub fn holds(&self, caller: &str, tree: &CheckTree, params: &Params) -> Result<bool> {
        if caller == ROOT {
            return Ok(true);
        }
        // A parameter can make a path invalid; nobody has anything there.
        let on = |path: &str| self.grant(caller, path).unwrap_or_default().privileges;
        let user = params.get("userid").filter(|id| names::is_user_id(id));
        Ok(match tree {
            CheckTree::And(trees) | CheckTree::Or(trees) => {
                let answers: Vec<bool> =
                    trees.iter().map(|tree| self.holds(caller, tree, params)).collect::<Result<_>>()?;
                answers.contains(&true) && (matches!(tree, CheckTree::Or(_)) || !answers.contains(&false))
            }
            CheckTree::Perm { path, privileges, any, require_param } => {
                let held = on(&params.fill(path)?);
                require_param.as_ref().is_none_or(|name| params.get(name).is_some())
                    && held.contains_any(*privileges)
                    && (*any || held.contains_all(*privileges))
            }
            CheckTree::UserIdGroup { privileges, groups_param } => {
                let on_all_groups = on("/access/groups").contains_any(*privileges);
                let on_group = |group: &str| {
                    self.groups.contains_key(group)
                        && on(&format!("/access/groups/{group}")).contains_any(*privileges)
                };
                let on_present = || {
                    let actor = user.and_then(|id| self.actors.get(id)).filter(|actor| actor.exists);
                    let name = |&group: &u32| self.subjects[group as usize].name();
                    actor.is_some_and(|actor| {
                        on_all_groups || self.groups_of(actor).iter().map(name).any(on_group)
                    })
                };
                let on_named = || {
                    let named = || split_list(params.get("groups").unwrap_or_default());
                    on_all_groups || (named().next().is_some() && named().all(on_group))
                };
                match groups_param {
                    None => on_present(),
                    Some(GroupsParam::Create) => on_named(),
                    Some(GroupsParam::Update) => on_present() && on_named(),
                }
            }
            CheckTree::UserIdIsSelf => user == Some(caller) && self.exists(caller),
            CheckTree::UserIdRealmAllocate => {
                user.and_then(names::split_user_id).is_some_and(|(_, realm)| {
                    on(&format!("/access/realm/{realm}")).contains(Privilege::REALM_ALLOCATE_USER)
                })
            }
            CheckTree::PermModify { path } => {
                let path = params.fill(path)?;
                let path = path::normalize(if path.is_empty() { "/access" } else { &path });
                path.is_ok_and(|path| on(&path).contains_any(privileges_to_modify(&path)))
            }
        })
    }
}

/// The privileges of which any one lets a caller change the ACL on a tidy path.
fn privileges_to_modify(path: &str) -> Privileges {
    let stand_ins = [
        ("/storage/", Privilege::DATASTORE_ALLOCATE),
        ("/vms/", Privilege::VM_ALLOCATE),
        ("/pool/", Privilege::POOL_ALLOCATE),
    ];
    let stand_in =
        stand_ins.into_iter().filter(|(top, _)| path.starts_with(top)).map(|(_, privilege)| privilege);
    stand_in.chain([Privilege::PERMISSIONS_MODIFY]).collect()
}
