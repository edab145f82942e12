//! What the session hook tells the log and the record of logins, and what the earlier hooks leave for it.

use std::ffi::CStr;

use libpveauth::Store;
use libpveauth::internal::{Event, Method, Offered, Reporter, count_login, fingerprint_of, note_session};
use libpveauth::login::Origin;
use libpveauth::names::Name;
use pam::module::PamHandle;

use crate::{libpam, services};

/// sshd runs the auth hook in a child, of which only PAM's environment comes back.
const METHOD: &CStr = c"PVEAUTH_METHOD";
/// A stack may run the session hook twice.
const NOTED: &str = "pam_pve session noted";

/// The line of a login by key alone. sshd names the key only to the session hook, so the line waits for that.
///
/// It is written when it is dropped: in a stack without that hook, when the connection ends.
pub struct KeyAloneLine {
    store: Store,
    origin: Origin,
    user_id: Name,
    method: Method,
    pid: u32,
}

impl KeyAloneLine {
    pub fn new(store: Store, origin: Origin, user_id: Name) -> Self {
        Self { store, origin, user_id, method: Method::of(Offered::Key(None)), pid: std::process::id() }
    }
}

impl Drop for KeyAloneLine {
    fn drop(&mut self) {
        // A forked child has a copy.
        if self.pid == std::process::id() {
            let reporter =
                Reporter::new(&self.store, self.origin.clone()).in_pam_hook(Some("account".into()));
            reporter.record(&self.user_id, Event::LoggedIn(Some(&self.method)));
            count_login(&self.store, &self.method, true);
        }
    }
}

/// As for `last`, sudo, su and cron open no login.
pub fn opens_a_login(pamh: &PamHandle) -> bool {
    let service = libpam::service(pamh);
    service == "login" || services::is_sshd(&service, &libpam::terminal(pamh))
}

/// For the auth hook.
pub fn leave_method(pamh: &mut PamHandle, method: &Method) {
    if opens_a_login(pamh) {
        libpam::export(pamh, &METHOD.to_string_lossy(), &method.to_string());
    }
}

/// For the session of any account, root's too. Nothing here waits or fails.
pub fn note(pamh: &mut PamHandle, store: &Store) {
    if !opens_a_login(pamh) || libpam::has_data(pamh, NOTED) {
        return;
    }
    libpveauth::silence_panics();
    let _ = pamh.set_data(NOTED, Box::new(()));
    let by_us = libpam::variable(pamh, METHOD);
    libpam::unset(pamh, METHOD);
    let method = method_of(by_us.as_deref(), &libpam::variable(pamh, c"SSH_AUTH_INFO_0").unwrap_or_default());
    if let Some(mut line) = libpam::take::<KeyAloneLine>(pamh) {
        line.method = method.clone();
    }
    if let Some(name) = libpam::user(pamh) {
        note_session(store, &name, &method);
    }
}

/// `by_us` is what our auth hook has checked, and `by_sshd` is sshd's list of the methods that have succeeded.
fn method_of(by_us: Option<&str>, by_sshd: &str) -> Method {
    let mut method = Method::parse(by_us.unwrap_or_default());
    let is_whole = method.has_first_factor();
    if let Some(key) = services::last_key_in(by_sshd).filter(|_| method.key().is_none()) {
        method.add(Offered::Key(fingerprint_of(key).as_deref()));
    }
    // Another module has asked, as for a local account.
    if !is_whole && by_sshd.lines().any(|line| line == "password" || line.starts_with("keyboard-interactive"))
    {
        method.add(Offered::Password);
    }
    method
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sshd_says_what_our_auth_hook_has_not_seen() {
        let key =
            "publickey ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl\n";
        let fingerprint = "SHA256:+DiY3wvvV6TuJJhbpZisF/zLDA0zPMSvHdkr4UvCOqU";
        for (by_us, by_sshd, name, key) in [
            (None, key, "key", Some(fingerprint)),
            (None, "publickey ssh-ed25519-cert-v01@openssh.com AAAA\n", "key", None),
            (None, "password\n", "password", None),
            (Some("method=password"), key, "key+password", Some(fingerprint)),
            (Some("method=totp"), "keyboard-interactive/pam\n", "password+totp", None),
            (Some("method=openid"), "keyboard-interactive/pam\n", "openid", None),
            (None, "", "other", None),
        ] {
            let method = method_of(by_us, by_sshd);
            assert_eq!((method.name().as_str(), method.key()), (name, key));
        }
    }
}
