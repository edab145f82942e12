//! Paths, consistent reads, locks and atomic writes. No other module knows where a file lives.

pub(crate) mod cluster;
mod critical_section;
mod factors;
mod flock;
mod hang_probe;
mod location;
mod lock;
mod lock_queue;
pub(crate) mod messages;
mod missing_or_partial;
mod node;
mod node_space;
mod nodes;
mod open_file;
mod ordinary;
mod reader;
mod role;
mod seen_files;
mod signal_hold;
mod ssh_keys;
mod stamp;
mod tree;
mod used_codes;
mod version;
mod view;
mod volume;
mod write;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use factors::TfaFile;
pub(crate) use flock::Flock;
use foldhash::HashSet;
pub use lock::{Lock, LockGuard};
pub(crate) use missing_or_partial::Loss;
pub(crate) use node::spare_root;
pub use node::{FailureFile, StateFile, StateLock, node_name};
pub(crate) use node_space::is_shared_memory_full;
pub(crate) use nodes::{Node, NodeState};
pub use role::Role;
pub use signal_hold::SignalHold;
pub use stamp::{Stamp, Watched};
pub(crate) use tree::check_size_limit;
pub use write::Staged;

use crate::format::datacenter::Datacenter;
use crate::format::domains::Domains;
use crate::format::inventory;
use crate::format::secret_table::{Layout, SecretTable};
use crate::format::settings::Settings;
use crate::format::terminal_client::TerminalClient;
use crate::format::tfa::TfaCfg;
use crate::format::user_cfg::{Excerpt, UserCfg};
use crate::format::user_shells::UserShells;
use crate::names::{self, Name, Release};
pub use crate::secret::Content;
pub use crate::system::trust;
use crate::{Error, ErrorKind, Result, Secret};

pub const CONFIG_DIR: &str = "/etc/pve";
pub const STATE_DIR: &str = "/var/lib/pveauth";

/// A file in the configuration directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum File<'a> {
    Users,
    Domains,
    Passwords,
    Tokens,
    Tfa,
    Settings,
    Ids,
    /// The shells of single users.
    Shells,
    Datacenter,
    Guests,
    Storages,
    /// The bind password of the named realm.
    BindPassword(&'a str),
    /// Where older releases kept it; still read.
    OldBindPassword(&'a str),
    /// A random id, which changes whenever the named user's factors are unlocked.
    LastUnlock(&'a str),
    /// The named user's invitation to enrol a second factor.
    Invitation(&'a str),
    /// The SSH keys of the person who has this uid.
    SshKeys(u32),
    /// The client as which the named OpenID realm runs the device flow.
    TerminalClient(&'a str),
    /// The public key that login tickets are checked with.
    TicketKey,
    /// The one before the last rotation.
    OldTicketKey,
    PrivateTicketKey,
    /// The secret behind CSRF tokens.
    CsrfKey,
    /// The certificate that the cluster has made for the named node.
    NodeCertificate(&'a str),
    /// The one that an administrator has given it, which pveproxy prefers.
    CustomCertificate(&'a str),
    /// What the named node says of itself.
    Node(&'a str),
}

impl File<'static> {
    /// The files that somebody writes, and that have one name in every cluster.
    pub(crate) const NAMED: [Self; 10] = {
        use File::*;
        [Users, Domains, Passwords, Tokens, Tfa, Settings, Ids, Shells, Datacenter, Storages]
    };
}

impl File<'_> {
    pub(crate) fn name(self) -> Cow<'static, str> {
        // A realm's name cannot leave its directory, whatever the caller passes.
        let in_directory =
            |directory, realm: &str| format!("priv/{directory}/{}.pw", realm.replace('/', "%2F"));
        Cow::Borrowed(match self {
            Self::Users => "user.cfg",
            Self::Domains => "domains.cfg",
            Self::Passwords => "priv/shadow.cfg",
            Self::Tokens => "priv/token.cfg",
            Self::Tfa => "priv/tfa.cfg",
            Self::Settings => "pveauth.cfg",
            Self::Ids => "pveauth-ids.cfg",
            Self::Shells => "pveauth-shells.cfg",
            Self::Datacenter => "datacenter.cfg",
            Self::Guests => ".vmlist",
            Self::Storages => "storage.cfg",
            Self::TicketKey => "authkey.pub",
            Self::OldTicketKey => "authkey.pub.old",
            Self::PrivateTicketKey => "priv/authkey.key",
            Self::CsrfKey => "pve-www.key",
            Self::NodeCertificate(node) => return format!("nodes/{node}/pve-ssl.pem").into(),
            Self::CustomCertificate(node) => return format!("nodes/{node}/pveproxy-ssl.pem").into(),
            Self::Node(node) => {
                return format!("{}/{}.json", nodes::DIRECTORY, node.replace('/', ":")).into();
            }
            Self::BindPassword(realm) => return in_directory("realm", realm).into(),
            Self::OldBindPassword(realm) => return in_directory("ldap", realm).into(),
            Self::SshKeys(uid) => return format!("{}/{uid}.json", ssh_keys::DIRECTORY).into(),
            Self::TerminalClient(realm) => {
                return format!("priv/realm/{}.terminal-client", realm.replace('/', "%2F")).into();
            }
            Self::Invitation(user_id) => {
                return format!("priv/pveauth-invitations/{}.json", user_id.replace('/', ":")).into();
            }
            Self::LastUnlock(user_id) => {
                return format!("priv/pveauth-unlocks/{}.id", user_id.replace('/', ":")).into();
            }
        })
    }

    /// The file, if it is one of those that a node remembers having seen.
    fn remembered(self) -> Option<File<'static>> {
        File::NAMED.into_iter().find(|&named| named == self)
    }

    fn table(layout: Layout) -> Self {
        match layout {
            Layout::Passwords => Self::Passwords,
            Layout::Tokens => Self::Tokens,
        }
    }
}

/// Whether the file of this name is for root alone.
fn is_private(name: &str) -> bool {
    name.starts_with("priv/")
}

/// The hash behind tags and stamps. It is the same in every process of one build.
pub(crate) fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

/// The cluster's configuration directory and this node's state directory. Each read gives the file as it is now.
///
/// The default is `/etc/pve` and `/var/lib/pveauth`.
#[derive(Clone)]
#[deny(missing_docs)]
pub struct Store {
    config_dir: PathBuf,
    state_dir: PathBuf,
    shares_failures: bool,
    /// Only in the copies that [`Self::pin`] makes.
    view: Option<Arc<view::View>>,
}

impl PartialEq for Store {
    fn eq(&self, other: &Self) -> bool {
        (&self.config_dir, &self.state_dir, self.shares_failures)
            == (&other.config_dir, &other.state_dir, other.shares_failures)
    }
}

impl Eq for Store {}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.config_dir).field(&self.state_dir).finish()
    }
}

impl Default for Store {
    fn default() -> Self {
        Self::new(CONFIG_DIR, STATE_DIR)
    }
}

#[deny(missing_docs)]
impl Store {
    /// Names both directories, and reads nothing. A relative one is fixed now, so that a daemon's
    /// later `chdir` does not move it.
    pub fn new(config_dir: impl AsRef<Path>, state_dir: impl AsRef<Path>) -> Self {
        let fixed =
            |directory: &Path| std::path::absolute(directory).unwrap_or_else(|_| directory.to_owned());
        Self {
            config_dir: fixed(config_dir.as_ref()),
            state_dir: fixed(state_dir.as_ref()),
            shares_failures: true,
            view: None,
        }
    }

    /// Keeps failure counts in the state directory, not with Proxmox's, so that a test locks out no real user.
    #[must_use]
    pub fn with_own_failure_counts(self) -> Self {
        Self { shares_failures: false, ..self }
    }

    /// The directory with Proxmox's files, as an absolute path.
    pub fn config_dir(&self) -> &Path {
        &self.config_dir
    }

    /// The directory with this node's own files, as an absolute path.
    pub fn state_dir(&self) -> &Path {
        &self.state_dir
    }
}

#[doc(hidden)]
impl Store {
    pub(crate) fn shares_failures(&self) -> bool {
        self.shares_failures
    }

    pub fn has_default_config_dir(&self) -> bool {
        self.config_dir == Path::new(CONFIG_DIR)
    }

    pub fn has_default_state_dir(&self) -> bool {
        self.state_dir == Path::new(STATE_DIR)
    }

    pub fn path(&self, file: File<'_>) -> PathBuf {
        self.config_dir.join(&*file.name())
    }

    /// For a file whose absence lifts a restriction: while the cluster file system is down, every file is absent.
    pub fn while_mounted<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.check_has_files()?;
        let content = read(self)?;
        self.check_has_files()?;
        Ok(content)
    }

    fn check_has_files(&self) -> Result<()> {
        if self.exists(File::Users) || self.exists(File::Domains) {
            return Ok(());
        }
        self.check_mounted()?;
        Err(Error::new(ErrorKind::Io, format_args!("{} is missing", self.path(File::Users).display())))
    }

    /// Reads and parses a file, a missing one as empty. Errors name the file.
    pub fn load<T>(&self, file: File<'_>, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        parse(self.version(file)?.bytes()).map_err(|cause| cause.context(self.path(file).display()))
    }

    pub fn settings(&self) -> Result<Settings> {
        self.load(File::Settings, Settings::parse)
    }

    pub(crate) fn user_shells(&self) -> Result<UserShells> {
        self.load(File::Shells, UserShells::parse)
    }

    /// The release that the settings name, else that of the installed Proxmox.
    pub fn release(&self, settings: &Settings) -> Release {
        settings.release.or_else(node::installed_release).unwrap_or_default()
    }

    pub fn user_cfg(&self) -> Result<UserCfg> {
        self.user_cfg_for(self.release(&self.settings()?))
    }

    pub fn user_cfg_for(&self, release: Release) -> Result<UserCfg> {
        self.load(File::Users, |file| UserCfg::parse(file, release))
    }

    /// The part of user.cfg that `excerpt` asks for.
    pub fn user_cfg_excerpt(&self, excerpt: Excerpt<'_>, release: Release) -> Result<UserCfg> {
        let excerpt = self.scan(File::Users, excerpt, Excerpt::feed)?;

        excerpt.parse(release).map_err(|cause| cause.context(self.path(File::Users).display()))
    }

    /// Of names that user.cfg no longer yields, those that were deleted and not lost to a slip or to damage.
    pub(crate) fn deleted_among(&self, mut missing: HashSet<Name>) -> Result<HashSet<Name>> {
        if !missing.is_empty() {
            self.load(File::Users, |file| UserCfg::spare_accidents(&mut missing, file))?;
        }
        Ok(missing)
    }

    pub fn domains(&self) -> Result<Domains> {
        self.load(File::Domains, Domains::parse)
    }

    pub fn tfa(&self) -> Result<TfaCfg> {
        self.load(File::Tfa, TfaCfg::parse)
    }

    pub fn datacenter(&self) -> Result<Datacenter> {
        self.load(File::Datacenter, Datacenter::parse)
    }

    pub fn guests(&self) -> Result<BTreeSet<Name>> {
        self.load(File::Guests, inventory::guests)
    }

    pub fn storages(&self) -> Result<BTreeSet<Name>> {
        self.load(File::Storages, inventory::storages)
    }

    /// All password hashes or all token secrets, to change them.
    pub fn secret_table(&self, layout: Layout) -> Result<SecretTable> {
        self.load(File::table(layout), |file| SecretTable::parse(file, layout))
    }

    /// One password hash or token secret. A name that is there in two encodings has none.
    pub fn secret(&self, layout: Layout, name: &str) -> Result<Option<Secret>> {
        let mut found = self.scan(File::table(layout), Vec::new(), |found, lines| {
            found.extend(layout.find_all(lines, name))
        })?;
        let last = found.pop();
        Ok(last
            .filter(|(spelling, _)| found.iter().all(|(other, _)| other == spelling))
            .map(|(_, secret)| secret))
    }

    pub(crate) fn token_secret_matches(&self, token_id: &str, secret: &[u8]) -> Result<bool> {
        Ok(self
            .secret(Layout::Tokens, token_id)?
            .is_some_and(|stored| stored.matches(secret) && !secret.is_empty()))
    }

    pub fn terminal_client(&self, realm: &str) -> Result<Option<TerminalClient>> {
        let file = File::TerminalClient(realm);
        let client = self.read(file)?.map(|content| TerminalClient::parse(&content));
        client.transpose().map_err(|cause| cause.context(self.path(file).display()))
    }

    /// The first line of the realm's password file, in either place.
    pub fn bind_password(&self, realm: &str) -> Result<Option<Secret>> {
        if !names::is_realm(realm) {
            return Err(Error::not_found("realm", realm));
        }
        for file in [File::BindPassword(realm), File::OldBindPassword(realm)] {
            if let Some(content) = self.read(file)? {
                let body =
                    crate::format::text::body(&content).map_err(|e| e.context(self.path(file).display()))?;
                let line = body.split(|&byte| byte == b'\n').next().unwrap_or_default();
                return Ok(Some(Secret::new(line.strip_suffix(b"\r").unwrap_or(line))));
            }
        }
        Ok(None)
    }
}
