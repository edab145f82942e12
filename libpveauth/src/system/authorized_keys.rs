//! The files in which sshd looks for an account's keys. Their user chooses what they are, and what is in them.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::includes;
use super::sshd_settings::Settings;
use crate::limits;

/// sshd's default. `ssh-copy-id` writes to the first.
pub(crate) const IN_HOME: [&str; 2] = [".ssh/authorized_keys", ".ssh/authorized_keys2"];

/// Whether sshd reads any such file under these settings.
pub(crate) fn count(settings: &Settings) -> bool {
    settings.text("authorizedkeysfile") != "none"
}

pub(crate) struct Account {
    pub name: String,
    pub uid: u32,
    pub home: PathBuf,
}

impl Account {
    /// As sshd finds it.
    pub(crate) fn named(name: &str) -> Option<Self> {
        let found = nix::unistd::User::from_name(name).ok()??;
        Some(Self { name: found.name, uid: found.uid.as_raw(), home: found.dir })
    }

    /// The default files, and those that any line of sshd's configuration names.
    pub(crate) fn possible_files(&self) -> Vec<PathBuf> {
        let lines = includes::sshd_config();
        let named =
            lines.iter().filter(|line| line.keyword == "authorizedkeysfile").flat_map(|line| &line.values);
        let templates = named.map(String::as_str).filter(|&template| template != "none").chain(IN_HOME);
        let expand = |piece: &str| {
            let piece = piece.replace("%U", &self.uid.to_string()).replace("%u", &self.name);
            piece.replace("%h", &self.home.to_string_lossy())
        };
        templates
            .map(|file| self.home.join(file.split("%%").map(expand).collect::<Vec<_>>().join("%")))
            .collect()
    }

    /// `None` unless it is a plain file that is the account's own, or open to all. A long one is cut.
    pub(crate) fn read(&self, path: &Path) -> Option<Vec<u8>> {
        // A link may lead to a pipe, or to a device that acts as soon as it is opened for reading.
        let handle = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
        let found = handle.metadata().ok()?;
        if !found.is_file() || (found.uid() != self.uid && found.mode() & 0o004 == 0) {
            return None;
        }
        let (file, mut content) =
            (File::open(format!("/proc/self/fd/{}", handle.as_raw_fd())).ok()?, Vec::new());
        file.take(found.len().min(limits::SSH_KEY_INPUT_BYTES as u64)).read_to_end(&mut content).ok()?;
        Some(content)
    }
}
