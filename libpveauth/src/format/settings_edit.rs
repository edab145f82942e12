//! Changes one key of pveauth.cfg, and leaves every other byte as it is. It also works on a file that has faults.

use super::settings::{KEYS, Key, Settings, bare, comment_start, plain_spelling};
use super::text::{self, trim};
use crate::{Error, Result};

/// The setting that `typed` spells, in any letter case, with `_` for `-`, or with the file's colon after it.
pub fn find_key(typed: &str) -> Result<Key> {
    let name = plain_spelling(typed.trim_end_matches(':'));
    KEYS.iter().copied().find(|key| key.name == name).ok_or_else(|| {
        let mut names: Vec<_> = KEYS.iter().map(|key| key.name).collect();
        names.sort_unstable();
        Error::invalid(format_args!(
            "'{}' is not a setting; these are: {}",
            typed.escape_debug(),
            names.join(", ")
        ))
    })
}

/// `typed`, if it is a good value, in the spelling that every release with that key reads.
pub fn checked_value(key: Key, typed: &str) -> Result<String> {
    let bad = |why: &dyn std::fmt::Display| {
        Error::invalid(format_args!("bad {} '{}': {why}", key.name, typed.escape_debug()))
    };
    let value = bare(typed);
    if typed.contains(char::is_control)
        || typed.contains(" #")
        || value.starts_with('#')
        || bare(value) != value
    {
        return Err(bad(&"a value is one line, without a comment or quotes of its own"));
    }
    if let Some(found) = text::unseen_character(value) {
        return Err(bad(&format_args!("it holds {found}")));
    }
    Settings::default().set(key.name, value).map_err(|cause| bad(&cause))?;
    Ok(key.spelling_of(value).to_owned())
}

/// The file with one line for `key`, where its last one was, or with none. That takes away each line that means the
/// key, however it is mistyped, but not the comment at its end.
pub fn with_value(file: &[u8], key: &str, value: Option<&str>) -> Result<Vec<u8>> {
    let body = text::body(file)?;
    let line_end = if body.ends_with(b"\r\n") { "\r\n" } else { "\n" };
    let mut edited = file[..file.len() - body.len()].to_vec();
    let mut place = None;
    for line in body.split_inclusive(|&byte| byte == b'\n') {
        if !is_about(key, line) {
            edited.extend(line);
            continue;
        }
        // The first release takes a comment after a value for a part of it.
        if let Some(start) = comment_start(line) {
            edited.extend(line[start..].trim_ascii());
            edited.extend(line_end.bytes());
        }
        place = Some(edited.len());
    }
    if let Some(value) = value {
        if place.is_none() && !body.is_empty() && !body.ends_with(b"\n") {
            edited.extend(line_end.bytes());
        }
        let place = place.unwrap_or(edited.len());
        edited.splice(place..place, [trim(&format!("{key}: {value}")), line_end].concat().bytes());
    }
    Ok(edited)
}

/// The lines that [`with_value`] takes away.
pub fn lines_about(file: &[u8], key: &str) -> Result<Vec<String>> {
    let lines = text::body(file)?.split(|&byte| byte == b'\n').filter(|line| is_about(key, line));
    Ok(lines.map(|line| text::decode(line.trim_ascii()).into_owned()).collect())
}

/// Whether the line's first word is `key`, as in `key: 1`, `Key = 1` or `key 1`.
fn is_about(key: &str, line: &[u8]) -> bool {
    let is_unseen = |character: char| text::unseen_character(character.encode_utf8(&mut [0; 4])).is_some();
    let line = text::decode(line).replace(is_unseen, " ");
    let Some(word) = line.split_whitespace().next().filter(|word| !word.starts_with('#')) else {
        return false;
    };
    let before_value = word.split([':', '=']).next().unwrap_or(word).trim_matches(['"', '\'']);
    word == key || (!key.is_empty() && plain_spelling(before_value) == plain_spelling(key))
}

#[cfg(test)]
mod tests {
    use super::super::settings::values;
    use super::*;

    fn edited(file: &[u8], value: Option<&str>) -> Vec<u8> {
        with_value(file, "end-sessions", value).unwrap()
    }

    #[test]
    fn the_other_bytes_stay() {
        for (file, meant) in [
            (&b""[..], &b"end-sessions: 1\n"[..]),
            (b"# end-sessions: 0\nshell: /bin/sh", b"# end-sessions: 0\nshell: /bin/sh\nend-sessions: 1\n"),
            (b"\xef\xbb\xbfend-sessions: 0\r\n# zo\xeb\r\n", b"\xef\xbb\xbfend-sessions: 1\r\n# zo\xeb\r\n"),
            (b"end-sessions: 0 # f\xfcr ann\n\nhome: /h", b"# f\xfcr ann\nend-sessions: 1\n\nhome: /h"),
            (b"end-sessions: 0\na: b\nend-sessions: 0\nc: d\n", b"a: b\nend-sessions: 1\nc: d\n"),
            (b"end-sessions-x: 0\n", b"end-sessions-x: 0\nend-sessions: 1\n"),
        ] {
            assert_eq!(edited(file, Some("1")).escape_ascii().to_string(), meant.escape_ascii().to_string());
        }
    }

    #[test]
    fn a_mistyped_line_goes_with_its_key() {
        for line in [
            "end-sessions: maybe",
            "End_Sessions: 1",
            "  end-sessions = 1",
            "end-sessions=1",
            "end-sessions",
            "\"end-sessions\": 1",
            "\u{200b}end-sessions\u{a0}: 1",
        ] {
            assert_eq!(edited(format!("a: b\n{line}\n").as_bytes(), None), b"a: b\n", "{line}");
        }
        assert_eq!(with_value(b"=======\n: 1\n", "=======", None).unwrap(), b": 1\n");
        assert_eq!(with_value(b"=======\n: 1\n", "", None).unwrap(), b"=======\n: 1\n");
    }

    #[test]
    fn a_value_is_spelt_as_older_releases_read_it() {
        let spelt = |key, typed| checked_value(find_key(key).unwrap(), typed);
        assert_eq!(spelt("End_Sessions:", "True").unwrap(), "1");
        assert_eq!(spelt("guest-commands", "OFF").unwrap(), "0");
        assert_eq!(spelt("shell", " '/bin/sh' ").unwrap(), "/bin/sh");
        assert_eq!(spelt("remember-factor", "72h").unwrap(), "72h");
        for typed in ["a\nshell: /bin/sh", "a\rb", "a # b", "#a", "\"'a'\"", "a\u{a0}b", "@a"] {
            assert!(spelt("key-alone-groups", typed).is_err(), "{typed}");
        }
        assert!(find_key("end-session").is_err());
    }

    #[test]
    fn an_edit_changes_its_key_and_no_other() {
        let mut random = fastrand::Rng::with_seed(24);
        let pieces =
            ["\n", "\r\n", "\n#", " # x", " ", ":", "shell", "home", "Home", ": /a", "\nhome: /b", "é"];
        for _ in 0..3000 {
            let file: String =
                (0..random.usize(..12)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let value = random.bool().then_some("/new");
            let after = with_value(file.as_bytes(), "home", value).unwrap();
            let mut meant = values(file.as_bytes()).unwrap();
            meant.retain(|key, _| plain_spelling(key) != "home");
            meant.extend(value.map(|value| ("home".into(), value.into())));
            assert_eq!(values(&after).unwrap(), meant, "{file:?}");
            assert_eq!(with_value(&after, "home", value).unwrap(), after, "{file:?}");
        }
    }
}
