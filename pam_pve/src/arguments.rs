//! The module's arguments.

use std::ffi::CStr;

use libpveauth::format::settings::LoginRule;
use libpveauth::login::Options;
use libpveauth::store::{CONFIG_DIR, STATE_DIR};
use libpveauth::{Error, Result, Store, names};

#[derive(Debug, Default)]
pub struct Arguments {
    config_dir: Option<String>,
    state_dir: Option<String>,
    pub options: Options,
    pub realm: Option<String>,
    pub include_root: bool,
    pub nodelay: bool,
    pub debug: bool,
    /// They are logged, and otherwise ignored.
    pub unknown: Vec<String>,
    /// The first bad value. It refuses our users, but must not keep anyone else out.
    pub fault: Option<Error>,
}

impl Arguments {
    pub fn parse(words: &[&CStr]) -> Self {
        let mut arguments = Self::default();
        for word in words {
            let text = word.to_string_lossy();
            let read =
                word.to_str().map_err(|_| Error::invalid("not UTF-8")).and_then(|word| arguments.read(word));
            if let Err(cause) = read {
                arguments.fault.get_or_insert(cause.context(format_args!("bad module argument '{text}'")));
            }
        }
        arguments
    }

    fn read(&mut self, word: &str) -> Result<()> {
        let (name, value) = word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value)));
        let flag = || value.map_or(Ok(true), |_| Err(Error::invalid("it takes no value")));
        let checked = |is_valid: fn(&str) -> bool, expected: &str| {
            let value = value.filter(|value| is_valid(value)).map(str::to_owned);
            value.ok_or_else(|| Error::invalid(format_args!("expected {expected}"))).map(Some)
        };
        // A relative directory would be the choice of whoever runs su.
        let directory = || checked(|path| path.starts_with('/'), "an absolute path");
        match name {
            "config_dir" => self.config_dir = directory()?,
            "state_dir" => self.state_dir = directory()?,
            "realm" => self.realm = checked(names::is_realm, "the name of a realm")?,
            "require" => self.options.require = Some(LoginRule::parse_privileges(value.unwrap_or_default())?),
            "path" => self.options.path = Some(LoginRule::parse_path(value.unwrap_or_default())?),
            "second_factor_only" => self.options.second_factor_only = flag()?,
            "append_code" => self.options.append_code = flag()?,
            "allow_tokens" => self.options.allow_tokens = flag()?,
            "include_root" => self.include_root = flag()?,
            "nodelay" => self.nodelay = flag()?,
            "debug" => self.debug = flag()?,
            // libpam reads these itself.
            "use_first_pass" | "try_first_pass" | "use_authtok" | "authtok_type" => {}
            _ => self.unknown.push(word.to_owned()),
        }
        Ok(())
    }

    pub fn store(&self) -> Store {
        Store::new(
            self.config_dir.as_deref().unwrap_or(CONFIG_DIR),
            self.state_dir.as_deref().unwrap_or(STATE_DIR),
        )
    }

    pub fn is_for_local_accounts(&self) -> bool {
        self.realm.as_deref() == Some(names::PAM_REALM)
    }
}
