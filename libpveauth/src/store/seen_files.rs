//! Which of the directory's files this node has seen: one empty file for each, in the state directory.
//!
//! A process that may not write there remembers nothing, and still profits from what root has seen.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use pveauth_snapshot::Snapshot;
use sha2::{Digest, Sha256};

use super::file_system::FileSystem;
use super::write::ensure_directory;
use super::{File, Store};

const MOUNT: &str = "mount";

pub(super) struct Seen<'a> {
    store: &'a Store,
    /// Stands for the configuration directory, since several can share one state directory.
    key: String,
    is_cluster: bool,
}

impl<'a> Seen<'a> {
    pub(super) fn new(store: &'a Store, file_system: FileSystem) -> Self {
        match file_system {
            FileSystem::Cluster => Self::on_cluster(store),
            // A directory that was deleted and made again starts afresh.
            FileSystem::Ordinary(place) => {
                Self::keyed(store, &format!("{:?}", place.map(|place| (place.inode, place.birth))), false)
            }
        }
    }

    pub(super) fn on_cluster(store: &'a Store) -> Self {
        Self::keyed(store, "cluster", true)
    }

    fn keyed(store: &'a Store, instance: &str, is_cluster: bool) -> Self {
        let digest =
            Sha256::new_with_prefix(instance).chain_update(store.config_dir.as_os_str().as_encoded_bytes());
        Self { store, key: data_encoding::HEXLOWER.encode(&digest.finalize()[..8]), is_cluster }
    }

    fn directory(&self) -> PathBuf {
        self.store.state_dir.join("seen")
    }

    fn marker(&self, name: &str) -> PathBuf {
        self.directory().join(format!("{}-{}", self.key, name.trim_start_matches("priv/")))
    }

    pub(super) fn has_mount(&self) -> bool {
        self.marker(MOUNT).exists()
    }

    pub(super) fn has(&self, file: File<'_>) -> bool {
        file.remembered().is_some() && self.marker(&file.name()).exists()
    }

    pub(super) fn note(&self, file: File<'_>) {
        if file.remembered().is_none() || self.has(file) || !self.is_in_earnest() {
            return;
        }
        if ensure_directory(&self.directory(), 0o755).is_ok() {
            for name in [&*file.name()].into_iter().chain(self.is_cluster.then_some(MOUNT)) {
                let _ = OpenOptions::new().write(true).create_new(true).mode(0o644).open(self.marker(name));
            }
        }
    }

    pub(super) fn forget(&self, file: File<'_>) {
        if file.remembered().is_some() {
            let _ = fs::remove_file(self.marker(&file.name()));
        }
    }

    /// A look at some other directory leaves nothing behind.
    fn is_in_earnest(&self) -> bool {
        let store = self.store;
        match (self.is_cluster || store.has_default_config_dir(), store.has_default_state_dir()) {
            (true, _) => true,
            (false, false) => store.state_dir.exists(),
            (false, true) => {
                Snapshot::open(&store.state_dir).is_ok_and(|own| own.origin().config_dir == store.config_dir)
            }
        }
    }
}
