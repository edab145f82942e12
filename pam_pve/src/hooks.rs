//! What each hook does.

use std::ffi::CStr;

use libpveauth::internal::{Event, Step};
use libpveauth::login::{Conversation, Refusal, RefusalKind};
use libpveauth::names;
use pam::constants::{PAM_CHANGE_EXPIRED_AUTHTOK, PamFlag, PamResultCode};
use pam::module::{PamHandle, PamHooks};
use pam::pam_try;

use crate::arguments::Arguments;
use crate::call::Call;
use crate::owner::Owner;
use crate::person::Hook;
use crate::session::{self, KeyAloneLine};
use crate::{libpam, refusals};

const PAM_PRELIM_CHECK: PamFlag = 0x4000;

pub struct Hooks;

impl PamHooks for Hooks {
    fn sm_authenticate(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let mut call = pam_try!(Call::begin(Hook::Auth, pamh, &words, flags));
        let is_ours = matches!(call.owner, Owner::Ours(_));
        let step = if is_ours { Step::Authenticate } else { Step::CheckLocal { with_factor: true } };
        let passed = match call.take(step) {
            Ok(passed) => passed,
            Err(refusal) => {
                call.delay_failure();
                // The stack goes on, for pam_faillock's sake.
                if call.person.was_asked && is_ours {
                    libpam::leave_no_password_to_ask_for(call.person.pamh);
                }
                return refusals::authentication_code(refusal);
            }
        };
        if let Some(method) = passed.method.filter(|_| is_ours || passed.has_checked_local_factor) {
            session::leave_method(call.person.pamh, &method);
        }
        if is_ours {
            call.person.note_authenticated();
        }
        success_if_ours(&call)
    }

    fn sm_setcred(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        success_if_ours(&pam_try!(Call::begin(Hook::Credentials, pamh, &words, flags)))
    }

    fn acct_mgmt(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let mut call = pam_try!(Call::begin(Hook::Account, pamh, &words, flags));
        let step = match &call.owner {
            Owner::Local(Ok(account)) if account == "root" => return PamResultCode::PAM_IGNORE,
            Owner::Local(_) => Step::CheckLocal { with_factor: false },
            Owner::Ours(_) => Step::CheckLinuxAccount { by_key_alone: call.person.came_by_key() },
        };
        let refusal = match call.take(step) {
            Ok(passed) => {
                if step == (Step::CheckLinuxAccount { by_key_alone: true }) && passed.method.is_none() {
                    let line = KeyAloneLine::new(call.store.clone(), call.person.origin(), passed.name);
                    libpam::keep(call.person.pamh, line);
                }
                return success_if_ours(&call);
            }
            Err(refusal) => refusal,
        };
        if let Some(message) = refusals::account_message(refusal.kind) {
            call.person.complain(message);
        }
        refusals::code(refusal.kind)
    }

    fn sm_chauthtok(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let mut call = pam_try!(Call::begin(Hook::Password, pamh, &words, flags));
        if matches!(call.owner, Owner::Local(_)) {
            return PamResultCode::PAM_IGNORE;
        }
        let Err(refusal) = change_password(&mut call, flags) else { return PamResultCode::PAM_SUCCESS };
        match refusal.kind {
            RefusalKind::PasswordUnchanged => call.person.complain(&refusal.reason),
            RefusalKind::NoAnswer => return PamResultCode::PAM_AUTHTOK_ERR,
            _ => call.delay_failure(),
        }
        refusals::code(refusal.kind)
    }

    fn sm_open_session(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        session::note(pamh, &Arguments::parse(&words).store());
        let Call { owner, mut person, .. } = pam_try!(Call::begin(Hook::Session, pamh, &words, flags));
        match owner {
            Owner::Local(_) => PamResultCode::PAM_IGNORE,
            Owner::Ours(Ok(id))
                if libpam::export(person.pamh, "PVE_USERID", names::user_of(&id).unwrap_or(&id)) =>
            {
                person.note_session_of(&id);
                PamResultCode::PAM_SUCCESS
            }
            Owner::Ours(Ok(_)) => PamResultCode::PAM_BUF_ERR,
            Owner::Ours(Err(refusal)) => {
                person.log(Event::SessionRefused(&refusal));
                PamResultCode::PAM_SESSION_ERR
            }
        }
    }

    fn sm_close_session(pamh: &mut PamHandle, words: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        success_if_ours(&pam_try!(Call::begin(Hook::Session, pamh, &words, flags)))
    }
}

/// A stack in which every module answers `PAM_IGNORE` fails. But for a local account our line never succeeds, so
/// that it cannot stand in for the local password.
fn success_if_ours(call: &Call<'_>) -> PamResultCode {
    match call.owner {
        Owner::Ours(_) => PamResultCode::PAM_SUCCESS,
        Owner::Local(_) => PamResultCode::PAM_IGNORE,
    }
}

/// The old password is checked in both passes, since a stack may go on after the first has failed.
/// The second factor is asked for in the second pass alone, because a code works once.
fn change_password(call: &mut Call<'_>, flags: PamFlag) -> Result<(), Refusal> {
    let with_old = !is_change_by_root(nix::unistd::getuid().is_root(), flags);
    call.person.owes_old_password = with_old;
    if flags & PAM_PRELIM_CHECK == 0 {
        return call.take(Step::ChangePassword { with_old }).map(drop);
    }
    call.take(Step::CheckPasswordIsOurs)?;
    if with_old {
        call.take(Step::VerifyPassword)?;
    }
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
