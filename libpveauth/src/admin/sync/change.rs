//! What a sync did, or would do.

use std::fmt::{self, Display};

use serde::Serialize;

use crate::names::Name;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "change", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Change {
    AddUser { userid: Name, fields: Vec<Field> },
    UpdateUser { userid: Name, fields: Vec<Field> },
    RemoveUser { userid: Name },
    AddGroup { groupid: Name },
    UpdateGroup { groupid: Name, fields: Vec<Field> },
    RemoveGroup { groupid: Name },
    AddMember { groupid: Name, userid: Name },
    RemoveMember { groupid: Name, userid: Name },
    RemoveAcl { path: Name, subject: Name, roleid: Name },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Field {
    pub name: &'static str,
    pub old: Name,
    pub new: Name,
}

/// One line, whatever the values hold.
impl Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |fields: &[Field], show: fn(&Field) -> String| {
            let separators = std::iter::once(": ").chain(std::iter::repeat(", "));
            String::from_iter(separators.zip(fields).map(|(before, field)| before.to_owned() + &show(field)))
        };
        let set = |Field { name, new, .. }: &Field| format!("{name} {new:?}");
        let changed = |Field { name, old, new }: &Field| format!("{name} {old:?} -> {new:?}");
        match self {
            Self::AddUser { userid, fields } => write!(f, "add user {userid}{}", list(fields, set)),
            Self::UpdateUser { userid, fields } => write!(f, "update user {userid}{}", list(fields, changed)),
            Self::RemoveUser { userid } => write!(f, "remove user {userid}"),
            Self::AddGroup { groupid } => write!(f, "add group {groupid}"),
            Self::UpdateGroup { groupid, fields } => {
                write!(f, "update group {groupid}{}", list(fields, changed))
            }
            Self::RemoveGroup { groupid } => write!(f, "remove group {groupid}"),
            Self::AddMember { groupid, userid } => write!(f, "add member {userid} to {groupid}"),
            Self::RemoveMember { groupid, userid } => write!(f, "remove member {userid} from {groupid}"),
            Self::RemoveAcl { path, subject, roleid } => {
                write!(f, "remove acl {roleid} on {path} for {subject}")
            }
        }
    }
}
