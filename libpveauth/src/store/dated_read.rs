//! Reads a file together with the time at which that version was written.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;

use super::cluster::Link;
use super::file_system::FileSystem;
use super::missing_or_partial::Attempts;
use super::{Content, File, Store};
use crate::{Error, Result};

impl Store {
    /// With the Unix time. `None` for a missing file.
    pub(crate) fn read_dated(&self, file: File<'_>) -> Result<Option<(Content, i64)>> {
        let attempts = Attempts::begin();
        loop {
            let before = self.written_at(file)?;
            let Some(content) = self.read(file)? else { return Ok(None) };
            if let Some(written) = self.written_at(file)?.filter(|&after| before == Some(after)) {
                return Ok(Some((content, written)));
            }
            attempts.check(&self.config_dir)?;
            attempts.pause();
        }
    }

    fn written_at(&self, file: File<'_>) -> Result<Option<i64>> {
        if let FileSystem::Cluster = self.file_system()? {
            return Link::new(&self.config_dir).written_at(&file.name());
        }
        let path = self.path(file);
        match fs::metadata(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            found => Ok(Some(found.map_err(|cause| Error::io("examine", &path, cause))?.mtime())),
        }
    }
}
