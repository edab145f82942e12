//! Every message between a program that holds this library and `pveauthd`, as the service or as a child.
//!
//! A caller sends [`Hello`] and gets [`Welcome`]. A login or a browser's step then goes on with [`Turn`]s and
//! [`Answer`]s, work on files with [`Operation`]s and [`Outcome`]s, and a command with an [`Invocation`] and
//! [`CommandTurn`]s. A [`Question`] gets one [`Reply`]. Secrets and files travel as a message's attachment.
//!
//! Daemons keep the old library after an upgrade, so a later `pveauthd` must go on serving this version.

pub(crate) mod channel;
pub(crate) mod hangs;
pub(crate) mod peer;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::conversation::{Circumstances, Echo, Origin};
use crate::names::{Name, Release};
use crate::refusal::Refusal;

pub(crate) const VERSION: u32 = 1;
/// For what lasts until the next boot.
pub(crate) const RUN_DIR: &str = "/run/pveauth";
pub const SOCKET: &str = "/run/pveauth/socket";
/// Makes `pveauthd` serve the one caller on its standard input.
pub const CHILD_ARGUMENT: &str = "--child";
/// Makes `pveauthd` run one command for the account at the other end of its standard input.
pub const COMMAND_ARGUMENT: &str = "--command";
/// The local group whose members may ask about every user.
pub const CLIENTS_GROUP: &str = "pveauth-clients";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub version: u32,
    pub purpose: Purpose,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// Only to see that the service is alive.
    Ping,
    Login(Box<LoginRequest>),
    Files {
        config_dir: Directory,
        /// The caller is set-uid, so the user who ran it can stop it.
        can_be_stopped: bool,
        /// The caller has just found the cluster file system hung.
        suspects_hang: bool,
    },
    /// The caller need not wait for the welcome.
    Log(LogEntry),
    Question {
        config_dir: Directory,
        question: Question,
    },
    Browser {
        terms: Box<Terms>,
        step: BrowserStep,
    },
    Command {
        config_dir: Directory,
    },
}

/// For the cluster log.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LogEntry {
    pub config_dir: PathBuf,
    pub kind: LogKind,
    /// Whose own entry it is in the web interface; empty for nobody's.
    pub user: String,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LogKind {
    Change,
    Login,
    Refusal,
    /// Of a user's sessions.
    Ending,
}

/// A path, and where it leads for the caller, whose mounts may not be the service's.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Directory {
    pub path: PathBuf,
    pub device_and_inode: Option<((u32, u32), u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Welcome {
    Accepted,
    /// Nothing has been done. With the reason.
    Declined(String),
    /// The caller's account may not ask that. With what to do about it. Root never gets this or the next.
    Forbidden(String),
    /// All of the account's places are taken.
    Busy,
}

/// The directories and options of a login.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub config_dir: Directory,
    pub state_dir: Directory,
    pub shares_failures: bool,
    pub require: Option<Vec<Name>>,
    pub path: Option<String>,
    pub append_code: bool,
    pub allow_tokens: bool,
    pub second_factor_only: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room_for_id: Option<usize>,
    /// From a caller that is not root, whose logins the service logs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LoginRequest {
    #[serde(flatten)]
    pub terms: Terms,
    pub step: Step,
    pub name: Name,
    pub has_fixed_account: bool,
    pub draws_blocks: bool,
    #[serde(default)]
    pub circumstances: Circumstances,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held_gids: Vec<u32>,
}

/// Passwords are asked for with [`Turn::Password`], so a request that its caller has given up changes nothing.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    LogIn,
    Authenticate,
    CheckAccount,
    CheckLinuxAccount {
        by_key_alone: bool,
    },
    SshKeys {
        alone: bool,
    },
    CheckLocal {
        with_factor: bool,
    },
    CheckPasswordIsOurs,
    VerifyPassword,
    /// Asks for the old password and any second factor, if `with_old`, then for the new.
    ChangePassword {
        with_old: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Turn<Verdict = Result<Passed, Refusal>> {
    Ask(String, Echo),
    Password,
    Tell(String),
    Warn(String),
    /// A long wait goes on.
    Alive,
    /// The service has logged the verdict that comes next. Root never gets this.
    Logged,
    Done(Verdict),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Passed {
    /// In its stored spelling, where the step finds that.
    pub name: Name,
    pub has_checked_local_factor: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ssh_keys: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Attached,
    NotGiven(Refusal),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    /// With the number of the last answer, if the caller still has that.
    Policy { known: Option<u64> },
    /// The value of an `Authorization` header is attached.
    Token,
    /// It is attached.
    Ticket,
    /// Whether the holder of this uid was deleted.
    IsRetired(u32),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Unchanged,
    /// user.cfg is attached, without its secrets. It has no number while it could change unnoticed.
    Policy {
        number: Option<u64>,
        release: Release,
    },
    /// With the id of the token or the user.
    Valid(Name),
    Retired(bool),
    Failed(Error),
}

/// Its one secret, a password or the browser's answer, is asked for with [`Turn::Password`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum BrowserStep {
    Begin(Errand),
    /// With the `handle` that the beginning gave.
    Finish(String),
}

/// What a browser is needed for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Errand {
    KeyLogin { user: String, page_origin: Option<String> },
    OpenIdLogin { realm: String, redirect_url: String },
    KeyEnrolment { caller: String, user: String, description: String, page_origin: Option<String> },
}

/// What a beginning gives its caller.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Begun {
    /// The JSON for a security key, or the provider's address.
    pub for_browser: String,
    /// Of an OpenID login.
    pub state: String,
    /// Empty until a provider has said who it is.
    pub user_id: Name,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum BrowserOutcome {
    Begun {
        handle: String,
        begun: Begun,
    },
    /// With the user id.
    Finished(Name),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum BrowserFault {
    Refused(Refusal),
    Failed(Error),
}

/// A command line, without the program's name, and where it was typed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Invocation {
    pub program: String,
    pub words: Vec<String>,
    pub terminal: Terminal,
}

/// Which of the standard streams are a terminal.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Terminal {
    pub input: bool,
    pub output: bool,
    pub errors: bool,
    pub draws_blocks: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum CommandTurn {
    /// Of the attachment.
    Write(Stream),
    /// The caller sends a `Result<(), Error>`, with what it has read attached.
    Read(Input),
    /// With the exit status.
    Ended(u8),
    /// Nothing has been done.
    NotRun(Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    Output,
    Errors,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Input {
    /// With its prompt.
    Line(String, Echo),
    /// One more from a pipe, if it comes soon.
    FurtherLine,
    /// SSH keys: in this file, or else all that is left of standard input.
    Keys(Option<String>),
}

/// One step on the cluster file system. Names are relative to the configuration directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Counters,
    Members,
    Read(String),
    Traces(String),
    /// The names in a directory, each on a line.
    List(String),
    /// Whether the file was written a moment ago.
    IsNew(String),
    IsWritable(String),
    WrittenAt(String),
    Lock(String),
    Unlock(String),
    /// Writes the attachment beside the file.
    Stage(String),
    Commit(String),
    Discard(String),
    Remove(String),
    UseOnce(SingleUse),
}

/// The markers of a code that must not be used again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SingleUse {
    pub own: Marker,
    /// Those of later codes, which spend this one too.
    pub later: Vec<Marker>,
    pub now: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Marker {
    pub fingerprint: String,
    pub needed_until: i64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Yes,
    No,
    /// A file's content, and a number for this run of the cluster file system.
    Attached {
        run: u64,
    },
    Traces(Traces),
    /// Unix time.
    Time(i64),
    /// Somebody else has held the lock for this many seconds.
    Locked {
        age: u64,
    },
    Failed(Error),
    /// No answer came in time. The peer does nothing more.
    Hung(Error),
}

/// What one listing of a file's directory shows of it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Traces {
    pub is_listed: bool,
    /// A `.fuse_hidden…` file, which is what the first step of a rename makes of the old file.
    pub has_hidden: bool,
    pub has_new_hidden: bool,
    /// `NAME.tmp.PID`.
    pub has_temporary: bool,
}

impl Operation {
    pub(crate) fn is_write(&self) -> bool {
        use Operation::*;
        !matches!(
            self,
            Counters | Members | Read(_) | Traces(_) | List(_) | IsNew(_) | IsWritable(_) | WrittenAt(_)
        )
    }

    /// Whether every name in it stays below the configuration directory.
    pub(crate) fn is_confined(&self) -> bool {
        use Operation::*;
        let is_confined =
            |name: &str| name.split('/').all(|part| !matches!(part, "" | "." | "..")) && !name.contains('\0');
        match self {
            Counters | Members => true,
            Read(name) | Traces(name) | List(name) | IsNew(name) | IsWritable(name) | WrittenAt(name)
            | Lock(name) | Unlock(name) | Stage(name) | Commit(name) | Discard(name) | Remove(name) => {
                is_confined(name)
            }
            UseOnce(code) => {
                code.later.iter().chain([&code.own]).all(|marker| is_confined(&marker.fingerprint))
            }
        }
    }
}
