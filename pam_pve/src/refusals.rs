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
