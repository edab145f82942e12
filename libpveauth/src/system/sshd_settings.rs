//! sshd's settings, as sshd itself reads them.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use super::{files, programs};
use crate::{Error, Result, limits};

pub const ANY: &str = "any";
const ALWAYS_SHOWN: [&str; 3] =
    ["authenticationmethods", "kbdinteractiveauthentication", "passwordauthentication"];
/// sshd evaluates no `Match LocalPort` unless it is given a port. Nobody has sshd listen on this one.
const UNMATCHED_PORT: &str = "lport=1";

/// The output of `sshd -T`.
#[derive(Default)]
pub struct Settings(String);

impl Settings {
    pub fn of(user: &str) -> Result<Self> {
        Self::read(
            &format!("user={user},host=localhost,addr=127.0.0.1,{UNMATCHED_PORT}"),
            limits::HOST_PROGRAM,
        )
    }

    /// `addresses` are as in `SSH_CONNECTION`.
    pub fn of_connection(user: &str, host: &str, addresses: &str) -> Result<Self> {
        // A comma would begin another field.
        let is_plain = ![user, host, addresses].concat().contains(',');
        match addresses.split(' ').collect::<Vec<_>>()[..] {
            [client, _, server, port] if is_plain => Self::read(
                &format!("user={user},host={host},addr={client},laddr={server},lport={port}"),
                limits::GATEWAY_LOCK_CHECK,
            ),
            _ => Err(Error::invalid("sshd's description of the connection is not understood")),
        }
    }

    /// What holds where no `Match` block applies.
    pub fn global() -> Result<Self> {
        Self::read(UNMATCHED_PORT, limits::HOST_PROGRAM)
    }

    fn read(connection: &str, patience: Duration) -> Result<Self> {
        // sshd tests nothing without it, and its service removes it when stopped.
        let _ = files::create_directory(Path::new("/run/sshd"));
        Self::parse(programs::run_within(patience, "sshd", &["-T", "-C", connection])?)
    }

    /// A setting that is not found must not pass for one that is off, or that demands nothing.
    pub(super) fn parse(output: String) -> Result<Self> {
        let settings = Self(output);
        match ALWAYS_SHOWN.into_iter().find(|key| settings.values(key).next().is_none()) {
            Some(key) => Err(Error::invalid(format_args!("the output of `sshd -T` has no line for {key}"))),
            None => Ok(settings),
        }
    }

    /// The names are in lower case up to OpenSSH 10.3, and in mixed case from 10.4.
    pub fn lines(&self, key: &str) -> impl Iterator<Item = &str> {
        let lines = self.0.lines().filter_map(|line| line.split_once(' '));
        lines.filter(move |(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, rest)| rest)
    }

    pub fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.lines(key).flat_map(str::split_whitespace)
    }

    pub fn text(&self, key: &str) -> String {
        self.values(key).collect::<Vec<_>>().join(" ")
    }

    pub fn is_on(&self, key: &str) -> bool {
        self.values(key).eq(["yes"])
    }

    pub fn methods(&self) -> String {
        self.text("authenticationmethods")
    }

    /// What a client is offered before it has proven anything.
    pub fn first_methods(&self) -> String {
        let firsts = self.values("authenticationmethods").filter_map(|list| list.split(',').next());
        firsts.collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().join(" or ")
    }

    pub fn asks_our_key_command(&self) -> bool {
        self.values("authorizedkeyscommand").any(|word| word == "key-command")
    }

    pub fn offers_prompts(&self) -> bool {
        self.is_on("kbdinteractiveauthentication")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_are_read_and_any_other_is_an_error() {
        let new = "PasswordAuthentication yes\nKbdInteractiveAuthentication no\nAuthenticationMethods publickey,password\n";
        for output in [new.to_owned(), new.to_lowercase()] {
            assert_eq!(Settings::parse(output).unwrap().methods(), "publickey,password");
        }
        assert!(Settings::parse(new.replace(' ', "=")).is_err());
    }
}
