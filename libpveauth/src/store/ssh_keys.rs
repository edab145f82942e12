//! A user's SSH keys. They are filed under the uid, so a name that is made again has none.

use std::collections::BTreeSet;

use super::messages::Operation;
use super::{File, Store};
use crate::format::id_map::{IdMap, VALID_IDS};
use crate::format::key_file::KeyFile;
use crate::names::Name;
use crate::{Error, ErrorKind, Result};

pub(super) const DIRECTORY: &str = "priv/pveauth-keys";

impl Store {
    /// `None` for a user who has no id, or more than one.
    pub(crate) fn uid_of(&self, user_id: &str) -> Result<Option<u32>> {
        let ids =
            self.scan(File::Ids, Vec::new(), |found, lines| found.extend(IdMap::ids_in_use(lines, user_id)))?;
        Ok(if let [id] = ids[..] { Some(id) } else { None })
    }

    /// Empty until the first id is handed out.
    pub(crate) fn id_map(&self) -> Result<IdMap> {
        self.load(File::Ids, |file| if file.is_empty() { Ok(IdMap::default()) } else { IdMap::parse(file) })
    }

    pub(crate) fn key_file(&self, uid: u32, user_id: &str) -> Result<KeyFile> {
        self.load(File::SshKeys(uid), |file| KeyFile::parse(file, user_id))
    }

    /// As [`Self::key_file`], to change it. Writing over another user's file would delete their keys.
    pub(crate) fn own_key_file(&self, uid: u32, user_id: &str) -> Result<KeyFile> {
        match self.owner_of_key_file(uid)?.filter(|owner| owner != user_id) {
            Some(owner) => Err(Error::invalid(format_args!(
                "{} holds the keys of {}; root must run `pveauth ids repair` first",
                self.path(File::SshKeys(uid)).display(),
                owner.escape_debug()
            ))),
            None => self.key_file(uid, user_id),
        }
    }

    /// `None` if the file is missing or damaged.
    pub(crate) fn owner_of_key_file(&self, uid: u32) -> Result<Option<Name>> {
        match self.read(File::SshKeys(uid)) {
            Err(cause) if cause.kind() == ErrorKind::Unreachable => Err(cause),
            file => Ok(file.ok().flatten().and_then(|file| KeyFile::owner(&file))),
        }
    }

    pub(crate) fn uids_with_key_files(&self) -> Result<BTreeSet<u32>> {
        let (_, names) = self.perform(&Operation::List(DIRECTORY.into()))?;
        let names = String::from_utf8_lossy(&names);
        let uids = names.lines().filter_map(|name| name.strip_suffix(".json")?.parse().ok());
        Ok(uids.filter(|uid| VALID_IDS.contains(uid)).collect())
    }

    /// Adds what the user has under one uid to what they have under another. The caller holds the lock on user.cfg.
    pub(crate) fn move_keys(&self, user_id: &str, from: u32, to: u32) -> Result<()> {
        if self.owner_of_key_file(from)?.is_none_or(|owner| owner != user_id) {
            return Ok(());
        }
        let (mut moved, mut file) = (self.key_file(from, user_id)?.keys, self.own_key_file(to, user_id)?);
        moved.retain(|key| {
            !file.keys.iter().any(|there| there == key || key.key().is_some() && there.key() == key.key())
        });
        file.keys.extend(moved);
        self.write(File::SshKeys(to), &file.to_bytes()?)?;
        self.remove(File::SshKeys(from))
    }

    /// Those of `users` who have a key file, with what it holds.
    pub(crate) fn key_files<'a>(
        &self,
        users: impl Iterator<Item = &'a Name>,
    ) -> Result<Vec<(&'a Name, Result<KeyFile>)>> {
        let ids = self.id_map()?;
        let (uids, listed) = (ids.in_use(), self.uids_with_key_files()?);
        let with_uid = users.filter_map(|id| Some((id, *uids.get(id.as_str())?)));
        let with_file = with_uid.filter(|(_, uid)| listed.contains(uid));
        Ok(with_file.map(|(id, uid)| (id, self.key_file(uid, id))).collect())
    }

    /// `None` for a user who has never had a key.
    pub(crate) fn key_file_of(&self, user_id: &str) -> Result<Option<KeyFile>> {
        let Some(uid) = self.uid_of(user_id)? else { return Ok(None) };
        self.load(File::SshKeys(uid), |file| {
            (!file.is_empty()).then(|| KeyFile::parse(file, user_id)).transpose()
        })
    }
}
