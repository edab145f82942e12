//! The arguments and options of one command line, by name.

use std::borrow::Cow;
use std::str::FromStr;

use libpveauth::format::text::split_list;
use libpveauth::format::times;
use libpveauth::{Error, Result};
use zeroize::Zeroizing;

#[derive(Default)]
pub struct Args {
    /// In the order typed. A flag is `1` or `0`; a password that is to be asked for has no value.
    given: Vec<(Cow<'static, str>, Option<Zeroizing<String>>)>,
}

impl Args {
    pub fn push(&mut self, name: impl Into<Cow<'static, str>>, value: Option<&str>) {
        self.given.push((name.into(), value.map(|value| Zeroizing::new(value.to_owned()))));
    }

    /// Replaces each value of `name`.
    pub fn rewrite(&mut self, name: &str, mut new: impl FnMut(&str) -> Result<String>) -> Result<()> {
        for value in
            self.given.iter_mut().filter(|(given, _)| given == name).filter_map(|(_, value)| value.as_mut())
        {
            *value = Zeroizing::new(new(value)?);
        }
        Ok(())
    }

    pub fn has(&self, name: &str) -> bool {
        self.given.iter().any(|(given, _)| given == name)
    }

    /// Every value of a repeated option or argument, as typed.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.values().filter(move |(given, _)| *given == name).map(|(_, value)| value)
    }

    /// Every name with its value, in the order typed.
    pub fn entries(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.given.iter().map(|(name, value)| (&**name, value.as_ref().map(|value| value.as_str())))
    }

    pub fn values(&self) -> impl Iterator<Item = (&str, &str)> {
        self.entries().filter_map(|(name, value)| Some((name, value?)))
    }

    /// The last value.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.all(name).last()
    }

    pub fn required(&self, name: &str) -> Result<&str> {
        self.text(name).ok_or_else(|| Error::invalid(format_args!("--{name} is required")))
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        self.text(name).map(|value| value == "1")
    }

    /// A flag that is off unless given.
    pub fn is_on(&self, name: &str) -> bool {
        self.flag(name) == Some(true)
    }

    /// `None` if the option was not given, which differs from an empty list.
    pub fn list(&self, name: &str) -> Option<Vec<&str>> {
        self.has(name).then(|| self.all(name).flat_map(split_list).collect())
    }

    /// A list that is empty unless given.
    pub fn items(&self, name: &str) -> Vec<&str> {
        self.list(name).unwrap_or_default()
    }

    /// The seconds in a value such as `48h`.
    pub fn length(&self, name: &str) -> Result<Option<u64>> {
        let seconds = self.text(name).map(times::parse_length).transpose();
        seconds.map_err(|cause| cause.context(format_args!("--{name}")))
    }

    pub fn number<N: FromStr>(&self, name: &str) -> Result<Option<N>> {
        let Some(value) = self.text(name) else { return Ok(None) };
        let invalid = |_| Error::invalid(format_args!("--{name}: '{value}' is not a number in range"));
        value.parse().map(Some).map_err(invalid)
    }
}
