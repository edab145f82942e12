use libpveauth::format::key_file::KeyFile;
use libpveauth::format::ssh_key::SshKey;

pub fn check(file: &[u8]) {
    for (key, _) in SshKey::parse_all(file).unwrap_or_default() {
        let line = key.to_line();
        assert!(!line.contains(char::is_control));
        assert_eq!(SshKey::parse(&line), Ok((key, "")));
    }
    if let Ok(stored) = KeyFile::parse(file, "a@pve") {
        stored.keys.iter().for_each(|key| _ = key.key());
        assert_eq!(KeyFile::parse(&stored.to_bytes().unwrap(), "a@pve"), Ok(stored));
    }
}
