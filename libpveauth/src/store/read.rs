//! Reads files that are trusted, regular and within the size limit.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::{File, Store, trust};
use crate::format::text;
use crate::{Error, Result, limits};

/// A buffer of this size stays in the processor's cache, and costs few page faults in a new process.
const PIECE_BYTES: usize = 32 << 10;

/// A file's bytes. Even user.cfg can hold secrets, so they are wiped on drop.
pub struct Content(Vec<u8>);

impl Deref for Content {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Content {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Content {
    /// `Zeroize` stores byte by byte, which for 1 MiB takes as long as the password hash.
    fn drop(&mut self) {
        self.0.fill(0);
        zeroize::optimization_barrier(self.0.as_slice());
    }
}

pub(super) struct Source<'a> {
    path: &'a Path,
    file: fs::File,
    len: usize,
}

fn too_large(path: &Path) -> Error {
    Error::limit(format_args!(
        "{} is larger than the limit of {} MiB",
        path.display(),
        limits::FILE_BYTES >> 20
    ))
}

impl<'a> Source<'a> {
    /// Opens `path` if it and its directories up to `top` are trusted; `None` if it is missing.
    pub(super) fn open(top: &Path, path: &'a Path) -> Result<Option<Self>> {
        // A directory that others can write is refused even without the file: they could have removed it.
        for directory in path.ancestors().skip(1).take_while(|directory| directory.starts_with(top)) {
            match fs::metadata(directory) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                metadata => {
                    trust::check(directory, &metadata.map_err(|cause| Error::io("read", path, cause))?)?
                }
            }
        }
        // Without O_NONBLOCK, a FIFO in the file's place would hang the login.
        let file =
            match OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
                    return Ok(None);
                }
                file => file.map_err(|cause| Error::io("read", path, cause))?,
            };
        let metadata = file.metadata().map_err(|cause| Error::io("read", path, cause))?;
        if !metadata.is_file() {
            return Err(Error::damaged(format_args!("{} is not a regular file", path.display())));
        }
        trust::check(path, &metadata)?;
        let len = usize::try_from(metadata.len()).ok().filter(|&len| len <= limits::FILE_BYTES);
        Ok(Some(Self { path, file, len: len.ok_or_else(|| too_large(path))? }))
    }

    /// Reads until `buffer` is full or the file ends, and returns the count.
    fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(Error::io("read", self.path, cause)),
            }
        }
        Ok(filled)
    }

    fn grow(&self, buffer: &mut Content) -> Result<()> {
        if buffer.len() > limits::FILE_BYTES {
            return Err(too_large(self.path));
        }
        let mut larger = Content(vec![0; (buffer.len() * 2).min(limits::FILE_BYTES + 1)]);
        larger[..buffer.len()].copy_from_slice(buffer);
        *buffer = larger;
        Ok(())
    }

    pub(super) fn read_all(mut self) -> Result<Content> {
        let mut content = Content(vec![0; self.len + 1]);
        let mut filled = 0;
        loop {
            filled += self.fill(&mut content[filled..])?;
            if filled < content.len() {
                content.0.truncate(filled);
                return Ok(content);
            }
            self.grow(&mut content)?;
        }
    }

    /// Hands the file to `visit` in runs of whole lines, of about `piece` bytes each.
    pub(super) fn scan(mut self, piece: usize, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut buffer = Content(vec![0; piece.min(self.len + 1)]);
        let (mut filled, mut visited) = (0, 0);
        loop {
            filled += self.fill(&mut buffer[filled..])?;
            if visited + filled > limits::FILE_BYTES {
                return Err(too_large(self.path));
            }
            if filled < buffer.len() {
                return visit(&buffer[..filled]);
            }
            match memchr::memrchr(b'\n', &buffer) {
                None => self.grow(&mut buffer)?,
                Some(last) => {
                    visit(&buffer[..=last])?;
                    buffer.copy_within(last + 1.., 0);
                    (filled, visited) = (filled - last - 1, visited + last + 1);
                }
            }
        }
    }

    pub(super) fn scan_in_pieces(self, visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.scan(PIECE_BYTES, visit)
    }
}

impl Store {
    /// `None` for a missing file.
    pub fn read(&self, file: File<'_>) -> Result<Option<Content>> {
        Source::open(&self.config_dir, &self.path(file))?.map(Source::read_all).transpose()
    }

    /// Hands a text file to `visit` in runs of whole lines, without keeping it in memory.
    pub(super) fn scan(&self, file: File<'_>, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let path = self.path(file);
        let Some(source) = Source::open(&self.config_dir, &path)? else { return Ok(()) };
        // The cluster file system charges for each call, so there the file is read in one.
        let piece =
            if source.len >= PIECE_BYTES && self.is_cluster_mount() { usize::MAX } else { PIECE_BYTES };
        let mut at_start = true;
        source.scan(piece, |lines| {
            let checked = if at_start { text::body(lines) } else { text::check_lines(lines).map(|()| lines) };
            at_start = false;
            checked.map(&mut visit).map_err(|cause| cause.context(path.display()))
        })
    }
}
