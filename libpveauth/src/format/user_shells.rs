//! `pveauth-shells.cfg`: the shells that were chosen for single users, as lines `UID USERID SHELL own|managed`.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::text;
use crate::names::Name;
use crate::{Error, Result};

const TITLE: &str = "pveauth shells ";
const VERSION: &str = "1";
const OWN: &str = "own";
const MANAGED: &str = "managed";

/// An entry counts only for the holder of both its uid and its name, so a name that is made again has none.
///
/// A deleted user's entry stays, as their id does, and `ids restore` brings both back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UserShells(BTreeMap<(u32, Name), Choice>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub shell: String,
    /// The user chose it, and not a manager.
    pub is_own: bool,
}

/// Whether the path fits in this file, and in a passwd line.
pub fn is_shell_path(path: &str) -> bool {
    path.starts_with('/') && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':')
}

impl UserShells {
    /// A line that is not understood could be a restriction, so it makes the file damaged.
    pub fn parse(file: &[u8]) -> Result<Self> {
        let decoded = text::decode(text::body(file)?);
        let mut lines = text::content_lines(&decoded);
        match lines.next().map(|(_, first)| first.strip_prefix(TITLE)) {
            None | Some(Some(VERSION)) => {}
            Some(Some(later)) => {
                return Err(Error::damaged(format_args!(
                    "format {} needs a newer pveauth",
                    later.escape_debug()
                )));
            }
            Some(None) => {
                return Err(Error::damaged(format_args!("the first line is not '{TITLE}{VERSION}'")));
            }
        }
        let entries = lines.map(|(number, line)| {
            parse_entry(line).ok_or_else(|| {
                Error::damaged(format_args!("line {number}: expected 'UID USERID SHELL {OWN}|{MANAGED}'"))
            })
        });
        entries.collect::<Result<_>>().map(Self)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut file = format!("{TITLE}{VERSION}\n");
        for ((uid, user), Choice { shell, is_own }) in &self.0 {
            let _ = writeln!(file, "{uid} {user} {shell} {}", if *is_own { OWN } else { MANAGED });
        }
        file.into_bytes()
    }

    pub fn get(&self, uid: u32, user: &str) -> Option<&Choice> {
        self.0.get(&(uid, user.into()))
    }

    /// Returns the choice that there was.
    pub(crate) fn set(&mut self, uid: u32, user: &str, choice: Option<Choice>) -> Option<Choice> {
        match choice {
            Some(choice) => self.0.insert((uid, user.into()), choice),
            None => self.0.remove(&(uid, user.into())),
        }
    }
}

fn parse_entry(line: &str) -> Option<((u32, Name), Choice)> {
    let [uid, user, shell, chooser] = line.split_ascii_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    if !is_shell_path(shell) || ![OWN, MANAGED].contains(&chooser) {
        return None;
    }
    Some(((uid.parse().ok()?, user.into()), Choice { shell: shell.into(), is_own: chooser == OWN }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "pveauth shells 1\n70001 ann@pve /bin/zsh own\n70002 zoë@pve /bin/rbash managed\n";

    #[test]
    fn an_entry_is_for_one_uid_and_one_name() {
        let shells = UserShells::parse(FILE.as_bytes()).unwrap();
        assert_eq!(shells.to_bytes(), FILE.as_bytes());
        assert_eq!(
            shells.get(70_002, "zoë@pve"),
            Some(&Choice { shell: "/bin/rbash".into(), is_own: false })
        );
        assert_eq!([shells.get(70_003, "ann@pve"), shells.get(70_001, "bob@pve")], [None, None]);
    }

    #[test]
    fn what_is_not_understood_is_damage() {
        for (old, new) in [
            ("shells 1", "shells 2"),
            ("pveauth shells 1\n", ""),
            ("managed", "man"),
            ("managed", "managed forced"),
            ("/bin/zsh", "zsh"),
            ("/bin/zsh", "/bin/a:b"),
            ("70001", "x"),
        ] {
            assert!(UserShells::parse(FILE.replace(old, new).as_bytes()).is_err(), "{new}");
        }
    }
}
