//! Which names and texts may appear in a passwd or group line.

use super::local::LocalAccounts;
use crate::names::{self, PAM_REALM};

/// The group of all our accounts. The sshd drop-in matches it.
pub const GROUP_OF_ALL: &str = "pveauth";

/// Users of the `pam` realm have the host's own accounts.
pub fn is_host_account(user_id: &str) -> bool {
    user_id.strip_suffix(PAM_REALM).is_some_and(|rest| rest.ends_with('@'))
}

/// Whether `name` is harmless in a passwd line, in a path, and unquoted in a command.
pub fn is_safe(name: &str) -> bool {
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    let may_follow = |character| matches!(character, '.' | '-' | '@' | '+' | '=' | '#' | '%' | '~');
    // `chown 0` looks for an account of that name before it takes the number.
    name.starts_with(is_word)
        && name.chars().all(|character| is_word(character) || may_follow(character))
        && !names::is_number(name)
}

/// Whether `short` means nothing else on this node, not even the `owner.group` that `chown` still takes.
pub fn may_be_short_name(short: &str, local: &LocalAccounts) -> bool {
    let is_owner = |name| local.has_user(name) || names::is_number(name);
    let is_group = |name: &str| name.is_empty() || local.has_group(name) || names::is_number(name);
    !is_owner(short)
        && !short.split_once('.').is_some_and(|(owner, group)| is_owner(owner) && is_group(group))
}

/// Joins `parts` into a GECOS field, with a space for whatever would end the field or steer a terminal.
pub fn write_gecos(gecos: &mut String, parts: [&str; 2]) {
    let breaks_line = |character: char| {
        character.is_control()
            || matches!(character, ':' | ' ' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    gecos.clear();
    let mut push = |word: &str| {
        if !gecos.is_empty() && !word.is_empty() {
            gecos.push(' ');
        }
        gecos.push_str(word);
    };
    for part in parts {
        // Most names are one plain word, and need no decoding.
        if part.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            push(part)
        } else {
            part.split(breaks_line).for_each(&mut push)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn safe_and_unsafe_names() {
        for name in ["joe@pve", "zoë@pve", "a.b+c@example.org@sso", "1234@corp", "_x@pve", "a#EXT#@t.com@sso"]
        {
            assert!(is_safe(name), "{name}");
        }
        let unsafe_names = [
            "",
            "0",
            "-x@pve",
            "+x@pve",
            "..@pve",
            "@ann@pve",
            "#x@pve",
            "a,b@pve",
            "a\u{1b}@pve",
            "a\u{85}@pve",
            "a\u{202e}@pve",
            "$(id)@pve",
            "a`b@pve",
            "a;b@pve",
            "a|b@pve",
            "o'x@pve",
            "a*@pve",
            "a\\b@pve",
            "a!b@pve",
        ];
        for name in unsafe_names {
            assert!(!is_safe(name), "{name}");
        }
    }

    #[test]
    fn gecos_stays_one_field() {
        let mut gecos = String::new();
        write_gecos(&mut gecos, ["Zoë:0:0\nroot", "\u{1b}[2J\0\u{9b}B"]);
        assert_eq!(gecos, "Zoë 0 0 root [2J B");
    }
}
