//! Asking and telling the person who logs in.

use serde::{Deserialize, Serialize};

use crate::Secret;
use crate::method::{Method, Offered};
use crate::refusal::Refusal;

/// Whether an answer may be shown while it is typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Echo {
    /// The answer is a secret.
    Off,
    /// The answer may be shown.
    On,
}

/// What the program that asks has established itself. The person has no say in it, and the default spares nothing.
#[rustfmt::skip]
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Circumstances {
    /// The public key that sshd has accepted on this connection, as `TYPE BASE64`.
    #[serde(rename = "shown_key")] pub shown_key: Option<String>,
    /// A name of the login session that the program leads, or runs in.
    #[serde(rename = "session")] pub session: Option<String>,
    /// A name of the kernel's audit session in which sudo runs.
    #[serde(rename = "audit_session", default, skip_serializing_if = "Option::is_none")]
    pub audit_session: Option<String>,
    #[serde(rename = "is_sudo")] pub is_sudo: bool,
    #[serde(rename = "is_sshd", default)] pub is_sshd: bool,
    /// The program is sshd or the console's login, where a person can be shown a new TOTP secret.
    #[serde(rename = "takes_invitations", default)] pub takes_invitations: bool,
    /// Only OpenSSH's sshd gives this: in the account hook, and after a key.
    #[serde(rename = "ssh_connection", default, skip_serializing_if = "Option::is_none")]
    pub ssh_connection: Option<SshConnection>,
    /// The PAM hook that asks, as the log names it.
    #[serde(rename = "pam_hook")] pub pam_hook: Option<String>,
    /// The program looked the account up before the login began, and will not look again.
    #[serde(skip)] pub has_fixed_account: bool,
    /// The groups of the program, if the person has run it themselves, as they do sudo.
    #[serde(skip)] pub held_gids: Vec<u32>,
    /// Block characters are known to reach the person's screen.
    #[serde(skip)] pub draws_blocks: bool,
    /// The answers come from a script that was run for this very login, and not from a person or a network.
    #[serde(skip)] pub is_script: bool,
    /// The program runs as root. Another process may be checking the login for it.
    #[serde(skip)] pub runs_as_root: bool,
}

/// What decides which settings sshd has picked for a connection.
#[rustfmt::skip]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[doc(hidden)]
pub struct SshConnection {
    /// As it was typed.
    #[serde(rename = "name")]
    pub name: String,
    #[serde(rename = "host")]
    pub host: String,
    /// As in `SSH_CONNECTION`.
    #[serde(rename = "addresses")]
    pub addresses: String,
    #[serde(rename = "pam_service")]
    pub pam_service: String,
    /// The pid of the sshd that has accepted it.
    #[serde(rename = "listener")]
    pub listener: u32,
    /// In Unix milliseconds.
    #[serde(rename = "began")]
    pub began: i64,
}

#[doc(hidden)]
impl Circumstances {
    /// For a program that acts for whoever it runs as, unlike a process that the service has started for a user.
    pub fn of_this_program() -> Self {
        Self { runs_as_root: nix::unistd::geteuid().is_root(), ..Self::default() }
    }
}

/// What the log says of the program that asks for a login.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// Empty for the name of this program.
    pub service: String,
    /// Where the person is; empty if that is not known.
    pub host: String,
}

/// For work at which no person is present.
#[doc(hidden)]
pub struct Nobody;

impl Conversation for Nobody {
    fn ask(&mut self, _: &str, _: Echo) -> Result<Secret, Refusal> {
        Err(Refusal::no_answer())
    }

    fn tell(&mut self, _: &str) {}
}

/// Your program's way to the person who logs in. Only [`Self::ask`] and [`Self::tell`] must be written.
pub trait Conversation {
    /// Shows a prompt and reads the answer. Fails with [`Refusal::no_answer`] if the person or the program gives up.
    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal>;

    /// Shows a message. sshd holds it back until the next prompt.
    fn tell(&mut self, message: &str);

    /// Asks for the password. PAM answers this from an earlier module's prompt, where there was one.
    fn password(&mut self) -> Result<Secret, Refusal> {
        self.ask("Password: ", Echo::Off)
    }

    /// Something for the administrator's log, not for the person.
    fn warn(&mut self, _message: &str) {}

    /// What the node service logs about this login.
    fn origin(&self) -> Origin {
        Origin::default()
    }

    /// Asked during a long wait. Once it is false, the login is given up.
    fn is_waiting(&mut self) -> bool {
        true
    }

    /// Hears of each thing that the person offers, before it is checked.
    #[doc(hidden)]
    fn note(&mut self, _offered: Offered<'_>) {}

    /// All else that is known of the program. A login calls none of the hidden methods that follow.
    #[doc(hidden)]
    fn circumstances(&self) -> Circumstances {
        Circumstances {
            has_fixed_account: self.has_fixed_account(),
            held_gids: self.held_gids(),
            draws_blocks: self.draws_blocks(),
            is_script: self.is_script(),
            ..Circumstances::default()
        }
    }

    // These four are kept for the promise, in this file because a trait's methods cannot be re-exported.
    #[doc(hidden)]
    fn has_fixed_account(&self) -> bool {
        false
    }

    #[doc(hidden)]
    fn held_gids(&self) -> Vec<u32> {
        Vec::new()
    }

    #[doc(hidden)]
    fn draws_blocks(&self) -> bool {
        false
    }

    #[doc(hidden)]
    fn is_script(&self) -> bool {
        false
    }
}

/// A conversation that keeps what the person has offered, for the log.
#[doc(hidden)]
pub struct Observed<'a> {
    pub person: &'a mut dyn Conversation,
    pub method: &'a mut Method,
}

impl Conversation for Observed<'_> {
    fn note(&mut self, offered: Offered<'_>) {
        self.method.add(offered);
    }

    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal> {
        self.person.ask(prompt, echo)
    }

    fn tell(&mut self, message: &str) {
        self.person.tell(message);
    }

    fn password(&mut self) -> Result<Secret, Refusal> {
        self.person.password()
    }

    fn warn(&mut self, message: &str) {
        self.person.warn(message);
    }

    fn origin(&self) -> Origin {
        self.person.origin()
    }

    fn is_waiting(&mut self) -> bool {
        self.person.is_waiting()
    }

    fn circumstances(&self) -> Circumstances {
        self.person.circumstances()
    }
}

/// A conversation whose passwords are known already. The rest goes to the person, but no circumstance spares a proof.
pub(crate) struct Supplied<'a> {
    passwords: std::iter::Flatten<std::array::IntoIter<Option<&'a Secret>, 2>>,
    person: &'a mut dyn Conversation,
}

impl<'a> Supplied<'a> {
    pub(crate) fn new(passwords: [Option<&'a Secret>; 2], person: &'a mut dyn Conversation) -> Self {
        Self { passwords: passwords.into_iter().flatten(), person }
    }
}

impl Conversation for Supplied<'_> {
    fn note(&mut self, offered: Offered<'_>) {
        self.person.note(offered);
    }

    fn password(&mut self) -> Result<Secret, Refusal> {
        self.passwords.next().cloned().ok_or_else(Refusal::no_answer)
    }

    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal> {
        self.person.ask(prompt, echo)
    }

    fn tell(&mut self, message: &str) {
        self.person.tell(message);
    }

    fn warn(&mut self, message: &str) {
        self.person.warn(message);
    }

    fn origin(&self) -> Origin {
        self.person.origin()
    }
}
