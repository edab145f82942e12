//! The account snapshot: one world-readable file that holds this node's Proxmox users and groups.
//!
//! A look-up costs three small reads, whatever the number of accounts, and checks every byte that it uses.
//!
//! Numbers are 32-bit little-endian; a text is its length and its UTF-8 bytes. After `PVEAUTH\0` and the format's
//! version, the file is a row of blocks. A block is the length of its payload, the payload's XXH64 seeded with the
//! block's offset, and the payload.
//!
//! | Block | Payload |
//! |---|---|
//! | header | offset of the first bucket, number of buckets, configuration directory, highest id, short-names realm; for each realm its name and a byte for "ignores case" |
//! | user | `u`, uid, name, GECOS, home, shell, a byte for "has a short name", the gids of its groups |
//! | group | `g`, gid, name, members joined by commas |
//! | bucket | 14 slots, each a key and a record's offset, or 0 if it is free |
//!
//! Each record has two keys: the low 32 bits of the XXH64 of its lower-case name (seed 0) and of its id (seed 1).
//! A key belongs in the bucket `key mod buckets`, or the next that has room.

mod block;
mod index;
mod reader;
mod record;
mod source;
mod writer;

use std::{fmt, io};

pub use reader::{Position, Snapshot};
pub use record::{Group, Origin, Realm, Record, User};
pub use writer::Writer;

/// Where the NSS module looks.
pub const DEFAULT_STATE_DIR: &str = "/var/lib/pveauth";
/// The snapshot's name in a state directory.
pub const FILE_NAME: &str = "accounts";
pub const MAX_BYTES: usize = 64 << 20;

const MAGIC: &[u8; 8] = b"PVEAUTH\0";
const VERSION: u32 = 1;
/// The header block follows the magic and the version.
const HEADER_OFFSET: usize = MAGIC.len() + size_of::<u32>();

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    /// No snapshot has been written.
    Missing,
    /// Others than root and the running user can write the file or its directory.
    Untrusted,
    Damaged,
    /// Written in a format that this build does not know.
    Version(u32),
    TooLarge,
    Io(io::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("the account snapshot is missing"),
            Self::Untrusted => f.write_str(
                "the account snapshot is not trusted: it or its directory is writable by others than root",
            ),
            Self::Damaged => f.write_str("the account snapshot is damaged"),
            Self::Version(version) => write!(f, "the account snapshot has the unknown format {version}"),
            Self::TooLarge => write!(f, "the account snapshot is over the limit of {} MiB", MAX_BYTES >> 20),
            Self::Io(cause) => write!(f, "the account snapshot cannot be read: {cause}"),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::Damaged,
            _ => Self::Io(cause),
        }
    }
}

/// The spelling by which names of a case-insensitive realm are compared.
pub fn fold_case(name: &str) -> String {
    if name.is_ascii() {
        name.to_ascii_lowercase()
    } else {
        name.chars().flat_map(char::to_lowercase).collect()
    }
}
