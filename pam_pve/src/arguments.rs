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

    /// As in a line of a PAM service file.
    #[cfg(test)]
    pub fn of_line(line: &str) -> Self {
        let words: Vec<_> =
            line.split_whitespace().map(|word| std::ffi::CString::new(word).unwrap()).collect();
        Self::parse(&words.iter().map(|word| word.as_c_str()).collect::<Vec<_>>())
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

#[cfg(test)]
mod tests {
    use libpveauth::names::Privileges;

    use super::*;

    const FLAGS: [&str; 6] =
        ["second_factor_only", "append_code", "allow_tokens", "include_root", "nodelay", "debug"];

    fn flags(Arguments { options, include_root, nodelay, debug, .. }: &Arguments) -> [bool; 6] {
        [
            options.second_factor_only,
            options.append_code,
            options.allow_tokens,
            *include_root,
            *nodelay,
            *debug,
        ]
    }

    #[test]
    fn without_arguments_the_settings_and_the_system_directories_decide() {
        let parsed = Arguments::of_line("");
        assert_eq!((&parsed.options, parsed.store()), (&Options::default(), Store::default()));
        assert_eq!((flags(&parsed), parsed.realm, parsed.fault), ([false; 6], None, None));
    }

    #[test]
    fn each_value_reaches_its_own_field() {
        let parsed = Arguments::of_line(
            "config_dir=/a=b state_dir=/c realm=corp require=VM.Console,VM.Audit path=/vms/100",
        );
        assert_eq!(parsed.store(), Store::new("/a=b", "/c"));
        assert_eq!(parsed.options.require.unwrap().to_string(), "VM.Audit,VM.Console");
        assert_eq!(parsed.options.path.as_deref(), Some("/vms/100"));
        assert_eq!((parsed.realm.as_deref(), &parsed.fault), (Some("corp"), &None));
        assert!(!parsed.is_for_local_accounts() && Arguments::of_line("realm=pam").is_for_local_accounts());
    }

    #[test]
    fn only_the_word_none_lifts_the_privilege() {
        assert_eq!(Arguments::of_line("require=none").options.require, Some(Privileges::NONE));
        for slip in ["require", "require=", "require=,", "require=Sys.Consol"] {
            let parsed = Arguments::of_line(slip);
            assert_eq!((parsed.options.require, parsed.fault.is_some()), (None, true), "{slip}");
        }
    }

    #[test]
    fn the_first_bad_value_is_named_and_later_arguments_still_count() {
        for (word, why) in [
            ("config_dir=etc/pve", "expected an absolute path"),
            ("state_dir", "expected an absolute path"),
            ("realm=a/b", "expected the name of a realm"),
            ("allow_tokens=0", "it takes no value"),
        ] {
            let parsed = Arguments::of_line(&format!("{word} debug=1 realm=pam"));
            assert!(parsed.is_for_local_accounts() && parsed.store() == Store::default(), "{word}");
            assert_eq!(parsed.fault.unwrap().to_string(), format!("bad module argument '{word}': {why}"));
        }
    }

    #[test]
    fn a_word_that_is_not_utf8_is_a_fault() {
        let fault = Arguments::parse(&[c"path=/\xff"]).fault.unwrap();
        assert_eq!(fault.to_string(), "bad module argument 'path=/\u{fffd}': not UTF-8");
    }

    #[test]
    fn an_unknown_word_is_no_fault_and_libpams_own_are_known() {
        let parsed =
            Arguments::of_line("use_first_pass nullok try_first_pass use_authtok authtok_type=PVE Debug");
        assert_eq!(parsed.unknown, ["nullok", "Debug"]);
        assert_eq!((flags(&parsed), parsed.fault), ([false; 6], None));
    }

    #[test]
    fn in_any_line_a_flag_is_set_by_its_own_word_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let word = |_| format!("{}{}", FLAGS[rng.usize(..6)], ["", "", "=1", "=", "s"][rng.usize(..5)]);
            let words: Vec<_> = (0..4).map(word).collect();
            let parsed = Arguments::of_line(&words.join(" "));
            assert_eq!(flags(&parsed), FLAGS.map(|flag| words.iter().any(|word| word == flag)), "{words:?}");
            assert_eq!(parsed.fault.is_some(), words.iter().any(|word| word.contains('=')), "{words:?}");
        }
    }
}
