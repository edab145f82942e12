//! What a snapshot holds, and how each part is laid out in its block.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::block::{Fields, put_bytes, put_number};
use crate::{Error, Result};

const USER: u8 = b'u';
const GROUP: u8 = b'g';

/// The configuration that a snapshot was made from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub config_dir: PathBuf,
    /// The highest id that the cluster had handed out, retired ones included; 0 for none.
    pub highest_id: u32,
    /// The realm whose users may leave out `@realm`.
    pub short_names: Option<String>,
    pub realms: Vec<Realm>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Realm {
    pub name: String,
    pub ignores_case: bool,
}

/// An account. It has a private group of the same name and id.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    /// The Proxmox user id.
    pub name: String,
    pub gecos: String,
    pub home: String,
    pub shell: String,
    /// Whether the name without its realm also finds this account.
    pub has_short_name: bool,
    /// Every group but the private one.
    pub gids: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    pub gid: u32,
    pub name: String,
    /// Joined by commas, as in `/etc/group`.
    pub members: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    User(User),
    Group(Group),
}

impl Origin {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_bytes(out, self.config_dir.as_os_str().as_bytes());
        put_number(out, self.highest_id);
        put_bytes(out, self.short_names.as_deref().unwrap_or_default().as_bytes());
        for realm in &self.realms {
            put_bytes(out, realm.name.as_bytes());
            out.push(realm.ignores_case.into());
        }
    }

    pub(crate) fn decode(mut fields: Fields<'_>) -> Result<Self> {
        let config_dir = OsStr::from_bytes(fields.bytes()?).into();
        let highest_id = fields.number()?;
        let short_names = Some(fields.text()?).filter(|realm| !realm.is_empty());
        let mut realms = Vec::new();
        while !fields.is_empty() {
            realms.push(Realm { name: fields.text()?, ignores_case: fields.byte()? != 0 });
        }
        Ok(Self { config_dir, highest_id, short_names, realms })
    }

    /// The realm spelled so, or else one that ignores case.
    pub(crate) fn realm(&self, typed: &str) -> Option<&Realm> {
        let realms = || self.realms.iter();
        realms()
            .find(|realm| realm.name == typed)
            .or_else(|| realms().find(|realm| realm.ignores_case && realm.name.eq_ignore_ascii_case(typed)))
    }
}

impl User {
    pub(crate) fn is_sound(&self) -> bool {
        is_id(self.uid)
            && self.gids.iter().copied().all(is_id)
            && !self.name.is_empty()
            && [&self.name, &self.gecos, &self.home, &self.shell].into_iter().all(|text| is_field(text))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.push(USER);
        put_number(out, self.uid);
        for text in [&self.name, &self.gecos, &self.home, &self.shell] {
            put_bytes(out, text.as_bytes());
        }
        out.push(self.has_short_name.into());
        self.gids.iter().for_each(|&gid| put_number(out, gid));
    }

    fn decode(mut fields: Fields<'_>) -> Result<Self> {
        let mut user = Self {
            uid: fields.number()?,
            name: fields.text()?,
            gecos: fields.text()?,
            home: fields.text()?,
            shell: fields.text()?,
            has_short_name: fields.byte()? != 0,
            gids: Vec::new(),
        };
        while !fields.is_empty() {
            user.gids.push(fields.number()?);
        }
        if user.is_sound() { Ok(user) } else { Err(Error::Damaged) }
    }
}

impl Group {
    pub fn members(&self) -> impl Iterator<Item = &str> {
        self.members.split_terminator(',')
    }

    pub(crate) fn is_sound(&self) -> bool {
        is_id(self.gid) && !self.name.is_empty() && is_field(&self.name) && is_field(&self.members)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.push(GROUP);
        put_number(out, self.gid);
        put_bytes(out, self.name.as_bytes());
        put_bytes(out, self.members.as_bytes());
    }

    fn decode(mut fields: Fields<'_>) -> Result<Self> {
        let group = Self { gid: fields.number()?, name: fields.text()?, members: fields.text()? };
        if group.is_sound() { Ok(group) } else { Err(Error::Damaged) }
    }
}

impl Record {
    /// Users and groups draw on one range, so an id means one record.
    pub fn id(&self) -> u32 {
        match self {
            Self::User(user) => user.uid,
            Self::Group(group) => group.gid,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::User(user) => &user.name,
            Self::Group(group) => &group.name,
        }
    }

    pub fn into_user(self) -> Option<User> {
        match self {
            Self::User(user) => Some(user),
            Self::Group(_) => None,
        }
    }

    /// The group itself, or the user's private group.
    pub fn into_group(self) -> Group {
        match self {
            Self::User(user) => Group { gid: user.uid, name: user.name, members: String::new() },
            Self::Group(group) => group,
        }
    }

    pub(crate) fn decode(mut fields: Fields<'_>) -> Result<Self> {
        match fields.byte()? {
            USER => User::decode(fields).map(Self::User),
            GROUP => Group::decode(fields).map(Self::Group),
            _ => Err(Error::Damaged),
        }
    }
}

/// Never root, and never the -1 that tells `setresuid` to stay root.
fn is_id(id: u32) -> bool {
    id != 0 && id != u32::MAX
}

/// Whether `text` stays one field of a passwd line, and one C string.
fn is_field(text: &str) -> bool {
    // Without an early exit the compiler checks many bytes at once.
    !text.bytes().fold(false, |found, byte| found | matches!(byte, b':' | b'\n' | 0))
}
