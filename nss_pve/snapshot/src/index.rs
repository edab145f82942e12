//! The hash index: buckets of equal size, each a block of slots. A full bucket spills into the next.

use twox_hash::XxHash64;

use crate::{block, fold_case};

pub const SLOTS: usize = 14;
pub const BUCKET_BYTES: usize = block::HEAD_BYTES + SLOTS * 2 * size_of::<u32>();
/// The average that the writer aims at; about one bucket in twenty-five then spills.
const SLOTS_IN_USE: usize = 9;

/// What a record is found by. Different records can share a key.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub struct Key(pub u32);

impl Key {
    /// The same for every letter case, so that one probe serves all kinds of realm.
    pub fn of_name(name: &str) -> Self {
        let is_folded = !name.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii());
        if is_folded { Self::of(0, name.as_bytes()) } else { Self::of(0, fold_case(name).as_bytes()) }
    }

    pub fn of_id(id: u32) -> Self {
        Self::of(1, &id.to_le_bytes())
    }

    fn of(seed: u64, bytes: &[u8]) -> Self {
        Self(XxHash64::oneshot(seed, bytes) as u32)
    }

    /// Every bucket once, starting with this key's own.
    pub fn probes(self, buckets: usize) -> impl Iterator<Item = usize> {
        let first = (self.0 as usize).checked_rem(buckets).unwrap_or(0);
        (first..buckets).chain(0..first)
    }
}

/// A slot whose offset is 0 is free.
#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub key: Key,
    pub offset: u32,
}

/// Appends the index of `slots`, and returns its number of buckets.
pub fn append(file: &mut Vec<u8>, slots: &[Slot]) -> usize {
    let count = slots.len() / SLOTS_IN_USE + 1;
    let mut buckets = vec![(0, [Slot::default(); SLOTS]); count];
    for slot in slots {
        if let Some(number) = slot.key.probes(count).find(|&number| buckets[number].0 < SLOTS) {
            let (used, bucket) = &mut buckets[number];
            bucket[*used] = *slot;
            *used += 1;
        }
    }
    for (_, bucket) in &buckets {
        block::append(file, |out| {
            for slot in bucket {
                block::put_number(out, slot.key.0);
                block::put_number(out, slot.offset);
            }
        });
    }
    count
}
