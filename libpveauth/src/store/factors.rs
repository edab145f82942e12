//! One user's part of tfa.cfg, read and replaced without touching anybody else's.

use std::borrow::Cow;
use std::sync::Arc;

use memchr::memmem::Finder;

use super::role::Kept;
use super::version::Version;
use super::{File, Store};
use crate::format::tfa::{Index, TfaCfg, UserFactors};
use crate::format::user_cfg::User;
use crate::names::Release;
use crate::names::sameness::as_proxmox_reads;
use crate::secret::Content;
use crate::{Error, Result};

/// The last version that was found sound.
static LAST: Kept<Option<TfaFile>> = Kept::new(None);

#[derive(Clone)]
pub(crate) struct TfaFile {
    version: Arc<Version>,
    parsed: Arc<Parsed>,
    /// For the user.cfg beside it.
    store: Option<Store>,
}

enum Parsed {
    Indexed(Index),
    /// An older format, or another encoding.
    Whole(TfaCfg),
}

/// Only the entries that differ from those of `sound` are parsed.
fn parse(file: &[u8], sound: Option<&TfaFile>) -> Result<Parsed> {
    let followed = sound.and_then(|sound| sound.index()?.follow(sound.version.bytes(), file));
    match followed.or_else(|| Index::of(file, |id| sound?.entry(id))) {
        Some(index) => Ok(Parsed::Indexed(index)),
        None => TfaCfg::parse(file).map(Parsed::Whole),
    }
}

fn parse_since_last(file: &[u8]) -> Result<Arc<Parsed>> {
    let last = LAST.lock().and_then(|last| last.clone());
    parse(file, last.as_ref()).map(Arc::new)
}

pub(super) fn check_readable(file: &[u8]) -> Result<()> {
    parse_since_last(file).map(drop)
}

impl Store {
    /// Fails if any part of the file is damaged.
    pub(crate) fn tfa_file(&self) -> Result<TfaFile> {
        let version = self.version(File::Tfa)?;
        let parsed = Result::clone(&version.parsed(|_| true, parse_since_last));
        let parsed = parsed.map_err(|cause| cause.context(self.path(File::Tfa).display()))?;
        let file = TfaFile { version, parsed, store: None };
        if let Some(mut last) = LAST.lock() {
            *last = Some(file.clone());
        }
        Ok(TfaFile { store: Some(self.clone()), ..file })
    }

    /// Replaces the entries of different users in `old`, which was read under the lock. Only the new ones are parsed.
    pub(crate) fn write_factors(
        &self,
        old: &TfaFile,
        entries: &[(&str, &UserFactors)],
        release: Release,
    ) -> Result<()> {
        // A new file would let in those who are refused because theirs is lost.
        if old.is_blank() && self.user_cfg()?.users.values().any(User::has_factor_marker) {
            return Err(Error::damaged(format_args!(
                "{} is missing or empty",
                self.path(File::Tfa).display()
            )));
        }
        let new = old.with_entries(entries, release)?;
        self.stage_with(File::Tfa, &new, || parse(&new, Some(old)).map(drop))?.commit()
    }
}

impl TfaFile {
    fn index(&self) -> Option<&Index> {
        if let Parsed::Indexed(index) = &*self.parsed { Some(index) } else { None }
    }

    fn entry(&self, user_id: &str) -> Option<&[u8]> {
        self.version.bytes().get(self.index()?.place_of(user_id)?)
    }

    /// Whether the file is missing or empty, which no program of Proxmox's leaves it.
    pub(crate) fn is_blank(&self) -> bool {
        TfaCfg::is_blank(self.version.bytes())
    }

    /// By the keys of their entries. An entry that has a factor and disables none is not parsed.
    pub(crate) fn users_with_enabled_factors(&self) -> Vec<&str> {
        let (factor, disabled) = (Finder::new("\"entry\":"), Finder::new("\"enable\""));
        let has_one = |entry: &[u8]| {
            (factor.find(entry).is_some() && disabled.find(entry).is_none())
                || UserFactors::parse(entry).map_or(true, |factors| factors.has_enabled_entries())
        };
        match &*self.parsed {
            Parsed::Indexed(index) => {
                let file = self.version.bytes();
                index
                    .places()
                    .filter(|(_, place)| file.get(place.clone()).is_none_or(has_one))
                    .map(|(id, _)| id)
                    .collect()
            }
            Parsed::Whole(cfg) => cfg
                .users
                .iter()
                .filter(|(_, factors)| factors.has_enabled_entries())
                .map(|(id, _)| id.as_str())
                .collect(),
        }
    }

    pub(crate) fn of_user(&self, user_id: &str) -> Result<UserFactors> {
        self.under(&self.key_of(user_id))
    }

    /// As [`Self::of_user`], but `None` if the file does not even have an empty entry.
    pub(crate) fn entry_of(&self, user_id: &str) -> Result<Option<UserFactors>> {
        let key = self.key_of(user_id);
        self.has_key(&key).then(|| self.under(&key)).transpose()
    }

    fn has_key(&self, key: &str) -> bool {
        match &*self.parsed {
            Parsed::Indexed(index) => index.place_of(key).is_some(),
            Parsed::Whole(cfg) => cfg.users.contains_key(key),
        }
    }

    /// Proxmox files a user whom user.cfg spells in UTF-8 under its Latin-1 reading of those bytes.
    fn key_of<'a>(&self, user_id: &'a str) -> Cow<'a, str> {
        let has_factors = |key: &str| self.under(key).is_ok_and(|factors| factors.has_entries());
        // An empty entry must not hide the factors that an earlier release has filed under the name itself.
        let is_in_use = |other: &str| has_factors(other) || (self.has_key(other) && !has_factors(user_id));
        let other = (!user_id.is_ascii()).then(|| as_proxmox_reads(user_id.as_bytes()));
        other.filter(|other| is_in_use(other) && self.is_in_utf8(user_id)).map_or(user_id.into(), Cow::Owned)
    }

    /// In doubt it is, since the user then owes a factor.
    fn is_in_utf8(&self, user_id: &str) -> bool {
        let line = format!("user:{user_id}:");
        let scan = |store: &Store| {
            store.scan(File::Users, false, |found, lines| {
                *found |= memchr::memmem::find(lines, line.as_bytes()).is_some()
            })
        };
        self.store.as_ref().and_then(|store| scan(store).ok()).unwrap_or(true)
    }

    fn under(&self, user_id: &str) -> Result<UserFactors> {
        match &*self.parsed {
            Parsed::Indexed(_) => {
                self.entry(user_id).map_or_else(|| Ok(UserFactors::default()), UserFactors::parse)
            }
            Parsed::Whole(cfg) => Ok(cfg.users.get(user_id).cloned().unwrap_or_default()),
        }
    }

    fn with_entries(&self, entries: &[(&str, &UserFactors)], release: Release) -> Result<Content> {
        let file = self.version.bytes();
        let mut replacements = Vec::new();
        for &(user_id, factors) in entries {
            let Some(place) = self.index().and_then(|index| index.place_of(&self.key_of(user_id))) else {
                return self.rewritten_with(entries, release);
            };
            replacements.push((place, factors.clone().into_bytes(release)?));
        }
        replacements.sort_by_key(|(place, _)| place.start);
        let (mut pieces, mut copied) = (Vec::new(), 0);
        for (place, entry) in &replacements {
            let unchanged =
                file.get(copied..place.start).ok_or_else(|| Error::invalid("two users share an entry"))?;
            pieces.extend([unchanged, entry.bytes()]);
            copied = place.end;
        }
        pieces.push(&file[copied..]);
        Ok(Content::of_pieces(&pieces))
    }

    fn rewritten_with(&self, entries: &[(&str, &UserFactors)], release: Release) -> Result<Content> {
        let mut cfg = TfaCfg::parse(self.version.bytes())?;
        for &(user_id, factors) in entries {
            cfg.users.insert(self.key_of(user_id).into(), factors.clone());
        }
        Ok(Content::copy_of(cfg.to_bytes(release)?.bytes()))
    }
}
