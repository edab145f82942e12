//! Where a snapshot's bytes come from. A file is read, never mapped: a mapping that is cut short kills
//! the process.

use std::borrow::Cow;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::{Error, FILE_NAME, MAX_BYTES, Result};

pub enum Source {
    File { file: File, length: usize },
    Memory(Vec<u8>),
}

impl Source {
    pub fn open(state_dir: &Path) -> Result<Self> {
        let directory = fs::metadata(state_dir)?;
        // A FIFO or a terminal in the file's place must neither block the caller nor become its own.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = File::options().read(true).custom_flags(flags).open(state_dir.join(FILE_NAME))?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            Err(Error::Damaged)
        } else if !is_trusted(&directory) || !is_trusted(&metadata) {
            Err(Error::Untrusted)
        } else if metadata.len() > MAX_BYTES as u64 {
            Err(Error::TooLarge)
        } else {
            Ok(Self::File { file, length: metadata.len() as usize })
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::File { length, .. } => *length,
            Self::Memory(bytes) => bytes.len(),
        }
    }

    /// `wanted` bytes from `offset`, or as many as there are.
    pub fn read(&self, offset: usize, wanted: usize) -> Result<Cow<'_, [u8]>> {
        let length = self.len().checked_sub(offset).ok_or(Error::Damaged)?.min(wanted);
        match self {
            Self::Memory(bytes) => bytes.get(offset..offset + length).map(Cow::from).ok_or(Error::Damaged),
            Self::File { file, .. } => {
                let mut bytes = Vec::new();
                bytes.try_reserve_exact(length).map_err(|_| Error::Io(io::ErrorKind::OutOfMemory.into()))?;
                bytes.resize(length, 0);
                file.read_exact_at(&mut bytes, offset as u64)?;
                Ok(bytes.into())
            }
        }
    }
}

/// The running user is the effective one, so under su and sudo only root's files count.
fn is_trusted(metadata: &Metadata) -> bool {
    metadata.mode() & 0o022 == 0 && (metadata.uid() == 0 || metadata.uid() == nix::unistd::geteuid().as_raw())
}
