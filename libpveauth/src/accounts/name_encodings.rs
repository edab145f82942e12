//! Which bytes the holder of an id had for a name outside ASCII. The same name in the other encoding is another
//! person to Proxmox: once both have been seen together, only the holder keeps the id. A file that was merely saved
//! in another encoding changes no id.
//!
//! They are comments in the id file, so that every release can read it.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;

use crate::format::user_cfg::UserCfg;

const CONTESTED: &str = " beside a twin";

#[derive(Default)]
pub(super) struct NameEncodings(BTreeMap<u32, String>);

/// `None` where there is nothing to tell: for ASCII, and while user.cfg has no such user, or two.
fn spelling(cfg: &UserCfg, name: &str) -> Option<String> {
    let is_telling = !name.is_ascii() && cfg.users.contains_key(name) && !cfg.spellings.is_ambiguous(name);
    is_telling.then(|| cfg.spellings.encode_ids(name.to_owned()).ok())?.map(|bytes| HEXLOWER.encode(&bytes))
}

impl NameEncodings {
    pub(super) fn parse(id_file: &[u8]) -> Self {
        let start = memchr::memchr(b'#', id_file).unwrap_or(id_file.len());
        let comment = |line: &str| {
            let (id, bytes) = line.trim().strip_prefix("# ")?.split_once(" is spelt ")?;
            Some((id.parse().ok()?, bytes.to_owned()))
        };
        Self(String::from_utf8_lossy(&id_file[start..]).lines().filter_map(comment).collect())
    }

    pub(super) fn to_lines(&self) -> String {
        self.0.iter().map(|(id, bytes)| format!("# {id} is spelt {bytes}\n")).collect()
    }

    pub(super) fn is_anothers(&self, cfg: &UserCfg, id: u32, name: &str) -> bool {
        let contested = self.0.get(&id).and_then(|known| known.strip_suffix(CONTESTED));
        contested.is_some_and(|known| spelling(cfg, name).is_some_and(|now| now != known))
    }

    /// The record for the ids in use, with what `cfg` adds.
    pub(super) fn updated<'a>(
        &self,
        cfg: &UserCfg,
        in_use: impl Iterator<Item = (u32, &'a str)>,
    ) -> Option<Self> {
        let known = |(id, name)| {
            let before = self.0.get(&id).map(String::as_str);
            if cfg.spellings.is_ambiguous(name) {
                return Some((
                    id,
                    [before.unwrap_or("unknown").trim_end_matches(CONTESTED), CONTESTED].concat(),
                ));
            }
            Some((id, spelling(cfg, name).or(before.map(str::to_owned))?))
        };
        Some(Self(in_use.filter(|(_, name)| !name.is_ascii()).filter_map(known).collect()))
            .filter(|new| new.0 != self.0)
    }
}
