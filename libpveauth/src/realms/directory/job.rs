//! What the helper is asked to do with one directory server.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::helper::job;
use crate::{Secret, Verdict, limits};

/// The default of `capath`, and what HTTPS trusts.
pub const SYSTEM_ROOTS: &str = "/etc/ssl/certs";

/// In place of a job's name, for a helper that takes one job of a login after another.
pub const KEPT: &str = "directory-kept";

/// The reasons of a [`Verdict::Rejected`] that `doctor` tells apart.
pub const NO_SUCH_USER: &str = "the directory has no such user";
pub const NOT_TRIED: &str = "the password was not tried";
/// In place of [`NO_SUCH_USER`], if one of [`CheckAccount::witnesses`] is found.
pub const GONE: &str = "the directory has other users, but not this one";
/// A reason begins with one of these only for a state that no wrong password can bring about.
pub const DISABLED: &str = "the account is disabled";
pub const EXPIRED: &str = "the account has expired";

pub(super) fn says_account_is_shut(reason: &str) -> bool {
    reason.starts_with(DISABLED) || reason.starts_with(EXPIRED)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Plain,
    Ldaps,
    StartTls,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TlsVersion {
    V1_0,
    V1_1,
    V1_2,
    V1_3,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tls {
    /// The file or directory of trusted roots. `None` leaves the server's certificate unchecked.
    pub roots: Option<PathBuf>,
    pub client: Option<ClientCertificate>,
    pub oldest_version: TlsVersion,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClientCertificate {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timeouts {
    /// For each of the connection, TLS and the server's first answer.
    pub connect: Duration,
    /// For a bind, a search, or the next entry of a sync.
    pub answer: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self { connect: limits::DIRECTORY_CONNECT, answer: limits::DIRECTORY_ANSWER }
    }
}

impl Timeouts {
    pub fn lookup(&self) -> Duration {
        self.connect.max(limits::NAME_LOOKUP)
    }

    /// Room for every step of a login at one server: up to three connections, two binds and four searches.
    pub fn in_all(&self) -> Duration {
        self.lookup() + 10 * self.connect + 6 * self.answer
    }
}

/// Fields with a default are those that a daemon with an older library does not send.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Server {
    /// A name or an address, without brackets.
    pub host: String,
    pub port: u16,
    pub mode: Mode,
    pub tls: Tls,
    #[serde(default)]
    pub timeouts: Timeouts,
    /// Whether another server is tried if this one fails.
    #[serde(default)]
    pub has_fallback: bool,
}

impl Server {
    /// The certificates and keys that a connection needs.
    pub fn tls_files(&self) -> Vec<PathBuf> {
        let client = self.tls.client.iter().flat_map(|client| [&client.certificate, &client.key]);
        client.chain(&self.tls.roots).filter(|_| self.mode != Mode::Plain).cloned().collect()
    }
}

impl Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.mode == Mode::Ldaps { "ldaps" } else { "ldap" };
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{scheme}://{open}{}{close}:{}", self.host, self.port)
    }
}

/// In whose name searches are made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reader {
    Anonymous,
    /// Whoever the server takes the client certificate for.
    Certificate,
    Account {
        dn: String,
        password: Secret,
    },
}

/// What tells a user from other entries of the same name. Each is a search filter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UserFilters {
    pub classes: String,
    pub filter: Option<String>,
}

/// How a login finds the name to bind with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Identity {
    Known(String),
    Searched {
        reader: Reader,
        base: Option<String>,
        attribute: String,
        name: String,
        users: Option<UserFilters>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Login {
    pub server: Server,
    pub identity: Identity,
    /// With `None`, every step is taken but the user's bind.
    pub password: Option<Secret>,
    pub budget: Duration,
}

impl Login {
    /// Reported just before the user's bind, so that the helper's caller knows of it even after a crash.
    pub const PASSWORD_SENT: &str = "the password is sent";
    /// And if the server has turned the bind away unread.
    pub const PASSWORD_DECLINED: &str = "the server took no password";
}

job!(Login, "directory-login", Verdict);

/// Asks whether a user is there, and neither disabled nor expired.
#[derive(Serialize, Deserialize)]
pub struct CheckAccount {
    pub server: Server,
    pub reader: Reader,
    pub base: Option<String>,
    /// Attributes with values, one of which the user's entry has.
    pub names: Vec<(String, String)>,
    pub users: Option<UserFilters>,
    pub is_active_directory: bool,
    /// Names that are searched for if the user's is not found. An empty list stands for anybody.
    #[serde(default)]
    pub witnesses: Option<Vec<String>>,
    pub budget: Duration,
}

job!(CheckAccount, "directory-check-account", Verdict);

/// The values that an attribute has in the entry that passes this check, or else why none passes.
#[derive(Serialize, Deserialize)]
pub struct ReadAttribute {
    pub account: CheckAccount,
    pub attribute: String,
}

job!(ReadAttribute, "directory-read-attribute", Result<Vec<String>, String>);

/// Connects, binds as the reader and asks for the base entry. Its one progress message is the server's first answer.
#[derive(Serialize, Deserialize)]
pub struct Probe {
    pub server: Server,
    pub reader: Reader,
    pub base: Option<String>,
    pub budget: Duration,
}

job!(Probe, "directory-probe", ());

/// A probe that gives the Unix time at which the server's certificate expires, if it has one.
#[derive(Serialize, Deserialize)]
pub struct Inspect(pub Probe);

job!(Inspect, "directory-inspect", Option<i64>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    /// What is looked for, in the plural, for progress and errors.
    pub subject: String,
    /// `None` stands for the server's default naming context.
    pub base: Option<String>,
    pub filter: String,
    pub attributes: Vec<String>,
}

/// Gives every entry for each query, or fails.
#[derive(Serialize, Deserialize)]
pub struct Search {
    pub server: Server,
    pub reader: Reader,
    pub queries: Vec<Query>,
}

job!(Search, "directory-search", Vec<Vec<Entry>>);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub dn: String,
    /// By lower-case name. A value that is not UTF-8 is `None`.
    pub attributes: BTreeMap<String, Vec<Option<String>>>,
}

impl Entry {
    pub fn values(&self, attribute: &str) -> &[Option<String>] {
        self.attributes.get(&attribute.to_ascii_lowercase()).map_or(&[], Vec::as_slice)
    }
}
