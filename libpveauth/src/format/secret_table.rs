//! priv/shadow.cfg (`name:hash:`) and priv/token.cfg (`TOKENID SECRET`): one secret for each name.
//!
//! Lines are edited in place, so those that are not understood survive a write.

use super::text::{self, Spellings};
use crate::names::is_space;
use crate::{Error, Result, Secret};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Names are without `@pve`.
    Passwords,
    Tokens,
}

impl Layout {
    fn split(self, line: &[u8]) -> Option<(&[u8], &[u8])> {
        let is_separator = |byte: &u8| if self == Self::Passwords { *byte == b':' } else { is_space(*byte) };
        let (name, rest) = line.trim_ascii().split_at(line.trim_ascii().iter().position(is_separator)?);
        let secret = rest[1..].trim_ascii().split(is_separator).next()?;
        Some((name.trim_ascii(), secret.trim_ascii()))
    }

    /// The secret on the last line for `name` among these whole lines.
    pub fn find(self, lines: &[u8], name: &str) -> Option<Secret> {
        self.find_all(lines, name).pop().map(|(_, secret)| secret)
    }

    /// Each line for `name`: how it spells the name, and its secret.
    pub(crate) fn find_all(self, lines: &[u8], name: &str) -> Vec<(Vec<u8>, Secret)> {
        let ascii_start = name.split(|c: char| !c.is_ascii()).next().unwrap_or_default();
        let candidates = text::lines_holding(lines, ascii_start).filter_map(|line| self.split(line));
        let own = candidates.filter(|(stored, _)| text::decode(stored) == name);
        own.map(|(stored, secret)| (stored.to_vec(), Secret::new(secret))).collect()
    }

    /// What follows a stored name in user.cfg.
    fn realm(self) -> &'static str {
        if self == Self::Passwords { "@pve" } else { "" }
    }

    fn name_of(self, stored: &[u8], spellings: &Spellings) -> String {
        let mut name = spellings.read(&[stored, self.realm().as_bytes()].concat()).into_owned();
        name.truncate(name.len() - self.realm().len());
        name
    }
}

#[derive(Clone, Debug)]
pub struct SecretTable {
    layout: Layout,
    lines: Vec<Secret>,
    spellings: Spellings,
}

impl SecretTable {
    pub fn parse(file: &[u8], layout: Layout) -> Result<Self> {
        let lines = text::body_with_ids(file)?.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        Ok(Self {
            layout,
            lines: lines.filter(|line| !line.is_empty()).map(Secret::new).collect(),
            spellings: Spellings::default(),
        })
    }

    /// Tells apart the names that user.cfg holds in two encodings.
    pub(crate) fn beside(self, spellings: &Spellings) -> Self {
        Self { spellings: spellings.clone(), ..self }
    }

    pub fn get(&self, name: &str) -> Option<Secret> {
        let is_own = |stored: &[u8]| {
            if stored.is_ascii() {
                stored == name.as_bytes()
            } else {
                self.layout.name_of(stored, &self.spellings) == name
            }
        };
        let mut lines = self.lines.iter().rev().filter_map(|line| self.layout.split(line.bytes()));
        lines.find(|(stored, _)| is_own(stored)).map(|(_, secret)| Secret::new(secret))
    }

    /// For a question about many names: [`Self::get`] goes through every line.
    pub(crate) fn names_with_secret(&self) -> foldhash::HashSet<String> {
        let entries = self.lines.iter().filter_map(|line| self.layout.split(line.bytes()));
        entries.map(|(stored, _)| self.layout.name_of(stored, &self.spellings)).collect()
    }

    /// `spellings` are those of user.cfg, so that Proxmox finds the name.
    pub fn set(&mut self, name: &str, secret: &Secret, spellings: &Spellings) -> Result<()> {
        let (separator, end) = if self.layout == Layout::Passwords { (":", ":") } else { (" ", "") };
        let realm = self.layout.realm();
        let mut line = spellings.encode_ids(format!("{name}{realm}"))?;
        line.truncate(line.len() - realm.len());
        if line.iter().chain(secret.bytes()).any(|&byte| is_space(byte) || matches!(byte, b':' | 0)) {
            return Err(Error::invalid(format_args!(
                "no secret can be stored for '{}'",
                name.escape_debug()
            )));
        }
        let line = Secret::new([&line, separator.as_bytes(), secret.bytes(), end.as_bytes()].concat());
        self.remove(name);
        let place = self
            .lines
            .partition_point(|other| self.layout.split(other.bytes()) < self.layout.split(line.bytes()));
        self.lines.insert(place, line);
        Ok(())
    }

    /// Whether there was anything to remove.
    pub fn remove(&mut self, name: &str) -> bool {
        self.remove_where(|stored| stored == name)
    }

    /// Removes many names in one pass.
    pub fn remove_where(&mut self, mut is_unwanted: impl FnMut(&str) -> bool) -> bool {
        let before = self.lines.len();
        let (layout, spellings) = (self.layout, &self.spellings);
        self.lines.retain(|line| {
            !layout.split(line.bytes()).is_some_and(|(name, _)| is_unwanted(&layout.name_of(name, spellings)))
        });
        self.lines.len() != before
    }

    pub fn to_bytes(&self) -> Secret {
        let pieces: Vec<&[u8]> = self.lines.iter().flat_map(|line| [line.bytes(), b"\n"]).collect();
        Secret::new(pieces.concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_name_matches_in_either_encoding() {
        let file = b"joey:a:\r\njoe:old:\n joe:b:\nbojoe:c:\nzo\xeb:d:\n\xc3\xa9va:e:";
        let find = |name| Layout::Passwords.find(file, name);
        for (name, hash) in [("joe", "b"), ("zoë", "d"), ("éva", "e")] {
            assert_eq!(find(name), Some(Secret::new(hash)));
        }
        assert_eq!((find("jo"), find("a")), (None, None));
    }

    #[test]
    fn a_change_keeps_the_other_lines() {
        let mut table = SecretTable::parse(b"odd\na@pve!x 1\nc@pve!x\t3\n", Layout::Tokens).unwrap();
        table.set("b@pve!x", &Secret::new("2"), &Spellings::default()).unwrap();
        assert!(table.remove("a@pve!x"));
        assert_eq!(table.to_bytes().bytes(), b"odd\nb@pve!x 2\nc@pve!x\t3\n");
        assert_eq!(table.get("c@pve!x"), Some(Secret::new("3")));
    }
}
