//! Tells from a caller's first message what it wants.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::command::CommandRequest;
use super::guests::messages::GuestsRequest;
use super::protocol::{BrowserRequest, LoginRequest};
use crate::audit::logins::Note;
use crate::audit::{self, LogEntry};
use crate::db::messages::QuestionRequest;
use crate::realms::directory::slow_hash::HashRequest;
use crate::store::messages::FilesRequest;
use crate::wire::{Hello, Ping, Request, VERSION};

#[derive(Debug)]
pub(super) enum Purpose {
    Ping,
    Login(Box<LoginRequest>),
    Browser(Box<BrowserRequest>),
    Files(FilesRequest),
    Log(LogEntry),
    LoginNote(Note),
    GraceHash(HashRequest),
    Question(QuestionRequest),
    Command(CommandRequest),
    Guests(GuestsRequest),
}

impl Purpose {
    /// The error tells the caller why it is not served.
    pub(super) fn of(hello: &Value) -> Result<Self, String> {
        // The version comes first, since the rest of a later one may be anything.
        if let Some(version) = hello["version"].as_u64().filter(|&version| version != u64::from(VERSION)) {
            return Err(format!("it speaks version {VERSION}, not {version}"));
        }
        // The cause names any step or field that is unknown or missing. It goes only to whoever sent that.
        let malformed =
            |cause: serde_json::Error| format!("the request is malformed: {:.200}", cause.to_string());
        Hello::<IgnoredAny>::deserialize(hello).map_err(malformed)?;
        let purpose = &hello["purpose"];
        // A request without details may be a bare name.
        let (name, details) = match purpose.as_object().and_then(|members| members.iter().next()) {
            Some((name, details)) => (name.as_str(), details),
            None => (purpose.as_str().unwrap_or_default(), &Value::Null),
        };
        let parsed = match name {
            Ping::NAME => Ok(Self::Ping),
            LoginRequest::NAME => Deserialize::deserialize(details).map(Self::Login),
            BrowserRequest::NAME => Deserialize::deserialize(details).map(Self::Browser),
            FilesRequest::NAME => Deserialize::deserialize(details).map(Self::Files),
            HashRequest::NAME => Deserialize::deserialize(details).map(Self::GraceHash),
            LogEntry::NAME => Deserialize::deserialize(details).map(Self::Log),
            Note::NAME => Deserialize::deserialize(details).map(Self::LoginNote),
            QuestionRequest::NAME => Deserialize::deserialize(details).map(Self::Question),
            CommandRequest::NAME => Deserialize::deserialize(details).map(Self::Command),
            GuestsRequest::NAME => Deserialize::deserialize(details).map(Self::Guests),
            _ => {
                return Err(format!(
                    "it does not know the request '{}', which is malformed or too new",
                    audit::field(name)
                ));
            }
        };
        parsed.map_err(malformed)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::conversation::Circumstances;
    use crate::service::protocol::Step;

    /// A request as the last release's PAM module sends it.
    fn released_login(step: Value) -> Value {
        let directory = json!({ "path": "/etc/pve", "device_and_inode": [[0, 40], 1] });
        json!({ "version": 1, "purpose": { "Login": {
            "config_dir": directory, "state_dir": directory, "shares_failures": true, "require": null, "path": null,
            "append_code": false, "allow_tokens": false, "second_factor_only": false,
            "step": step, "name": "joe@pve", "has_fixed_account": true, "draws_blocks": false, "held_gids": [27],
            "circumstances": { "shown_key": "ssh-ed25519 AAAA", "session": null, "is_sudo": false },
        }}})
    }

    fn login(hello: &Value) -> Box<LoginRequest> {
        let Ok(Purpose::Login(request)) = Purpose::of(hello) else { panic!("{hello} is no login") };
        request
    }

    #[test]
    fn a_released_request_keeps_its_meaning_and_survives_a_round_trip() {
        let request = login(&released_login(json!({ "CheckLinuxAccount": { "by_key_alone": true } })));
        for request in [&request, &login(&serde_json::to_value(request.hello()).unwrap())] {
            assert_eq!(request.step, Step::CheckLinuxAccount { by_key_alone: true });
            assert_eq!((&*request.name, &request.terms.origin), ("joe@pve", &None));
            let expected = Circumstances {
                shown_key: Some("ssh-ed25519 AAAA".into()),
                has_fixed_account: true,
                held_gids: vec![27],
                ..Circumstances::default()
            };
            assert_eq!(request.circumstances(), expected);
        }
    }

    #[test]
    fn no_request_can_say_that_its_sender_is_root() {
        let mut hello = released_login(json!("Authenticate"));
        hello["purpose"]["Login"]["circumstances"]["runs_as_root"] = true.into();
        assert!(!login(&hello).circumstances().runs_as_root);
    }

    #[test]
    fn a_ping_has_two_spellings() {
        for hello in [json!({ "version": 1, "purpose": "Ping" }), serde_json::to_value(Ping.hello()).unwrap()]
        {
            assert!(matches!(Purpose::of(&hello), Ok(Purpose::Ping)), "{hello}");
        }
    }

    #[test]
    fn what_is_unknown_is_named() {
        for (hello, expected) in [
            (json!({ "version": 2 }), "it speaks version 1, not 2"),
            (json!({ "purpose": "Ping" }), "missing field `version`"),
            (
                json!({ "version": 1, "purpose": { "Teleport": {} } }),
                "it does not know the request 'Teleport'",
            ),
            (released_login(json!("Dance")), "unknown variant `Dance`"),
        ] {
            let answer = Purpose::of(&hello).unwrap_err();
            assert!(answer.contains(expected), "{answer}");
        }
        assert!(Purpose::of(&released_login("x".repeat(100_000).into())).unwrap_err().len() < 300);
    }
}
