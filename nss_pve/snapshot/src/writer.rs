//! Turns accounts into the bytes of a snapshot. The same accounts always give the same bytes.

use crate::index::{self, Key, Slot};
use crate::{Error, Group, HEADER_OFFSET, MAGIC, MAX_BYTES, Origin, Result, User, VERSION, block};

pub struct Writer {
    file: Vec<u8>,
    records_offset: usize,
    slots: Vec<Slot>,
}

impl Writer {
    pub fn new(origin: &Origin) -> Self {
        let mut file = MAGIC.to_vec();
        block::put_number(&mut file, VERSION);
        block::append(&mut file, |out| {
            // The offset and size of the index, which `finish` fills in.
            out.extend([0; 2 * size_of::<u32>()]);
            origin.encode(out);
        });
        Self { records_offset: file.len(), file, slots: Vec::new() }
    }

    /// Fails on what the reader would refuse: the id 0, or text that breaks a passwd line.
    pub fn add_user(&mut self, user: &User) -> Result<()> {
        self.add(user.is_sound(), &user.name, user.uid, |out| user.encode(out))
    }

    pub fn add_group(&mut self, group: &Group) -> Result<()> {
        self.add(group.is_sound(), &group.name, group.gid, |out| group.encode(out))
    }

    fn add(&mut self, is_sound: bool, name: &str, id: u32, encode: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        if !is_sound {
            return Err(Error::Damaged);
        }
        let offset = self.file.len() as u32;
        self.slots.extend([Key::of_name(name), Key::of_id(id)].map(|key| Slot { key, offset }));
        block::append(&mut self.file, encode);
        self.check_size()
    }

    pub fn finish(mut self) -> Result<Vec<u8>> {
        let mut place = Vec::new();
        block::put_number(&mut place, self.file.len() as u32);
        block::put_number(&mut place, index::append(&mut self.file, &self.slots) as u32);
        let header = &mut self.file[HEADER_OFFSET..self.records_offset];
        header[block::HEAD_BYTES..][..place.len()].copy_from_slice(&place);
        block::seal(header, HEADER_OFFSET);
        self.check_size()?;
        Ok(self.file)
    }

    fn check_size(&self) -> Result<()> {
        if self.file.len() > MAX_BYTES { Err(Error::TooLarge) } else { Ok(()) }
    }
}
