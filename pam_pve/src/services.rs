//! What sets the services of sshd, sudo and su apart from the others.

pub fn is_sshd(service: &str) -> bool {
    service.contains("ssh")
}

pub fn is_sudo(service: &str) -> bool {
    matches!(service, "sudo" | "sudo-i")
}

/// Whether `user` goes on with the groups of the calling process. `caller` is `PAM_RUSER`.
///
/// sudo and doas take the groups from their process, not from NSS. su starts with new ones.
pub fn keeps_callers_groups(service: &str, caller: Option<&[u8]>, user: &str) -> bool {
    match caller {
        Some(caller) => caller == user.as_bytes() && !matches!(service, "su" | "su-l"),
        None => is_sudo(service),
    }
}

/// The last key, as `TYPE BASE64`, in sshd's list of the methods that have succeeded.
pub fn last_key_in(methods: &str) -> Option<&str> {
    let mut keys = methods.lines().map(|line| line.split_once(' ').unwrap_or((line, "")));
    keys.rfind(|(method, _)| *method == "publickey").map(|(_, key)| key)
}
