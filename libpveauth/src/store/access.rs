//! Whether this process can read the files itself, or must ask the node service. No call here can hang.

use nix::errno::Errno;
use nix::unistd::{AccessFlags, Gid, eaccess, getegid, geteuid, getgroups};

use super::file_system::Place;
use super::{File, Store};
use crate::{Error, Result};

#[doc(hidden)]
impl Store {
    /// Fails only for want of permission. Any other fault is left for a read to name.
    pub fn check_may_read(&self, file: File<'_>) -> Result<()> {
        if geteuid().is_root() || !self.is_barred_from(file) {
            return Ok(());
        }
        Err(Error::io("read", &self.path(file), Errno::EACCES))
    }

    /// Whether a file that a login reads is closed to this process.
    pub fn needs_service(&self) -> bool {
        [File::Users, File::Tfa].into_iter().any(|file| self.check_may_read(file).is_err())
    }

    /// The cluster file system gives every file the same modes: `priv/` to root, and the rest to one group.
    fn is_barred_from(&self, file: File<'_>) -> bool {
        let Some(mount) = Place::of_mount(&self.config_dir) else {
            return eaccess(&self.path(file), AccessFlags::R_OK) == Err(Errno::EACCES);
        };
        let group = Gid::from_raw(mount.group);
        // The kernel says 0 until somebody has looked at a new mount.
        let may_be_member =
            mount.group == 0 || getegid() == group || getgroups().is_ok_and(|own| own.contains(&group));
        file.is_private() || !may_be_member
    }
}
