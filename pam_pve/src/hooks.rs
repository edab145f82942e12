//! What each hook does.

use std::ffi::CStr;

use libpveauth::login::local::Check;
use libpveauth::login::{Refusal, RefusalKind};
use libpveauth::service::Client;
use libpveauth::{audit, limits, names};
use pam::constants::{PAM_CHANGE_EXPIRED_AUTHTOK, PamFlag, PamResultCode};
use pam::items::ItemType;
use pam::module::{PamHandle, PamHooks};
use pam::pam_try;

use crate::call::{Call, Setup};
use crate::owner::Owner;
use crate::person::{Changing, Person};
use crate::{libpam, refusals, report};

const PAM_PRELIM_CHECK: PamFlag = 0x4000;

pub struct Hooks;

impl PamHooks for Hooks {
    fn sm_authenticate(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let Call { owner, mut person, setup } = pam_try!(Call::begin(pamh, &words, flags));
        let is_ours = matches!(owner, Owner::Ours(_));
        let first_factor =
            if setup.arguments.options.second_factor_only { person.check_has_shown_key() } else { Ok(()) };
        let outcome = first_factor.and_then(|()| match owner {
            Owner::Local(account) => check_local(&setup, &account?, &mut person, Check::ActiveAndFactor),
            Owner::Ours(subject) => {
                let subject = setup.login().authenticate(&subject?, &mut person)?;
                report::login(&person, &setup.store, audit::SUCCEEDED, &subject, "");
                person.note_authenticated();
                Ok(PamResultCode::PAM_SUCCESS)
            }
        });
        outcome.unwrap_or_else(|refusal| {
            delay_failure(&setup, &mut person);
            // The stack goes on, for pam_faillock's sake.
            if person.was_asked && is_ours {
                libpam::leave_no_password_to_ask_for(person.pamh);
            }
            report::refusal(&person, &setup.store, audit::FAILED, &refusal);
            refusals::authentication_code(refusal)
        })
    }

    /// A stack in which every module answers `PAM_IGNORE` fails.
    fn sm_setcred(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        success_if_ours(pamh, &words, flags)
    }

    fn acct_mgmt(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let Call { owner, mut person, setup } = pam_try!(Call::begin(pamh, &words, flags));
        let outcome = match owner {
            Owner::Local(Ok(account)) if account == "root" => Ok(PamResultCode::PAM_IGNORE),
            Owner::Local(account) => {
                account.and_then(|account| check_local(&setup, &account, &mut person, Check::Active))
            }
            Owner::Ours(subject) => subject.and_then(|subject| {
                let came_by_key = person.came_by_key();
                let subject = setup.login().check_linux_account(&subject, came_by_key, &mut person)?;
                // Such a login has not passed our auth hook.
                if came_by_key {
                    report::login(&person, &setup.store, audit::SUCCEEDED, &subject, "method=key");
                }
                Ok(PamResultCode::PAM_SUCCESS)
            }),
        };
        outcome.unwrap_or_else(|refusal| {
            report::refusal(&person, &setup.store, audit::ACCOUNT_REFUSED, &refusal);
            if let Some(message) = refusals::account_message(refusal.kind) {
                person.complain(message);
            }
            refusals::code(refusal.kind)
        })
    }

    fn sm_chauthtok(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let Call { owner, mut person, setup } = pam_try!(Call::begin(pamh, &words, flags));
        let Owner::Ours(subject) = owner else { return PamResultCode::PAM_IGNORE };
        let outcome =
            subject.and_then(|subject| change_password(&setup.login(), &subject, &mut person, flags));
        outcome.map(|()| PamResultCode::PAM_SUCCESS).unwrap_or_else(|refusal| {
            report::refusal(&person, &setup.store, audit::PASSWORD_UNCHANGED, &refusal);
            match refusal.kind {
                RefusalKind::PasswordUnchanged => person.complain(&refusal.reason),
                RefusalKind::NoAnswer => return PamResultCode::PAM_AUTHTOK_ERR,
                _ => delay_failure(&setup, &mut person),
            }
            refusals::code(refusal.kind)
        })
    }

    fn sm_open_session(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let Call { owner, person, setup } = pam_try!(Call::begin(pamh, &words, flags));
        match owner {
            Owner::Local(_) => PamResultCode::PAM_IGNORE,
            Owner::Ours(Ok(id))
                if libpam::export(person.pamh, "PVE_USERID", names::user_of(&id).unwrap_or(&id)) =>
            {
                PamResultCode::PAM_SUCCESS
            }
            Owner::Ours(Ok(_)) => PamResultCode::PAM_BUF_ERR,
            Owner::Ours(Err(refusal)) => {
                report::refusal(&person, &setup.store, "session refused", &refusal);
                PamResultCode::PAM_SESSION_ERR
            }
        }
    }

    fn sm_close_session(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        success_if_ours(pamh, &words, flags)
    }
}

fn delay_failure(setup: &Setup, person: &mut Person<'_>) {
    if !setup.arguments.nodelay && !person.is_logged {
        libpam::delay_failure(person.pamh, limits::FAILURE_DELAY.as_micros() as u32);
    }
}

fn success_if_ours(pamh: &mut PamHandle, words: &[&CStr], flags: PamFlag) -> PamResultCode {
    match pam_try!(Call::begin(pamh, words, flags)).owner {
        Owner::Ours(_) => PamResultCode::PAM_SUCCESS,
        Owner::Local(_) => PamResultCode::PAM_IGNORE,
    }
}

/// Never `PAM_SUCCESS`, so that this line cannot stand in for the local password.
fn check_local(
    setup: &Setup,
    name: &str,
    person: &mut Person<'_>,
    check: Check,
) -> Result<PamResultCode, Refusal> {
    if let Some(fault) = &setup.arguments.fault {
        setup.login().without_cluster(name, fault, person)?;
    } else if setup.login().check_local(name, check, person)? {
        report::login(person, &setup.store, audit::FACTOR_ACCEPTED, name, "");
    }
    Ok(PamResultCode::PAM_IGNORE)
}

/// The old password is checked in both passes, since a stack may go on after the first has failed.
/// The second factor is asked for in the second pass alone, because a code works once.
fn change_password(
    login: &Client<'_>,
    user_id: &str,
    person: &mut Person<'_>,
    flags: PamFlag,
) -> Result<(), Refusal> {
    login.check_password_is_ours(user_id, person)?;
    let by_root = is_change_by_root(nix::unistd::getuid().is_root(), flags);
    let old =
        (!by_root).then(|| person.token(ItemType::OldAuthTok, Some(c"Current password: "))).transpose()?;
    if flags & PAM_PRELIM_CHECK != 0 {
        return old.map_or(Ok(()), |old| login.verify_password(user_id, &old, person));
    }
    login.change_password(user_id, old.is_some(), &mut Changing { person, old })?;
    report::change(
        person,
        login.store,
        audit::PASSWORD_CHANGED,
        user_id,
        if by_root { "account=root" } else { "" },
    );
    Ok(())
}

/// login and sshd run as root too, and set the flag when they act for the user.
fn is_change_by_root(runs_as_root: bool, flags: PamFlag) -> bool {
    runs_as_root && flags & PAM_CHANGE_EXPIRED_AUTHTOK == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_old_password_is_spared_only_when_root_acts_for_itself() {
        for pass in [0, PAM_PRELIM_CHECK] {
            assert!(is_change_by_root(true, pass));
            assert!(!is_change_by_root(true, pass | PAM_CHANGE_EXPIRED_AUTHTOK));
            assert!(!is_change_by_root(false, pass));
            assert!(!is_change_by_root(false, pass | PAM_CHANGE_EXPIRED_AUTHTOK));
        }
    }
}
