//! Trusted roots and TLS connectors. Building one takes about 80 ms, so it is done only on demand.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use libpveauth::store::trust;
use libpveauth::{Error, Result, limits};
use ureq::tls::{PemItem, parse_pem};
use zeroize::Zeroizing;

pub const SYSTEM_ROOTS: &str = "/etc/ssl/certs";

/// The certificates, as DER, in a PEM file or in the files of a directory.
pub fn roots(path: &Path) -> Result<BTreeSet<Vec<u8>>> {
    let files = if path.is_dir() {
        trust::check_path(path)?;
        let entries = fs::read_dir(path).map_err(|cause| Error::io("list", path, cause))?;
        entries.flatten().map(|entry| entry.path()).filter(|file| file.is_file()).collect()
    } else {
        vec![path.to_owned()]
    };
    // A set, because the system's directory holds each root three times over.
    let mut roots = BTreeSet::new();
    for file in files {
        for item in parse_pem(&read_trusted(&file)?).map_while(Result::ok) {
            if let PemItem::Certificate(certificate) = item {
                roots.insert(certificate.der().to_vec());
            }
        }
    }
    if roots.is_empty() {
        return Err(Error::damaged(format_args!("{} holds no certificate in PEM form", path.display())));
    }
    Ok(roots)
}

fn read_trusted(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |cause| Error::io("read", path, cause);
    let file = File::open(path).map_err(failed)?;
    let metadata = file.metadata().map_err(failed)?;
    trust::check(path, &metadata)?;
    let limit = limits::FILE_BYTES as u64;
    if metadata.len() > limit {
        return Err(Error::limit(format_args!("{} is larger than {} MiB", path.display(), limit >> 20)));
    }
    let mut content = Zeroizing::new(Vec::with_capacity(metadata.len() as usize + 1));
    file.take(limit).read_to_end(&mut content).map_err(failed)?;
    Ok(content)
}
