//! SSH public keys, as in a `.pub` file or in `authorized_keys`.
//!
//! No error quotes a line: it may be part of a private key.

use ssh_key::public::KeyData;
use ssh_key::{Algorithm, HashAlg};

use super::key_options::{KeyOptions, split_unquoted};
use super::{key_blocks, text};
use crate::{Error, Result, limits};

/// OpenSSH takes no larger one.
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=16384;
/// In base64, every key begins with the length of its type's name. An Ed25519 key is the shortest.
const START_OF_DATA: &str = "AAAA";
const SHORTEST_DATA: usize = 68;

/// A key of a type and strength that may log in. Its options are part of it, so that no caller loses them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SshKey {
    public: ssh_key::PublicKey,
    options: KeyOptions,
}

impl SshKey {
    /// Reads `[OPTIONS] TYPE BASE64 [COMMENT]`, and gives the comment beside the key.
    pub fn parse(line: &str) -> Result<(Self, &str)> {
        let (options, line) = split_off_options(line)?;
        let (kind, rest) = first_word(line);
        let (data, comment) = first_word(rest);
        if kind.contains("-cert-") {
            return Err(Error::invalid("this is a certificate; give the plain public key"));
        }
        let public = ssh_key::PublicKey::from_openssh(&format!("{kind} {data}"))
            .map_err(|_| Error::invalid("the key is damaged, cut short or broken over several lines"))?;
        Ok((Self::new(public, options)?, comment.trim_end()))
    }

    fn new(public: ssh_key::PublicKey, options: KeyOptions) -> Result<Self> {
        match objection(public.key_data()) {
            Some(why) => Err(Error::invalid(why)),
            None => Ok(Self { public, options }),
        }
    }

    /// Every key of a file. Empty lines and `#` comments are skipped; anything else must be a key.
    pub fn parse_all(file: &[u8]) -> Result<Vec<(Self, String)>> {
        let keys: Vec<_> = Self::parse_each(file)?.into_iter().collect::<Result<_>>()?;
        if keys.is_empty() { Err(Error::invalid("no key was given")) } else { Ok(keys) }
    }

    /// As [`Self::parse_all`], for a caller that skips what is refused. Each inner error names its line.
    pub(crate) fn parse_each(file: &[u8]) -> Result<Vec<Result<(Self, String)>>> {
        if file.len() > limits::SSH_KEY_INPUT_BYTES {
            return Err(Error::limit(format_args!(
                "keys may take at most {} KiB",
                limits::SSH_KEY_INPUT_BYTES >> 10
            )));
        }
        let has = |mark: &str| memchr::memmem::find(file, mark.as_bytes()).is_some();
        if has("PRIVATE KEY-") || has("PRIVATE KEY -") || has("PuTTY-User-Key-File") {
            return Err(Error::invalid(
                "this is a private key: keep it to yourself, and give the file that ends in .pub",
            ));
        }
        let content = text::decode(text::body(file)?);
        let (mut lines, mut keys) = (text::content_lines(&content), Vec::new());
        while let Some((number, line)) = lines.next() {
            let key = match key_blocks::label(line, "BEGIN") {
                Some(kind) => Self::parse_block(kind, &mut lines.by_ref().map(|(_, line)| line)),
                None => Self::parse_lone(line),
            };
            keys.push(key.map_err(|cause| {
                Error::invalid(text::naming_unseen(format_args!("line {number}: {cause}"), line))
            }));
        }
        Ok(keys)
    }

    fn parse_block<'a>(kind: &str, lines: &mut impl Iterator<Item = &'a str>) -> Result<(Self, String)> {
        let (public, comment) = key_blocks::read(kind, lines)?;
        Ok((Self::new(public, KeyOptions::default())?, comment))
    }

    /// Two keys on a line are not taken apart, since nothing shows where a comment ends and the next options begin.
    fn parse_lone(line: &str) -> Result<(Self, String)> {
        let words = split_off_options(line)?.1.split_whitespace();
        if words.filter(|word| word.starts_with(START_OF_DATA) && word.len() >= SHORTEST_DATA).count() > 1 {
            return Err(Error::invalid(
                "two keys are on one line, as when a file lacks its last line end; join files with `awk 1 *.pub`",
            ));
        }
        Self::parse(line).map(|(key, comment)| (key, comment.to_owned()))
    }

    /// `[OPTIONS] TYPE BASE64`, as sshd reads it.
    pub fn to_line(&self) -> String {
        if self.has_options() { format!("{} {}", self.options, self.bare_line()) } else { self.bare_line() }
    }

    /// As [`Self::to_line`], under `outer` options that forbid all forwarding.
    pub(crate) fn to_line_under(&self, outer: &str) -> String {
        let own = self.options.without_forwarding();
        format!("{outer}{}{own} {}", if own.is_empty() { "" } else { "," }, self.bare_line())
    }

    /// `TYPE BASE64`.
    pub(crate) fn bare_line(&self) -> String {
        self.public.to_openssh().unwrap_or_default()
    }

    pub(crate) fn options(&self) -> &KeyOptions {
        &self.options
    }

    pub(crate) fn has_options(&self) -> bool {
        !self.options.is_empty()
    }

    /// Whether one private key serves both, whatever their options.
    pub(crate) fn is_same_key(&self, other: &Self) -> bool {
        self.public == other.public
    }

    /// As `ssh-keygen -l` shows it.
    pub fn fingerprint(&self) -> String {
        self.public.fingerprint(HashAlg::Sha256).to_string()
    }

    pub fn type_name(&self) -> String {
        self.public.algorithm().to_string()
    }
}

/// Gives the rest from the key's type on.
fn split_off_options(line: &str) -> Result<(KeyOptions, &str)> {
    if is_type(first_word(line).0) {
        return Ok((KeyOptions::default(), line));
    }
    let (options, rest) = split_unquoted(line, b" \t");
    let rest = rest.unwrap_or_default().trim_start_matches([' ', '\t']);
    if is_type(first_word(rest).0) {
        return Ok((KeyOptions::parse(options)?, rest));
    }
    Err(Error::invalid(match line.split_whitespace().any(is_type) {
        true => {
            "only options may stand in front of a key, joined by commas without spaces, with each quote closed"
        }
        false => "expected a public key, such as 'ssh-ed25519 AAAA... comment'",
    }))
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    (word, rest.trim_start_matches([' ', '\t']))
}

fn is_type(word: &str) -> bool {
    ["ssh-", "ecdsa-sha2-", "sk-"].iter().any(|start| word.starts_with(start)) && !word.contains([',', '='])
}

fn objection(key: &KeyData) -> Option<String> {
    const BETTER: &str = "make a new one with `ssh-keygen -t ed25519`";
    match key {
        KeyData::Ed25519(_) | KeyData::Ecdsa(_) | KeyData::SkEd25519(_) | KeyData::SkEcdsaSha2NistP256(_) => {
            None
        }
        KeyData::Rsa(key) => {
            let (bits, exponent) = (key.key_size() as usize, key.e().as_bytes());
            if bits > *RSA_BITS.end() {
                return Some(format!("OpenSSH takes no RSA key of {bits} bits; {BETTER}"));
            }
            let is_sound = exponent != [1] && exponent.last().is_some_and(|byte| byte % 2 == 1);
            (!RSA_BITS.contains(&bits) || !is_sound).then(|| {
                format!("this RSA key of {bits} bits is too weak: it takes {} bits, and a sound exponent; {BETTER}", RSA_BITS.start())
            })
        }
        _ if key.algorithm() == Algorithm::Dsa => Some(format!("DSA keys are too weak; {BETTER}")),
        _ => Some(format!("the key's type is unknown; {BETTER}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g";

    fn refusal(file: &str) -> String {
        SshKey::parse_all(file.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn whatever_is_taken_gives_sshd_one_line_that_means_the_same() {
        let (mut rng, mut taken) = (fastrand::Rng::with_seed(1), 0);
        for round in 0..6000 {
            let options = ["", r#"command="a \"b\"",restrict,from="c,d" "#][round % 2];
            let mut file = format!("{options}{KEY} me\n").into_bytes();
            let at = rng.usize(..file.len());
            file.splice(at..at + rng.usize(..2), rng.choice(*b"A \t\n\r\0=,\"\\#\xff"));
            for (key, _) in SshKey::parse_all(&file).unwrap_or_default() {
                assert!(!key.to_line().contains(char::is_control));
                assert_eq!(key.has_options(), !options.is_empty(), "{}", file.escape_ascii());
                assert_eq!(SshKey::parse(&key.to_line()).unwrap(), (key, ""));
                taken += 1;
            }
        }
        assert!(taken > 200, "{taken}");
    }

    #[test]
    fn a_key_inside_a_command_is_no_key() {
        let line = format!(r#"command="echo {KEY} \" {KEY}" {KEY}"#);
        assert_eq!(SshKey::parse_all(line.as_bytes()).unwrap()[0].0.to_line(), line);
        assert!(refusal(&format!(r#"command="echo {KEY}"#)).contains("each quote closed"));
    }

    #[test]
    fn files_that_have_run_together_are_refused() {
        for joint in ["", " ", " me@laptop", " me@laptoprestrict ", " a \" b"] {
            assert!(refusal(&format!("{KEY}{joint}{KEY} me@desk")).contains("two keys"), "{joint}");
        }
    }

    #[test]
    fn a_block_of_rfc_4716_has_headers_that_may_go_on() {
        let (first, rest) = KEY.split_once(' ').unwrap().1.split_at(64);
        let block = format!(
            "---- BEGIN SSH2 PUBLIC KEY ----\r\nx-a: b\\\r\nc\r\nComment: \"my: \\\r\nlaptop\"\r\n{first}\r\n{rest}\r\n\
             ---- END SSH2 PUBLIC KEY ----"
        );
        let keys = SshKey::parse_all(format!("{block}\n{KEY} desk\n").as_bytes()).unwrap();
        let key = SshKey::parse(KEY).unwrap().0;
        assert_eq!(keys, [(key.clone(), "my: laptop".into()), (key, "desk".into())]);
        assert!(refusal(&format!("{block}{KEY}\n")).contains("no END line"));
        assert!(refusal(&block.replace(rest, "")).contains("damaged"));
        assert!(refusal(&block.replace("SSH2 PUBLIC KEY", "CERTIFICATE")).contains("no public key"));
    }

    #[test]
    fn under_other_options_a_key_keeps_its_limits_and_regains_no_forwarding() {
        let under =
            |options| SshKey::parse(&format!("{options}{KEY}")).unwrap().0.to_line_under("restrict,pty");
        assert_eq!(under(""), format!("restrict,pty {KEY}"));
        assert_eq!(
            under("restrict,Port-Forwarding,from=\"a\" "),
            format!("restrict,pty,restrict,from=\"a\" {KEY}")
        );
    }
}
