//! A user's password, and the check that a realm could verify one.

use std::time::Instant;

use libpveauth::realms::directory::job::{DISABLED, EXPIRED, Identity, Login, NOT_TRIED, Probe, Reader};
use libpveauth::{Error, Result, Verdict, limits};

use super::message::{INVALID_CREDENTIALS, NO_ATTRIBUTES, Outcome, SUCCESS, Search};
use super::session::Session;
use super::sessions::Sessions;
use super::{filter, find};
use crate::job;

const STRONGER_AUTH_REQUIRED: u32 = 8;
const CONFIDENTIALITY_REQUIRED: u32 = 13;
/// operationsError, timeLimitExceeded, busy, unavailable and other: no verdict on the password.
const SERVER_TROUBLE: [u32; 5] = [1, 3, 51, 52, 80];
const BUSY_OR_UNAVAILABLE: [u32; 2] = [51, 52];

/// Active Directory's reasons, from the `data NNN` in its diagnostic.
const ACCOUNT_FAULTS: [(&str, &str); 9] = [
    ("525", "the directory has no such user"),
    ("52e", "wrong password, or the directory has no such user"),
    ("530", "the account may not log in at this hour"),
    ("531", "the account may not log in from this host"),
    ("532", "the password has expired"),
    ("533", DISABLED),
    ("701", EXPIRED),
    ("773", "the password must be changed first"),
    ("775", "the account is locked"),
];

pub fn check(job: Login, sessions: &mut Sessions) -> Result<Verdict> {
    let has_searched = matches!(job.identity, Identity::Searched { .. });
    let name = match job.identity {
        Identity::Known(name) => Ok(name),
        Identity::Searched { reader, base, attribute, name, users } => {
            let session = sessions.reading(&job.server, &reader, job.budget)?;
            let (base, named) =
                (session.base_or_default(base.as_deref())?, filter::equals(&attribute, &name));
            find::user(session, &base, (&name, &named), users.as_ref(), NO_ATTRIBUTES)?.map(|entry| entry.dn)
        }
    };
    let session = sessions.binding(&job.server, has_searched, job.budget)?;
    let reason = match (name, job.password) {
        (Ok(name), Some(password)) => {
            job::progress(Login::PASSWORD_SENT);
            let start = Instant::now();
            let outcome = session.bind_user(&name, &password)?;
            if BUSY_OR_UNAVAILABLE.contains(&outcome.code) && start.elapsed() < limits::DIRECTORY_DECLINE {
                job::progress(Login::PASSWORD_DECLINED);
            }
            return judge(&outcome);
        }
        (Err(reason), _) => reason,
        (Ok(_), None) => NOT_TRIED.to_owned(),
    };
    // In place of the bind, so that a server that has stopped answering shows for these names too.
    session.ping()?;
    Ok(Verdict::Rejected(reason))
}

fn judge(answer: &Outcome) -> Result<Verdict> {
    match answer.code {
        SUCCESS => Ok(Verdict::Accepted),
        INVALID_CREDENTIALS => {
            let code = answer.diagnostic.split_once("data ").and_then(|(_, rest)| rest.split(',').next());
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

/// Gives the Unix time at which the server's certificate expires.
pub fn probe(job: Probe) -> Result<Option<i64>> {
    let session = Session::reach(&job.server, job.budget)?;
    job::progress("the server answers");
    let mut session = session.read_as(&job.server, &job.reader)?;
    match (job.base, job.reader) {
        // Only an account is sure to be allowed to see the base entry.
        (Some(base), Reader::Account { .. }) => {
            let outcome = session.search(&Search::entry(&base, NO_ATTRIBUTES), |_| Ok(()))?;
            if outcome.code != SUCCESS {
                return Err(Error::unreachable(format_args!("base_dn {base:?}: {outcome}")));
            }
        }
        _ => session.ping()?,
    }
    Ok(session.certificate_expiry())
}
