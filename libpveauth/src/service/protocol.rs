//! The messages of a login and of a browser's errand.
//!
//! After the welcome, the dialogue sends [`Turn`]s and its caller sends [`Answer`]s.

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::conversation::{Circumstances, Echo, Origin};
use crate::method::Method;
use crate::names::Name;
use crate::refusal::Refusal;
use crate::wire::{Directory, Request};

/// The directories and options of a login.
#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Terms {
    #[serde(rename = "config_dir")] pub config_dir: Directory,
    #[serde(rename = "state_dir")] pub state_dir: Directory,
    #[serde(rename = "shares_failures")] pub shares_failures: bool,
    #[serde(rename = "require")] pub require: Option<Vec<Name>>,
    #[serde(rename = "path")] pub path: Option<String>,
    #[serde(rename = "append_code")] pub append_code: bool,
    #[serde(rename = "allow_tokens")] pub allow_tokens: bool,
    #[serde(rename = "second_factor_only")] pub second_factor_only: bool,
    #[serde(rename = "room_for_id")] pub room_for_id: Option<usize>,
    /// Root's programs of older releases send none, and log their logins themselves.
    #[serde(rename = "origin")] pub origin: Option<Origin>,
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LoginRequest {
    #[serde(flatten)] pub terms: Terms,
    #[serde(rename = "step")] pub step: Step,
    #[serde(rename = "name")] pub name: Name,
    #[serde(rename = "circumstances", default)] pub circumstances: Circumstances,
    // These three circumstances stand here because older releases look for them here.
    #[serde(rename = "has_fixed_account")] pub has_fixed_account: bool,
    #[serde(rename = "draws_blocks")] pub draws_blocks: bool,
    #[serde(rename = "held_gids", default)] pub held_gids: Vec<u32>,
}

impl Request for LoginRequest {
    const NAME: &str = "Login";
}

/// Passwords are asked for with [`Turn::Password`], so a request that its caller has given up changes nothing.
#[rustfmt::skip]
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    #[serde(rename = "LogIn")] LogIn,
    /// Once this has passed, root may ask for the same user's `CheckLinuxAccount` on the same connection.
    #[serde(rename = "Authenticate")] Authenticate,
    #[serde(rename = "CheckAccount")] CheckAccount,
    #[serde(rename = "CheckLinuxAccount")] CheckLinuxAccount { #[serde(rename = "by_key_alone")] by_key_alone: bool },
    #[serde(rename = "SshKeys")] SshKeys { #[serde(rename = "alone")] alone: bool },
    #[serde(rename = "CheckLocal")] CheckLocal { #[serde(rename = "with_factor")] with_factor: bool },
    #[serde(rename = "CheckPasswordIsOurs")] CheckPasswordIsOurs,
    #[serde(rename = "VerifyPassword")] VerifyPassword,
    /// Asks for the old password and any second factor, if `with_old`, then for the new.
    #[serde(rename = "ChangePassword")] ChangePassword { #[serde(rename = "with_old")] with_old: bool },
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Turn<Verdict = Result<Passed, Refusal>> {
    #[serde(rename = "Ask")] Ask(String, Echo),
    #[serde(rename = "Password")] Password,
    #[serde(rename = "Tell")] Tell(String),
    #[serde(rename = "Warn")] Warn(String),
    /// A long wait goes on.
    #[serde(rename = "Alive")] Alive,
    /// The verdict that comes next has been logged. For a caller that is not root, a failure has been delayed too.
    #[serde(rename = "Logged")] Logged,
    #[serde(rename = "Done")] Done(Verdict),
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub struct Passed {
    /// In its stored spelling, where the step finds that.
    #[serde(rename = "name")] pub name: Name,
    #[serde(rename = "has_checked_local_factor")] pub has_checked_local_factor: bool,
    #[serde(rename = "ssh_keys", default)] pub ssh_keys: Vec<String>,
    /// `None` from an older service, and after a key alone if the line is left to the session hook.
    #[serde(rename = "method", default, skip_serializing_if = "Option::is_none")] pub method: Option<Method>,
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    #[serde(rename = "Attached")] Attached,
    #[serde(rename = "NotGiven")] NotGiven(Refusal),
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BrowserRequest {
    #[serde(rename = "terms")] pub terms: Terms,
    #[serde(rename = "step")] pub step: BrowserStep,
}

impl Request for BrowserRequest {
    const NAME: &str = "Browser";
}

/// Its one secret, a password or the browser's answer, is asked for with [`Turn::Password`].
#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum BrowserStep {
    #[serde(rename = "Begin")] Begin(Errand),
    /// With the `handle` that the beginning gave.
    #[serde(rename = "Finish")] Finish(String),
}

/// What a browser is needed for.
#[rustfmt::skip]
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Errand {
    #[serde(rename = "KeyLogin")] KeyLogin {
        #[serde(rename = "user")] user: String,
        #[serde(rename = "page_origin")] page_origin: Option<String>,
    },
    #[serde(rename = "OpenIdLogin")] OpenIdLogin {
        #[serde(rename = "realm")] realm: String,
        #[serde(rename = "redirect_url")] redirect_url: String,
    },
    #[serde(rename = "KeyEnrolment")] KeyEnrolment {
        #[serde(rename = "caller")] caller: String,
        #[serde(rename = "user")] user: String,
        #[serde(rename = "description")] description: String,
        #[serde(rename = "page_origin")] page_origin: Option<String>,
    },
}

/// What a beginning gives its caller.
#[rustfmt::skip]
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Begun {
    /// The JSON for a security key, or the provider's address.
    #[serde(rename = "for_browser")] pub for_browser: String,
    /// Of an OpenID login.
    #[serde(rename = "state")] pub state: String,
    /// Empty until a provider has said who it is.
    #[serde(rename = "user_id")] pub user_id: Name,
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum BrowserOutcome {
    #[serde(rename = "Begun")] Begun { #[serde(rename = "handle")] handle: String, #[serde(rename = "begun")] begun: Begun },
    /// With the user id.
    #[serde(rename = "Finished")] Finished(Name),
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub enum BrowserFault {
    #[serde(rename = "Refused")] Refused(Refusal),
    #[serde(rename = "Failed")] Failed(Error),
}
