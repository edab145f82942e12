//! A user's password, and the check that a realm could verify one.

use ldap3::{LdapResult, Scope, ldap_escape};
use libpveauth::realms::directory::job::{Identity, Login, Probe, Reader};
use libpveauth::{Error, Result, Verdict};

use super::session::{INVALID_CREDENTIALS, NO_ATTRIBUTES, Request, SUCCESS, Session, describe};

const SIZE_LIMIT_EXCEEDED: u32 = 4;
const STRONGER_AUTH_REQUIRED: u32 = 8;
const CONFIDENTIALITY_REQUIRED: u32 = 13;
/// operationsError, timeLimitExceeded, busy, unavailable and other: no verdict on the password.
const SERVER_TROUBLE: [u32; 5] = [1, 3, 51, 52, 80];

/// Active Directory's reasons, from the `data NNN` in its diagnostic.
const ACCOUNT_FAULTS: [(&str, &str); 9] = [
    ("525", "the directory has no such user"),
    ("52e", "wrong password, or the directory has no such user"),
    ("530", "the account may not log in at this hour"),
    ("531", "the account may not log in from this host"),
    ("532", "the password has expired"),
    ("533", "the account is disabled"),
    ("701", "the account has expired"),
    ("773", "the password must be changed first"),
    ("775", "the account is locked"),
];

pub fn check(job: Login) -> Result<Verdict> {
    let reader = match &job.identity {
        Identity::Known(_) => &Reader::Anonymous,
        Identity::Searched { reader, .. } => reader,
    };
    let mut session = Session::open(&job.server, reader, job.budget)?;
    let name = match job.identity {
        Identity::Known(name) => Ok(name),
        Identity::Searched { base, attribute, name, .. } => {
            find(&mut session, base.as_deref(), &attribute, &name)?
        }
    };
    let reason = match (name, job.password) {
        (Ok(name), Some(password)) => return judge(&session.bind(&name, &password)?),
        (Err(reason), _) => reason,
        (Ok(_), None) => "the password was not tried",
    };
    // In place of the bind, so that a server that has stopped answering shows for these names too.
    session.ping()?;
    Ok(Verdict::Rejected(reason.to_owned()))
}

/// The DN of the one entry of that name, or else the reason for a refusal.
fn find(
    session: &mut Session,
    base: Option<&str>,
    attribute: &str,
    name: &str,
) -> Result<Result<String, &'static str>> {
    let base = &session.base_or_default(base)?;
    let filter = &format!("({attribute}={})", ldap_escape(name));
    let (mut matches, mut dn) = (0_u64, String::new());
    let request = Request { base, scope: Scope::Subtree, filter, attributes: NO_ATTRIBUTES };
    let result = session.search(&request, None, |entry| {
        (matches, dn) = (matches + 1, entry.dn);
        Ok(())
    })?;
    Ok(match (result.rc, matches) {
        (SUCCESS, 1) if !dn.trim().is_empty() => Ok(dn),
        (SUCCESS, 0 | 1) => Err("the directory has no such user"),
        (SUCCESS, _) | (SIZE_LIMIT_EXCEEDED, 1..) => {
            Err("the directory has more than one entry of that name")
        }
        _ => return Err(Error::unreachable(format_args!("search under {base:?}: {}", describe(&result)))),
    })
}

fn judge(result: &LdapResult) -> Result<Verdict> {
    let answer = describe(result);
    match result.rc {
        SUCCESS => Ok(Verdict::Accepted),
        INVALID_CREDENTIALS => {
            let code = result.text.split_once("data ").and_then(|(_, rest)| rest.split(',').next());
            let known = ACCOUNT_FAULTS.iter().find(|(known, _)| Some(*known) == code);
            Ok(Verdict::Rejected(match known {
                Some((code, reason)) => format!("{reason} (Active Directory code {code})"),
                None => format!("wrong password: {answer}"),
            }))
        }
        STRONGER_AUTH_REQUIRED | CONFIDENTIALITY_REQUIRED => Err(Error::denied(format_args!(
            "the server demands TLS, so set mode to ldaps or ldap+starttls: {answer}"
        ))),
        code if SERVER_TROUBLE.contains(&code) => Err(Error::unreachable(format_args!("bind: {answer}"))),
        _ => Ok(Verdict::Rejected(format!("the directory refused the user: {answer}"))),
    }
}

pub fn probe(job: Probe) -> Result<()> {
    let mut session = Session::open(&job.server, &job.reader, job.budget)?;
    match (job.base, job.reader) {
        // Only an account is sure to be allowed to see the base entry.
        (Some(base), Reader::Account { .. }) => {
            let result = session.search(&Request::entry(&base, NO_ATTRIBUTES), None, |_| Ok(()))?;
            match result.rc {
                SUCCESS => Ok(()),
                _ => Err(Error::unreachable(format_args!("base_dn {base:?}: {}", describe(&result)))),
            }
        }
        _ => session.ping(),
    }
}
