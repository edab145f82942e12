//! How a person has logged in, for the log and the node's record of logins.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::format::ssh_key::SshKey;

/// One thing that a person has offered in a login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Offered<'a> {
    Password,
    /// An SSH key, with its fingerprint if that is known.
    Key(Option<&'a str>),
    Token,
    OpenId,
    Totp,
    Recovery,
    Yubico,
    SecurityKey,
    /// A second factor that `remember-factor` has spared.
    Remembered,
    Invitation,
}

/// The word of each [`Offered`], in the order in which a login meets them.
const WORDS: [&str; 10] = [
    "key",
    "password",
    "token",
    "openid",
    "invitation",
    "totp",
    "recovery",
    "yubico",
    "webauthn",
    "remembered",
];
const FIRST_FACTORS: usize = 4;
/// Stands for a method of which nothing is known.
const OTHER: &str = "other";

impl Offered<'_> {
    fn word(self) -> &'static str {
        match self {
            Self::Password => "password",
            Self::Key(_) => "key",
            Self::Token => "token",
            Self::OpenId => "openid",
            Self::Totp => "totp",
            Self::Recovery => "recovery",
            Self::Yubico => "yubico",
            Self::SecurityKey => "webauthn",
            Self::Remembered => "remembered",
            Self::Invitation => "invitation",
        }
    }
}

/// All that was offered in one login. It can hold no text but our own words and a fingerprint, wherever it comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Method {
    words: [bool; WORDS.len()],
    key: Option<String>,
}

pub(crate) fn is_fingerprint(text: &str) -> bool {
    let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
    text.strip_prefix("SHA256:").is_some_and(|hash| hash.len() == 43 && hash.bytes().all(is_base64))
}

/// That of a key as sshd names it, `TYPE BASE64`. `None` for a certificate, or a key that we would not take.
pub fn fingerprint_of(key: &str) -> Option<String> {
    Some(SshKey::parse(key).ok()?.0.fingerprint())
}

impl Method {
    pub fn of(offered: Offered<'_>) -> Self {
        let mut method = Self::default();
        method.add(offered);
        method
    }

    pub fn add(&mut self, offered: Offered<'_>) {
        self.add_word(offered.word());
        if let Offered::Key(Some(fingerprint)) = offered {
            self.key = is_fingerprint(fingerprint).then(|| fingerprint.to_owned());
        }
    }

    fn add_word(&mut self, word: &str) {
        if let Some(place) = WORDS.iter().position(|known| *known == word) {
            self.words[place] = true;
        }
    }

    /// The reverse of [`Display`]. Whatever it does not know is left out.
    pub fn parse(text: &str) -> Self {
        let mut method = Self::default();
        for field in text.split(' ') {
            match field.split_once('=') {
                Some(("method", words)) => words.split('+').for_each(|word| method.add_word(word)),
                Some(("key", fingerprint)) => method.add(Offered::Key(Some(fingerprint))),
                _ => {}
            }
        }
        method
    }

    /// Such as `key+totp`.
    pub fn name(&self) -> String {
        let words: Vec<_> =
            WORDS.into_iter().zip(self.words).filter_map(|(word, is_in)| is_in.then_some(word)).collect();
        if words.is_empty() { OTHER.to_owned() } else { words.join("+") }
    }

    /// If not, another module has checked one.
    pub fn has_first_factor(&self) -> bool {
        self.words[..FIRST_FACTORS].contains(&true)
    }

    /// The fingerprint of the SSH key.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

/// The fields of a line in the log.
impl Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "method={}", self.name())?;
        self.key.as_ref().map_or(Ok(()), |key| write!(f, " key={key}"))
    }
}

impl From<String> for Method {
    fn from(text: String) -> Self {
        Self::parse(&text)
    }
}

impl From<Method> for String {
    fn from(method: Method) -> Self {
        method.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "SHA256:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU";

    #[test]
    fn every_offer_has_its_word_and_survives_the_wire() {
        use Offered::*;
        let mut all = Method::default();
        for offered in [Remembered, SecurityKey, Yubico, Recovery, Totp, OpenId, Invitation, Token, Password]
        {
            all.add(offered);
            all.add(offered);
        }
        all.add(Key(Some(KEY)));
        assert_eq!(all.to_string(), format!("method={} key={KEY}", WORDS.join("+")));
        assert_eq!(serde_json::from_value::<Method>(serde_json::json!(all)).unwrap(), all);
    }

    #[test]
    fn no_other_text_gets_into_a_method() {
        for (text, kept) in [
            (String::new(), "method=other"),
            ("method=totp+levitation\nuser=root".into(), "method=totp"),
            (format!("method=key key={KEY}\n"), "method=key"),
            (format!("method=key key={}", KEY.replace('+', "=")), "method=key"),
        ] {
            assert_eq!(Method::parse(&text).to_string(), kept);
        }
    }
}
