//! The files in which sshd looks for an account's keys. Their user chooses what they are, and what is in them.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use super::sshd_settings::Settings;
use crate::limits;

const SETTING: &str = "authorizedkeysfile";
const NONE: &str = "none";
/// sshd's default. `ssh-copy-id` writes to the first.
pub(crate) const IN_HOME: [&str; 2] = [".ssh/authorized_keys", ".ssh/authorized_keys2"];

/// Whether sshd reads any such file under these settings.
pub(crate) fn count(settings: &Settings) -> bool {
    settings.text(SETTING) != NONE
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

    /// Where sshd looks under these settings, or else by default.
    pub(crate) fn files(&self, settings: Option<&Settings>) -> Vec<PathBuf> {
        let templates = settings.map_or(IN_HOME.to_vec(), |settings| settings.values(SETTING).collect());
        let expand = |piece: &str| {
            let piece = piece.replace("%U", &self.uid.to_string()).replace("%u", &self.name);
            piece.replace("%h", &self.home.to_string_lossy())
        };
        let path =
            |template: &str| self.home.join(template.split("%%").map(expand).collect::<Vec<_>>().join("%"));
        templates.into_iter().filter(|&template| template != NONE).map(path).collect()
    }

    /// `None` unless it is a plain file that is the account's own, or open to all. A long one is cut.
    pub(crate) fn read(&self, path: &Path) -> Option<Vec<u8>> {
        let handle = self.find(path).ok()?;
        let found = handle.metadata().ok()?;
        if !found.is_file() || (found.uid() != self.uid && found.mode() & 0o004 == 0) {
            return None;
        }
        let (file, mut content) =
            (File::open(format!("/proc/self/fd/{}", handle.as_raw_fd())).ok()?, Vec::new());
        file.take(found.len().min(limits::SSH_KEY_INPUT_BYTES as u64)).read_to_end(&mut content).ok()?;
        Some(content)
    }

    /// Where [`Self::read`] gives nothing, sshd may still find a file: it follows links, and reads as the user.
    pub(crate) fn surely_lacks(&self, path: &Path) -> bool {
        self.find(path).is_err_and(|cause| {
            matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        })
    }

    /// A handle that opens nothing: of the file, or of the first link below the home.
    ///
    /// Such a link could lead to a device, or to a file system that hangs.
    fn find(&self, path: &Path) -> io::Result<File> {
        let (start, below) =
            path.strip_prefix(&self.home).map_or((path, Path::new("")), |rest| (&self.home, rest));
        let mut handle = File::options().read(true).custom_flags(libc::O_PATH).open(start)?;
        for step in below {
            if is_link(&handle) {
                break;
            }
            let flags = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
            handle = openat(&handle, step, flags, Mode::empty())?.into();
        }
        Ok(handle)
    }
}

fn is_link(handle: &File) -> bool {
    handle.metadata().is_ok_and(|found| found.is_symlink())
}
