//! Blocks, the unit of damage detection, and the fields inside them.
//!
//! A block is a length, a checksum and a payload. The checksum is seeded with the block's offset, so a
//! sound block in the wrong place does not pass either.

use twox_hash::XxHash64;

use crate::{Error, Result};

pub const HEAD_BYTES: usize = size_of::<u32>() + size_of::<u64>();

/// Appends a block with the payload that `fill` writes.
pub fn append(file: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let offset = file.len();
    file.extend([0; HEAD_BYTES]);
    fill(file);
    seal(&mut file[offset..], offset);
}

/// Fills in the head of `block`, which lies at `offset`.
pub fn seal(block: &mut [u8], offset: usize) {
    let (head, payload) = block.split_at_mut(HEAD_BYTES);
    let (length, sum) = head.split_at_mut(size_of::<u32>());
    length.copy_from_slice(&(payload.len() as u32).to_le_bytes());
    sum.copy_from_slice(&XxHash64::oneshot(offset as u64, payload).to_le_bytes());
}

/// The size that the block at the start of `bytes` claims, head included.
pub fn size(bytes: &[u8]) -> Result<usize> {
    Ok((Fields(bytes).number()? as usize).saturating_add(HEAD_BYTES))
}

/// The payload of the block at the start of `bytes`, which were read from `offset`.
pub fn payload(bytes: &[u8], offset: usize) -> Result<Fields<'_>> {
    let mut fields = Fields(bytes);
    let length = fields.number()?;
    let sum = u64::from_le_bytes(fields.array()?);
    let payload = fields.take(length as usize)?;
    if XxHash64::oneshot(offset as u64, payload) == sum { Ok(Fields(payload)) } else { Err(Error::Damaged) }
}

pub fn put_number(out: &mut Vec<u8>, number: u32) {
    out.extend(number.to_le_bytes());
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u32);
    out.extend(bytes);
}

/// What is left to read of a payload.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or(Error::Damaged)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| Error::Damaged)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn number(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.number()?;
        self.take(length as usize)
    }

    pub fn text(&mut self) -> Result<String> {
        str::from_utf8(self.bytes()?).map(str::to_owned).map_err(|_| Error::Damaged)
    }
}
