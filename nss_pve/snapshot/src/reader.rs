//! Look-ups and enumeration.

use std::path::Path;

use crate::block::{self, Fields};
use crate::index::{BUCKET_BYTES, Key, SLOTS};
use crate::source::Source;
use crate::{Error, Group, HEADER_OFFSET, MAGIC, Origin, Record, Result, User, VERSION, fold_case};

/// One read of this size gets nearly every header and user.
const FIRST_READ_BYTES: usize = 512;

/// One version of the snapshot: a file that replaces it later is not seen.
pub struct Snapshot {
    source: Source,
    origin: Origin,
    records_offset: usize,
    index_offset: usize,
    buckets: usize,
}

/// A place in the sequence of records.
#[derive(Clone, Copy, Debug)]
pub struct Position(usize);

impl Snapshot {
    /// Opens the snapshot in `state_dir` for a few look-ups.
    pub fn open(state_dir: &Path) -> Result<Self> {
        Self::new(Source::open(state_dir)?)
    }

    /// Reads the whole snapshot in `state_dir`, and keeps no file open.
    pub fn load(state_dir: &Path) -> Result<Self> {
        Self::from_bytes(Source::open(state_dir)?.read(0, usize::MAX)?.into_owned())
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        Self::new(Source::Memory(bytes))
    }

    fn new(source: Source) -> Result<Self> {
        let mut start = source.read(0, FIRST_READ_BYTES)?;
        let mut fields = Fields(&start);
        if fields.take(MAGIC.len())? != MAGIC {
            return Err(Error::Damaged);
        }
        match fields.number()? {
            VERSION => {}
            other => return Err(Error::Version(other)),
        }
        let records_offset = block::size(fields.0)?.saturating_add(HEADER_OFFSET);
        if records_offset > start.len() {
            start = source.read(0, records_offset)?;
        }
        let mut header = block::payload(start.get(HEADER_OFFSET..).unwrap_or_default(), HEADER_OFFSET)?;
        let (index_offset, buckets) = (header.number()? as usize, header.number()? as usize);
        let origin = Origin::decode(header)?;
        if source.len().checked_sub(index_offset) != Some(buckets.saturating_mul(BUCKET_BYTES)) {
            return Err(Error::Damaged);
        }
        Ok(Self { source, origin, records_offset, index_offset, buckets })
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// The account that `typed` means: its exact name, its short name, or either in another letter case
    /// where the realm ignores case. A spelling that fits two accounts finds neither.
    pub fn user_by_name(&self, typed: &str) -> Result<Option<User>> {
        let realm = typed.rsplit_once('@').map(|(_, realm)| self.origin.realm(realm));
        if let Some(realm) = realm {
            let user = self.user_by_full_name(typed, realm.is_some_and(|realm| realm.ignores_case))?;
            if user.is_some() || realm.is_some() {
                return Ok(user);
            }
        }
        let Some(realm) = self.origin.short_names.as_deref().filter(|_| !typed.eq_ignore_ascii_case("root"))
        else {
            return Ok(None);
        };
        let ignores_case = self.origin.realm(realm).is_some_and(|realm| realm.ignores_case);
        let user = self.user_by_full_name(&[typed, "@", realm].concat(), ignores_case)?;
        Ok(user.filter(|user| user.has_short_name))
    }

    pub fn user_by_id(&self, uid: u32) -> Result<Option<User>> {
        Ok(self.record_by_id(uid)?.and_then(Record::into_user))
    }

    /// A private group has no short name, which could stand in for a system group.
    pub fn group_by_name(&self, name: &str) -> Result<Option<Group>> {
        let record = match name.rsplit_once('@') {
            Some((_, realm)) => {
                let ignores_case = self.origin.realm(realm).is_some_and(|realm| realm.ignores_case);
                self.user_by_full_name(name, ignores_case)?.map(Record::User)
            }
            None => self.find(Key::of_name(name))?.into_iter().find(|record| record.name() == name),
        };
        Ok(record.map(Record::into_group))
    }

    pub fn group_by_id(&self, gid: u32) -> Result<Option<Group>> {
        Ok(self.record_by_id(gid)?.map(Record::into_group))
    }

    pub fn first(&self) -> Position {
        Position(self.records_offset)
    }

    /// The record at `position` and the position of the next, or `None` past the last.
    pub fn record_at(&self, Position(offset): Position) -> Result<Option<(Record, Position)>> {
        if offset >= self.index_offset {
            return Ok(None);
        }
        let mut bytes = self.source.read(offset, FIRST_READ_BYTES)?;
        let size = block::size(&bytes)?;
        if size > bytes.len() {
            bytes = self.source.read(offset, size)?;
        }
        Ok(Some((Record::decode(block::payload(&bytes, offset)?)?, Position(offset + size))))
    }

    /// Every record in the order written. An error is the last item.
    pub fn records(&self) -> impl Iterator<Item = Result<Record>> {
        let mut position = Some(self.first());
        std::iter::from_fn(move || {
            let found = self.record_at(position.take()?).transpose()?;
            Some(found.map(|(record, next)| {
                position = Some(next);
                record
            }))
        })
    }

    fn record_by_id(&self, id: u32) -> Result<Option<Record>> {
        Ok(self.find(Key::of_id(id))?.into_iter().find(|record| record.id() == id))
    }

    fn user_by_full_name(&self, name: &str, ignores_case: bool) -> Result<Option<User>> {
        let (mut similar, mut count) = (None, 0);
        for user in self.find(Key::of_name(name))?.into_iter().filter_map(Record::into_user) {
            if user.name == name {
                return Ok(Some(user));
            }
            if ignores_case && self.same_realm(&user.name, name) && fold_case(&user.name) == fold_case(name) {
                (similar, count) = (Some(user), count + 1);
            }
        }
        Ok(similar.filter(|_| count == 1))
    }

    /// The names of two realms can differ in case alone.
    fn same_realm(&self, stored: &str, typed: &str) -> bool {
        let typed = typed.rsplit_once('@').and_then(|(_, realm)| self.origin.realm(realm));
        stored.rsplit_once('@').zip(typed).is_some_and(|((_, stored), typed)| stored == typed.name)
    }

    /// Every record filed under `key`.
    fn find(&self, key: Key) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        for number in key.probes(self.buckets) {
            let offset = self.index_offset + number * BUCKET_BYTES;
            let bucket = self.source.read(offset, BUCKET_BYTES)?;
            let mut slots = block::payload(&bucket, offset)?;
            for _ in 0..SLOTS {
                let (slot_key, record_offset) = (Key(slots.number()?), slots.number()? as usize);
                if record_offset == 0 {
                    return Ok(records);
                }
                if slot_key == key {
                    records.push(self.record_at(Position(record_offset))?.ok_or(Error::Damaged)?.0);
                }
            }
        }
        Ok(records)
    }
}
