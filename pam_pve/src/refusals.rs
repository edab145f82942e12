//! What PAM and the person learn of a refusal.

use libpveauth::login::{Refusal, RefusalKind};
use pam::constants::PamResultCode;

pub fn code(refusal: RefusalKind) -> PamResultCode {
    match refusal {
        RefusalKind::UnknownUser => PamResultCode::PAM_USER_UNKNOWN,
        RefusalKind::Expired => PamResultCode::PAM_ACCT_EXPIRED,
        RefusalKind::Disabled | RefusalKind::NotPermitted => PamResultCode::PAM_PERM_DENIED,
        RefusalKind::Unavailable | RefusalKind::Unprivileged => PamResultCode::PAM_AUTHINFO_UNAVAIL,
        RefusalKind::PasswordUnchanged => PamResultCode::PAM_AUTHTOK_ERR,
        _ => PamResultCode::PAM_AUTH_ERR,
    }
}

/// For the auth hook, whose code must tell a stranger nothing about the name.
pub fn authentication_code(refusal: Refusal) -> PamResultCode {
    code(refusal.concealed().kind)
}

/// For the account hook, where the person has proven who they are.
pub fn account_message(refusal: RefusalKind) -> Option<&'static str> {
    match refusal {
        RefusalKind::Disabled => Some("Your account is disabled."),
        RefusalKind::Expired => Some("Your account has expired."),
        RefusalKind::NotPermitted => Some("You do not have the permission to log in here."),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use PamResultCode::*;
    use RefusalKind::*;

    use super::*;

    #[test]
    fn each_refusal_has_its_code_and_the_auth_hook_shows_only_faults() {
        for (kind, in_auth_hook, elsewhere) in [
            (WrongCredentials, PAM_AUTH_ERR, PAM_AUTH_ERR),
            (UnknownUser, PAM_AUTH_ERR, PAM_USER_UNKNOWN),
            (Disabled, PAM_AUTH_ERR, PAM_PERM_DENIED),
            (Expired, PAM_AUTH_ERR, PAM_ACCT_EXPIRED),
            (NotPermitted, PAM_AUTH_ERR, PAM_PERM_DENIED),
            (NoAnswer, PAM_AUTH_ERR, PAM_AUTH_ERR),
            (PasswordUnchanged, PAM_AUTH_ERR, PAM_AUTHTOK_ERR),
            (NoRoom, PAM_AUTH_ERR, PAM_AUTH_ERR),
            (Unavailable, PAM_AUTHINFO_UNAVAIL, PAM_AUTHINFO_UNAVAIL),
            (Unprivileged, PAM_AUTHINFO_UNAVAIL, PAM_AUTHINFO_UNAVAIL),
        ] {
            assert_eq!(authentication_code(Refusal::new(kind, "")), in_auth_hook, "{kind:?}");
            assert_eq!(code(kind), elsewhere, "{kind:?}");
        }
    }

    #[test]
    fn a_person_is_told_only_the_state_of_their_own_account() {
        for (kind, word) in [(Disabled, "disabled"), (Expired, "expired"), (NotPermitted, "permission")] {
            assert!(account_message(kind).unwrap().contains(word), "{kind:?}");
        }
        assert_eq!(
            [WrongCredentials, UnknownUser, Unavailable, Unprivileged].map(account_message),
            [None; 4]
        );
    }
}
