//! Text as Proxmox's files hold it: encodings, escapes, lists and property strings.

use std::borrow::Cow;
use std::collections::BTreeMap;

use memchr::arch::all::packedpair::HeuristicFrequencyRank;
use memchr::memmem::{Finder, FinderBuilder};
use percent_encoding::{AsciiSet, CONTROLS, PercentEncode, percent_decode_str, utf8_percent_encode};

use crate::names::{Name, is_space, is_word_byte};
use crate::{Error, Result};

const ESCAPED: &AsciiSet = &CONTROLS.add(b':').add(b'%');

/// The content of a file without its byte order mark, unless it is no text at all.
///
/// Skipping such a file line by line would turn damage into a configuration without restrictions.
pub fn body(file: &[u8]) -> Result<&[u8]> {
    if file.starts_with(b"\xff\xfe") || file.starts_with(b"\xfe\xff") {
        return Err(Error::damaged("the file is UTF-16 or UTF-32; save it as UTF-8"));
    }
    check_lines(file)?;
    Ok(file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file))
}

/// The part of [`body`] that applies to any run of whole lines.
pub(crate) fn check_lines(lines: &[u8]) -> Result<()> {
    for at in memchr::memchr2_iter(0, b'\r', lines) {
        if lines[at] == 0 {
            return Err(Error::damaged("the file holds NUL bytes: it is damaged, or was saved as UTF-16"));
        }
        if lines.get(at + 1).is_some_and(|&next| next == b'\t' || !is_space(next)) {
            return Err(Error::damaged(
                "a line ends in a bare carriage return; save the file with LF or CRLF",
            ));
        }
    }
    Ok(())
}

/// Reads UTF-8, and as Latin-1 whatever is not: Proxmox stores `zoë@pve` that way.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len() + 16);
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    Cow::Owned(text)
}

/// The Latin-1 bytes of `text`, if there are such and [`decode`] reads them back.
pub(crate) fn latin1(text: &str) -> Option<Vec<u8>> {
    let bytes = text.chars().map(|c| u8::try_from(c).ok()).collect::<Option<Vec<u8>>>()?;
    (decode(&bytes) == text).then_some(bytes)
}

/// The bytes that a file had for each of its words outside ASCII, so that a write keeps them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spellings {
    bytes_of: BTreeMap<String, Vec<u8>>,
    /// A word found in two encodings. Proxmox sees two names there, and a write would merge them.
    ambiguous: Option<String>,
}

fn ends_word(byte: &u8) -> bool {
    is_space(*byte) || matches!(byte, b':' | b',' | b';' | b'!')
}

impl Spellings {
    pub fn of(file: &[u8]) -> Self {
        let mut spellings = Self::default();
        if file.is_ascii() {
            return spellings;
        }
        for word in file.split(ends_word).filter(|word| !word.is_ascii()) {
            let text = decode(word);
            if *spellings.bytes_of.entry(text.to_string()).or_insert_with(|| word.to_vec()) != word
                && text.contains('@')
            {
                spellings.ambiguous = Some(text.into_owned());
            }
        }
        spellings
    }

    /// Encodes `text` word by word: as before, else as Proxmox would store a new user id.
    pub fn encode_ids(&self, text: String) -> Result<Vec<u8>> {
        self.encode(text, latin1)
    }

    /// Encodes `text` word by word: as before, else as UTF-8.
    pub fn encode_values(&self, text: String) -> Result<Vec<u8>> {
        self.encode(text, |_| None)
    }

    fn encode(&self, text: String, new_word: fn(&str) -> Option<Vec<u8>>) -> Result<Vec<u8>> {
        if let Some(word) = &self.ambiguous {
            return Err(Error::damaged(format_args!(
                "'{word}' is spelt both in Latin-1 and in UTF-8; keep one spelling, so that a write loses neither"
            )));
        }
        if text.is_ascii() {
            return Ok(text.into_bytes());
        }
        let mut bytes = Vec::with_capacity(text.len());
        for piece in text.as_bytes().split_inclusive(ends_word) {
            let (word, end) = piece.split_at(piece.len() - usize::from(piece.last().is_some_and(ends_word)));
            let known = decode(word);
            let spelt =
                (!word.is_ascii()).then(|| self.bytes_of.get(&*known).cloned().or_else(|| new_word(&known)));
            bytes.extend_from_slice(spelt.flatten().as_deref().unwrap_or(word));
            bytes.extend_from_slice(end);
        }
        Ok(bytes)
    }
}

/// A search for a name in a file that is full of similar ones.
///
/// It first looks for two of the name's bytes. By default they would be those that are rare in English,
/// such as the `@` and `v` that every line has; the last ones before the realm tell names apart better.
pub(crate) fn name_finder(name: &str) -> Finder<'_> {
    struct LastIsRarest<'a>(&'a str);
    impl HeuristicFrequencyRank for LastIsRarest<'_> {
        fn rank(&self, byte: u8) -> u8 {
            let (name, realm) = self.0.rsplit_once('@').unwrap_or((self.0, ""));
            let from_end =
                name.bytes().rev().position(|own| own == byte).filter(|_| !realm.as_bytes().contains(&byte));
            from_end.and_then(|distance| distance.try_into().ok()).unwrap_or(u8::MAX)
        }
    }
    FinderBuilder::new().build_forward_with_ranker(LastIsRarest(name), name)
}

/// Trims ASCII white space alone, as Proxmox does.
pub fn trim(text: &str) -> &str {
    let bytes = text.as_bytes();
    let start = bytes.iter().position(|&byte| !is_space(byte)).unwrap_or(bytes.len());
    let end = bytes.iter().rposition(|&byte| !is_space(byte)).map_or(start, |last| last + 1);
    &text[start..end]
}

/// The items of a list that is split at `,`, `;` or white space.
pub fn split_list(list: &str) -> impl Iterator<Item = &str> {
    let is_separator = |byte: u8| !is_word_byte(byte) && (matches!(byte, b',' | b';') || is_space(byte));
    let mut rest = list;
    std::iter::from_fn(move || {
        rest = &rest[rest.bytes().position(|byte| !is_separator(byte))?..];
        let item;
        (item, rest) = rest.split_at(rest.bytes().position(is_separator).unwrap_or(rest.len()));
        Some(item)
    })
}

/// Writes a name or comment with `:`, `%` and everything outside printable ASCII as `%XX`.
pub fn escape(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, ESCAPED)
}

pub fn unescape(field: &str) -> Name {
    if !field.bytes().any(|byte| byte == b'%') {
        return field.into();
    }
    decode(&Cow::from(percent_decode_str(field))).into()
}

pub fn parse_bool(value: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 4]| words.iter().any(|word| value.eq_ignore_ascii_case(word));
    let yes = is_one_of(["1", "on", "yes", "true"]);
    (yes || is_one_of(["0", "off", "no", "false"])).then_some(yes)
}

/// The pairs of `name=value,name=value`. Errors do not quote the text, which may hold a key.
pub fn properties(text: &str) -> Result<BTreeMap<&str, &str>> {
    let mut pairs = BTreeMap::new();
    for part in text.split(',').map(trim).filter(|part| !part.is_empty()) {
        let (name, value) =
            part.split_once('=').ok_or_else(|| Error::invalid("expected name=value pairs"))?;
        if pairs.insert(name, value).is_some() {
            return Err(Error::invalid(format_args!("{} is given twice", quoted_unless_secret(name))));
        }
    }
    Ok(pairs)
}

/// A slip can put a key where a word belongs, so only what looks like a word is repeated in an error.
pub(crate) fn quoted_unless_secret(text: &str) -> String {
    let is_word = text.len() <= 20 && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-');
    if is_word { format!("'{text}'") } else { "a part".to_owned() }
}

/// The numbered, trimmed lines of a file that are neither empty nor a `#` comment.
pub(crate) fn content_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.split('\n').map(trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_word_keeps_its_encoding_and_new_ids_are_latin1() {
        let file = b"zo\xeb@pve,j\xc3\xbcrgen@pve";
        let text = format!("{}!ci né@pve ✓@pve Ã©@pve", decode(file));
        assert!(text.starts_with("zoë@pve,jürgen@pve"));
        let expected = [file, &b"!ci n\xe9@pve "[..], "✓@pve Ã©@pve".as_bytes()].concat();
        assert_eq!(Spellings::of(file).encode_ids(text).unwrap(), expected);
    }

    #[test]
    fn two_spellings_of_one_id_are_not_merged() {
        let error = Spellings::of(b"zo\xeb@pve zo\xc3\xab@pve").encode_ids(String::new()).unwrap_err();
        assert!(error.to_string().contains("zoë@pve"));
    }

    #[test]
    fn files_that_are_no_text_are_refused() {
        assert_eq!(body(b"\xef\xbb\xbfa\r\nb\r").unwrap(), b"a\r\nb\r");
        for file in [&b"a\0b"[..], b"\xff\xfea", b"a\rb", b"a\r\tb"] {
            assert!(body(file).is_err(), "{file:?}");
        }
    }
}
