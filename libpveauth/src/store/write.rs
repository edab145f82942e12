//! The one atomic writer. It stores nothing that a reader would refuse.

use super::messages::Operation;
use super::seen_files::Seen;
use super::volume::Volume;
use super::{File, Store, critical_section, factors};
use crate::format::datacenter::Datacenter;
use crate::format::domains::Domains;
use crate::format::id_map::IdMap;
use crate::format::invitation::Invitation;
use crate::format::key_file::KeyFile;
use crate::format::node_file::NodeFile;
use crate::format::settings::Settings;
use crate::format::terminal_client::TerminalClient;
use crate::format::user_cfg::UserCfg;
use crate::format::user_shells::UserShells;
use crate::format::{inventory, text};
use crate::names::Release;
use crate::{Error, Result};

/// New content that is complete on disk but not yet in place. Dropping it leaves the old file.
///
/// A change to several files stages them all first, so that a full disk changes none.
#[must_use]
pub struct Staged {
    store: Store,
    volume: Box<dyn Volume>,
    name: String,
    /// What the node has seen once this is in place.
    remembered: Option<File<'static>>,
    is_in_place: bool,
}

impl Staged {
    pub fn commit(mut self) -> Result<()> {
        critical_section::check_may_write(&self.store.config_dir.join(&self.name))?;
        self.volume.perform_with(&Operation::Commit(self.name.clone()), &[])?;
        self.is_in_place = true;
        if let Some(file) = self.remembered {
            Seen::new(&self.store, &*self.volume).note(file);
        }
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.is_in_place {
            let _ = self.volume.perform_with(&Operation::Discard(self.name.clone()), &[]);
        }
    }
}

#[doc(hidden)]
impl Store {
    /// Writes `file`, whose lock the caller holds. Fails for bytes that the file's parser refuses.
    pub fn write(&self, file: File<'_>, bytes: &[u8]) -> Result<()> {
        self.stage(file, bytes)?.commit()
    }

    /// The first half of [`Self::write`].
    pub fn stage(&self, file: File<'_>, bytes: &[u8]) -> Result<Staged> {
        self.stage_with(file, bytes, || self.check_readable(file, bytes))
    }

    /// As [`Self::stage`]. If pveauth.cfg has two bad lines, it must be possible to mend one of them first.
    pub(crate) fn stage_settings(&self, old: &[u8], new: &[u8]) -> Result<Staged> {
        let check = |bytes| self.check_readable(File::Settings, bytes);
        self.stage_with(File::Settings, new, || if check(old).is_ok() { check(new) } else { Ok(()) })
    }

    pub(super) fn stage_with(
        &self,
        file: File<'_>,
        bytes: &[u8],
        check_readable: impl FnOnce() -> Result<()>,
    ) -> Result<Staged> {
        let (volume, path) = (self.volume()?, self.path(file));
        if bytes.len() > volume.file_limit() {
            return Err(Error::limit(format_args!(
                "{} would have {} bytes, which is past its limit of {} MiB",
                path.display(),
                bytes.len(),
                volume.file_limit() >> 20
            )));
        }
        check_readable().map_err(|cause| {
            cause.context(format_args!("{} is left as it was, since it would be unreadable", path.display()))
        })?;
        let (name, remembered) = (file.name().into_owned(), file.remembered());
        let mut staged = Staged { store: self.clone(), volume, name, remembered, is_in_place: false };
        staged.volume.perform_with(&Operation::Stage(staged.name.clone()), bytes)?;
        Ok(staged)
    }

    fn check_readable(&self, file: File<'_>, bytes: &[u8]) -> Result<()> {
        match file {
            // What one release does not know is a warning, and never makes the file unreadable.
            File::Users => UserCfg::parse(bytes, Release::default()).map(drop),
            File::Domains => Domains::parse(bytes).map(drop),
            // Their parser keeps the lines that it does not understand, and checks only this.
            File::Passwords | File::Tokens => text::body_with_ids(bytes).map(drop),
            File::Tfa => factors::check_readable(bytes),
            File::Settings => Settings::parse(bytes).map(drop),
            File::Ids => IdMap::parse(bytes).map(drop),
            File::Shells => UserShells::parse(bytes).map(drop),
            File::Datacenter => Datacenter::parse(bytes).map(drop),
            File::Guests => inventory::guests(bytes).map(drop),
            File::Storages => inventory::storages(bytes).map(drop),
            File::BindPassword(_) | File::OldBindPassword(_) => text::body(bytes).map(drop),
            File::Invitation(_) => Invitation::parse(bytes).map(drop),
            File::SshKeys(_) => KeyFile::parse(bytes, "").map(drop),
            File::Node(_) => NodeFile::parse(bytes).map(drop),
            File::TerminalClient(_) => TerminalClient::parse(bytes).map(drop),
            // The id of an unlock is only compared, and only Proxmox writes the keys for tickets.
            File::LastUnlock(_) | File::TicketKey | File::OldTicketKey | File::PrivateTicketKey => Ok(()),
            File::CsrfKey | File::NodeCertificate(_) | File::CustomCertificate(_) => Ok(()),
        }
    }

    /// A file that is already missing is no error.
    pub fn remove(&self, file: File<'_>) -> Result<()> {
        Seen::new(self, &*self.volume()?).forget(file);
        self.remove_named(&file.name())
    }

    pub(crate) fn remove_named(&self, name: &str) -> Result<()> {
        self.perform(&Operation::Remove(name.into())).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::format::tfa::UserFactors;

    fn empty_store() -> (Store, tempfile::TempDir) {
        let directory = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o700)).unwrap();
        (Store::new(directory.path().join("pve"), directory.path().join("state")), directory)
    }

    #[test]
    fn what_a_reader_would_refuse_is_not_stored() {
        let (store, _directory) = empty_store();
        let no_text = "a\rb";
        for (file, sound, unreadable) in [
            (File::Users, "user:joe@pve:1:0::::::\n", no_text),
            (File::Domains, "pve: pve\n", no_text),
            (File::Passwords, "joe:$5$a$b:\n", no_text),
            (File::Tokens, "joe@pve!a b\n", no_text),
            (File::Tfa, "{}", r#"{"users":{"joe@pve":{"totp":7}}}"#),
            (File::Settings, "release: 8\n", "release: 5\n"),
            (File::Ids, "pveauth-ids 1\nend 0\n", "pveauth-ids 1\n70001 joe@pve\n"),
            (File::Datacenter, "keyboard: de\n", no_text),
            (File::Guests, "{}", "{"),
            (File::Storages, "dir: local\n", no_text),
            (File::BindPassword("corp"), "secret", no_text),
            (File::OldBindPassword("corp"), "secret", no_text),
            (File::SshKeys(70001), r#"{"version":1,"user":"joe@pve","keys":[]}"#, r#"{"version":1}"#),
            (File::TerminalClient("sso"), "issuer-url: https://a.test\nclient-id: a\n", "client-id: a\n"),
        ] {
            store.write(file, sound.as_bytes()).unwrap();
            let refusal = store.write(file, unreadable.as_bytes()).unwrap_err().to_string();
            assert!(refusal.starts_with(&format!("{} is left as it was", store.path(file).display())));
            assert_eq!(store.read(file).unwrap().as_deref(), Some(sound.as_bytes()));
        }
    }

    #[test]
    fn a_login_replaces_only_its_own_entry() {
        let (store, _directory) = empty_store();
        store.write(File::Tfa, br#"{"users": {"ann@pve": { }, "joe@pve": {}}}"#).unwrap();
        let locked = UserFactors::parse(br#"{"totp-locked":true}"#).unwrap();
        store.write_factors(&store.tfa_file().unwrap(), &[("joe@pve", &locked)], Release::Nine).unwrap();
        let new = br#"{"users": {"ann@pve": { }, "joe@pve": {"totp-locked":true}}}"#;
        assert_eq!(store.read(File::Tfa).unwrap().as_deref(), Some(&new[..]));
    }

    #[test]
    fn a_staged_file_that_is_dropped_leaves_nothing() {
        let (store, _directory) = empty_store();
        drop(store.stage(File::Domains, b"pve: pve\n").unwrap());
        assert_eq!(std::fs::read_dir(store.config_dir()).unwrap().count(), 0);
    }

    #[test]
    fn a_view_keeps_its_version_while_the_file_is_replaced() {
        let (store, _directory) = empty_store();
        store.write(File::Domains, b"pve: pve\n").unwrap();
        let view = store.pin(&[File::Domains]).unwrap();
        store.write(File::Domains, b"pam: pam\n").unwrap();
        assert_eq!(view.read(File::Domains).unwrap().as_deref(), Some(&b"pve: pve\n"[..]));
    }
}
